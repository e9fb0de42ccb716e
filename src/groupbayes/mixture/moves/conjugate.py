"""Gibbs updates of the population given every subject's x. They need no likelihood.

Each draws one block from its exact conditional, and so keeps the posterior. Those of the labels,
weights, means and covariances are the ones in Algorithm 1 of Raman et al. (2016).
"""

import math

import numpy as np

from groupbayes.mixture.model.state import Hyperparameters, Population, grand_sd_of, mean_units
from groupbayes.mixture.surrogate.target import Target, allows
from groupbayes.numerics import linalg, niw
from groupbayes.numerics.niw import NormalInverseWishart
from groupbayes.numerics.simd import compiled, helper


@compiled
def draw_labels(population: Population, target: Target, rng: np.random.Generator) -> None:
    clusters, size = population.means.shape
    constants, log_weights, offset = np.empty(clusters), np.empty(clusters), np.empty(size)
    for k in range(clusters):
        root = linalg.cholesky(population.precisions[k])
        constants[k] = math.log(population.weights[k]) + linalg.half_log_determinant(root)
    for n in range(len(population.labels)):
        for k in range(clusters):
            linalg.subtract(population.x[n], population.means[k], offset)
            log_weight = constants[k] - linalg.quadratic(population.precisions[k], offset) / 2
            log_weights[k] = log_weight if allows(target, n, k) else -np.inf
        population.labels[n] = linalg.draw_category(log_weights, rng.random())


@helper
def deviation(units: np.ndarray, mean: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """g (mu - centre), which has the cluster's covariance."""
    found = np.empty(len(units))
    for i in range(len(units)):
        found[i] = units[i] * (mean[i] - centre[i])
    return found


@helper
def add_mean_prior(
    units: np.ndarray, population: Population, k: int, precision: np.ndarray, pull: np.ndarray
) -> None:
    """Add the curvature of mean k's log prior to `precision`, and its gradient to `pull`."""
    own, offset = population.precisions[k], deviation(units, population.means[k], population.centre)
    for i in range(len(units)):
        pull[i] -= units[i] * linalg.dot(own[i], offset, len(units))
        for j in range(len(units)):
            precision[i, j] += units[i] * own[i, j] * units[j]


@helper
def wishart_scale(prior: Hyperparameters, population: Population) -> np.ndarray:
    """The inverse Wishart's scale at the population's degrees of freedom."""
    scale, ratio = population.scale.copy(), population.nu[0] / prior.nu
    for i in range(len(scale)):
        for j in range(len(scale)):
            scale[i, j] *= ratio
    return scale


@helper
def covariance_law(
    prior: Hyperparameters, units: np.ndarray, population: Population, k: int
) -> NormalInverseWishart:
    """Of cluster k's covariance, given its mean and its members."""
    mean, scale = population.means[k], wishart_scale(prior, population)
    linalg.add_outer(scale, deviation(units, mean, population.centre), 1.0)
    before = NormalInverseWishart(mean, np.inf, population.nu[0] + 1, scale)
    return niw.updated(before, population.x, population.labels, k)


@helper
def draw_empty_cluster(
    prior: Hyperparameters,
    units: np.ndarray,
    population: Population,
    k: int,
    rng: np.random.Generator,
) -> None:
    mean, scale = population.means[k], wishart_scale(prior, population)
    law = NormalInverseWishart(np.zeros(len(units)), 1.0, population.nu[0], scale)
    niw.draw(law, mean, population.precisions[k], rng)
    for i in range(len(units)):
        mean[i] = population.centre[i] + mean[i] / units[i]


@helper
def _draw_cluster(
    prior: Hyperparameters,
    units: np.ndarray,
    population: Population,
    k: int,
    rng: np.random.Generator,
) -> int:
    """Draw cluster k's precision and mean; return its size."""
    mean, precision, size = population.means[k], population.precisions[k], len(units)
    count, total = 0, np.zeros(size)
    for n in range(len(population.labels)):
        if population.labels[n] == k:
            count += 1
            for i in range(size):
                total[i] += population.x[n, i] - mean[i]
    if count == 0:
        draw_empty_cluster(prior, units, population, k, rng)
    elif prior.learn_centre:  # each is conjugate given the other
        niw.draw(covariance_law(prior, units, population, k), mean, precision, rng)
        curvature, pull = np.empty((size, size)), np.empty(size)
        for i in range(size):
            pull[i] = linalg.dot(precision[i], total, size)
            for j in range(size):
                curvature[i, j] = count * precision[i, j]
        add_mean_prior(units, population, k, curvature, pull)
        linalg.draw_normal(curvature, pull, 1.0, mean, rng)
    else:
        law = NormalInverseWishart(population.centre, prior.kappa, prior.nu, population.scale)
        niw.draw(niw.updated(law, population.x, population.labels, k), mean, precision, rng)
    return count


@helper
def _draw_centre(
    prior: Hyperparameters, units: np.ndarray, population: Population, rng: np.random.Generator
) -> None:
    size = len(units)
    curvature, pull = np.zeros((size, size)), np.zeros(size)
    for k in range(len(population.weights)):
        add_mean_prior(units, population, k, curvature, pull)
    for i in range(size):  # the clusters pull the centre against the way that it pulls them
        grand_sd = grand_sd_of(prior, i, population.differs[i])
        curvature[i, i] += grand_sd**-2
        pull[i] = (prior.mean[i] - population.centre[i]) / grand_sd**2 - pull[i]
    linalg.draw_normal(curvature, pull, 1.0, population.centre, rng)


@helper
def _draw_scale(
    prior: Hyperparameters, units: np.ndarray, population: Population, rng: np.random.Generator
) -> None:
    """From its Gamma conditional. Where g follows the scale, the means' prior then accepts it."""
    (clusters, size), nu = population.means.shape, population.nu[0]
    for j in range(size):
        rate = prior.scale_rate[j]
        for k in range(clusters):
            rate += nu / prior.nu * population.precisions[k, j, j] / 2
        shape = prior.scale_shape[j] + clusters * (nu + prior.learn_centre) / 2
        drawn = rng.standard_gamma(shape) / rate
        if prior.learn_centre:
            factor, log_odds = math.sqrt(drawn / population.scale[j, j]), 0.0
            for k in range(clusters):
                offset = deviation(units, population.means[k], population.centre)
                change, row = (factor - 1) * offset[j], population.precisions[k, j]
                log_odds -= change * (linalg.dot(row, offset, size) + change * row[j] / 2)
            if not -rng.standard_exponential() < log_odds:
                continue
            units[j] *= factor
        population.scale[j, j] = drawn


@compiled
def update_clusters(
    prior: Hyperparameters, population: Population, rng: np.random.Generator
) -> None:
    """Draw the precisions, means and weights, then the grand mean and the scale if learned."""
    units, total = mean_units(prior, population.scale, population.differs), 0.0
    for k in range(len(population.weights)):
        count = _draw_cluster(prior, units, population, k, rng)
        population.weights[k] = max(rng.standard_gamma(prior.concentration + count), 1e-300)
        total += population.weights[k]
    for k in range(len(population.weights)):
        population.weights[k] /= total
    draw_shared(prior, units, population, rng)


@helper
def draw_shared(
    prior: Hyperparameters, units: np.ndarray, population: Population, rng: np.random.Generator
) -> None:
    if prior.learn_centre:
        _draw_centre(prior, units, population, rng)
    if prior.learn_scale and not len(population.loadings):  # otherwise `loadings` moves it
        _draw_scale(prior, units, population, rng)
