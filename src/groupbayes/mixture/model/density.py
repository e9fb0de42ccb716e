"""The log prior of a position, with its gradient. `pymc_model` states the same model.

It keeps the constants that depend on the number of clusters or on which parameters differ. Each
term adds its derivatives to `slopes`, by the population, or to `out`, by the position.
"""

import math
from typing import Any

import numpy as np

from groupbayes.mixture.model.coordinates import (
    NU,
    SCATTER,
    UNLIKENESS,
    Parts,
    correlation_root,
    correlation_unit,
    nu_of,
    scatter_of,
)
from groupbayes.mixture.model.pullback import pull_matrix, pull_root, scatter_slope
from groupbayes.mixture.model.shape import OUTLIER_CHANCE
from groupbayes.mixture.model.state import Population, Prior
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import helper, inner

SKEW_SCALE, TAIL_SCALE = 0.15, 0.2  # of their logistic priors
SCATTER_SD, UNLIKENESS_SD = 0.5, 0.25
NU_MEAN, NU_SD = 1.8, 1.5  # of log(nu - least_nu)
TIE_MEAN, TIE_SD = 2.0, 4.0
BEND_FREEDOM, BEND_SCALE = 7, 0.85  # of the Student t prior of the bends' coordinates
GAP_POWER = 12
GAP_GROWTH = 1.0  # of the gap's square, with each further parameter that differs
FLAT_WIDENING = 1.5  # a flat cluster counts as wider, so that two which touch have no gap
_LOG_2PI = math.log(2 * math.pi)


@inner
def log_normal(value: float, sd: float) -> float:
    return -((value / sd) ** 2 + _LOG_2PI) / 2 - math.log(sd)


@inner
def log_contrasts(values: np.ndarray, sd: float) -> float:
    """Of the differences from the first, among independent Normal values."""
    count, mean, square = len(values), 0.0, 0.0
    for value in values:
        mean += value / count
    for value in values:
        square += (value - mean) ** 2
    return (count - 1) * log_normal(0.0, sd) - math.log(count) / 2 - square / (2 * sd**2)


@inner
def log_choices(size: int, chosen: int) -> float:
    return math.lgamma(size + 1) - math.lgamma(chosen + 1) - math.lgamma(size - chosen + 1)


@inner
def _digamma(value: float) -> float:
    return (math.lgamma(value + 1e-4) - math.lgamma(value - 1e-4)) / 2e-4


@inner
def _standard_normal(values: np.ndarray, out: np.ndarray) -> float:
    total = 0.0
    for i, value in enumerate(values):
        total += log_normal(value, 1.0)
        out[i] -= value
    return total


@inner
def _student(values: np.ndarray, out: np.ndarray) -> float:
    product, width = 1.0, BEND_FREEDOM * BEND_SCALE**2
    for i, value in enumerate(values):
        product *= 1 + value**2 / width
        out[i] -= (BEND_FREEDOM + 1) * value / (width + value**2)
    return -(BEND_FREEDOM + 1) / 2 * math.log(product)


@inner
def _logistic(values: np.ndarray, scale: float, out: np.ndarray) -> float:
    total = 0.0
    for i, value in enumerate(values):
        size = abs(value) / scale
        total -= size + 2 * math.log1p(math.exp(-size))
        out[i] -= math.tanh(value / (2 * scale)) / scale
    return total


@helper
def _shared(prior: Prior, parts: Parts, out: Parts) -> float:
    total = _logistic(parts.skew, SKEW_SCALE, out.skew) + _logistic(
        parts.tail, TAIL_SCALE, out.tail
    )
    total += _standard_normal(parts.deviations, out.deviations)
    for is_outlier in parts.outliers:
        total += is_outlier * math.log(OUTLIER_CHANCE / (1 - OUTLIER_CHANCE))
    for j in range(len(parts.bends)):
        total += _student(parts.bends[j], out.bends[j])
    for place, sd in ((SCATTER, SCATTER_SD), (UNLIKENESS, UNLIKENESS_SD)):  # half-Normal
        value = math.exp(parts.hyper[place])
        total += log_normal(value, sd) + parts.hyper[place]
        out.hyper[place] += 1 - (value / sd) ** 2
    total += log_normal(parts.hyper[NU] - NU_MEAN, NU_SD)
    out.hyper[NU] -= (parts.hyper[NU] - NU_MEAN) / NU_SD**2
    for j, shape in enumerate(prior.scale_shape):
        total += shape * (2 * parts.scale[j] - math.expm1(2 * parts.scale[j]))
        out.scale[j] -= 2 * shape * math.expm1(2 * parts.scale[j])
        total += log_normal(parts.ties[j] - TIE_MEAN, TIE_SD)
        out.ties[j] -= (parts.ties[j] - TIE_MEAN) / TIE_SD**2
        for c in range(len(parts.effects)):
            total += log_normal(parts.effects[c, j], prior.effect_sd[c, j])
            out.effects[c, j] -= parts.effects[c, j] / prior.effect_sd[c, j] ** 2
    return total


@helper
def _dirichlet(prior: Prior, population: Population, slopes: Population) -> float:
    count, clusters = prior.concentration, len(population.weights)
    total = math.lgamma(clusters * count) - clusters * math.lgamma(count)
    for k in range(clusters):
        total += count * math.log(population.weights[k])
        slopes.weights[k] += count
    return total


@helper
def _means(prior: Prior, differs: np.ndarray, population: Population, slopes: Population) -> float:
    """The population's mean has one prior whatever K is, and the clusters scatter about it."""
    weights, (clusters, size), total, differing = population.weights, population.means.shape, 0.0, 0
    for j in range(size):
        means, grand, plain = population.means[:, j], 0.0, 0.0
        for k in range(clusters):
            grand, plain = grand + weights[k] * means[k], plain + means[k] / clusters
        total += log_normal(grand - prior.mean[j], prior.grand_sd[j])
        pull = (prior.mean[j] - grand) / prior.grand_sd[j] ** 2
        for k in range(clusters):
            slopes.means[k, j] += pull * weights[k] - (means[k] - plain) / prior.between_sd[j] ** 2
            slopes.weights[k] += pull * weights[k] * means[k]
        if differs[j]:
            total, differing = total + log_contrasts(means, prior.between_sd[j]), differing + 1
    if prior.is_sparse and clusters > 1:
        total -= math.log(size) + log_choices(size, differing) if differing else np.inf
    return total


@helper
def _correlations(prior: Prior, parts: Parts, out: Parts) -> float:
    """Those of an inverse Wishart with a diagonal scale (Barnard, McCulloch and Meng 2000)."""
    size, nu, unit = len(prior.mean), nu_of(prior, parts), correlation_unit(prior, parts)
    root, pairs = correlation_root(parts.correlations[0], unit, size), parts.correlations.shape[1]
    precision, by_precision = linalg.inverse(root), np.zeros((size, size))
    rate, total, by_nu = -linalg.half_log_determinant(root), 0.0, 0.0
    for j in range(size):
        rate -= math.log(precision[j, j]) / 2
        by_precision[j, j] = -nu / (2 * precision[j, j])
        total += math.lgamma(nu / 2) - math.lgamma((nu - j) / 2)
        by_nu += (_digamma(nu / 2) - _digamma((nu - j) / 2)) / 2
    pull_root(prior, parts, 0, root, pull_matrix(precision, by_precision, -nu), out)
    if math.isnan(prior.nu):
        out.hyper[NU] += (by_nu + rate - pairs * unit**2 / 2) * math.exp(parts.hyper[NU])
    return total + nu * rate + pairs * math.log(unit)


def gap_square(gap: float, clusters: Any, differing: Any) -> Any:
    """The gap grows with a cluster's mean number of neighbours in a row, because a row of close
    clusters can imitate any smooth density. It also grows with the number of parameters that
    differ, or else slight differences in many would pad it out."""
    return (gap * (2 - 2 / clusters)) ** 2 + GAP_GROWTH * (differing - 1)


_gap_square = inner(gap_square)


@helper
def log_gaps(
    prior: Prior,
    parts: Parts,
    differing: int,
    population: Population,
    slopes: Population,
    out: Parts,
) -> float:
    """-(gap / distance)^12 for each pair of clusters: a non-local prior (Fuquene et al. 2019).

    The distance between the means is Mahalanobis's, under the pair's average covariance plus the
    blur: a gap that no data could show is none.
    """
    (clusters, size), total = population.means.shape, 0.0
    if clusters == 1 or prior.gap == 0:
        return total
    flatness, covariances = np.empty(size), np.empty((clusters, size, size))
    for j in range(size):
        flatness[j] = 1 + FLAT_WIDENING * max(-population.tail[j], 0.0)
    widths, scatter = np.empty((clusters, size)), scatter_of(prior, parts)
    spread = math.exp(scatter**2)  # their root mean square
    by_scatter = 2 * scatter * scatter_slope(prior, parts)
    for k in range(clusters):
        for j in range(size):
            widths[k, j] = population.sds[k, j] * spread * math.sqrt(flatness[j])
        correlation = linalg.inverse(linalg.cholesky(population.precisions[k]))
        for i in range(size):
            for j in range(size):
                covariances[k, i, j] = widths[k, i] * widths[k, j] * correlation[i, j]
    least = _gap_square(prior.gap, clusters, differing if prior.is_sparse else 1)
    pooled, pull, along = np.empty((size, size)), np.empty(size), np.empty(size)
    for k in range(clusters):
        for other in range(k):
            for i in range(size):
                for j in range(i + 1):
                    average = (covariances[k, i, j] + covariances[other, i, j]) / 2
                    pooled[i, j] = average + prior.blur[i, j]
            root = linalg.cholesky(pooled)
            linalg.subtract(population.means[k], population.means[other], pull)
            linalg.solve_lower(root, pull)
            square = linalg.dot(pull, pull, size)
            linalg.solve_upper(root, pull)
            penalty = (least / square) ** (GAP_POWER // 2)
            total, by_square = total - penalty, penalty * (GAP_POWER // 2) / square
            for own, sign in ((k, 2.0), (other, -2.0)):
                for j in range(size):
                    moved = linalg.dot(covariances[own, j], pull, size)
                    along[j], by_width = moved / widths[own, j], -by_square * pull[j] * moved
                    out.hyper[SCATTER] += by_width * by_scatter
                    slopes.means[own, j] += sign * by_square * pull[j]
                    slopes.sds[own, j] += by_width
                    if population.tail[j] < 0:
                        slopes.tail[j] -= by_width * FLAT_WIDENING / (2 * flatness[j])
                linalg.add_outer(slopes.precisions[own], along, by_square / 2)
    return total


@helper
def _normal_inverse_wisharts(
    prior: Prior, parts: Parts, population: Population, slopes: Population, out: Parts
) -> float:
    """Eq. 7 of Raman et al. (2016), in the coordinates of a position."""
    (clusters, size), nu, pairs = population.means.shape, prior.nu, parts.correlations.shape[1]
    total = size * (math.log(2) + nu / 2 * math.log(nu / 2) - math.log(2 * nu) / 2)
    total += nu * linalg.half_log_determinant(linalg.cholesky(prior.scale_correlation))
    total += pairs * (math.log(correlation_unit(prior, parts)) - math.log(math.pi) / 2)
    for j in range(size):
        total += (math.log(prior.kappa) - _LOG_2PI) / 2 - math.lgamma((nu - j) / 2)
    total *= clusters
    ratios, offsets = np.empty(size), np.empty(size)
    for k in range(clusters):
        total += _standard_normal(parts.stretches[k, size:], out.stretches[k, size:])
        total -= (nu + 1) * population.log_roots[k]
        slopes.log_roots[k] -= nu + 1
        for j in range(size):
            ratios[j] = math.exp(-parts.stretches[k, j] / math.sqrt(2 * nu))
            offsets[j] = (population.means[k, j] - prior.mean[j]) / population.sds[k, j]
            total += nu * math.log(ratios[j]) - math.log(population.sds[k, j])
        for i in range(size):
            trace, pull = 0.0, 0.0
            for j in range(size):
                scale = nu * prior.scale_correlation[i, j] * ratios[i] * ratios[j]
                trace += scale * population.precisions[k, i, j]
                pull += prior.kappa * population.precisions[k, i, j] * offsets[j]
                slopes.precisions[k, i, j] -= (scale + prior.kappa * offsets[i] * offsets[j]) / 2
            total -= (trace + pull * offsets[i]) / 2
            out.stretches[k, i] += (trace - nu) / math.sqrt(2 * nu)
            slopes.means[k, i] -= pull / population.sds[k, i]
            slopes.sds[k, i] += pull * offsets[i] - 1
    return total


@helper
def log_prior(
    prior: Prior,
    parts: Parts,
    differs: np.ndarray,
    population: Population,
    slopes: Population,
    out: Parts,
) -> float:
    clusters = len(parts.logits)
    total = prior.log_counts[clusters] + _shared(prior, parts, out)
    total += _dirichlet(prior, population, slopes)
    if prior.is_raman:
        return total + _normal_inverse_wisharts(prior, parts, population, slopes, out)
    for k in range(clusters):
        total += _standard_normal(parts.stretches[k], out.stretches[k])
    total += _means(prior, differs, population, slopes)
    total += log_gaps(prior, parts, int(differs.sum()), population, slopes, out)
    return total + _correlations(prior, parts, out)
