"""Reversible jumps that split a cluster or merge two (Richardson and Green 1997).

The labels are summed out, and the subjects follow with their white vectors held. A split either
follows a guide and *matches moments*, which keeps the population's mean and variances, or gives
*birth* to a small cluster and leaves the rest. Where K is given, a merge and a split are proposed
as one move.

It is reversible under the target's cheap part, so a plan wraps it in `Corrected`.
"""

import math
from collections.abc import Sequence

import numpy as np

from groupbayes.mixture.kernels.collapsed import CollapsedKernel, Walk, accepts
from groupbayes.mixture.kernels.guides import Guides, draw_split, general_guides, joined, log_split
from groupbayes.mixture.model.coordinates import (
    Parts,
    parts_of,
    typical_sd,
    weights_of,
    with_clusters,
)
from groupbayes.mixture.model.density import log_choices, log_normal
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.target import Target, collapsed_density
from groupbayes.mixture.surrogate.transport import Tempered
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper
from groupbayes.numerics.streams import Stream

_BOTH = 0.1  # the share of tries that merge and split, where K is learned
_MATCHED = 0.7  # the share of splits


@helper
def _birth_sd(prior: Prior, parts: Parts, j: int) -> float:
    """Of the difference of the two means, in typical SDs."""
    if prior.is_raman:
        return math.sqrt(2 / prior.kappa)
    return math.sqrt(2) * prior.between_sd[j] / typical_sd(prior, parts, j)


@helper
def _birth_counts(prior: Prior) -> tuple[float, float]:
    """Of the Beta distribution of a newborn's share of the weight."""
    return prior.concentration, prior.concentration + len(prior.design) / 2


@helper
def _draw_birth(
    prior: Prior, parts: Parts, differs: np.ndarray, chooses: bool, rng: np.random.Generator
) -> np.ndarray:
    """As `draw_split`, but from about the prior."""
    values, (a, b) = np.empty(len(differs) + 1), _birth_counts(prior)
    number = 1 + int(rng.random() * len(differs))
    for rank, j in enumerate(linalg.shuffled(len(differs), rng)):
        differs[j] = rank < number if chooses else differs[j]
        values[j] = _birth_sd(prior, parts, j) * rng.standard_normal()
    values[-1] = math.log((rng.standard_gamma(a) + 1e-300) / (rng.standard_gamma(b) + 1e-300))
    return values


@helper
def _log_birth(
    prior: Prior, parts: Parts, differs: np.ndarray, chooses: bool, values: np.ndarray
) -> float:
    size, (a, b) = len(differs), _birth_counts(prior)
    total = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    total -= a * np.logaddexp(0.0, -values[-1]) + b * np.logaddexp(0.0, values[-1])
    total -= chooses * (math.log(size) + log_choices(size, int(differs.sum())))
    for j in range(size):
        total += differs[j] * log_normal(values[j], _birth_sd(prior, parts, j))
    return total


@helper
def _log_proposal(
    prior: Prior,
    guides: Guides,
    parts: Parts,
    differs: np.ndarray,
    pair: tuple[int, int],
    matches: bool,
) -> float:
    """The log density with which a split proposes this state, in the state's coordinates."""
    (clusters, size), (old, new), total = parts.means.shape, pair, 0.0
    values, chooses = np.empty(size + 1), prior.is_sparse and clusters == 2
    values[-1] = parts.logits[new] - parts.logits[old]
    for j in range(size):
        values[j] = (parts.means[new, j] - parts.means[old, j]) / typical_sd(prior, parts, j)
        total -= differs[j] * math.log(typical_sd(prior, parts, j))
    for value in parts.stretches[new]:
        total += log_normal(value, 1.0)
    for entry in range(parts.correlations.shape[1] * prior.is_raman):
        total += log_normal(parts.correlations[new, entry], 1.0)
    if matches:
        return total + log_split(guides, clusters, differs, chooses, values)
    return total + _log_birth(prior, parts, differs, chooses, values)


@helper
def split(
    prior: Prior,
    guides: Guides,
    position: np.ndarray,
    differs: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """A state with one more cluster, and the log Hastings factor."""
    weights, size = weights_of(parts_of(prior, position)), len(differs)
    parent, new = int(rng.random() * len(weights)), int(rng.random() * (len(weights) + 1))
    rows, matches = np.empty(len(weights) + 1, np.int64), rng.random() < _MATCHED
    for k in range(len(rows)):
        rows[k] = parent if k == new else k - (k > new)
    position, old = with_clusters(prior, position, rows), parent + (parent >= new)
    parts, differs = parts_of(prior, position), differs.copy()
    if len(weights) == 1:
        differs.fill(True)
    chooses = prior.is_sparse and len(weights) == 1
    if matches:
        values = draw_split(guides, len(rows), differs, chooses, rng)
    else:
        values = _draw_birth(prior, parts, differs, chooses, rng)
    share = 1 / (1 + math.exp(-values[-1]))
    parts.logits[new] -= np.logaddexp(0.0, -values[-1])
    parts.logits[old] -= np.logaddexp(0.0, values[-1])
    for j in range(size):
        if differs[j]:
            if matches and prior.learns_scale:
                between = weights[parent] * share * (1 - share) * values[j] ** 2
                parts.scale[j] -= math.log1p(between) / 2
            step = values[j] * typical_sd(prior, parts, j)
            parts.means[old, j] -= share * step * matches
            parts.means[new, j] = parts.means[old, j] + step
    for j in range(2 * size + 1):
        parts.stretches[new, j] = rng.standard_normal()
    for entry in range(parts.correlations.shape[1] * prior.is_raman):
        parts.correlations[new, entry] = rng.standard_normal()
    return position, differs, -_log_proposal(prior, guides, parts, differs, (old, new), matches)


@helper
def merge(
    prior: Prior,
    guides: Guides,
    position: np.ndarray,
    differs: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The reverse of `split`."""
    position, matches = position.copy(), rng.random() < _MATCHED
    parts = parts_of(prior, position)
    weights, clusters = weights_of(parts), len(parts.logits)
    new = int(rng.random() * clusters)
    old = (new + 1 + int(rng.random() * (clusters - 1))) % clusters
    log_factor = _log_proposal(prior, guides, parts, differs, (old, new), matches)
    share = weights[new] / (weights[new] + weights[old])
    parts.logits[old] = np.logaddexp(parts.logits[old], parts.logits[new])
    for j in range(len(differs) * matches):
        step = parts.means[new, j] - parts.means[old, j]
        parts.means[old, j] += share * step
        if prior.learns_scale:
            distance = step / typical_sd(prior, parts, j)
            parts.scale[j] += math.log1p(weights[old] * share * distance**2) / 2
    rows, differs = np.empty(clusters - 1, np.int64), differs.copy()
    for k in range(clusters - 1):
        rows[k] = k + (k >= new)
    if clusters == 2:
        differs.fill(False)
    return with_clusters(prior, position, rows), differs, log_factor


@compiled
def _walk(
    prior: Prior,
    data: Tempered,
    anchors: np.ndarray,
    white: np.ndarray,
    position: np.ndarray,
    differs: np.ndarray,
    guides: Guides,
    tries: int,
    rng: np.random.Generator,
) -> Walk:
    level, accepted, tried = collapsed_density(prior, data, anchors, white, position, differs), 0, 0
    is_given = np.isfinite(prior.log_counts).sum() == 1
    for _ in range(tries):
        clusters, pick = len(parts_of(prior, position).logits), rng.random()
        change = 0 if is_given or pick < _BOTH else 1 if pick < (1 + _BOTH) / 2 else -1
        if prior.log_counts[clusters + change] == -np.inf or (clusters == 1 and change == 0):
            continue
        moved, differing, down, up = position, differs, 0.0, 0.0
        if change <= 0:
            moved, differing, down = merge(prior, guides, moved, differing, rng)
        if change >= 0:
            moved, differing, up = split(prior, guides, moved, differing, rng)
        reached, tried = collapsed_density(prior, data, anchors, white, moved, differing), tried + 1
        if accepts(reached - level + down + up, rng):
            position, differs, level, accepted = moved, differing, reached, accepted + 1
    return position, differs, accepted, tried


class SplitMerge(CollapsedKernel):
    name = "split_merge"

    def __init__(self, tries: int, guides: Sequence[Guides] = ()) -> None:
        super().__init__(tries)
        self._seen = guides
        self._guides: Guides | None = None

    def applies(self, state: State, target: Target) -> bool:
        """Anchors hold the partition."""
        return bool(np.isfinite(target.prior.log_counts[2:]).any()) and not len(target.anchors)

    def walk(self, state: State, target: Target, rng: Stream) -> Walk:
        if self._guides is None:
            self._guides = joined([general_guides(len(state.differs)), *self._seen])
        return _walk(*target.arguments(state), self._guides, self._tries, rng)
