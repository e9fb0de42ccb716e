"""One Hamiltonian trajectory, with nested leapfrog steps (Sexton and Weingarten 1992).

The true likelihoods kick now and then, by their rough gradients, and in between the state glides
under the compiled cheap part. For estimates there is only the glide.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.kernels.dynamics import RUNAWAY, Metric, Phase, glide, shared_entries
from groupbayes.mixture.kernels.geometry import Observation, shared_values
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.gaussian import times
from groupbayes.mixture.surrogate.target import Target

_MOST_GLIDES = 3  # between two kicks of the true likelihoods
GRADIENT_COST = 2.5  # times that of the heights

type Momenta = tuple[np.ndarray, ...]  # shared, of the clusters, of the subjects


class Trajectory(NamedTuple):
    end: State
    momenta: Momenta  # reversed, so that they lead back
    log_odds: float
    own_log_odds: np.ndarray  # each subject's part in them, without the correction
    start: Observation
    cost: float


def _state_at(state: State, phase: Phase) -> State:
    size = state.white.shape[1]
    white, others = phase.subjects[:, :size].copy(), phase.subjects[:, size:].copy()
    return State(
        phase.position, state.differs, state.labels, state.modes, white, others, state.excess
    )


def impulse_at(theta: np.ndarray, modes: np.ndarray, target: Target) -> np.ndarray:
    """The correction's gradient by each subject's x and others; zero where it is unsolvable."""
    excess, slope = target.likelihoods.rough_excess(theta)
    slope *= target.leverage(excess)[:, None]
    slope[~np.isfinite(excess + slope.sum(axis=1))] = 0.0
    others = target.likelihoods.surrogate(modes).others
    by_others = slope[:, others.positions]
    by_x = slope[:, others.clustered] + times(others.follow.mT, by_others)
    return np.hstack([by_x, times(others.root.mT, by_others)])


def _impulse(state: State, target: Target) -> np.ndarray:
    if not target.solves:
        return np.zeros((len(state.labels), state.white.shape[1] + state.others.shape[1]))
    return impulse_at(target.theta(state), state.modes, target)


def _own_terms(phase: Phase, size: int) -> np.ndarray:
    """What each subject adds to the negative energy, beside its height."""
    squares = np.sum(phase.subject_momentum**2, axis=1), np.sum(phase.subjects[:, size:] ** 2, 1)
    return -(squares[0] + squares[1]) / 2


def _group_kinetic(phase: Phase) -> float:
    return (np.sum(phase.shared_momentum**2) + np.sum(phase.cluster_momentum**2)) / 2


def trajectory(
    state: State, target: Target, metric: Metric, momenta: Momenta, step: float, leaps: int
) -> Trajectory:
    prior, size, gliding = target.prior, state.white.shape[1], GRADIENT_COST * target.place_cost
    subjects = np.hstack([state.white, state.others])
    phase = Phase(state.position.copy(), subjects, *(each.copy() for each in momenta))
    kicks, glides = 1, leaps
    if target.solves:
        kicks, glides = leaps, int(np.clip(target.solve_cost / gliding / 3, 1, _MOST_GLIDES))
        step /= glides
    held = prior, target.data(state), state.labels, state.differs, metric, phase
    impulse = _impulse(state, target)
    level, heights, gradient, by_white = glide(*held, 0.0, 0.0, 0, impulse)
    start = Observation(
        shared_values(prior, metric.places, state.position),
        shared_entries(prior, metric.places, gradient),
        np.hstack([by_white + state.white, impulse[:, size:]]).astype(np.float32),
    )
    log_odds, own = _group_kinetic(phase) - level, -heights - _own_terms(phase, size)
    for kick in range(kicks + 1):
        impulse = _impulse(_state_at(state, phase), target) if kick else impulse
        share = 0.5 if kick in (0, kicks) else 1.0
        found = glide(*held, step, share, glides * (kick < kicks), impulse * glides)
        if size and not np.abs(phase.subject_momentum).max() < RUNAWAY:
            log_odds = -math.inf
            break
    end, own = _state_at(state, phase), own + found[1] + _own_terms(phase, size)
    if math.isfinite(log_odds := log_odds + found[0] - _group_kinetic(phase)):
        target.refresh(end)
    gains = target.log_corrections(end.excess) - target.log_corrections(state.excess)
    log_odds = float(np.fmax(log_odds + np.sum(own + gains), -np.inf))
    cost = kick * (glides * gliding + target.solve_cost) + 2 * target.solve_cost + gliding
    return Trajectory(end, tuple(-each for each in phase[2:]), log_odds, own, start, cost)
