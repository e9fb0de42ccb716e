"""Models with a population each, against the sum over all attributions."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from prior_draws import SUBJECTS, case_of, mirrored_data, model_draws, toy_hierarchy
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import groupbayes as gb
from groupbayes.attribution import chain as chains
from groupbayes.attribution.members import with_members
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import kernel_stream
from groupbayes.selection.space import make_space

BRIEF = {"draws": 600, "tune": 150, "chains": 2, "random_seed": 1, "progressbar": False, "cores": 1}
POINTS, ERROR = np.array([-0.3, 0.1, 0.2, 0.9, 2.4, 2.9]), 0.1
PRIORS = {"low": (0.0, 0.5), "high": (2.0, 1.0), "wide": (1.0, 1.5)}
LINEAR = gb.ClusterPrior(shape="gaussian", scale_shape=1e5)


def studies(names):
    study = gb.Study.from_estimates(POINTS, ERROR)
    return {name: study.with_priors({"*": PRIORS[name]}) for name in names}


def log_evidence(points, mean, sd):
    covariance = sd**2 + np.eye(len(points)) * ((0.7 * sd) ** 2 + ERROR)
    return stats.multivariate_normal.logpdf(points - mean, cov=covariance) if len(points) else 0.0


def log_urn(counts, prior):
    each = np.sum(gammaln(prior + counts) - gammaln(prior), axis=-1)
    return each + gammaln(prior.sum()) - gammaln(prior.sum() + counts.sum(axis=-1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
@pytest.mark.parametrize("families", [None, {"narrow": ["low", "high"], "other": "wide"}])
def test_it_agrees_with_the_sum_over_attributions(families, tmp_path):
    names = list(PRIORS)[: 3 if families else 2]
    found = gb.compare_models(studies(names), families=families, cluster_prior=LINEAR, **BRIEF)
    every = np.array(list(product(range(len(names)), repeat=len(POINTS))))
    uses = every[..., None] == np.arange(len(names))
    fits = [
        sum(log_evidence(POINTS[own[:, m]], *PRIORS[name]) for m, name in enumerate(names))
        for own in uses
    ]
    counts, prior = uses.sum(axis=1), np.array([0.5, 0.5, 1] if families else [1.0, 1])
    weights = softmax(logs := fits + log_urn(counts, prior))
    errors = found.idata["subjects"]["attributions_se"].values
    exact = np.tensordot(weights, uses, 1)
    np.testing.assert_array_less(abs(found.model_attributions - exact), 4 * errors + 1e-3)
    first = counts[:, :-1].sum(axis=1)
    exceedance = weights @ stats.beta.sf(0.5, 1 + first, 1 + len(POINTS) - first)
    row = found.table.iloc[0]
    assert abs(row["exceedance"] - exceedance) < 4 * row["exceedance_se"]
    assert abs(row["frequency"] - weights @ (1 + first) / 8) < 4 * row["frequency_se"]
    null = logsumexp(fits + log_urn(counts[:, :-1], prior[:-1]) - len(POINTS) * np.log(2))
    assert abs(found.log_bayes_factor - (logsumexp(logs) - null)) < 4 * found.log_bayes_factor_se
    precisions = 1 / 0.25 + counts[:, 0] / (0.35**2 + ERROR)
    mean = weights @ (uses[..., 0] @ POINTS / (0.35**2 + ERROR) / precisions)
    assert found.populations.loc[("low", "p1"), "mean"] == pytest.approx(mean, abs=0.05)
    assert found.populations.loc[("low", "p1"), "sd"] == pytest.approx(0.35, abs=0.005)
    assert found.diagnostics.max_rhat < 1.02
    saved = gb.load(found.save(tmp_path / "found.nc"))
    pd.testing.assert_frame_equal(saved.populations, found.populations)
    pd.testing.assert_frame_equal(saved.parameters, found.parameters)
    with pytest.raises(gb.InputError, match="compare_clusters"):
        _ = saved.fixed_effects


@pytest.mark.slow
def test_the_pymc_model_sums_over_the_attributions():
    model = gb.build_model(studies(["low", "high"]), prior=LINEAR)
    wanted = [model[name] for name in ("frequency", "low::theta", "high::theta", "likelihood")]
    frequency, low, high, found = pm.draw(wanted, random_seed=1, mode="FAST_COMPILE")
    heights = stats.norm.pdf(POINTS, [low[:, 0], high[:, 0]], ERROR**0.5)
    np.testing.assert_allclose(found, np.log(frequency @ heights))
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))


@pytest.fixture(scope="module")
def exact_starts():
    """Populations, attributions and data from the model, with poor surrogates of two modes."""
    hierarchy, rng, found = toy_hierarchy(1, gb.ClusterPrior()), np.random.default_rng(0), []
    draws = model_draws(hierarchy, 2400, rng)
    for pair in zip(draws[::2], draws[1::2], strict=True):
        attributions = 1 * (rng.random(SUBJECTS) < rng.random())
        theta = np.choose(attributions[:, None], [each["theta"] for each in pair])
        whole = Target(hierarchy.prior, mirrored_data(hierarchy, theta, rng))
        states = [
            case_of(values, with_members(whole, attributions == m), rng).state
            for m, values in enumerate(pair)
        ]
        found.append((whole, states, attributions))
    return found


def statistics(chain):
    found = [np.mean(chain.attributions == chain.attributions[0]), chain.attributions.mean()]
    for each in chain.populations:
        theta, state, members = each.target.theta(each.state), each.state, each.is_member
        fits = np.tanh(each.whole.likelihoods.subjects.log_likelihood(theta) / 4)
        found += [fits @ members, fits @ ~members, state.excess.sum(), state.modes @ members]
        found += [np.log(np.mean(state.white**2)), state.outliers.sum()]
        found += list(each.target.population(state).sds[0])
    return np.array(found)


def largest_shift(exact_starts, step):
    space, rng, changes = make_space(pd.Index(["a", "b"]), None, 1.0), kernel_stream(0), []
    with np.errstate(**NAN_REFUSES):
        for whole, states, attributions in exact_starts:
            chain = chains.Chain([whole] * 2, [e.copy() for e in states], attributions, space, rng)
            before = statistics(chain)
            step(chain)
            changes.append(statistics(chain) - before)
    changes = np.round(changes, 9)
    changes = changes[:, changes.any(axis=0)]
    return np.max(np.abs(changes.mean(axis=0)) / changes.std(axis=0)) * np.sqrt(len(changes))


@pytest.mark.slow
def test_the_attributions_move_exactly_and_a_planted_error_is_found(exact_starts, monkeypatch):
    def twice(chain):
        chain.attribute()
        chain.attribute()

    assert largest_shift(exact_starts, twice) < 4
    monkeypatch.setattr(Target, "log_corrections", lambda _, excess: 0 * excess)
    assert largest_shift(exact_starts, twice) > 4


@pytest.mark.slow
def test_a_whole_sweep_is_exact(exact_starts):
    tuned = {}

    def sweep(chain):
        """All cases share the first one's geometry, which must not depend on their own state."""
        for each in chain.populations:
            each.tuning |= tuned
        chain.sweep()
        for each in chain.populations:
            tuned.update({k: v for k, v in each.tuning.items() if k != "momentum"})

    assert largest_shift(exact_starts[:600], sweep) < 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda given: {"table": given["low"]}, "each of two models"),
        (lambda given: {"table": given | {"high": POINTS}}, "each of two models"),
        (lambda given: {"table": given | {"high": given["high"].select(["sub-1"])}}, "sub-2"),
        (lambda given: {"table": given, "method": "exact"}, "for a table"),
        (lambda given: {"table": np.eye(2), "effort": 2}, "for studies"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(gb.InputError, match=message):
        gb.compare_models(**change(studies(["low", "high"])))
