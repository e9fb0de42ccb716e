"""The log prior of x, the coefficients and the log scale, with the covariances integrated out.

Cluster k, with n members, has |S|^(nu / 2) prod(g) |M|^(-(nu + n + 1) / 2), where M is the scale S
plus the scatter of the members about the mean and of the deviation g (mu - centre).
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.model.state import Hyperparameters, Population, grand_sd_of, mean_units
from groupbayes.mixture.moves.conjugate import covariance_law, deviation
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled


class Collapsed(NamedTuple):
    value: float  # up to a constant
    by_x: np.ndarray
    by_coefficients: np.ndarray  # where each subject's offset from its prior mean is held
    by_stretch: np.ndarray  # by the log of each sqrt(S_jj)


@compiled
def collapsed_prior(
    prior: Hyperparameters, effect_sd: np.ndarray, population: Population
) -> Collapsed:
    """The gradients have the shapes (subject, d), (coefficient row, d) and (d,)."""
    clusters, size = population.means.shape
    units, offset, value = (
        mean_units(prior, population.scale, population.differs),
        np.empty(size),
        0.0,
    )
    nu = population.nu[0]
    by_x, by_stretch = np.empty(population.x.shape), np.zeros(size)
    by_coefficients = np.zeros((clusters + len(effect_sd) + prior.learn_centre, size))
    for k in range(clusters):
        law = covariance_law(prior, units, population, k)
        root = linalg.cholesky(law.scale)
        value -= law.nu * linalg.half_log_determinant(root)
        inverse, own = linalg.inverse(root), deviation(units, law.mean, population.centre)
        for n in range(len(by_x)):
            if population.labels[n] == k:
                linalg.subtract(population.x[n], law.mean, offset)
                for i in range(size):
                    by_x[n, i] = -law.nu * linalg.dot(inverse[i], offset, size)
        for i in range(size):
            pull = law.nu * linalg.dot(inverse[i], own, size)
            by_coefficients[k, i] = -units[i] * pull
            by_stretch[i] -= (
                law.nu * linalg.dot(inverse[i], population.scale[i], size) * (nu / prior.nu)
            )
            if prior.learn_centre:
                by_coefficients[-1, i] += units[i] * pull
                by_stretch[i] -= own[i] * pull
    for i in range(size):
        for c in range(len(effect_sd)):
            by_coefficients[clusters + c, i] = -population.effects[c, i] / effect_sd[c, i] ** 2
            value -= (population.effects[c, i] / effect_sd[c, i]) ** 2 / 2
        if prior.learn_centre:
            grand_sd = grand_sd_of(prior, i, population.differs[i])
            distance = (population.centre[i] - prior.mean[i]) / grand_sd
            by_coefficients[-1, i] -= distance / grand_sd
            value -= distance**2 / 2
        if prior.learn_scale:
            power = 2 * prior.scale_shape[i] + clusters * (nu + prior.learn_centre)
            decay = prior.scale_rate[i] * population.scale[i, i]
            by_stretch[i] += power - 2 * decay
            value += power * math.log(population.scale[i, i]) / 2 - decay
    return Collapsed(value, by_x, by_coefficients, by_stretch)
