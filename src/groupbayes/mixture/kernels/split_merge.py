"""Reversible jumps that split a cluster or merge two (Richardson and Green 1997).

The labels are summed out, and the subjects follow with their white vectors held. A split either
*matches moments*, which keeps the population's mean and variances, or gives *birth* to a small
cluster and leaves the rest. Where K is given, a merge and a split are proposed as one move.

It is reversible under the target's cheap part, so a plan wraps it in `Corrected`.
"""

import math

import numpy as np

from groupbayes.mixture.kernels.collapsed import CollapsedKernel, Walk, accepts
from groupbayes.mixture.model.coordinates import parts_of, weights_of, with_clusters
from groupbayes.mixture.model.density import log_choices, log_normal
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.target import Target, collapsed_density
from groupbayes.mixture.surrogate.transport import Tempered
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper
from groupbayes.numerics.streams import Stream

_DISTANCE = 4.5  # of a matched split, in SDs within the clusters
_BOTH = 0.1  # the share of tries that merge and split, where K is learned
_EVEN = 2.5  # its share of the weight has this Beta count on either side


@helper
def _share_counts(prior: Prior, matches: bool) -> tuple[float, float]:
    if matches:
        return _EVEN, _EVEN
    return prior.concentration, prior.concentration + len(prior.design) / 2


@helper
def _log_sizes(size: int, matches: bool) -> np.ndarray:
    """Of proposing that 1, 2, ... parameters differ. Matched splits are mostly in few."""
    logs = np.empty(size)
    for m in range(size):
        logs[m] = -2.0 * matches * math.log(m + 1)
    total = linalg.log_sum_exp(logs)
    for m in range(size):
        logs[m] -= total
    return logs


@helper
def _step_sd(prior: Prior, scale: float, j: int, differing: int, matches: bool) -> float:
    """Of the difference of the two means, given the scale after the split."""
    sd = prior.within_sd[j] * math.exp(scale * prior.learns_scale)
    if matches:
        return sd * _DISTANCE / math.sqrt(differing)
    return math.sqrt(2) * (sd / math.sqrt(prior.kappa) if prior.is_raman else prior.between_sd[j])


@helper
def _log_split(
    prior: Prior, position: np.ndarray, differs: np.ndarray, old: int, new: int, matches: bool
) -> float:
    """The log density with which a split proposes this state, in the state's coordinates."""
    parts, differing = parts_of(prior, position), int(differs.sum())
    (clusters, size), (a, b) = parts.means.shape, _share_counts(prior, matches)
    logit = parts.logits[new] - parts.logits[old]
    total = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    total -= a * np.logaddexp(0.0, -logit) + b * np.logaddexp(0.0, logit)
    if prior.is_sparse and clusters == 2:
        total += _log_sizes(size, matches)[differing - 1] - log_choices(size, differing)
    for j in range(size):
        if differs[j]:
            sd = _step_sd(prior, parts.scale[j], j, differing, matches)
            total += log_normal(parts.means[new, j] - parts.means[old, j], sd)
    for value in parts.stretches[new]:
        total += log_normal(value, 1.0)
    for pair in range(parts.correlations.shape[1] * prior.is_raman):
        total += log_normal(parts.correlations[new, pair], 1.0)
    return total


@helper
def split(
    prior: Prior, position: np.ndarray, differs: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """A state with one more cluster, and the log Hastings factor."""
    weights, size = weights_of(parts_of(prior, position)), len(differs)
    parent, new = int(rng.random() * len(weights)), int(rng.random() * (len(weights) + 1))
    rows, matches, differs = (
        np.empty(len(weights) + 1, np.int64),
        rng.random() < 0.5,
        differs.copy(),
    )
    for k in range(len(rows)):
        rows[k] = parent if k == new else k - (k > new)
    position, old = with_clusters(prior, position, rows), parent + (parent >= new)
    parts = parts_of(prior, position)
    if len(weights) == 1:
        number, left = size, rng.random()
        if prior.is_sparse:
            for number, log_chance in enumerate(_log_sizes(size, matches), 1):  # noqa: B007
                left -= math.exp(log_chance)
                if left < 0:
                    break
        for rank, j in enumerate(linalg.shuffled(size, rng)):
            differs[j] = rank < number
    a, b = _share_counts(prior, matches)
    first, second = rng.standard_gamma(a) + 1e-300, rng.standard_gamma(b) + 1e-300
    share = first / (first + second)
    parts.logits[new] += math.log(share)
    parts.logits[old] += math.log(second / (first + second))
    between, differing = weights[parent] * share * (1 - share), int(differs.sum())
    for j in range(size):
        if differs[j]:
            white = rng.standard_normal()
            if matches and prior.learns_scale:
                parts.scale[j] -= math.log1p(between * (white * _DISTANCE) ** 2 / differing) / 2
            step = white * _step_sd(prior, parts.scale[j], j, differing, matches)
            parts.means[old, j] -= share * step * matches
            parts.means[new, j] = parts.means[old, j] + step
    for j in range(2 * size + 1):
        parts.stretches[new, j] = rng.standard_normal()
    for pair in range(parts.correlations.shape[1] * prior.is_raman):
        parts.correlations[new, pair] = rng.standard_normal()
    return position, differs, -_log_split(prior, position, differs, old, new, matches)


@helper
def merge(
    prior: Prior, position: np.ndarray, differs: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """The reverse of `split`."""
    position, matches = position.copy(), rng.random() < 0.5
    parts = parts_of(prior, position)
    weights, clusters = weights_of(parts), len(parts.logits)
    new = int(rng.random() * clusters)
    old = (new + 1 + int(rng.random() * (clusters - 1))) % clusters
    log_factor = _log_split(prior, position, differs, old, new, matches)
    share = weights[new] / (weights[new] + weights[old])
    parts.logits[old] = np.logaddexp(parts.logits[old], parts.logits[new])
    for j in range(len(differs) * matches):
        step = parts.means[new, j] - parts.means[old, j]
        parts.means[old, j] += share * step
        if prior.learns_scale:
            distance = step / (prior.within_sd[j] * math.exp(parts.scale[j]))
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
            moved, differing, down = merge(prior, moved, differing, rng)
        if change >= 0:
            moved, differing, up = split(prior, moved, differing, rng)
        reached, tried = collapsed_density(prior, data, anchors, white, moved, differing), tried + 1
        if accepts(reached - level + down + up, rng):
            position, differs, level, accepted = moved, differing, reached, accepted + 1
    return position, differs, accepted, tried


class SplitMerge(CollapsedKernel):
    name = "split_merge"

    def applies(self, state: State, target: Target) -> bool:
        """Anchors hold the partition."""
        return bool(np.isfinite(target.prior.log_counts[2:]).any()) and not len(target.anchors)

    def walk(self, state: State, target: Target, rng: Stream) -> Walk:
        return _walk(*target.arguments(state), self._tries, rng)
