"""The moments of x within a cluster. The shape has no closed form, so fixed points give them.

They leave out the outliers.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from groupbayes.mixture.model.shape import bend, own_sd, warp
from groupbayes.mixture.model.state import Population

_FOR_COVARIANCES, _FOR_HIGHER_MOMENTS = 7, 12  # log2 of the pairs of points
_DEVIATIONS, _DEVIATION_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


@cache
def _white_points(size: int, log_pairs: int) -> np.ndarray:
    """(parameter, point), with exactly a standard Normal's mean and covariance."""
    log_pairs = max(log_pairs, (2 * size).bit_length())
    half = ndtri(qmc.Sobol(size, rng=0).random_base2(log_pairs)).T
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half])


def _shaped_points(population: Population, correlation: np.ndarray, log_pairs: int) -> np.ndarray:
    y = np.linalg.cholesky(correlation) @ _white_points(len(correlation), log_pairs)
    z = warp(y, population.skew[:, None], population.tail[:, None])
    z -= z.mean(axis=1, keepdims=True)
    z = bend(z / z.std(axis=1, keepdims=True), population.bends)
    return z - z.mean(axis=1, keepdims=True)


def _own_sds(population: Population, scatter: float, k: int) -> tuple[np.ndarray, np.ndarray]:
    """(node, parameter), over the subjects' spreads, and the nodes' weights."""
    sds = own_sd(population.sds[k], np.exp(scatter * _DEVIATIONS)[:, None], population.reach)
    return sds, _DEVIATION_WEIGHTS / _DEVIATION_WEIGHTS.sum()


def covariances_of(population: Population, scatter: float) -> np.ndarray:
    """(K, d, d)."""
    found = np.linalg.inv(population.precisions)
    found = (found + found.mT) / 2
    if not len(population.bends):
        return found * population.sds[:, None] * population.sds[:, :, None]
    for k, correlation in enumerate(found):
        z = _shaped_points(population, correlation, _FOR_COVARIANCES)
        sds, weights = _own_sds(population, scatter, k)
        found[k] = z @ z.T / z.shape[1] * (sds.T * weights @ sds)
    return found


def skewness_and_excess_kurtosis(population: Population, scatter: float, k: int) -> np.ndarray:
    """(2, d), in cluster k."""
    z = _shaped_points(population, np.linalg.inv(population.precisions[k]), _FOR_HIGHER_MOMENTS)
    squares, (sds, weights) = z * z, _own_sds(population, scatter, k)
    second, third, fourth = (
        powers.mean(axis=1) * (weights @ sds**order)
        for order, powers in enumerate([squares, squares * z, squares * squares], 2)
    )
    return np.array([third / second**1.5, fourth / second**2 - 3])


def gaussian_cores(
    population: Population, design: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's mean and precision, if its cluster had no warp and no bend."""
    sds = own_sd(population.sds[labels], population.spreads[:, None], population.reach)
    precisions = population.precisions[labels]
    precisions[np.isinf(population.spreads)] = np.eye(sds.shape[1])
    precisions /= sds[:, None] * sds[:, :, None]
    return population.means[labels] + design @ population.effects, precisions
