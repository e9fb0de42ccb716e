"""A *basin* is the part of the posterior that holds one partition. A Gaussian describes it roughly.

The Gaussian covers the clusters' offsets in all parameters. Where the clusters do not differ, an
offset is *idle*: it has no effect, and a Normal pseudo-prior (Carlin and Chib 1995).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.special import logsumexp

from groupbayes.mixture.kernels.geometry import places_of, shared_places
from groupbayes.mixture.kernels.metric import Root
from groupbayes.mixture.model.coordinates import Parts, blank_position
from groupbayes.mixture.model.state import Prior
from groupbayes.numerics.streams import Stream

_RARE, _UNLIKE = 0.02, 0.35  # chances of being an outlier: the least, and a clear difference


class Chart:
    """The free entries of positions that have as many clusters as `weights`.

    The first logit is zero. The means become offsets from the first cluster's, and their weighted
    mean. That and the shared entries come last, so they line up between charts.
    """

    def __init__(self, prior: Prior, weights: np.ndarray) -> None:
        places = places_of(prior, blank := blank_position(prior, len(weights)))
        own = [places.logits[1:], places.stretches] + [places.correlations] * prior.is_raman
        self.clusters, self._length = len(weights), len(blank)
        self._logits, self._means = places.logits, places.means
        self.places = np.concatenate([*own, places.means, shared_places(prior, places)], axis=None)
        first = sum(each.size for each in own)
        self._block = np.arange(first, first + places.means.size).reshape(places.means.shape)
        self.offsets = self._block[:-1]
        self._from_means = np.vstack(
            [np.eye(len(weights))[1:] - np.eye(1, len(weights)), weights / weights.sum()]
        )
        self._to_means = np.linalg.inv(self._from_means)

    def entries(self, position: np.ndarray) -> np.ndarray:
        position = position.copy()
        position[self._logits] -= position[self._logits[0]]
        position[self._means] = self._from_means @ position[self._means]
        return position[self.places]

    def means(self, entries: np.ndarray, differs: np.ndarray) -> np.ndarray:
        block = entries[self._block]
        return block[-1] + self._to_means[:, :-1] @ block[:-1] * differs

    def matrix(self, differs: np.ndarray) -> coo_array:
        """It turns the entries into a position, in which nobody is an outlier."""
        plain = np.delete(np.arange(len(self.places)), self._block.ravel())
        factors = np.repeat(self._to_means[..., None], len(differs), axis=2)
        factors[:, :-1] *= differs
        rows, columns = np.broadcast_arrays(self._means[:, None], self._block)
        places = np.append(self.places[plain], rows), np.append(plain, columns)
        values = np.append(np.ones(len(plain)), factors)
        return coo_array((values, places), shape=(self._length, len(self.places)))


class Offsets(NamedTuple):
    """What is proposed for a chart's offsets."""

    chart: Chart
    chances: np.ndarray  # (component, d): that each parameter differs
    centres: np.ndarray  # (K - 1, d), of the idle ones
    widths: np.ndarray

    def draw_differs(self, rng: Stream) -> np.ndarray:
        return rng.random(self.chances.shape[1]) < rng.choice(self.chances)

    def filled(self, position: np.ndarray, differs: np.ndarray, rng: Stream) -> np.ndarray:
        """The entries, with fresh idle ones."""
        entries, idle = self.chart.entries(position), self.chart.offsets[:, ~differs]
        entries[idle] = rng.normal(self.centres, self.widths)[:, ~differs]
        return entries

    def _scores(self, entries: np.ndarray) -> np.ndarray:
        return (entries[self.chart.offsets] - self.centres) / self.widths

    def pseudo_prior(self, differs: np.ndarray) -> np.ndarray:
        """Each entry's mean and precision. The latter is zero unless it is idle."""
        found = np.zeros((2, len(self.chart.places)))
        found[:, self.chart.offsets] = self.centres, ~differs / self.widths**2
        return found

    def gradient(
        self, entries: np.ndarray, differs: np.ndarray, by_position: np.ndarray
    ) -> np.ndarray:
        means, precisions = self.pseudo_prior(differs)
        return by_position @ self.chart.matrix(differs) + precisions * (means - entries)

    def log_odds(self, entries: np.ndarray, differs: np.ndarray) -> float:
        """The log density of the idle entries, over the chance of proposing `differs`."""
        logs = -(self._scores(entries) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * self.widths)
        each = np.log(np.where(differs, self.chances, 1 - self.chances)).sum(axis=1)
        return float(logs[:, ~differs].sum() - logsumexp(each) + np.log(len(each)))


class Basin(NamedTuple):
    offsets: Offsets
    centre: np.ndarray
    root: Root
    inverse: Root
    log_volume: float
    means: np.ndarray  # (K, d), on average
    step: float
    log_mass: float  # a rough one
    outliers: np.ndarray  # (N,): each subject's chance of being one

    @classmethod
    def of(
        cls,
        offsets: Offsets,
        centre: np.ndarray,
        root: Root,
        step: float,
        log_mass: float,
        outliers: np.ndarray,
    ) -> "Basin":
        means = offsets.chart.means(centre, np.median(offsets.chances, axis=0))
        roots, chances = (root, root.inverse(), root.log_volume), outliers.clip(_RARE, 1 - _RARE)
        return cls(offsets, centre, *roots, means, step, log_mass, chances)

    def recasts(self, other: "Basin") -> np.ndarray:
        """The subjects who tend to be outliers in only one of the two."""
        return np.abs(self.outliers - other.outliers) > _UNLIKE

    @property
    def chart(self) -> Chart:
        return self.offsets.chart


def mismatch(prior: Prior, means: np.ndarray, parts: Parts) -> tuple[float, np.ndarray]:
    """The square of the distance in blurred SDs, and the order of `parts` that makes it least."""
    if len(means) != len(parts.means):
        return np.inf, np.zeros(0, np.int64)
    sds = prior.within_sd * np.exp(parts.scale * prior.learns_scale)
    squares = (means[:, None] - parts.means) ** 2 / (sds**2 + prior.blur.diagonal())
    rows, order = linear_sum_assignment(costs := squares.sum(axis=2))
    return float(costs[rows, order].sum()), order
