"""Crank-Nicolson steps of the clusters' means, with x integrated out under Gaussian likelihoods.

The means' conditional is then Gaussian, and a step is reversible under it (Cotter et al. 2013).
Step 1 is an independent draw. The caller moves x along; see `noncentred`.
"""

import math

import numpy as np

from groupbayes.mixture.model.state import (
    Conditionals,
    Hyperparameters,
    Population,
    grand_sd_of,
    mean_units,
)
from groupbayes.mixture.moves.conjugate import add_mean_prior
from groupbayes.mixture.surrogate.conditionals import summed_covariance
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import WIDTH, helper


@helper
def add_members(
    conditionals: Conditionals,
    population: Population,
    k: int,
    curvature: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add what cluster k's members say of its mean. Only the lower triangle is written."""
    mean, precision = population.means[k], population.precisions[k]
    size = len(mean)
    pull, row, count = np.zeros(size), np.empty(size), 0
    for n in range(len(population.labels)):
        if population.labels[n] == k:
            count += 1
            for i in range(size):
                pull[i] += conditionals.centres[k, n // WIDTH, i, n % WIDTH] - mean[i]
    if count == 0:
        return
    covariance = summed_covariance(conditionals, population.labels, k)
    for i in range(size):
        gradient[i] += linalg.dot(precision[i], pull, size)
        for j in range(size):
            row[j] = linalg.dot(precision[i], covariance[j], size)
        for j in range(i + 1):
            curvature[i, j] += count * precision[i, j] - linalg.dot(row, precision[j], size)


@helper
def _move_with_centre(
    prior: Hyperparameters,
    conditionals: Conditionals,
    population: Population,
    step: float,
    rng: np.random.Generator,
) -> None:
    """All means and the grand mean at once. Only the latter couples them, so it is solved last."""
    (clusters, size), units = (
        population.means.shape,
        mean_units(prior, population.scale, population.differs),
    )
    roots, links = np.empty((clusters, size, size)), np.zeros((clusters, size, size))
    whites, curvature, pull = np.zeros((clusters, size)), np.zeros((size, size)), np.empty(size)
    for i in range(size):
        curvature[i, i] = grand_sd_of(prior, i, population.differs[i]) ** -2
        pull[i] = curvature[i, i] * (prior.mean[i] - population.centre[i])
    for k in range(clusters):
        link, white = links[k], whites[k]
        add_mean_prior(units, population, k, link, white)
        own = link.copy()
        for i in range(size):
            pull[i] -= white[i]
            for j in range(size):
                curvature[i, j] += link[i, j]
        add_members(conditionals, population, k, own, white)
        root = linalg.cholesky(own)
        linalg.solve_lower(root, white)
        for i in range(size):
            linalg.solve_lower(root, link[i])
            pull[i] += linalg.dot(link[i], white, size)
            for j in range(i + 1):
                curvature[i, j] -= linalg.dot(link[i], link[j], size)
                roots[k, i, j] = root[i, j]
    linalg.draw_normal(curvature, pull, step, population.centre, rng)  # `pull` is now its move
    for k in range(clusters):
        white = whites[k]
        for i in range(size):
            white[i] = (1 - math.sqrt(1 - step**2)) * white[i] + step * rng.standard_normal()
            for j in range(size):
                white[i] += links[k, j, i] * pull[j]
        linalg.solve_upper(roots[k], white)
        for i in range(size):
            population.means[k, i] += white[i]


@helper
def move_cluster_means(
    prior: Hyperparameters,
    conditionals: Conditionals,
    population: Population,
    step: float,
    rng: np.random.Generator,
) -> None:
    """Step each mean under its prior times its members' marginal likelihoods, in place."""
    if prior.sparse:  # where the clusters do not differ, the grand mean would hold them
        _move_with_centre(prior, conditionals, population, step, rng)
        return
    (clusters, size), shells = population.means.shape, max(len(prior.shells), 1)
    units = mean_units(prior, population.scale, population.differs)
    for k in range(0, clusters, shells):
        curvature, move = np.zeros((size, size)), np.zeros(size)
        for shell in range(k, k + shells):
            add_members(conditionals, population, shell, curvature, move)
        add_mean_prior(units, population, k, curvature, move)
        linalg.draw_normal(curvature, move, step, population.means[k], rng)
        for shell in range(k + 1, k + shells):
            for i in range(size):
                population.means[shell, i] = population.means[k, i]
