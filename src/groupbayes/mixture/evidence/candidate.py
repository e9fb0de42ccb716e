"""The log evidence of one fitted candidate."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from copy import deepcopy
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from groupbayes.evidence.integration import disagreement, integrate_path, missed_target
from groupbayes.evidence.ladder import Path, Walker
from groupbayes.mixture.evidence.anchors import LEAST_IF_SPARSE, LEAST_PROBABILITY, choose_anchors
from groupbayes.mixture.evidence.paths import ExactLeg, GaussianLeg
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.moves.conjugate import draw_labels
from groupbayes.mixture.sampler.autocorrelation import slowest_subjects
from groupbayes.mixture.sampler.chain import draw_budget
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.sampler.sweep import Sweeper
from groupbayes.mixture.surrogate.likelihoods import fit_likelihoods
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import kernel_stream

# Each leg's budget, as a share of what the fit's draws may cost.
_BUDGET_SHARES = {"gaussian": 0.3, "exact": 0.4}
_LONG_LEG = 20.0  # a thermodynamic length
_LEG_TEXTS = {
    "gaussian": "from the prior to the Gaussian approximation",
    "exact": "from the Gaussian approximation to the posterior",
}


def candidate_evidence(
    hierarchy: Hierarchy,
    draws: Draws,
    options: Options,
    target_se: float,
    executor: Executor | None,
    progress: Callable[[str, float], None],
) -> xr.DataTree:
    """A tree with a child for each sampled leg, and `value` and `se` in its attributes."""
    rng = kernel_stream(options.seed, hierarchy.key, 3)
    least = LEAST_IF_SPARSE if hierarchy.prior.sparse else LEAST_PROBABILITY
    anchors = choose_anchors(
        draws.memberships(), hierarchy.prior.concentration, target_se / 4, least
    )
    top, typical = Target(anchors=anchors.labels), anchors.fitting >= anchors.fitting.mean() / 2
    thetas = draws.theta[typical][:: max(typical.sum() // 1000, 1)]
    likelihoods, states = fit_likelihoods(hierarchy, thetas, keep_unvisited=False), []
    for chain, fitting in enumerate(anchors.fitting):
        draw = len(fitting) - 1 - fitting[::-1].argmax()
        draw_labels(population := draws.population(chain, draw), top, rng)
        states.append(likelihoods.state_at(population, draws.theta[chain, draw]))
    excess = np.array(
        [
            likelihoods.excess_at(theta, hierarchy.subjects, likelihoods.everyone)
            for theta in thetas[:: max(len(thetas) // 100, 1)]
        ]
    )
    legs: dict[str, xr.Dataset] = {}

    def integrate(path: Path, target: float) -> list[Walker]:
        rngs = [
            kernel_stream(options.seed, hierarchy.key, 4 + len(legs), chain)
            for chain in range(len(states))
        ]
        budget = _BUDGET_SHARES[path.name] * options.length * draw_budget(hierarchy, options.effort)
        legs[path.name], walkers = integrate_path(
            path, rngs, target, budget, executor, partial(progress, path.name)
        )
        return walkers

    def variance() -> float:
        return anchors.se**2 + sum(leg.attrs["se"] ** 2 for leg in legs.values())

    if hierarchy.is_independent:
        gaussian, sweeper = deepcopy(states), Sweeper(likelihoods)
        for state in gaussian:
            sweeper.gaussian_sweep(state, top, rng)
        masses = [each.gaussians.value for each in likelihoods.surrogates]
        closed_form = float(logsumexp(masses, axis=0, b=likelihoods.present).sum())
    else:
        # A short exact leg needs little of the error.
        share = np.fmax(1 - excess.sum(axis=1).std() / _LONG_LEG, 0.8)
        share = 1.0 if hierarchy.subjects.is_gaussian else float(share)
        leg = GaussianLeg(likelihoods, top, states, rng)
        walkers = integrate(
            leg, share * math.sqrt(max(target_se**2 - variance(), target_se**2 / 3))
        )
        closed_form, gaussian = (
            leg.closed_form + anchors.log_ratio,
            [each.states[-1] for each in walkers],
        )
    if not hierarchy.subjects.is_gaussian:
        sweeper = Sweeper(likelihoods, slowest_subjects(hierarchy, thetas))
        left = np.fmax(target_se**2 - variance(), target_se**2 / 3)
        integrate(ExactLeg(sweeper, top, gaussian, states, excess), math.sqrt(left))
    tree = xr.DataTree.from_dict(legs)
    value = closed_form + sum(leg.attrs["value"] for leg in legs.values())
    tree.attrs = {
        "value": value,
        "se": math.sqrt(variance()),
        "closed_form": closed_form,
        "anchored": int(np.sum(anchors.labels >= 0)),
    }
    return tree


def evidence_problems(evidence: xr.DataTree, target_se: float) -> list[str]:
    problems = []
    for name, leg in evidence.children.items():
        problems += disagreement(leg.to_dataset(), f"the path {_LEG_TEXTS[name]}", "Raise effort.")
    return problems + missed_target(evidence.attrs["se"], target_se)
