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
from groupbayes.mixture.kernels.passage import (
    End,
    Passage,
    blended_x,
    cross,
    drift,
    end_of,
    position_at,
)
from groupbayes.mixture.kernels.protocol import Info, Tally, Tuning, metropolis
from groupbayes.mixture.kernels.trajectory import GRADIENT_COST, impulse_at
from groupbayes.mixture.model.coordinates import parts_of, with_clusters
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.gaussian import assemble
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_LENGTH, _MOST_LEAPS = 10.0, 100
_STEPS = (0.6, 1.0)  # of the basins' own; errors in the energy add up along so long a way
_TRUST = 0.5  # the power of a basin's rough mass, in its chance of being tried


def _level(basin: Basin, point: np.ndarray, state: State, target: Target) -> float:
    """The log density of the point and the subjects, over the chance of proposing `differs`."""
    spare, own = np.split(point, [len(point) - len(basin.centre)])
    total = basin.offsets.log_odds(basin.centre + basin.root.times(own), state.differs)
    total -= (spare @ spare + len(spare) * math.log(2 * math.pi) + np.sum(state.others**2)) / 2
    return total + target.collapsed(state) + basin.log_volume + math.lgamma(len(basin.means) + 1)


def _recast(state: State, old: Basin, new: Basin, rng: Stream) -> tuple[np.ndarray, float]:
    """Who is an outlier in the new basin, and the log Hastings factor.

    A wild subject can be a cluster of its own in one basin, and an outlier in another.
    """
    outliers, rows = state.outliers.copy(), old.recasts(new)
    outliers[rows] = rng.random(rows.sum()) < new.outliers[rows]
    back = np.where(state.outliers, old.outliers, 1 - old.outliers)
    forth = np.where(outliers, new.outliers, 1 - new.outliers)
    return outliers, float(np.log(back / forth)[rows].sum())


def _carried(
    point: np.ndarray,
    state: State,
    ends: tuple[End, End],
    steps: np.ndarray,
    speeds: np.ndarray,
    target: Target,
    rng: Stream,
) -> tuple[np.ndarray, State, float]:
    """The trajectory's end, and the kinetic energy that it gained."""
    size, step, subjects = state.white.shape[1], steps[0], np.hstack([state.white, state.others])
    momenta = rng.standard_normal(point.shape), rng.standard_normal(subjects.shape)
    at = Passage(point.copy(), subjects, *momenta)
    before = np.sum(at.momentum**2) + np.sum(at.subject_momentum**2)
    held, impulse = (target.prior, target.data(state), target.anchors, *ends, at), 0 * subjects
    gaussians, others = target.likelihoods.surrogate(state.modes)
    shares = (np.arange(len(steps)) + 0.5) / len(steps)
    drift(at, speeds, step / 2)
    for some in shares[:, None] if target.solves else [shares]:
        if target.solves:
            x = blended_x(*held, some[0])
            theta = assemble(others, gaussians.anchor, x, subjects[:, size:].copy())
            impulse = impulse_at(theta, state.modes, target)
        if not cross(*held, speeds, step, some, impulse):
            return point, state, math.inf
    drift(at, speeds, -step / 2)
    moved = replace(state, white=subjects[:, :size].copy(), others=subjects[:, size:].copy())
    return at.point, moved, (np.sum(at.momentum**2) + np.sum(at.subject_momentum**2) - before) / 2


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
        step = float(np.mean(steps)) * rng.uniform(*_STEPS)
        speeds = np.min([self._tuning.get(f"speeds_{b}", np.ones(count)) for b in pair], axis=0)
        return np.full(min(math.ceil(_LENGTH / step), _MOST_LEAPS), step), speeds

    def proposal(self, state: State, target: Target, number: int, rng: Stream) -> Jump | None:
        """To the basin of this number."""
        prior, home = target.prior, self._home(target.prior, state.position)
        if home is None or home[0] == number:
            return None
        old, new = self._basins[home[0]], self._basins[number]
        differs = new.offsets.draw_differs(rng)
        outliers, log_odds = _recast(state, old, new, rng)
        ends = end_of(old, state.differs, state.outliers), end_of(new, differs, outliers)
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
        end = replace(subjects.copy(), position=position_at(ends[1], point), differs=differs)
        log_odds += _level(new, point, end, target) - _level(old, start, state, target) - heat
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
