"""Every kernel, and the whole plan, leaves the PyMC model's posterior invariant (Geweke 2004).

Parameters and data are drawn from the model. A few steps must then change the mean of no statistic.
"""

from dataclasses import replace

import numpy as np
import pytest
from prior_draws import Case, exact_cases, toy_hierarchy

import groupbayes as gb
from groupbayes.mixture.kernels import (
    basin_jumps,
    exchanges,
    hamiltonian,
    labels,
    subjects,
    trajectory,
)
from groupbayes.mixture.kernels.basin_jumps import BasinJumps
from groupbayes.mixture.kernels.basins import Basin, Chart, Offsets
from groupbayes.mixture.kernels.differences import Differences
from groupbayes.mixture.kernels.exchanges import Exchanges
from groupbayes.mixture.kernels.guides import guides_of
from groupbayes.mixture.kernels.metric import Root
from groupbayes.mixture.kernels.split_merge import SplitMerge
from groupbayes.mixture.model import membership
from groupbayes.mixture.model.coordinates import parts_of, with_clusters
from groupbayes.mixture.sampler import compose
from groupbayes.mixture.sampler.compose import Corrected
from groupbayes.mixture.sampler.plan import plan
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.target import FREE
from groupbayes.numerics.streams import kernel_stream

pytestmark = pytest.mark.slow
CASES, LIMIT = 1200, 4.0  # standard errors; with 30 statistics, 1 sound kernel in 500 passes it
ROUGHNESS = np.array([9.0, 0, 0, 0])  # the first subject is pinned
MODELS = {
    "auto": ("auto", gb.ClusterPrior(gap=1.5, between_sd=1.5, concentration=1.5)),
    "given": (3, gb.ClusterPrior(form="grand-mean", gap=1, between_sd=1.5)),
    "raman": ("auto", gb.ClusterPrior(form="raman", kappa=0.5, nu=5, within_sd=0.7, scale_shape=2)),
}


@pytest.fixture(scope="module")
def cases_of():
    drawn = {}

    def cases(name):
        if name not in drawn:
            drawn[name] = exact_cases(toy_hierarchy(*MODELS[name]), CASES)
        return drawn[name]

    return cases


@pytest.fixture(autouse=True)
def _short_jumps(monkeypatch):
    monkeypatch.setattr(basin_jumps, "_LENGTH", 1.0)


def statistics(state, target):
    theta, population = target.theta(state), target.population(state)
    parts, own = parts_of(target.prior, state.position), state.labels[0]
    likelihood = target.likelihoods.subjects.log_likelihood(theta)
    found = [
        *(theta.mean(axis=0), np.abs(theta).mean(axis=0), likelihood.mean(), state.modes.mean()),
        np.abs(theta[0, :2] - population.means[own]).sum(),
        *(np.log(np.mean(state.white**2)), np.log(np.mean(state.others**2)), state.excess.mean()),
        *(len(parts.logits) == 1, len(parts.logits), state.differs.sum()),
        *(np.mean(state.labels == own), population.weights[own], np.abs(population.means[own])),
        *(np.log(population.sds[own]), population.log_roots[own], np.abs(parts.effects)),
    ]
    if not target.prior.is_raman:
        shape = parts.skew, parts.tail, parts.bends, parts.deviations, parts.stretches[own]
        found += [
            parts.hyper,
            parts.ties.mean(),
            parts.outliers.mean(),
            parts.outliers @ parts.deviations,
            *(np.abs(each).mean() for each in shape),
        ]
    return np.concatenate(found, axis=None)


def largest_shift(kernel, cases, steps):
    """In standard errors. The kernel must have moved a good share of the states."""
    rng, changes = kernel_stream(0), []
    with np.errstate(**NAN_REFUSES):
        for start, target in cases:
            state = start.copy()
            for _ in range(steps):
                kernel.step(state, target, rng)
            changes.append(statistics(state, target) - statistics(start, target))
    changes = np.round(changes, 9)
    assert changes.any(axis=1).mean() > 0.1
    changes = changes[:, changes.any(axis=0)]
    return np.max(np.abs(changes.mean(axis=0)) / changes.std(axis=0)) * np.sqrt(len(changes))


def anchored(cases):
    """As on a ladder: two subjects keep their labels."""
    return [
        Case(state, replace(target, anchors=np.append(state.labels[:2], [FREE, FREE])))
        for state, target in cases
    ]


def guides(cases):
    """From draws of two clusters, put in order."""
    prior, states = cases[0].target.prior, []
    for state, _ in cases[:100]:
        if len(means := parts_of(prior, state.position).means) == 2:
            ordered = with_clusters(prior, state.position, means[:, 0].argsort())
            states.append(replace(state, position=ordered))
    return guides_of(prior, states)


def tuned(cases, step):
    """One geometry serves all cases, as it would serve one chain."""
    (state, target), tuning = cases[0], {}
    hamiltonian.Hamiltonian(tuning, lambda _: 0).step(state.copy(), target, kernel_stream(1))
    speeds = np.array([1, 1, 0.8, 0.5])  # the slow ones keep their momentum
    return tuning | {
        "step_0": np.array(step),
        "length_0": np.array(1.5),
        "speeds_0": speeds,
        "roughness": ROUGHNESS,
    }


def basins(cases):
    """Rough Gaussians for one cluster and for two, whose masses are wrong."""
    prior, found, rng = cases[0].target.prior, [], kernel_stream(2)
    for clusters, chances in ((1, [[0.0, 0.0]]), (2, [[0.9, 0.5], [0.6, 0.8]])):
        idle = np.ones((clusters - 1, 2))
        offsets = Offsets(Chart(prior, np.ones(clusters)), np.array(chances), idle, 1.5 * idle)
        entries = [
            offsets.filled(
                with_clusters(prior, state.position, means.sum(1).argsort()), state.differs, rng
            )
            for state, _ in cases[:400]
            if len(means := parts_of(prior, state.position).means) == clusters
        ]
        centre, sds = np.mean(entries, axis=0), np.maximum(np.std(entries, axis=0), 0.1)
        if found:  # the shared entries stay as they are
            shared = len(found[0].centre) - 5
            centre[-shared:], sds[-shared:] = found[0].centre[-shared:], found[0].root.sds[-shared:]
        root, outliers = Root.diagonal(sds, 0), np.array([0.4 * (clusters - 1), 0, 0, 0])
        found.append(Basin.of(offsets, centre, root, 0.15, float(clusters), outliers))
    return found


KERNELS = {
    "labels": (lambda cases: labels.Labels(), 3),
    "centred": (lambda cases: labels.CentredLabels(), 2),
    "subject": (lambda cases: subjects.SubjectSteps({}), 4),
    "hamiltonian": (lambda cases: hamiltonian.Hamiltonian(tuned(cases, 0.5), lambda _: 0), 1),
    "retried": (lambda cases: hamiltonian.Hamiltonian(tuned(cases, 1.3), lambda _: 0), 2),
    "split_merge": (lambda cases: Corrected(SplitMerge(10, guides(cases)), {}), 2),
    "difference": (lambda cases: Corrected(Differences(6), {}), 3),
    "basin": (
        lambda cases: BasinJumps(basins(cases), {"speeds_1": np.array([1, 1, 0.8, 0.5])}),
        10,
    ),
    "exchange": (lambda cases: Corrected(Exchanges(), {}), 9),
    "pinned": (lambda cases: Corrected(SplitMerge(10, guides(cases)), {"roughness": ROUGHNESS}), 2),
}


def cases_for(name, cases_of):
    """With the parameters held, labels change often only where clusters overlap."""
    cases = cases_of("given" if name == "centred" else "auto")
    return anchored(cases) if name == "exchange" else cases


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_is_exact(name, cases_of):
    (make, steps), cases = KERNELS[name], cases_for(name, cases_of)
    assert largest_shift(make(cases), cases, steps) < LIMIT


@pytest.mark.parametrize("model", MODELS)
def test_the_whole_plan_is_exact(model, cases_of):
    cases = cases_of(model)
    kernel = plan(tuned(cases, 0.4), basins(cases) if model == "auto" else ())
    assert largest_shift(kernel, cases, 2) < LIMIT


def forget_the_true_likelihood(patch):
    def accept(state, proposal, log_odds, target, rng):
        state.become(proposal)
        return np.isfinite(log_odds)

    patch.setattr(labels, "accept_subjects", accept)


def forget_that_outliers_are_rare(patch):
    patch.setattr(membership, "outlier_chances", lambda _: np.array([0.9, 0.1]))


def forget_the_hastings_factor(patch):
    step = subjects.crank_nicolson
    patch.setattr(subjects, "crank_nicolson", lambda *given: (step(*given)[0], 0.0))


def forget_the_population_momentum(patch):
    patch.setattr(trajectory, "_group_kinetic", lambda phase: 0.0)


def accept_every_retry(patch):
    retried = hamiltonian._retried

    def careless(*given):
        found = retried(*given)
        return found._replace(log_odds=0.0 if np.isfinite(found.log_odds) else -np.inf)

    patch.setattr(hamiltonian, "_retried", lambda *given: careless(*given[:4], 2.2, *given[5:]))


def with_a_wrong_prior(kind, **changes):
    """A compiled kernel cannot be patched, so it is handed a density that is a little wrong."""

    def plant(patch):
        def walk(kernel, state, target, rng, right=kind.walk):
            wrong = {name: change(target.prior) for name, change in changes.items()}
            return right(kernel, state, replace(target, prior=target.prior._replace(**wrong)), rng)

        patch.setattr(kind, "walk", walk)

    return plant


def forget_the_heat(patch):
    def carried(*given, right=basin_jumps._carried):
        *end, heat = right(*given)
        return *end, 0.0 if np.isfinite(heat) else heat

    patch.setattr(basin_jumps, "_carried", carried)


ERRORS = {
    "labels": forget_the_true_likelihood,
    "centred": forget_that_outliers_are_rare,
    "pinned": lambda patch: patch.setattr(compose, "release", lambda *_: None),
    "subject": forget_the_hastings_factor,
    "hamiltonian": forget_the_population_momentum,
    "retried": accept_every_retry,
    "split_merge": with_a_wrong_prior(
        SplitMerge, log_counts=lambda p: p.log_counts + np.arange(5) / 2
    ),
    "difference": with_a_wrong_prior(Differences, between_sd=lambda p: 3 * p.between_sd),
    "basin": forget_the_heat,
    "exchange": lambda patch: patch.setattr(exchanges, "metropolis", lambda *_: True),
}


@pytest.mark.parametrize("name", KERNELS)
def test_an_error_that_is_planted_in_a_kernel_is_found(name, cases_of, monkeypatch):
    (make, steps), cases = KERNELS[name], cases_for(name, cases_of)
    kernel = make(cases)
    ERRORS[name](monkeypatch)
    assert largest_shift(kernel, cases, steps) > LIMIT
