"""Divide the subjects anew along one parameter, with their x and their labels integrated out.

Each x is drawn towards its cluster, so at fixed x a narrow partition can hardly be left. Here the
steps of `axes` run under Gaussian likelihoods, and may draw new weights from their prior too. That
chain is reversible, which makes its end a proposal (Liu 2001, surrogate transitions). Each subject
keeps its whitened coordinates, and the uniform number that picks its label.
"""

import math

import numpy as np

from groupbayes.mixture.model.state import (
    Conditionals,
    Gaussians,
    Hyperparameters,
    Population,
    between_sd_of,
    mean_units,
)
from groupbayes.mixture.moves.axes import axis_of, install, log_shared_prior, redivided
from groupbayes.mixture.moves.conjugate import deviation
from groupbayes.mixture.surrogate.conditionals import (
    colour,
    condition,
    label_log_weights,
    responsibilities,
    whiten,
)
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import WIDTH, compiled, helper


def pick_axis(likelihoods: Likelihoods, rng: np.random.Generator) -> int:
    """A parameter, mostly among those that the data measure well."""
    measured = likelihoods.measured
    return int(np.argmax(2 * np.log(measured + 0.05) + rng.gumbel(size=len(measured))))


@helper
def _log_density(
    prior: Hyperparameters, conditionals: Conditionals, population: Population, j: int
) -> float:
    """The terms that axis j changes, without the weights' prior, which proposes them."""
    total = log_shared_prior(prior, j, axis_of(population, j))
    units = mean_units(prior, population.scale, population.differs)
    for k, precision in enumerate(population.precisions):
        own = deviation(units, population.means[k], population.centre)
        total -= linalg.quadratic(precision, own) / 2
        total -= math.log(between_sd_of(prior, j, population.differs[j]))
    return total + responsibilities(conditionals, population)[1]


@helper
def _whole_variance(prior: Hyperparameters, population: Population, j: int) -> float:
    """Within and between the clusters."""
    level, square = 0.0, 0.0
    for k, weight in enumerate(population.weights):
        offset = population.means[k, j] - population.centre[j]
        level, square = level + weight * offset, square + weight * offset**2
    return population.scale[j, j] / prior.nu + square - level**2


@helper
def _prior_weights(prior: Hyperparameters, clusters: int, rng: np.random.Generator) -> np.ndarray:
    weights, total = np.empty(clusters), 0.0
    for k in range(clusters):
        weights[k] = max(rng.standard_gamma(prior.concentration), 1e-300)
        total += weights[k]
    for k in range(clusters):
        weights[k] /= total
    return weights


@helper
def _swap(first: np.ndarray, second: np.ndarray) -> None:
    for k in range(len(first)):
        first[k], second[k] = second[k], first[k]


@compiled
def redivide(
    prior: Hyperparameters,
    gaussians: Gaussians,
    target: Target,
    population: Population,
    j: int,
    tries: int,
    rng: np.random.Generator,
) -> bool:
    """For a sparse prior with a learned scale. Returns whether anything changed."""
    before = after = condition(gaussians, target, population)
    shares, spread = responsibilities(before, population)[0], _whole_variance(prior, population, j)
    density, changed = _log_density(prior, before, population, j), False
    for _ in range(tries):
        axis, weights = axis_of(population, j), population.weights.copy()
        if rng.random() < 0.5:
            weights = _prior_weights(prior, len(weights), rng)
        trial, log_odds = redivided(prior, population, j, axis, weights, spread, rng)
        if trial.scale > 0:
            install(population, j, trial)
            _swap(population.weights, weights)
            conditionals = condition(gaussians, target, population)
            found = _log_density(prior, conditionals, population, j)
            if -rng.standard_exponential() < log_odds + found - density:
                after, density, changed = conditionals, found, True
            else:
                install(population, j, axis)
                _swap(population.weights, weights)
    log_weights = np.empty(len(shares))
    for n in range(len(population.labels) if changed else 0):
        old, own = population.labels[n], shares[:, n // WIDTH, n % WIDTH]
        uniform = rng.random() * own[old]
        for k in range(old):
            uniform += own[k]
        label_log_weights(after, population.weights, n, log_weights)
        population.labels[n] = linalg.draw_category(log_weights, uniform)
        whiten(before, old, n, population.x[n].copy(), population.x[n])
        colour(after, population.labels[n], n, population.x[n])
    return changed
