"""Each subject's log-likelihood given the population alone, for leaving out one subject.

The label is summed out. The parameters and the spread are integrated out by importance sampling in
white coordinates, where the weights are nearly equal. One point is the draw's own, which makes the
inverse of the estimate, the weight that leaving out uses, right on average.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from groupbayes.mixture.evidence.candidate import Fitted
from groupbayes.mixture.kernels.labels import choice_heights, draw_choices
from groupbayes.mixture.model.coordinates import parts_of
from groupbayes.mixture.model.state import State
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.likelihoods import fit_likelihoods
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_POINTS = 6  # or 2, where each costs a solve


def _log_weights(state: State, target: Target) -> np.ndarray:
    heights = choice_heights(state, target).reshape(len(state.labels), -1)
    standard = np.sum(state.white**2 + np.log(2 * np.pi), axis=1) / 2
    return np.logaddexp.reduce(heights, axis=1) + standard + state.excess


def log_likelihoods_at(state: State, target: Target, rng: Stream) -> np.ndarray:
    """For each subject, given the population of `state`."""
    logs, fresh = [_log_weights(state, target)], replace(state, position=state.position.copy())
    deviations = parts_of(target.prior, fresh.position).deviations
    for _ in range(1 if target.solves else _POINTS - 1):
        deviations[:] = rng.standard_normal(len(deviations))
        fresh.white, fresh.others = map(
            rng.standard_normal, (state.white.shape, state.others.shape)
        )
        if target.solves:
            draw_choices(fresh, target, rng)
            target.refresh(fresh)
        logs.append(_log_weights(fresh, target))
    return logsumexp(logs, axis=0) - np.log(len(logs))


def subject_log_likelihoods(fit: Fitted, rng: Stream) -> np.ndarray:
    """(chain, draw, subject)."""
    likelihoods = fit_likelihoods(fit.hierarchy, fit.draws.some_thetas(1000), keep_unvisited=False)
    target, values = Target(fit.hierarchy.prior, likelihoods), np.empty(fit.draws.theta.shape[:3])
    with np.errstate(**NAN_REFUSES):
        for at in np.ndindex(fit.draws.shape):
            values[at] = log_likelihoods_at(fit.state(target, *at), target, rng)
    return values
