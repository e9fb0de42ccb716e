"""Updates of the population that carry the subjects' x along.

Where a subject's data say little, x and its cluster hold each other in place, and the conjugate
updates crawl. These moves shift both at once. Each is reversible under Gaussian likelihoods, so
for other likelihoods it serves as a proposal that the ratio of true to Gaussian likelihood accepts.
"""

import math

import numpy as np

from groupbayes.lanes import WIDTH, compiled, helper
from groupbayes.mixture import small
from groupbayes.mixture.conditionals import (
    colour,
    condition,
    label_log_weights,
    recentre,
    summed_covariance,
)
from groupbayes.mixture.conjugate import draw_clusters
from groupbayes.mixture.split_merge import split_or_merge
from groupbayes.mixture.state import Conditionals, Gaussians, Hyperparameters, Population

_STRETCH_TRIES = 3


@helper
def _move_mean(
    prior: Hyperparameters,
    conditionals: Conditionals,
    population: Population,
    k: int,
    step: float,
    rng: np.random.Generator,
) -> None:
    """A Crank-Nicolson step on mean k with x integrated out; step 1 is an independent draw."""
    mean, precision = population.means[k], population.precisions[k]
    size = len(mean)
    pull, count = np.empty(size), prior.kappa
    for i in range(size):
        pull[i] = prior.kappa * (prior.mean[i] - mean[i])
    for n in range(len(population.labels)):
        if population.labels[n] == k:
            count += 1
            for i in range(size):
                pull[i] += conditionals.centres[k, n // WIDTH, i, n % WIDTH] - mean[i]
    covariance = summed_covariance(conditionals, population.labels, k)
    curvature, row, move = np.empty((size, size)), np.empty(size), np.empty(size)
    for i in range(size):
        move[i] = small.dot(precision[i], pull, size)
        for j in range(size):
            row[j] = small.dot(precision[i], covariance[j], size)
        for j in range(i + 1):
            curvature[i, j] = count * precision[i, j] - small.dot(row, precision[j], size)
    root = small.cholesky(curvature)
    small.solve_lower(root, move)
    for i in range(size):
        move[i] = (1 - math.sqrt(1 - step**2)) * move[i] + step * rng.standard_normal()
    small.solve_upper(root, move)
    for i in range(size):
        mean[i] += move[i]


@compiled
def shift_means(
    prior: Hyperparameters,
    gaussians: Gaussians,
    conditionals: Conditionals,
    population: Population,
    step: float,
    rng: np.random.Generator,
) -> None:
    """Move every cluster's mean, and each x with its conditional mean."""
    before = conditionals.centres.copy()
    for k in range(len(population.weights)):
        _move_mean(prior, conditionals, population, k, step, rng)
    recentre(gaussians, 1.0, population, conditionals)
    for n in range(len(population.labels)):
        for i in range(population.x.shape[1]):
            place = population.labels[n], n // WIDTH, i, n % WIDTH
            population.x[n, i] += conditionals.centres[place] - before[place]


@helper
def _stretch_axis(
    prior: Hyperparameters,
    gaussians: Gaussians,
    power: float,
    population: Population,
    j: int,
    rng: np.random.Generator,
) -> None:
    """Multiply parameter j's spread by a factor c: in the scale, the covariances and every x."""
    means, precisions, x, labels = population.means, population.precisions, population.x, population.labels
    clusters, size = means.shape
    # As a function of c, the tempered likelihood is slope (c - 1) - curvature (c - 1)^2 / 2.
    slope = curvature = 0.0
    offset = np.empty(size)
    for n in range(len(x)):
        small.subtract(x[n], gaussians.anchor[n], offset)
        spread = x[n, j] - means[labels[n], j]
        slope += power * spread * (gaussians.gradient[n, j] - small.dot(gaussians.precision[n, j], offset, size))
        curvature += power * spread**2 * gaussians.precision[n, j, j]
    # The prior of the means is -own / (2 c^2) - cross / c - clusters log c.
    own = cross = 0.0
    for k in range(clusters):
        small.subtract(means[k], prior.mean, offset)
        diagonal = prior.kappa * precisions[k, j, j] * offset[j] ** 2
        own += diagonal
        cross += prior.kappa * offset[j] * small.dot(precisions[k, j], offset, size) - diagonal
    decay = prior.scale_rate[j] * population.scale[j, j]
    factor, log_density = 1.0, -own / 2 - cross - decay
    for _ in range(_STRETCH_TRIES):
        # The width must not depend on the state, so it is drawn: 0.03 to 1 on the log scale.
        trial = factor * math.exp(rng.standard_normal() * math.exp(-3.5 * rng.random()))
        log_trial = (
            (slope - curvature * (trial - 1) / 2) * (trial - 1)
            - (own / (2 * trial) + cross) / trial
            + (2 * prior.scale_shape - clusters) * math.log(trial)
            - decay * trial**2
        )
        if -rng.standard_exponential() < log_trial - log_density:
            factor, log_density = trial, log_trial
    population.scale[j, j] *= factor**2
    for k in range(clusters):
        for i in range(size):
            precisions[k, i, j] /= factor
            precisions[k, j, i] /= factor
    for n in range(len(x)):
        x[n, j] += (factor - 1) * (x[n, j] - means[labels[n], j])


@compiled
def stretch(
    prior: Hyperparameters,
    gaussians: Gaussians,
    power: float,
    population: Population,
    axes: int,
    rng: np.random.Generator,
) -> None:
    """Rescale the spread of `axes` parameters. A random order keeps the whole reversible."""
    for j in small.shuffled(len(prior.mean), rng)[:axes]:
        _stretch_axis(prior, gaussians, power, population, j, rng)


@compiled
def gaussian_sweeps(
    prior: Hyperparameters,
    gaussians: Gaussians,
    power: float,
    population: Population,
    sweeps: int,
    rng: np.random.Generator,
) -> None:
    """Update everything, for Gaussian likelihoods raised to `power`. Labels and x are redrawn."""
    clusters, size = population.means.shape
    log_weights = np.empty(clusters)
    for _ in range(sweeps):
        conditionals = condition(gaussians, power, population)
        for n in range(len(population.labels)):
            label_log_weights(conditionals, population.weights, n, log_weights)
            population.labels[n] = small.draw_category(log_weights, rng.random())
        for k in range(clusters):
            _move_mean(prior, conditionals, population, k, 1.0, rng)
        recentre(gaussians, power, population, conditionals)
        for n in range(len(population.labels)):
            for i in range(size):
                population.x[n, i] = rng.standard_normal()
            colour(conditionals, population.labels[n], n, population.x[n])
        if clusters > 1:
            split_or_merge(prior, population, rng)
        draw_clusters(prior, population, rng)
        if prior.learn_scale:
            stretch(prior, gaussians, power, population, size, rng)
