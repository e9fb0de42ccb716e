"""Hamiltonian Monte Carlo on every continuous variable at once (Neal 2011).

The labels, the modes and which parameters differ are held. Leapfrog steps are nested (Sexton and
Weingarten 1992): the true likelihoods kick now and then, by their rough gradients, and in between
the state glides under the compiled cheap part. The exact likelihoods then accept or refuse. For
estimates there is only the glide. Independent subjects accept one by one.
"""

import math
from collections.abc import Callable

import numpy as np

from groupbayes.mixture.kernels.dynamics import Metric, Phase, glide, shared_entries
from groupbayes.mixture.kernels.geometry import (
    Geometry,
    Observation,
    first_geometry,
    learned_geometry,
    make_metric,
    shared_values,
)
from groupbayes.mixture.kernels.protocol import Info, Tally, Tuning, accept_subjects, metropolis
from groupbayes.mixture.model.coordinates import SCATTER, UNLIKENESS, parts_of
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.gaussian import times
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_LENGTH, _MOST_LEAPS = 2.0, 40  # of an average trajectory
_FIRST_STEP, _LONGEST_STEP, _ACCEPTANCE = 0.1, 1.0, 0.75
_MOST_GLIDES = 4  # between two kicks of the true likelihoods
_GRADIENT_COST = 2.5  # times that of the heights
_FIRST_WINDOW, _LAST_WINDOW = 10, 160  # trajectories
_SHORTEST = 0.02  # of the usual length
_DIVERGENT = 50.0  # nats


def _state_at(state: State, phase: Phase) -> State:
    size = state.white.shape[1]
    white, others = phase.subjects[:, :size].copy(), phase.subjects[:, size:].copy()
    return State(
        phase.position, state.differs, state.labels, state.modes, white, others, state.excess
    )


def _impulse(state: State, target: Target) -> np.ndarray:
    """The correction's gradient by each subject's x and others; zero where it is unsolvable."""
    if not target.solves:
        return np.zeros((len(state.labels), state.white.shape[1] + state.others.shape[1]))
    excess, slope = target.likelihoods.rough_excess(target.theta(state))
    slope *= target.leverage(excess)[:, None]
    slope[~np.isfinite(excess + slope.sum(axis=1))] = 0.0
    others = target.likelihoods.surrogate(state.modes).others
    by_others = slope[:, others.positions]
    by_x = slope[:, others.clustered] + times(others.follow.mT, by_others)
    return np.hstack([by_x, times(others.root.mT, by_others)])


def _own_terms(phase: Phase, size: int) -> np.ndarray:
    """What each subject adds to the negative energy, beside its height."""
    squares = np.sum(phase.subject_momentum**2, axis=1), np.sum(phase.subjects[:, size:] ** 2, 1)
    return -(squares[0] + squares[1]) / 2


def _group_kinetic(phase: Phase) -> float:
    return (np.sum(phase.shared_momentum**2) + np.sum(phase.cluster_momentum**2)) / 2


def _fold(prior: Prior, position: np.ndarray) -> None:
    """Two scales are half-Normal. A trajectory may cross zero, which mirrors what they scale."""
    parts = parts_of(prior, position)
    stretches = parts.stretches[: 0 if prior.is_raman else None]
    for place, scaled in ((SCATTER, parts.deviations), (UNLIKENESS, stretches)):
        if parts.hyper[place] < 0:
            parts.hyper[place] *= -1
            scaled *= -1
    parts.logits[:] -= np.logaddexp.reduce(parts.logits)


class Hamiltonian:
    """`region_of` numbers the labels' rival partitions, each of which is tuned by itself."""

    def __init__(self, tuning: Tuning, region_of: Callable[[np.ndarray], int]) -> None:
        self._tuning, self._region_of = tuning, region_of
        self._windows: dict[int, list[Observation]] = {}
        self._lengths: dict[int, int] = {}
        self._last: tuple[Prior, int, float, Observation] | None = None

    def _geometry(self, region: int) -> Geometry:
        return Geometry._make(self._tuning[f"{name}_{region}"] for name in Geometry._fields)

    def _keep(self, region: int, geometry: Geometry) -> None:
        self._tuning |= {f"{name}_{region}": each for name, each in geometry._asdict().items()}

    def _trajectory(
        self, state: State, target: Target, metric: Metric, step: float, leaps: int, rng: Stream
    ) -> tuple[State, float, np.ndarray, Observation, float]:
        """The end, the log odds of the population and of each subject, the start, and the cost."""
        prior, size, gliding = (
            target.prior,
            state.white.shape[1],
            _GRADIENT_COST * target.place_cost,
        )
        subjects = np.hstack([state.white, state.others])
        shapes = size + len(metric.places), metric.cluster_places.shape, subjects.shape
        phase = Phase(state.position.copy(), subjects, *map(rng.standard_normal, shapes))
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
            np.mean(np.hstack([by_white + state.white, impulse[:, size:]]) ** 2, axis=1),
        )
        group, own = _group_kinetic(phase) - level, -heights - _own_terms(phase, size)
        for kick in range(kicks + 1):
            impulse = _impulse(_state_at(state, phase), target) if kick else impulse
            share = 0.5 if kick in (0, kicks) else 1.0
            found = glide(*held, step, share, glides * (kick < kicks), impulse * glides)
            if not np.isfinite(phase.position).all():
                break
        group += found[0] - _group_kinetic(phase)
        cost = kick * (glides * gliding + target.solve_cost) + 2 * target.solve_cost + gliding
        return _state_at(state, phase), group, own + found[1] + _own_terms(phase, size), start, cost

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        region = self._region_of(state.labels)
        if f"step_{region}" not in self._tuning:
            self._keep(region, first_geometry(state, target))
            self._tuning[f"step_{region}"] = np.array(_FIRST_STEP)
        metric = make_metric(target.prior, self._geometry(region), state, target.held)
        usual = float(self._tuning[f"step_{region}"])
        leaps = math.ceil(min(_LENGTH / usual, _MOST_LEAPS) * rng.uniform(0.5, 1.5))
        # Now and then a step is far shorter, which frees a chain from a narrow place.
        step = 1.3 * usual * math.exp(-0.35 * rng.standard_exponential())
        if target.joint is not None and rng.random() < 0.5:  # such terms do not steer the path
            shortening = _SHORTEST ** rng.random()
            step, leaps = step * min(shortening * leaps, 1), math.ceil(shortening * leaps)
        end, group, own, start, cost = self._trajectory(state, target, metric, step, leaps, rng)
        if math.isfinite(group):
            target.refresh(end)
        if not len(target.prior.mean):
            chance = float(accept_subjects(state, end, own, target, rng).mean())
        else:
            own += target.log_corrections(end.excess) - target.log_corrections(state.excess)
            log_odds = float(np.fmax(group + own.sum(), -np.inf))
            chance = math.exp(min(log_odds, 0.0))
            if chance and target.joint is not None:
                log_odds += target.log_joint(end) - target.log_joint(state)
            if metropolis(log_odds, rng):
                _fold(target.prior, end.position)
                state.become(end)
        self._last = target.prior, region, chance, start
        return {"hamiltonian": Tally(chance, 1, chance < math.exp(-_DIVERGENT), cost)}

    def adapt(self) -> None:
        if self._last is None:
            return
        (prior, region, chance, start), self._last = self._last, None
        window = self._windows.setdefault(region, [])
        length = self._lengths.setdefault(region, _FIRST_WINDOW)
        gain = max(2 / (len(window) + length / 5 + 2) ** 0.8, 0.03)
        step = self._tuning[f"step_{region}"] * math.exp(gain * (chance - _ACCEPTANCE))
        self._tuning[f"step_{region}"] = np.clip(step, 1e-4, _LONGEST_STEP)
        if np.isfinite(start.gradient).all():
            window.append(start)
        if len(window) >= length:
            self._keep(region, learned_geometry(prior, self._geometry(region), window))
            self._windows[region], self._lengths[region] = [], min(int(1.5 * length), _LAST_WINDOW)
