"""Hamiltonian Monte Carlo on every continuous variable at once (Neal 2011).

The labels, the modes and which parameters differ are held. A trajectory that diverges is tried
again with shorter steps, by delayed rejection, so a narrow place does not hold the chain.
A stiff subject moves slowly, so it keeps most of its momentum from one trajectory to the next
(Horowitz 1991). Independent subjects accept one by one.
"""

import math
from collections.abc import Callable

import numpy as np

from groupbayes.mixture.kernels.dynamics import Metric
from groupbayes.mixture.kernels.geometry import (
    Geometry,
    Observation,
    first_geometry,
    learned_geometry,
    make_metric,
)
from groupbayes.mixture.kernels.protocol import Info, Tally, Tuning, accept_subjects, metropolis
from groupbayes.mixture.kernels.trajectory import Momenta, Trajectory, trajectory
from groupbayes.mixture.model.coordinates import parts_of
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_LENGTHS, _MOST_LEAPS = (2.0, 6.0), 64  # of an average trajectory
_FIRST_STEP, _LONGEST_STEP, _ACCEPTANCE = 0.1, 1.0, 0.8
_DIVERGENT, _FINER = -6.0, 3  # log odds; how many times shorter the steps then are
_FIRST_WINDOW, _LAST_WINDOW = 10, 160  # trajectories
_JUMP = 0.5  # the square that a slow variable should move, over that between independent draws
_MOST_KEPT = 16  # metrics
_SHORTEST = 0.02  # of the usual length


def _retried(
    state: State,
    target: Target,
    metric: Metric,
    momenta: Momenta,
    step: float,
    leaps: int,
    first: float,
) -> Trajectory:
    """The way back must diverge too at the `first` try, or else it would not be tried again."""
    second = trajectory(state, target, metric, momenta, step / _FINER, leaps * _FINER)
    if second.log_odds < 5 * _DIVERGENT:
        return second._replace(log_odds=-math.inf)
    back = trajectory(second.end, target, metric, second.momenta, step, leaps)
    log_odds = -math.inf
    if back.log_odds < _DIVERGENT:
        log_odds = second.log_odds + math.log(math.expm1(back.log_odds) / math.expm1(first))
    return second._replace(log_odds=log_odds, cost=second.cost + back.cost)


def _learned_length(prior: Prior, length: np.ndarray, seen: list[Observation]) -> np.ndarray:
    """Until a trajectory crosses the posterior, the square of its jump grows as its length's."""
    values = np.array(
        [each.values[: 4 * len(prior.mean) + prior.effect_sd.size + 3] for each in seen]
    )
    if not (varies := np.ptp(values, axis=0) > 0).any():
        return length
    jumps = np.mean(np.diff(values[:, varies], axis=0) ** 2, axis=0) / values[:, varies].var(axis=0)
    factor = np.sqrt(2 * _JUMP * _ACCEPTANCE / np.quantile(jumps, 0.05))
    return np.clip(length * np.clip(factor, 0.7, 1.4), *_LENGTHS)


class Hamiltonian:
    """`region_of` numbers the labels' rival partitions, each of which is tuned by itself."""

    def __init__(self, tuning: Tuning, region_of: Callable[[np.ndarray], int]) -> None:
        self._tuning, self._region_of = tuning, region_of
        self._windows: dict[int, list[Observation]] = {}
        self._counts: dict[int, int] = {}
        self._metrics: dict[tuple[object, ...], Metric] = {}
        self._last: tuple[Prior, int, float, Observation] | None = None

    def _geometry(self, region: int) -> Geometry:
        return Geometry._make(self._tuning[f"{name}_{region}"] for name in Geometry._fields)

    def _keep(self, region: int, geometry: Geometry) -> None:
        self._tuning |= {f"{name}_{region}": each for name, each in geometry._asdict().items()}
        self._metrics.clear()

    def _metric(self, region: int, state: State, target: Target) -> Metric:
        held = b"" if target.held is None else target.held.tobytes()
        key = (
            region,
            len(state.position),
            np.bincount(state.labels).tobytes(),
            state.differs.tobytes(),
            held,
        )
        if key not in self._metrics:
            if len(self._metrics) == _MOST_KEPT:
                self._metrics.clear()
            self._metrics[key] = make_metric(
                target.prior, self._geometry(region), state, target.held
            )
        return self._metrics[key]

    def _steps(self, region: int, target: Target, rng: Stream) -> tuple[float, int]:
        usual, length = (float(self._tuning[f"{name}_{region}"]) for name in ("step", "length"))
        leaps = min(length / usual, _MOST_LEAPS) * rng.uniform(0.5, 1.5)
        if target.joint is not None and rng.random() < 0.5:  # such terms do not steer the path
            leaps *= _SHORTEST ** rng.random()
        step = 1.2 * usual * math.exp(-0.25 * rng.standard_exponential())
        return step * min(leaps, 1), math.ceil(leaps)

    def _momenta(self, state: State, metric: Metric, rng: Stream) -> Momenta:
        count, size = state.white.shape
        shapes = size + len(metric.places), metric.cluster_places.shape
        fresh = rng.standard_normal((count, size + state.others.shape[1]))
        if "momentum" in self._tuning:
            share = metric.speeds[:, None]
            fresh = share * fresh + np.sqrt(1 - share**2) * self._tuning["momentum"]
        return *map(rng.standard_normal, shapes), fresh

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        region = self._region_of(state.labels)
        if f"step_{region}" not in self._tuning:
            self._keep(region, first_geometry(state, target))
            self._tuning[f"step_{region}"] = np.array(_FIRST_STEP)
            self._tuning[f"length_{region}"] = np.array(_LENGTHS[0])
        metric = self._metric(region, state, target)
        momenta = self._momenta(state, metric, rng)
        given = state, target, metric, momenta, *self._steps(region, target, rng)
        first = last = trajectory(*given)
        if not state.white.size:
            moved = accept_subjects(state, first.end, first.own_log_odds, target, rng)
            accepted = chance = float(moved.mean())
        else:
            chance = math.exp(min(first.log_odds, 0.0))
            if first.log_odds < _DIVERGENT:
                last = _retried(*given, first.log_odds)
            accepted = float(
                metropolis(last.log_odds, rng)
                and metropolis(target.log_joint(last.end) - target.log_joint(state), rng)
            )
            chance = chance if last is first else accepted / 2
            moved = np.full(len(state.labels), accepted > 0)
            if accepted:
                logits = parts_of(target.prior, last.end.position).logits
                logits -= np.logaddexp.reduce(logits)  # only their differences count
                state.become(last.end)
        self._tuning["momentum"] = -np.where(moved[:, None], last.momenta[2], momenta[2])
        self._last, cost = (
            (target.prior, region, chance, first.start),
            first.cost + last.cost * (last is not first),
        )
        return {"hamiltonian": Tally(accepted, 1, last is not first, cost)}

    def adapt(self) -> None:
        if self._last is None:
            return
        (prior, region, chance, start), self._last = self._last, None
        window = self._windows.setdefault(region, [])
        count = self._counts[region] = self._counts.get(region, 0) + 1
        gain = max(2 / (count + 3) ** 0.7, 0.02)
        step = self._tuning[f"step_{region}"] * math.exp(gain * (chance - _ACCEPTANCE))
        self._tuning[f"step_{region}"] = np.clip(step, 1e-4, _LONGEST_STEP)
        if np.isfinite(start.gradient).all():
            window.append(start)
        if len(window) >= np.clip(0.4 * count, _FIRST_WINDOW, _LAST_WINDOW):
            self._keep(region, learned_geometry(prior, self._geometry(region), window))
            key = f"length_{region}"
            self._tuning[key] = _learned_length(prior, self._tuning[key], window)
            window.clear()
