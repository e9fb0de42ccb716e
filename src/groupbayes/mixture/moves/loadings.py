"""Metropolis steps of the common factors' loadings and of the scale, given x and the means.

As in `freedom`, the covariances and the empty clusters are integrated out: redraw both afterwards.
A step of the loadings holds each parameter's unexplained variance, which the data measure best. In
the log of that variance and the loadings, the map to the log scale has the Jacobian 1.
"""

import math

import numpy as np

from groupbayes.mixture.model.factors import log_loading_prior, set_correlations
from groupbayes.mixture.model.state import Hyperparameters, Population, mean_units
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper, inner


@helper
def _scatters(population: Population) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's size, and its members' scatter about its mean."""
    clusters, size = population.means.shape
    counts, scatters, offset = np.zeros(clusters), np.zeros((clusters, size, size)), np.empty(size)
    for n, k in enumerate(population.labels):
        linalg.subtract(population.x[n], population.means[k], offset)
        linalg.add_outer(scatters[k], offset, 1.0)
        counts[k] += 1
    return counts, scatters


@inner
def _inflation(loadings: np.ndarray, j: int) -> float:
    """Parameter j's variance, over the part that no factor explains."""
    total = 1.0
    for r in range(len(loadings)):
        total += loadings[r, j] ** 2
    return total


@helper
def _log_density(
    prior: Hyperparameters,
    population: Population,
    counts: np.ndarray,
    scatters: np.ndarray,
    own: np.ndarray,
) -> float:
    """Set the scale from the loadings and the unexplained variances `own`, and weigh it."""
    scale, loadings, nu, size = population.scale, population.loadings, population.nu[0], len(own)
    total, offset, whole = 0.0, np.empty(size), np.empty((size, size))
    for j in range(size):
        scale[j, j] = own[j] * _inflation(loadings, j)
        total += prior.scale_shape[j] * math.log(scale[j, j]) - prior.scale_rate[j] * scale[j, j]
    set_correlations(scale, loadings)
    for row in loadings:
        total += log_loading_prior(row)
    units = mean_units(prior, scale, population.differs)
    each = nu * linalg.half_log_determinant(linalg.cholesky(scale))
    for unit in units:
        each += math.log(unit)
    for k in range(len(counts)):
        if counts[k]:
            for i in range(size):
                offset[i] = units[i] * (population.means[k, i] - population.centre[i])
                for j in range(i + 1):
                    whole[i, j] = nu / prior.nu * scale[i, j] + scatters[k, i, j]
                    whole[i, j] += offset[i] * offset[j]
            freedom = nu + 1 + counts[k]
            total += each - freedom * linalg.half_log_determinant(linalg.cholesky(whole))
    return total


@inner
def _turn(loadings: np.ndarray, first: int, second: int, angle: float) -> None:
    """Mix two factors. That changes only their prior, and doing it twice undoes it."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for j in range(loadings.shape[1] if first != second else 0):
        a, b = loadings[first, j], loadings[second, j]
        loadings[first, j], loadings[second, j] = cosine * a + sine * b, sine * a - cosine * b


@helper
def _shuffle(loadings: np.ndarray, rng: np.random.Generator) -> None:
    """The factors' signs and order mean nothing. Mixing them keeps R-hat to what does."""
    before = loadings.copy()
    for r, source in enumerate(linalg.shuffled(len(loadings), rng)):
        sign = 1.0 if rng.random() < 0.5 else -1.0
        for j in range(loadings.shape[1]):
            loadings[r, j] = sign * before[source, j]


@compiled
def move_loadings(prior: Hyperparameters, population: Population, rng: np.random.Generator) -> None:
    """A call scans one factor's loadings, or else the variances."""
    loadings, (counts, scatters) = population.loadings, _scatters(population)
    (factors, size), narrowest = loadings.shape, 1 / math.sqrt(len(population.labels))
    own = np.empty(size)
    for j in range(size):
        own[j] = population.scale[j, j] / _inflation(loadings, j)
    density = _log_density(prior, population, counts, scatters, own)
    scanned = int(rng.random() * (factors + 1))
    for step in range(size + 2 * factors):
        kept, kept_own, log_odds = loadings.copy(), own.copy(), 0.0
        width = 2.4 * narrowest * (0.3 / narrowest) ** rng.random() * rng.standard_normal()
        if step < size and scanned < factors:
            loadings[scanned, step] += width
        elif step < size:
            own[step] *= math.exp(width)
        elif step < size + factors:
            for j in range(size):
                loadings[step % factors, j] *= math.exp(width)
            log_odds = size * width
        else:
            _turn(loadings, step % factors, int(rng.random() * factors), 2 * math.pi * rng.random())
        found = _log_density(prior, population, counts, scatters, own)
        if -rng.standard_exponential() < log_odds + found - density:
            density = found
        else:
            own = kept_own
            for r in range(factors):
                for j in range(size):
                    loadings[r, j] = kept[r, j]
    _log_density(prior, population, counts, scatters, own)
    _shuffle(loadings, rng)
