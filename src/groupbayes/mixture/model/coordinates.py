"""The population as one unconstrained vector, its *position*.

A position begins with what the clusters share, and its length says how many clusters follow.
Variables that a prior holds fixed keep their coordinates, which then have no effect.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.model.shape import (
    FLATTEST,
    HEAVIEST,
    MOST_SCATTER,
    MOST_SKEW,
    own_sd,
)
from groupbayes.mixture.model.state import Population, Prior
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper, inner

SCATTER, UNLIKENESS, NU = range(3)  # the places in `hyper`
# A bend grows as exp(2 u) of its coordinate u from unit / d^2, and evenly beyond the knee. So most
# are negligible, and a large one needs no shorter steps than the rest.
BEND_UNIT, BEND_KNEE = 0.01, 0.03
BEND_REACH = 0.7  # it moves a typical subject by at most this many `between_sd`
# Powers of the reliability: in a skew, in a heavy tail, and in a flat tail and a bend's limit.
SKEW_POWER, HEAVY_POWER, DETAIL_POWER = 1, 2, 6
MOST_UNLIKENESS = 0.5  # beyond it, one cluster thins to a sheet while another collects the rest
TIE_STRETCH = 6.0  # how much more the logits of the clusters' ties vary than their log SDs
_own_sd = inner(own_sd)


class Parts(NamedTuple):
    """Views into a position, in its order."""

    outliers: np.ndarray  # (N,): 0 or 1, which only `Labels` changes
    effects: np.ndarray  # (covariate, d)
    scale: np.ndarray  # (d,): the log of the typical SD within a cluster, over `within_sd`
    skew: np.ndarray  # (d,)
    tail: np.ndarray  # (d,)
    hyper: np.ndarray  # logs: of how much the subjects' spreads and the clusters' SDs vary, of nu
    ties: np.ndarray  # (d,): the logit of the factor on a parameter's correlations
    correlations: np.ndarray  # (1, or K in Raman's form; d (d - 1) / 2), see `correlation_root`
    bends: np.ndarray  # (d, d), or (0, d) for Gaussian clusters
    deviations: np.ndarray  # (N,), which give the subjects' spreads
    logits: np.ndarray  # (K,), of the weights
    means: np.ndarray  # (K, d)
    stretches: np.ndarray  # (K, 2 d + 1): of a cluster's SDs, of its ties, of all its SDs at once


@inner
def _sizes(prior: Prior) -> tuple[int, int]:
    """A position's length without clusters, and what each adds."""
    size = len(prior.mean)
    pairs = size * (size - 1) // 2
    shared = prior.effect_sd.size + 4 * size + 3 + size**2 * prior.learns_shape
    shared += 2 * len(prior.design)
    return shared + pairs * (not prior.is_raman), 3 * size + 2 + pairs * prior.is_raman


@compiled
def blank_position(prior: Prior, clusters: int) -> np.ndarray:
    shared, own = _sizes(prior)
    return np.zeros(shared + clusters * own)


@compiled
def parts_of(prior: Prior, position: np.ndarray) -> Parts:
    size, (shared, own) = len(prior.mean), _sizes(prior)
    clusters, pairs = (len(position) - shared) // own, size * (size - 1) // 2
    matrices, count = clusters if prior.is_raman else 1, len(prior.design)
    a = count + prior.effect_sd.size
    b = a + 4 * size + 3
    c = b + matrices * pairs
    d = c + size**2 * prior.learns_shape
    e = d + count
    f = e + clusters * (size + 1)
    return Parts(
        position[:count],
        position[count:a].reshape(prior.effect_sd.shape),
        position[a : a + size],
        position[a + size : a + 2 * size],
        position[a + 2 * size : a + 3 * size],
        position[a + 3 * size : b - size],
        position[b - size : b],
        position[b:c].reshape((matrices, pairs)),
        position[c:d].reshape((size * prior.learns_shape, size)),
        position[d:e],
        position[e : e + clusters],
        position[e + clusters : f].reshape((clusters, size)),
        position[f:].reshape((clusters, 2 * size + 1)),
    )


@compiled
def with_clusters(prior: Prior, position: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A position with these of the clusters, in this order."""
    found = blank_position(prior, len(rows))
    old, new = parts_of(prior, position), parts_of(prior, found)
    shared = len(old.outliers) + old.effects.size + 4 * len(old.scale) + 3
    linalg.assign(found[:shared], position[:shared])
    linalg.assign(new.deviations, old.deviations)
    for j in range(len(old.bends)):
        linalg.assign(new.bends[j], old.bends[j])
    for k, row in enumerate(rows):
        new.logits[k] = old.logits[row]
        linalg.assign(new.means[k], old.means[row])
        linalg.assign(new.stretches[k], old.stretches[row])
        linalg.assign(new.correlations[k * prior.is_raman], old.correlations[row * prior.is_raman])
    return found


@compiled
def least_nu(size: int) -> float:
    """Nearer to d + 1, correlation matrices are often nearly singular, and chains stick there."""
    return 1.25 * size + 2


@compiled
def nu_of(prior: Prior, parts: Parts) -> float:
    learned = least_nu(len(prior.mean)) + math.exp(parts.hyper[NU])
    return learned if math.isnan(prior.nu) else prior.nu


@compiled
def scatter_of(prior: Prior, parts: Parts) -> float:
    return MOST_SCATTER * math.tanh(math.exp(parts.hyper[SCATTER])) * prior.learns_shape


@compiled
def correlation_unit(prior: Prior, parts: Parts) -> float:
    """About the prior SD of a correlation, so that the coordinates need not follow nu."""
    return 1 / math.sqrt(nu_of(prior, parts) - len(prior.mean) + 2)


@inner
def typical_sd(prior: Prior, parts: Parts, j: int) -> float:
    return prior.within_sd[j] * math.exp(parts.scale[j] * prior.learns_scale)


@helper
def stretch_unit(prior: Prior, parts: Parts) -> float:
    if prior.is_raman:
        return 1 / math.sqrt(2 * prior.nu)
    return MOST_UNLIKENESS * math.tanh(math.exp(parts.hyper[UNLIKENESS]) / MOST_UNLIKENESS)


@helper
def weights_of(parts: Parts) -> np.ndarray:
    weights, total = np.empty(len(parts.logits)), linalg.log_sum_exp(parts.logits)
    for k in range(len(weights)):
        weights[k] = math.exp(parts.logits[k] - total)
    return weights


@helper
def correlation_root(entries: np.ndarray, unit: float, size: int) -> np.ndarray:
    """A Cholesky factor: each row is (unit entries, 1), scaled to length 1."""
    root = np.zeros((size, size))
    for i in range(size):
        row = entries[i * (i - 1) // 2 :]
        root[i, i] = 1 / math.sqrt(1 + unit**2 * linalg.dot(row, row, i))
        for j in range(i):
            root[i, j] = unit * row[j] * root[i, i]
    return root


@helper
def stretches_of(prior: Prior, parts: Parts, weights: np.ndarray) -> np.ndarray:
    """Of the log SDs, then of the ties. Outside Raman's form they average to zero over clusters."""
    clusters, size = parts.means.shape
    found = np.empty((clusters, 2 * size))
    for j in range(2 * size):
        mean, is_pooled = 0.0, j < size and not prior.is_raman
        for k in range(clusters):
            found[k, j] = parts.stretches[k, j] + parts.stretches[k, -1] * is_pooled
            mean += weights[k] * found[k, j]
        for k in range(clusters * (not prior.is_raman)):
            found[k, j] -= mean
    return found


@inner
def reliability_of(prior: Prior, parts: Parts, j: int) -> float:
    """Near 1 where the subjects differ by much more than their data can resolve.

    It limits ties and the shape. Without it, weak data let a cluster grow a sharp edge, or thin to
    a curved sheet, that no subject shows and along which no chain can move.
    """
    return 1 / (1 + (prior.resolution[j] / typical_sd(prior, parts, j)) ** 2)


@inner
def _resolved(
    coordinate: float, most: float, reliability: float, power: int
) -> tuple[float, float, float]:
    """A value below `most` in size, with its derivatives by its coordinate and by the scale."""
    squeezed, factor = math.tanh(coordinate / most), reliability**power
    value = most * squeezed * factor
    return value, (1 - squeezed**2) * factor, 2 * power * value * (1 - reliability)


@inner
def skew_of(prior: Prior, parts: Parts, j: int) -> tuple[float, float, float]:
    return _resolved(parts.skew[j], MOST_SKEW, reliability_of(prior, parts, j), SKEW_POWER)


@inner
def tail_of(prior: Prior, parts: Parts, j: int) -> tuple[float, float, float]:
    most, power = (HEAVIEST, HEAVY_POWER) if parts.tail[j] > 0 else (FLATTEST, DETAIL_POWER)
    return _resolved(parts.tail[j], most, reliability_of(prior, parts, j), power)


@helper
def ties_of(prior: Prior, parts: Parts, stretches: np.ndarray) -> np.ndarray:
    """Of the cluster that has these stretches."""
    found = np.empty(len(parts.ties))
    for j, logit in enumerate(parts.ties):
        own = logit + TIE_STRETCH * stretch_unit(prior, parts) * stretches[len(found) + j]
        found[j] = (
            1.0
            if prior.is_raman
            else math.sqrt(reliability_of(prior, parts, j)) / (1 + math.exp(-own))
        )
    return found


@inner
def bend_odds(coordinate: float, size: int) -> tuple[float, float]:
    grown, least = math.exp(2 * coordinate), BEND_UNIT / (2 * BEND_KNEE * size**2)
    return least * grown, least / grown


@helper
def bend_limits(prior: Prior, parts: Parts) -> np.ndarray:
    """That of bend (j, k) is found[0, j] found[1, k]."""
    found = np.empty((2, len(parts.scale)))
    for j, scale in enumerate(parts.scale):
        found[1, j] = reliability_of(prior, parts, j) ** DETAIL_POWER
        found[0, j] = (
            found[1, j] * BEND_REACH * prior.between_sd[j] / (prior.within_sd[j] * math.exp(scale))
        )
    return found


@helper
def blank_like(parts: Parts) -> Population:
    clusters, size = parts.means.shape
    return Population(
        np.zeros(len(parts.logits)),
        np.zeros(parts.means.shape),
        np.zeros(parts.means.shape),
        np.zeros((clusters, size, size)),
        np.zeros(clusters),
        np.zeros(parts.effects.shape),
        np.zeros(size),
        np.zeros(size),
        np.zeros(parts.bends.shape),
        np.zeros(len(parts.deviations)),
        np.zeros(size),
    )


@compiled
def population_of(prior: Prior, position: np.ndarray) -> Population:
    parts = parts_of(prior, position)
    found, size, limits = blank_like(parts), len(prior.mean), bend_limits(prior, parts)
    linalg.assign(found.weights, weights_of(parts))
    stretches, unit = stretches_of(prior, parts, found.weights), stretch_unit(prior, parts)
    for j in range(size):
        typical = typical_sd(prior, parts, j)
        found.reach[j] = reach = 2 * prior.between_sd[j] ** 2
        for k in range(len(stretches)):
            factor, found.means[k, j] = math.exp(unit * stretches[k, j]), parts.means[k, j]
            found.sds[k, j] = (
                typical * factor if prior.is_raman else _own_sd(typical, factor, reach)
            )
        for c in range(len(parts.effects)):
            found.effects[c, j] = parts.effects[c, j]
        found.skew[j] = skew_of(prior, parts, j)[0] * prior.learns_shape
        found.tail[j] = tail_of(prior, parts, j)[0] * prior.learns_shape
        for k in range(len(parts.bends)):
            up, down = bend_odds(parts.bends[j, k], size)
            bend = BEND_KNEE * math.log((1 + up) / (1 + down)) * (j != k)
            found.bends[j, k] = bend / math.sqrt(1 + (bend / (limits[0, j] * limits[1, k])) ** 2)
    matrix = np.empty((size, size))
    for k in range(len(stretches)):
        entries, ties = parts.correlations[k * prior.is_raman], ties_of(prior, parts, stretches[k])
        root = correlation_root(entries, correlation_unit(prior, parts), size)
        for i in range(size):
            for j in range(i):
                matrix[i, j] = ties[i] * ties[j] * linalg.dot(root[i], root[j], j + 1)
            matrix[i, i] = 1.0
        root = linalg.cholesky(matrix)
        inverse = linalg.inverse(root)
        for j in range(size):
            linalg.assign(found.precisions[k, j], inverse[j])
        found.log_roots[k] = linalg.half_log_determinant(root)
    scatter = scatter_of(prior, parts)
    for n, deviation in enumerate(parts.deviations):
        found.spreads[n] = math.exp(scatter * deviation)
        if parts.outliers[n]:
            found.spreads[n] = math.inf
    return found
