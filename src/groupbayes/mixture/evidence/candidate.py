"""The log evidence of one fitted candidate."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from groupbayes.evidence.integration import disagreement, integrate_path, missed_target
from groupbayes.evidence.ladder import Path, Walker
from groupbayes.mixture.evidence.anchors import Anchors, choose_anchors
from groupbayes.mixture.evidence.paths import ExactLeg, GaussianLeg
from groupbayes.mixture.kernels.labels import draw_choices
from groupbayes.mixture.model.coordinates import blank_position
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import State
from groupbayes.mixture.sampler.draws import Draws, Summaries
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.surrogate.likelihoods import fit_likelihoods
from groupbayes.mixture.surrogate.target import FREE, Target
from groupbayes.numerics.streams import kernel_stream

# What each chain may spend on a leg: these sweeps for each of the fit's draws, or nominal seconds.
_MOST_SWEEPS, _MOST_WORK = 150, 1.0
_LONG_LEG = 20.0  # a thermodynamic length
_LEG_TEXTS = {
    "gaussian": "from the prior to the Gaussian approximation",
    "exact": "from the Gaussian approximation to the posterior",
}


class Fitted(NamedTuple):
    hierarchy: Hierarchy
    draws: Summaries

    def state(self, target: Target, *at: int) -> State:
        theta = self.draws.theta[at]
        if isinstance(self.draws, Draws):
            return target.state_at(*self.draws.state(*at), theta)
        nothing = blank_position(target.prior, 1), np.zeros(0, bool), np.zeros(len(theta), np.int64)
        return target.state_at(*nothing, theta)


def _top(fit: Fitted, anchors: Anchors) -> tuple[Target, list[State], np.ndarray]:
    """The posterior given the anchors, a state for each chain, and some draws of the excess."""
    typical = np.argwhere(anchors.fitting >= anchors.fitting.mean() / 2)
    thetas = fit.draws.theta[tuple(typical[:: max(len(typical) // 1000, 1)].T)].astype(float)
    likelihoods = fit_likelihoods(fit.hierarchy, thetas, keep_unvisited=False)
    top, states = Target(fit.hierarchy.prior, likelihoods, anchors=anchors.labels), []
    held = np.flatnonzero(anchors.labels != FREE)
    for at in typical[np.linspace(len(typical) - 1, 0, len(anchors.fitting)).astype(int)]:
        state = fit.state(top, *at)
        state.labels[held] = anchors.labels[held]
        states.append(
            top.state_at(state.position, state.differs, state.labels, fit.draws.theta[*at])
        )
    excess = [likelihoods.excess(theta) for theta in thetas[:: max(len(thetas) // 100, 1)]]
    return top, states, np.array(excess)


def candidate_evidence(
    fit: Fitted,
    options: Options,
    target_se: float,
    executor: Executor | None,
    progress: Callable[[str, float], None],
) -> xr.DataTree:
    """A tree with a child for each sampled leg, and `value` and `se` in its attributes."""
    hierarchy, rng = fit.hierarchy, kernel_stream(options.seed, fit.hierarchy.key, 3)
    anchors = choose_anchors(fit.draws.memberships(), hierarchy.prior, target_se / 3)
    top, states, excess = _top(fit, anchors)
    legs, sweeps = dict[str, xr.Dataset](), max(options.tune // 4, 12)

    def integrate(path: Path, target: float) -> list[Walker]:
        rngs = [
            kernel_stream(options.seed, hierarchy.key, 4 + len(legs), chain)
            for chain in range(len(states))
        ]
        budget = options.effort * options.draws * min(_MOST_SWEEPS * path.cost(None), _MOST_WORK)
        legs[path.name], walkers = integrate_path(
            path, rngs, target, budget, executor, partial(progress, path.name)
        )
        return walkers

    def variance() -> float:
        return anchors.se**2 + sum(leg.attrs["se"] ** 2 for leg in legs.values())

    def error_left() -> float:
        return math.sqrt(np.fmax(target_se**2 - variance(), target_se**2 / 3))

    if hierarchy.is_independent:
        for each in (gaussian := [each.copy() for each in states]):
            draw_choices(each, top, rng)
        masses = [each.gaussians.value for each in top.likelihoods.surrogates]
        closed_form = float(logsumexp(masses, axis=0, b=top.likelihoods.present).sum())
    else:
        # A short exact leg needs little of the error.
        share = np.fmax(1 - excess.sum(axis=1).std() / _LONG_LEG, 0.8) if top.solves else 1.0
        walkers = integrate(leg := GaussianLeg(top, states, sweeps, rng), share * error_left())
        closed_form = leg.closed_form + anchors.log_ratio
        gaussian = [each.states[-1] for each in walkers]
    if top.solves:
        integrate(ExactLeg(top, gaussian, states, excess, sweeps, rng), error_left())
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
