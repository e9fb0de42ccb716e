"""Each subject's log-likelihood given the population alone, for leaving out one subject.

The label is summed out. The parameters and the spread are integrated out by importance sampling in
white coordinates, where the weights are nearly equal. Every draw uses the same points, because
fresh noise would pass for a subject's influence on the population.

What error those points share is then taken out. An estimate that includes the draw's own point has
an inverse, which is the weight of leaving out, that is right on average.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from groupbayes.mixture.evidence.candidate import Fitted
from groupbayes.mixture.kernels.labels import choice_heights, pick
from groupbayes.mixture.model.coordinates import parts_of
from groupbayes.mixture.model.state import State
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.likelihoods import fit_likelihoods
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream, kernel_stream

_PAIRS, _MOST_WORK = (1, 4), 2e-3  # of opposite points; nominal seconds a draw


def _log_weights(state: State, heights: np.ndarray) -> np.ndarray:
    standard = np.sum(state.white**2 + np.log(2 * np.pi), axis=1) / 2
    total = np.logaddexp.reduce(heights.reshape(len(heights), -1), axis=1)
    return total + standard + state.excess


def _at_point(state: State, target: Target, point: np.ndarray, rng: Stream) -> np.ndarray:
    """A row of `point` has a subject's deviation, its white vector, and its others."""
    deviations, white, others = np.hsplit(point, [1, 1 + state.white.shape[1]])
    moved = replace(state, position=state.position.copy(), white=white.copy(), others=others.copy())
    parts_of(target.prior, moved.position).deviations[:] = deviations[:, 0]
    heights = choice_heights(moved, target)
    if target.solves:
        moved.outliers[:], moved.modes, moved.labels = pick(heights, rng)
        target.refresh(moved)
    return _log_weights(moved, heights)


def log_likelihoods_at(state: State, target: Target, rng: Stream, fresh: int) -> np.ndarray:
    """For each subject, from its own point in `state` and that many `fresh` ones."""
    points = rng.standard_normal(
        (fresh, len(state.white), 1 + len(target.likelihoods.parameters.names))
    )
    logs = [_at_point(state, target, each, rng) for each in points]
    logs.append(_log_weights(state, choice_heights(state, target)))
    return np.logaddexp.reduce(logs) - np.log(len(logs))


def subject_log_likelihoods(fit: Fitted, rng: Stream) -> np.ndarray:
    """(chain, draw, subject)."""
    likelihoods = fit_likelihoods(fit.hierarchy, fit.draws.some_thetas(1000), keep_unvisited=False)
    target, (*shape, size) = Target(fit.hierarchy.prior, likelihoods), fit.draws.theta.shape
    cost = 2 * (target.solve_cost + 8 * fit.hierarchy.clusters * target.place_cost)
    points = rng.standard_normal((int(np.clip(_MOST_WORK / cost, *_PAIRS)), shape[2], size + 1))
    smooth, honest, seed = np.empty(shape), np.empty(shape), int(rng.integers(2**62))
    with np.errstate(**NAN_REFUSES):
        for at in np.ndindex(fit.draws.shape):
            state, same = fit.state(target, *at), kernel_stream(seed)
            logs = [_at_point(state, target, each, same) for each in (*points, *-points)]
            smooth[at] = np.logaddexp.reduce(logs) - np.log(len(logs))
            honest[at] = log_likelihoods_at(state, target, rng, 1)
    smooth = np.where(np.isfinite(smooth).all(axis=(0, 1)), smooth, honest)
    return smooth + logsumexp(-smooth, axis=(0, 1)) - logsumexp(-honest, axis=(0, 1))
