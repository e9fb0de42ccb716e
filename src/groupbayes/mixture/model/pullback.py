"""The chain rule from the population back to its position, which `coordinates` defines."""

import math

import numpy as np

from groupbayes.mixture.model.coordinates import (
    BEND_KNEE,
    DETAIL_POWER,
    MOST_UNLIKENESS,
    NU,
    SCATTER,
    TIE_STRETCH,
    UNLIKENESS,
    Parts,
    bend_limits,
    bend_odds,
    correlation_root,
    correlation_unit,
    reliability_of,
    scatter_of,
    skew_of,
    stretch_unit,
    stretches_of,
    tail_of,
    ties_of,
    typical_sd,
)
from groupbayes.mixture.model.shape import MOST_SCATTER
from groupbayes.mixture.model.state import Population, Prior
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import helper


@helper
def pull_matrix(precision: np.ndarray, by_precision: np.ndarray, by_log_root: float) -> np.ndarray:
    """The derivative by the matrix that has this inverse."""
    found = linalg.transformed(precision, by_precision)
    for i in range(len(found)):
        for j in range(len(found)):
            found[i, j] = by_log_root * precision[i, j] / 2 - found[i, j]
    return found


@helper
def pull_root(
    prior: Prior, parts: Parts, g: int, root: np.ndarray, by_matrix: np.ndarray, out: Parts
) -> None:
    """Add the gradient through correlation matrix g, before its ties."""
    size, unit = len(root), correlation_unit(prior, parts)
    by_root = np.empty(size)
    for i in range(1, size):
        for j in range(i + 1):
            by_root[j] = 0.0
            for m in range(j, size):
                by_root[j] += 2 * by_matrix[i, m] * root[m, j]
        along = linalg.dot(by_root, root[i], i + 1)
        for j in range(i):
            at, slope = i * (i - 1) // 2 + j, (by_root[j] - along * root[i, j]) * root[i, i]
            out.correlations[g, at] += unit * slope
            if math.isnan(prior.nu):
                by_nu = -slope * parts.correlations[g, at] * unit**3 / 2
                out.hyper[NU] += by_nu * math.exp(parts.hyper[NU])


@helper
def _pull_correlations(
    prior: Prior,
    parts: Parts,
    population: Population,
    slopes: Population,
    stretches: np.ndarray,
    out: Parts,
) -> np.ndarray:
    """Returns the derivatives by each cluster's log SDs, and then by the logits of its ties."""
    size, found = len(prior.mean), np.zeros(stretches.shape)
    for k in range(len(found)):
        g, ties = k * prior.is_raman, ties_of(prior, parts, stretches[k])
        root = correlation_root(parts.correlations[g], correlation_unit(prior, parts), size)
        by_matrix = pull_matrix(population.precisions[k], slopes.precisions[k], slopes.log_roots[k])
        for i in range(size):
            found[k, i], by_tie, reliability = (
                slopes.sds[k, i],
                0.0,
                reliability_of(prior, parts, i),
            )
            for j in range(size):
                by_matrix[i, j] *= ties[i] * ties[j] * (i != j)
                untied = linalg.dot(root[i], root[j], min(i, j) + 1)
                by_tie += 2 * by_matrix[i, j] * untied
            found[k, size + i] = by_tie * (1 - ties[i] / math.sqrt(reliability))
            out.scale[i] += by_tie * (1 - reliability)
        pull_root(prior, parts, g, root, by_matrix, out)
    return found


@helper
def scatter_slope(prior: Prior, parts: Parts) -> float:
    """By its coordinate."""
    scatter = scatter_of(prior, parts)
    return (MOST_SCATTER - scatter**2 / MOST_SCATTER) * math.exp(parts.hyper[SCATTER])


@helper
def _pull_shape(
    prior: Prior, parts: Parts, population: Population, slopes: Population, out: Parts
) -> None:
    size, scatter, by_scatter = len(prior.mean), scatter_of(prior, parts), 0.0
    limits, by_scales = bend_limits(prior, parts), np.empty(size)
    for j in range(size):
        by_scales[j] = 2 * DETAIL_POWER * (1 - reliability_of(prior, parts, j))
    for j in range(size):
        _, by_own, by_scale = skew_of(prior, parts, j)
        out.skew[j] += slopes.skew[j] * by_own
        out.scale[j] += slopes.skew[j] * by_scale
        _, by_own, by_scale = tail_of(prior, parts, j)
        out.tail[j] += slopes.tail[j] * by_own
        out.scale[j] += slopes.tail[j] * by_scale
        for k in range(size):
            bend = population.bends[j, k]
            room = max(1 - (bend / (limits[0, j] * limits[1, k])) ** 2, 0.0)
            up, down = bend_odds(parts.bends[j, k], size)
            slope = 2 * BEND_KNEE * (up / (1 + up) + down / (1 + down)) * room * math.sqrt(room)
            out.bends[j, k] += slopes.bends[j, k] * slope
            by_limit = slopes.bends[j, k] * bend * (1 - room)
            out.scale[j] += by_limit * (by_scales[j] - 1)
            out.scale[k] += by_limit * by_scales[k]
    for n, deviation in enumerate(parts.deviations):
        out.deviations[n] += slopes.spreads[n] * scatter
        by_scatter += slopes.spreads[n] * deviation
    out.hyper[SCATTER] += by_scatter * scatter_slope(prior, parts)


@helper
def pull_back(
    prior: Prior, parts: Parts, population: Population, slopes: Population, out: Parts
) -> None:
    """Add to `out` the gradient of a function that has these `slopes` by the population.

    Those by the weights, the SDs and the spreads are by their logarithms.
    """
    weights, (clusters, size) = population.weights, parts.means.shape
    stretches, unit = stretches_of(prior, parts, weights), stretch_unit(prior, parts)
    by_unlikeness = (1 - (unit / MOST_UNLIKENESS) ** 2) * math.exp(parts.hyper[UNLIKENESS])
    by_own = _pull_correlations(prior, parts, population, slopes, stretches, out)
    for j in range(2 * size):
        total, factor = 0.0, 1.0 if j < size else TIE_STRETCH
        for k in range(clusters):
            if j < size and not prior.is_raman:  # through `own_sd`
                square = typical_sd(prior, parts, j) ** 2
                out.scale[j] += by_own[k, j] * square / (square + population.reach[j])
                by_own[k, j] *= 1 - population.sds[k, j] ** 2 / (square + population.reach[j])
            total += by_own[k, j]
        if j < size:
            out.scale[j] += total * prior.learns_scale
        else:
            out.ties[j - size] += total
        for k in range(clusters):
            slope = factor * unit * (by_own[k, j] - weights[k] * total * (not prior.is_raman))
            out.stretches[k, j] += slope
            if not prior.is_raman:
                out.stretches[k, -1] += slope * (j < size)
                out.hyper[UNLIKENESS] += factor * by_unlikeness * by_own[k, j] * stretches[k, j]
                out.logits[k] -= factor * unit * total * weights[k] * stretches[k, j]
    for j in range(size):
        for k in range(clusters):
            out.means[k, j] += slopes.means[k, j]
        for c in range(len(parts.effects)):
            out.effects[c, j] += slopes.effects[c, j]
    for k in range(clusters):
        for other in range(clusters):
            out.logits[k] += slopes.weights[other] * ((k == other) - weights[k])
    if prior.learns_shape:
        _pull_shape(prior, parts, population, slopes, out)
