"""Preconditioned Crank-Nicolson steps (Cotter et al. 2013) of single subjects.

The target is a subject's conditional given the population, so each subject accepts by itself. The
step is reversible under a Student t in white coordinates. Its tails let a subject return from where
its surrogate is too narrow, which is where trajectories diverge.
"""

import numpy as np

from groupbayes.mixture.kernels.protocol import Info, Tally, Tuning, accept_subjects
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_ESCAPES = 0.25  # the share of short, heavy-tailed steps
_ACCEPTANCE, _GAIN = 0.35, 0.15
_MEMORY, _WORST_CHANGE = 100, 5.0  # sweeps, nats


def _log_student(white: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return -(freedom + white.shape[1]) / 2 * np.log1p(np.sum(white**2, axis=1) / freedom)


def crank_nicolson(
    white: np.ndarray, steps: np.ndarray, rng: Stream
) -> tuple[np.ndarray, np.ndarray]:
    """New rows, and their log Hastings factors. A step of 1 is an independent draw."""
    count, size = white.shape
    steps, escapes = np.minimum(steps * np.exp(rng.uniform(-1, 1, count)), 1), rng.random(count)
    steps *= np.where(escapes < _ESCAPES, np.exp(-2.5 * escapes / _ESCAPES), 1.0)
    freedom = np.where(escapes < _ESCAPES, 1.0, 10.0 + 4 * size)
    scales = np.sqrt((freedom + np.sum(white**2, axis=1)) / rng.chisquare(freedom + size))
    moved = np.sqrt(1 - steps**2)[:, None] * white
    moved += (steps * scales)[:, None] * rng.standard_normal(white.shape)
    return moved, _log_student(white, freedom) - _log_student(moved, freedom)


def adapted_steps(steps: np.ndarray, accepted: np.ndarray) -> np.ndarray:
    return np.clip(steps * np.exp(_GAIN * (accepted - _ACCEPTANCE)), 1e-3, 3.0)


class SubjectSteps:
    """It also learns each subject's *roughness*: the mean square change of its excess."""

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self._accepted = self._changes = np.zeros(0)

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        (count, size), proposal = state.white.shape, state.copy()
        steps = self._tuning.setdefault("subject_steps", np.full(count, 0.5))
        moved, log_odds = crank_nicolson(np.hstack([state.white, state.others]), steps, rng)
        proposal.white, proposal.others = moved[:, :size].copy(), moved[:, size:].copy()
        theta, heights = target.place(proposal)
        if target.solves:
            proposal.excess = target.likelihoods.excess(theta)
        log_odds += heights - target.place(state)[1]
        log_odds -= np.sum(proposal.others**2 - state.others**2, axis=1) / 2
        self._changes = np.fmin(np.abs(proposal.excess - state.excess), _WORST_CHANGE)
        self._accepted = accept_subjects(state, proposal, log_odds, target, rng)
        unsolved, cost = int(np.isneginf(proposal.excess).sum()), 2 * target.place_cost
        return {"subject": Tally(self._accepted.sum(), count, unsolved, cost + target.solve_cost)}

    def adapt(self) -> None:
        self._tuning["subject_steps"] = adapted_steps(self._tuning["subject_steps"], self._accepted)
        before = self._tuning.get("roughness", 0.0)
        self._tuning["roughness"] = before + (self._changes**2 - before) / _MEMORY
