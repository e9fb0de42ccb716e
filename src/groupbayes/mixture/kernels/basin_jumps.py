"""Jumps between rival partitions that no small step joins (Green 2003, automatic jumps).

A survey before sampling fits a Gaussian to the population in each such *basin*. A jump takes the
position's standardised coordinates to another basin, with fresh Normal numbers for any that it
lacks. No Gaussian fits well enough for that alone. So on the way the coordinates follow a
Hamiltonian trajectory, whose potential turns slowly from one basin's into the other's. The change
of energy decides, as in nonequilibrium candidate Monte Carlo. The labels are summed out.

It is reversible under the target's cheap part, so a plan wraps it in `Corrected`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from groupbayes.mixture.kernels.collapsed import CollapsedKernel, Walk
from groupbayes.mixture.kernels.dynamics import collapsed_gradient
from groupbayes.mixture.kernels.geometry import places_of, shared_places
from groupbayes.mixture.kernels.metric import Root
from groupbayes.mixture.kernels.protocol import metropolis
from groupbayes.mixture.model.coordinates import (
    blank_position,
    parts_of,
    with_clusters,
)
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_LENGTH, _MOST_LEAPS, _RUNAWAY = 9.0, 80, 1e3
_RIVALS = 3.0  # nats; between basins further apart than this, jumps are tried ever less often


class Chart:
    """The free entries of positions with this many clusters, and these parameters that differ.

    The first logit is zero, and a mean that the clusters have in common counts once. The shared
    entries come last, so they line up between charts. Who is an outlier is not among them.
    """

    def __init__(self, prior: Prior, clusters: int, differs: np.ndarray) -> None:
        places = places_of(prior, blank := blank_position(prior, clusters))
        self.clusters, self.differs, self._logits = clusters, differs, places.logits
        own = [places.logits[1:], places.means[1:, differs], places.means[0], places.stretches]
        own += [places.correlations] * prior.is_raman
        self.places = np.concatenate([*own, shared_places(prior, places)], axis=None)
        self._sources = np.full(len(blank), len(self.places))
        self._sources[self.places] = np.arange(len(self.places))
        self._sources[places.means[1:, ~differs]] = self._sources[places.means[0, ~differs]]

    def entries(self, position: np.ndarray) -> np.ndarray:
        position = position.copy()
        position[self._logits] -= position[self._logits[0]]
        return position[self.places]

    def position(self, entries: np.ndarray) -> np.ndarray:
        return np.append(entries, 0.0)[self._sources]

    def gradient(self, by_position: np.ndarray) -> np.ndarray:
        return np.bincount(self._sources, by_position)[:-1]


class Basin(NamedTuple):
    chart: Chart
    centre: np.ndarray
    root: Root
    inverse: Root
    log_volume: float
    step: float
    log_mass: float  # a rough one

    @classmethod
    def of(
        cls, chart: Chart, centre: np.ndarray, root: Root, step: float, log_mass: float
    ) -> "Basin":
        return cls(chart, centre, root, root.inverse(), root.log_volume, step, log_mass)

    def force(self, point: np.ndarray, state: State, target: Target) -> np.ndarray:
        """On `point`, which ends in this basin's coordinates."""
        spare = len(point) - len(self.centre)
        held = target.prior, target.data(state), target.anchors, state.white
        pull = collapsed_gradient(*held, self.position(point[spare:], state), self.chart.differs)
        return np.append(-point[:spare], self.root.transposed().times(self.chart.gradient(pull)))

    def position(self, white: np.ndarray, state: State) -> np.ndarray:
        """With the outliers of `state`."""
        found = self.chart.position(self.centre + self.root.times(white))
        found[: len(state.outliers)] = state.outliers
        return found

    def standardised(self, prior: Prior, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the clusters in the order that suits this basin, and that order."""
        home = parts_of(prior, self.chart.position(self.centre))
        gaps = home.means[:, None] - parts_of(prior, position).means
        costs = np.sum((gaps / (prior.within_sd * np.exp(home.scale))) ** 2, axis=2)
        order = linear_sum_assignment(costs)[1]
        entries = self.chart.entries(with_clusters(prior, position, order))
        return self.inverse.times(entries - self.centre), order


def _carried(
    point: np.ndarray, old: Basin, new: Basin, state: State, target: Target, rng: Stream
) -> tuple[np.ndarray, float]:
    """The trajectory's end, and the kinetic energy that it gained."""
    step, momentum = min(old.step, new.step) * rng.uniform(0.5, 1), rng.standard_normal(len(point))
    leaps, before = min(math.ceil(_LENGTH / step), _MOST_LEAPS), momentum @ momentum / 2
    for share in (np.arange(leaps) + 0.5) / leaps:
        point = point + step / 2 * momentum
        pulls = [each.force(point, state, target) for each in (old, new)]
        momentum += step * ((1 - share) * pulls[0] + share * pulls[1])
        point += step / 2 * momentum
        if not np.abs(momentum).max() < _RUNAWAY:
            return point, math.inf
    return point, float(momentum @ momentum / 2 - before)


class BasinJumps(CollapsedKernel):
    name = "basin"
    evaluations = 300

    def __init__(self, basins: Sequence[Basin]) -> None:
        masses = np.array([each.log_mass for each in basins])
        rates = np.exp(np.minimum(_RIVALS - np.abs(masses[:, None] - masses), 0) / 2)
        np.fill_diagonal(rates, 0)
        self._basins = basins
        self._rates = np.nan_to_num(rates) / np.nansum(rates, axis=1).max(initial=1)  # symmetric

    def applies(self, state: State, target: Target) -> bool:
        return len(self._basins) > 1

    def _nearest(
        self, prior: Prior, position: np.ndarray, differs: np.ndarray
    ) -> tuple[int, np.ndarray, np.ndarray] | None:
        clusters = len(parts_of(prior, position).logits)
        found = [
            (number, *basin.standardised(prior, position))
            for number, basin in enumerate(self._basins)
            if basin.chart.clusters == clusters and np.array_equal(basin.chart.differs, differs)
        ]
        return min(found, key=lambda each: each[1] @ each[1], default=None)

    def walk(self, state: State, target: Target, rng: Stream) -> Walk:
        if (proposal := self.proposal(state, target, rng)) is None:
            return state.position, state.differs, 0, 0
        return proposal[0].position, proposal[0].differs, int(metropolis(proposal[1], rng)), 1

    def proposal(self, state: State, target: Target, rng: Stream) -> tuple[State, float] | None:
        """With its log odds. Its labels are not drawn yet."""
        if (jump := self._jump(state, target, rng)) is None:
            return None
        moved = replace(state, position=jump[0], differs=jump[1])
        return moved, target.collapsed(moved) - target.collapsed(state) + jump[2]

    def _jump(
        self, state: State, target: Target, rng: Stream
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """A position, which parameters differ, and the log Hastings factor; or nothing."""
        prior = target.prior
        if (home := self._nearest(prior, state.position, state.differs)) is None:
            return None
        number = int(np.searchsorted(self._rates[home[0]].cumsum(), rng.random(), "right"))
        if number == len(self._basins):
            return None
        old, new, white = self._basins[home[0]], self._basins[number], home[1]
        fresh = rng.standard_normal(max(extra := len(new.centre) - len(white), 0))
        point, heat = _carried(np.append(fresh, white), old, new, state, target, rng)
        if not math.isfinite(heat):
            return state.position, state.differs, -math.inf
        spare, white = np.split(point, [max(-extra, 0)])
        back = self._nearest(prior, position := new.position(white, state), new.chart.differs)
        if back is None or back[0] != number or np.any(np.diff(back[2]) < 0):
            return state.position, state.differs, -math.inf  # the reverse jump would not lead here
        log_factor = new.log_volume - old.log_volume + extra * math.log(2 * math.pi) / 2
        log_factor += (fresh @ fresh - spare @ spare) / 2 - heat
        log_factor += math.lgamma(new.chart.clusters + 1) - math.lgamma(old.chart.clusters + 1)
        position = with_clusters(prior, position, rng.permutation(new.chart.clusters))
        return position, new.chart.differs.copy(), log_factor
