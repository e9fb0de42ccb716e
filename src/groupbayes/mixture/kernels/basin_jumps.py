"""Jumps between rival partitions that no small step joins (Green 2003, automatic jumps).

A jump takes the position's standardised coordinates from one basin to another, with fresh Normal
numbers for any that it lacks. No Gaussian fits well enough for that alone. So on the way they and
the subjects follow a Hamiltonian trajectory, whose potential turns slowly from one basin's into the
other's. The change of energy decides, as in nonequilibrium candidate Monte Carlo (Nilmeier et al.
2011). The labels are summed out, and the true likelihoods keep the subjects on their ridges.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from groupbayes.mixture.kernels.basins import Basin, mismatch
from groupbayes.mixture.kernels.collapsed import draw_labels
from groupbayes.mixture.kernels.dynamics import collapsed_gradient
from groupbayes.mixture.kernels.protocol import Info, Tally, Tuning, metropolis
from groupbayes.mixture.kernels.trajectory import GRADIENT_COST, RUNAWAY, impulse_at
from groupbayes.mixture.model.coordinates import parts_of, population_of, with_clusters
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.gaussian import assemble
from groupbayes.mixture.surrogate.target import Target, label_heights
from groupbayes.mixture.surrogate.transport import Tempered, place
from groupbayes.numerics.simd import compiled
from groupbayes.numerics.streams import Stream

_LENGTH, _MOST_LEAPS = 10.0, 64
_TRUST = 0.5  # the power of a basin's rough mass, in its chance of being tried


class _End(NamedTuple):
    """Of a jump. A *point* ends in the basin's standardised coordinates, and may lead with more."""

    basin: Basin
    differs: np.ndarray

    def entries(self, point: np.ndarray) -> np.ndarray:
        return self.basin.centre + self.basin.root.times(point[-len(self.basin.centre) :])

    def state(self, entries: np.ndarray, subjects: State) -> State:
        found = replace(subjects, position=self.basin.chart.position(entries, self.differs))
        found.differs, found.outliers[:] = self.differs, subjects.outliers
        return found

    def level(self, point: np.ndarray, state: State, target: Target) -> float:
        """The log density of the point and the subjects, over the chance of proposing `differs`."""
        spare = point[: -len(self.basin.centre)]
        total = target.collapsed(state) + self.basin.offsets.log_odds(
            self.entries(point), self.differs
        )
        total -= (spare @ spare + len(spare) * math.log(2 * math.pi) + np.sum(state.others**2)) / 2
        return total + self.basin.log_volume + math.lgamma(self.basin.chart.clusters + 1)


@compiled
def _likeliest_x(
    prior: Prior, data: Tempered, anchors: np.ndarray, white: np.ndarray, position: np.ndarray
) -> np.ndarray:
    population, labels = population_of(prior, position), np.zeros(len(white), np.int64)
    if len(population.weights) > 1:
        for n, heights in enumerate(label_heights(data, population, anchors, white)):
            labels[n] = heights.argmax()
    return place(data, population, labels, white)[0]


def _forces(
    point: np.ndarray, subjects: State, ends: Sequence[_End], share: float, target: Target
) -> tuple[np.ndarray, np.ndarray]:
    """On the point, and on the subjects beside the pull of a standard Normal."""
    entries, size = [end.entries(point) for end in ends], subjects.white.shape[1]
    states = [end.state(each, subjects) for end, each in zip(ends, entries, strict=True)]
    shares, impulse = (
        (1 - share, share),
        np.zeros((len(subjects.white), size + subjects.others.shape[1])),
    )
    if target.solves:
        first, second = (_likeliest_x(*target.arguments(each)[:-1]) for each in states)
        gaussians, others = target.likelihoods.surrogate(subjects.modes)
        theta = assemble(
            others, gaussians.anchor, first + share * (second - first), subjects.others
        )
        impulse = impulse_at(theta, subjects.modes, target)
    on_point, push = np.zeros(len(point)), impulse[:, :size].copy()
    impulse[:, :size] = subjects.white
    for (basin, differs), own, state, weight in zip(ends, entries, states, shares, strict=True):
        by_position, by_white = collapsed_gradient(*target.arguments(state), push)
        pull = basin.root.transposed().times(basin.offsets.gradient(own, differs, by_position))
        on_point += weight * np.append(-point[: -len(own)], pull)
        impulse[:, :size] += weight * by_white
    return on_point, impulse


def _carried(
    point: np.ndarray,
    state: State,
    ends: Sequence[_End],
    steps: np.ndarray,
    speeds: np.ndarray,
    target: Target,
    rng: Stream,
) -> tuple[np.ndarray, State, float]:
    """The trajectory's end, and the kinetic energy that it gained.

    The subjects are the real part of `phase`, and their momenta the imaginary part, so that a
    product rotates them as in `dynamics`.
    """
    size, step, subjects = state.white.shape[1], steps[0], np.hstack([state.white, state.others])
    momentum = rng.standard_normal(len(point))
    phase = subjects + 1j * rng.standard_normal(subjects.shape)
    before = momentum @ momentum + np.sum(phase.imag**2)
    turn = np.exp(-0.5j * step * speeds)[:, None]

    def placed() -> State:
        return replace(state, white=phase.real[:, :size].copy(), others=phase.real[:, size:].copy())

    for share in (np.arange(len(steps)) + 0.5) / len(steps):
        point, phase = point + step / 2 * momentum, turn * phase
        on_point, on_subjects = _forces(point, placed(), ends, share, target)
        momentum += step * on_point
        phase = turn * (phase + 1j * step * speeds[:, None] * on_subjects)
        point += step / 2 * momentum
        if not np.abs(momentum).max() < RUNAWAY:
            return point, state, math.inf
    return point, placed(), float(momentum @ momentum + np.sum(phase.imag**2) - before) / 2


class Jump(NamedTuple):
    end: State
    log_odds: float
    cost: float


class BasinJumps:
    """Basin b is region b of the `Hamiltonian` that has the same `tuning`."""

    def __init__(self, basins: Sequence[Basin], tuning: Tuning) -> None:
        self._basins, self._tuning = basins, tuning

    def _home(self, prior: Prior, position: np.ndarray) -> tuple[int, np.ndarray] | None:
        """The basin whose means are nearest, and the order of the clusters that suits it."""
        parts = parts_of(prior, position)
        found = [mismatch(prior, basin.means, parts) for basin in self._basins]
        number = int(np.argmin([cost for cost, _ in found]))
        return (number, found[number][1]) if found[number][0] < math.inf else None

    def _steps(self, pair: Sequence[int], count: int, rng: Stream) -> tuple[np.ndarray, np.ndarray]:
        """With the subjects' speeds. The way back has the same."""
        steps = [float(self._tuning.get(f"step_{b}", self._basins[b].step)) for b in pair]
        step = float(np.mean(steps)) * rng.uniform(0.7, 1.3)
        speeds = np.min([self._tuning.get(f"speeds_{b}", np.ones(count)) for b in pair], axis=0)
        return np.full(min(math.ceil(_LENGTH / step), _MOST_LEAPS), step), speeds

    def proposal(self, state: State, target: Target, number: int, rng: Stream) -> Jump | None:
        """To the basin of this number."""
        prior, home = target.prior, self._home(target.prior, state.position)
        if home is None or home[0] == number:
            return None
        old, new = self._basins[home[0]], self._basins[number]
        ends = _End(old, state.differs), _End(new, new.offsets.draw_differs(rng))
        entries = old.offsets.filled(
            with_clusters(prior, state.position, home[1]), state.differs, rng
        )
        fresh = rng.standard_normal(max(len(new.centre) - len(entries), 0))
        start = np.append(fresh, old.inverse.times(entries - old.centre))
        steps, speeds = self._steps((home[0], number), len(state.labels), rng)
        point, subjects, heat = _carried(start, state, ends, steps, speeds, target, rng)
        gliding = (
            (1 + GRADIENT_COST) * (old.chart.clusters + new.chart.clusters) * target.place_cost
        )
        refused = Jump(state, -math.inf, len(steps) * (gliding + target.solve_cost))
        if not math.isfinite(heat):
            return refused
        end = ends[1].state(ends[1].entries(point), subjects.copy())
        log_odds = ends[1].level(point, end, target) - ends[0].level(start, state, target) - heat
        back = self._home(prior, end.position) if math.isfinite(log_odds) else None
        if back is None or back[0] != number or np.any(np.diff(back[1]) < 0):
            return refused  # the reverse jump would not lead here
        end.position = with_clusters(prior, end.position, rng.permutation(new.chart.clusters))
        draw_labels(end, target, rng)
        target.refresh(end)
        log_odds += np.sum(
            target.log_corrections(end.excess) - target.log_corrections(state.excess)
        )
        log_odds += target.log_joint(end) - target.log_joint(state)
        return Jump(end, log_odds + _TRUST * (old.log_mass - new.log_mass), refused.cost)

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        if len(self._basins) < 2:
            return {}
        chances = softmax([_TRUST * each.log_mass for each in self._basins])
        if (jump := self.proposal(state, target, rng.choice(len(chances), p=chances), rng)) is None:
            return {}
        if accepted := float(metropolis(jump.log_odds, rng)):
            state.become(jump.end)
        return {"basin": Tally(accepted, 1, 0, jump.cost)}

    def adapt(self) -> None:
        pass
