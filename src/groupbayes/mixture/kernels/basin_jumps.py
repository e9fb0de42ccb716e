"""Jumps between rival partitions that no small step joins (Green 2003, automatic jumps).

A survey before sampling fits a Gaussian to the population in each such *basin*. A jump keeps the
position's standardised coordinates and takes them to another basin, with fresh Normal numbers for
any that it lacks. The labels are summed out. A poor Gaussian lowers the acceptance and no more.

It is reversible under the target's cheap part, so a plan wraps it in `Corrected`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from groupbayes.mixture.kernels.collapsed import CollapsedKernel
from groupbayes.mixture.kernels.geometry import places_of, shared_places
from groupbayes.mixture.kernels.metric import Root
from groupbayes.mixture.model.coordinates import blank_position, parts_of, with_clusters
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream


class Chart:
    """The free entries of positions with this many clusters, and these parameters that differ.

    The first logit is zero, and a mean that the clusters have in common counts once. The shared
    entries come last, so they line up between charts.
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

    @classmethod
    def of(cls, chart: Chart, centre: np.ndarray, root: Root) -> "Basin":
        return cls(chart, centre, root, root.inverse(), root.log_volume)

    def position(self, white: np.ndarray) -> np.ndarray:
        return self.chart.position(self.centre + self.root.times(white))

    def standardised(self, prior: Prior, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the clusters in the order that suits this basin, and that order."""
        home = parts_of(prior, self.chart.position(self.centre))
        gaps = home.means[:, None] - parts_of(prior, position).means
        costs = np.sum((gaps / (prior.within_sd * np.exp(home.scale))) ** 2, axis=2)
        order = linear_sum_assignment(costs)[1]
        entries = self.chart.entries(with_clusters(prior, position, order))
        return self.inverse.times(entries - self.centre), order


class BasinJumps(CollapsedKernel):
    name = "basin"

    def __init__(self, basins: Sequence[Basin], tries: int = 1) -> None:
        super().__init__(tries)
        self._basins = basins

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

    def propose(
        self, state: State, target: Target, rng: Stream
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        prior, count = target.prior, len(self._basins)
        if count < 2 or (home := self._nearest(prior, state.position, state.differs)) is None:
            return None
        number, white = (home[0] + int(rng.integers(1, count))) % count, home[1]
        old, new = self._basins[home[0]], self._basins[number]
        extra = len(new.centre) - len(white)
        spare = rng.standard_normal(extra) if extra > 0 else white[:-extra]
        position = new.position(np.append(spare, white) if extra > 0 else white[-extra:])
        back = self._nearest(prior, position, new.chart.differs)
        if back is None or back[0] != number or np.any(np.diff(back[2]) < 0):
            return None  # the reverse jump would not lead here
        log_factor = new.log_volume - old.log_volume + extra * math.log(2 * math.pi) / 2
        log_factor += math.copysign(spare @ spare / 2, extra)
        log_factor += math.lgamma(new.chart.clusters + 1) - math.lgamma(old.chart.clusters + 1)
        position = with_clusters(prior, position, rng.permutation(new.chart.clusters))
        return position, new.chart.differs.copy(), log_factor
