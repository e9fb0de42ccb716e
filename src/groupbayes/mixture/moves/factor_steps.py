"""Metropolis steps of one common factor's loadings, with x integrated out.

Where the data say little, as on a ladder's low rungs, x follows the loadings and holds them in
place. These steps carry each precision along in units of the scale, where its prior is free of the
loadings. The caller draws x anew; see `noncentred`.
"""

import math

import numpy as np

from groupbayes.mixture.model.factors import log_loading_prior, set_correlations
from groupbayes.mixture.model.state import (
    Conditionals,
    Gaussians,
    Hyperparameters,
    Population,
    mean_units,
)
from groupbayes.mixture.moves.conjugate import deviation
from groupbayes.mixture.surrogate.conditionals import condition
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import WIDTH, helper


@helper
def _set_row(population: Population, r: int, row: np.ndarray) -> None:
    """Each precision P becomes T P T', where T takes the old scale's inverse to the new one's."""
    size, old = len(row), linalg.cholesky(population.scale)
    for j in range(size):
        population.loadings[r, j] = row[j]
    set_correlations(population.scale, population.loadings)
    new, turned = linalg.cholesky(population.scale), np.empty((size, size))
    for i in range(size):
        linalg.solve_upper(new, old[i])
        for j in range(size):
            turned[j, i] = old[i, j]
    for precision in population.precisions:
        found = linalg.transformed(turned, precision)
        for i in range(size):
            for j in range(size):
                precision[i, j] = found[max(i, j), min(i, j)]


@helper
def _log_density(
    prior: Hyperparameters, conditionals: Conditionals, population: Population, r: int
) -> float:
    units = mean_units(prior, population.scale, population.differs)
    total = log_loading_prior(population.loadings[r])
    for k in range(1 if len(prior.shells) else len(population.weights)):
        precision = population.precisions[k]
        own = deviation(units, population.means[k], population.centre)
        total += linalg.half_log_determinant(linalg.cholesky(precision))
        total -= linalg.quadratic(precision, own) / 2
    for n, k in enumerate(population.labels):
        total += conditionals.log_marginals[k, n // WIDTH, n % WIDTH]
    return total


@helper
def stretch_factor(
    prior: Hyperparameters,
    gaussians: Gaussians,
    target: Target,
    conditionals: Conditionals,
    population: Population,
    rng: np.random.Generator,
) -> Conditionals:
    """Multiply a factor's loadings, or turn them. Returns the new state's conditionals."""
    r = int(rng.random() * len(population.loadings))
    before, row = population.loadings[r].copy(), population.loadings[r].copy()
    log_odds, width = -_log_density(prior, conditionals, population, r), 0.1 ** rng.random()
    length = linalg.dot(row, row, len(row))
    if rng.random() < 0.5:
        width *= rng.standard_normal()
        factor, log_odds = math.exp(width), log_odds + len(row) * width
    else:
        for j in range(len(row)):
            row[j] += width * math.sqrt(length / len(row)) * rng.standard_normal()
        factor = math.sqrt(length / linalg.dot(row, row, len(row)))
    for j in range(len(row)):
        row[j] *= factor
    kept = population.precisions.copy()  # an extreme step cannot be undone exactly
    _set_row(population, r, row)
    trial = condition(gaussians, target, population)
    if -rng.standard_exponential() < log_odds + _log_density(prior, trial, population, r):
        return trial
    for j in range(len(row)):
        population.loadings[r, j] = before[j]
    set_correlations(population.scale, population.loadings)
    for k, i, j in np.ndindex(kept.shape):
        population.precisions[k, i, j] = kept[k, i, j]
    return conditionals
