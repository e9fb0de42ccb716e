"""The cluster means, the effects and any centre, as the rows of one Gaussian regression.

The means' rows are measured from the prior mean, so all rows have a zero-mean prior.
"""

import math

import numpy as np

from groupbayes.mixture.conjugate.model import SPIKE, Clusters, ConjugateDraws
from groupbayes.mixture.surrogate.gaussian import data_precision, times

_FIRM = 2000  # values; a spread that more of them measure moves less, and needs a shorter grid
_LOG_FACTORS = (-3.0, 7.0)


def log_factors(count: float) -> np.ndarray:
    """A grid for the log of a factor on a spread that is measured as if by `count` values.

    It holds 0, so each draw is a point of its own grid, and a coarse step costs only precision.
    """
    step, reach = 0.8 / math.sqrt(2 * count), min(math.sqrt(_FIRM / count), 1.0)
    return step * np.arange(*(round(reach * end / step) for end in _LOG_FACTORS))


def log_normal(offset: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -(offset**2 / variance + np.log(variance)) / 2


def coefficients_of(draws: ConjugateDraws, draw: Clusters) -> np.ndarray:
    """(row, parameter). Shells share one mean."""
    mean, means = draws.prior["mean"], draw.means[: draws.weights.shape[-1]]
    return np.vstack([means - mean, draw.effects, *[draw.centre - mean] * draws.learns_centre])


def regressors(draws: ConjugateDraws, draw: Clusters) -> np.ndarray:
    """(subject, row). The centre reaches a subject only through its cluster."""
    clusters, centre = draws.weights.shape[-1], np.zeros((len(draw.x), int(draws.learns_centre)))
    return np.hstack([np.eye(clusters)[draw.labels % clusters], draws.design, centre])


def coefficient_prior(draws: ConjugateDraws, draw: Clusters) -> np.ndarray:
    """The precision of the flattened rows, given the clusters' precisions and the scale."""
    clusters, size, units = draws.weights.shape[-1], len(draws.names), draws.mean_units(draw)
    own = draw.precisions[:clusters] * np.outer(units, units)
    diagonal = [*own, *(np.diag(np.power(sd, -2.0)) for sd in draws.prior.get("effect_sd", []))]
    if draws.learns_centre:
        diagonal.append(own.sum(axis=0) + np.diag(draws.centre_sd(draw.differs) ** -2))
    count = len(diagonal)
    blocks = np.zeros((count, count, size, size))
    blocks[range(count), range(count)] = diagonal
    if draws.learns_centre:
        blocks[-1, :clusters] = blocks[:clusters, -1] = -own
    return blocks.swapaxes(1, 2).reshape(count * size, count * size)


def joint_conditional(draws: ConjugateDraws, draw: Clusters) -> tuple[np.ndarray, ...]:
    """Regressors, subjects' precisions, their parameters less the prior mean, the covariance."""
    rows, weights = regressors(draws, draw), draw.precisions[draw.labels]
    precision = coefficient_prior(draws, draw) + data_precision(rows, weights)
    offsets = draw.x + draws.design @ draw.effects - draws.prior["mean"]
    return rows, weights, offsets, np.linalg.inv(precision)


def log_difference_ratios(draws: ConjugateDraws, draw: Clusters) -> np.ndarray:
    """For each parameter: the density of x if the clusters differ in it, over that if not."""
    members = np.eye(len(draw.means))[draw.labels]
    counts, own = members.sum(axis=0)[:, None], draw.precisions.diagonal(0, 1, 2)
    residuals = members.T @ (draw.x - draw.means[draw.labels]) / np.maximum(counts, 1)
    seen = draw.means + times(draw.precisions, residuals) / own - draws.prior["mean"]
    deviations = draws.mean_units(draw) * (draw.means - draw.centre)
    expected = deviations - times(draw.precisions, deviations) / own

    def log_mass(differs: bool) -> np.ndarray:
        gain, sd = (1.0 if differs else SPIKE) / draws.mean_units(draw), draws.centre_sd(differs)
        widening, offsets = 1 + counts * gain**2, seen - gain * expected
        weights = counts * own / widening
        precision, pull = sd**-2 + weights.sum(axis=0), np.sum(weights * offsets, axis=0)
        squares = np.sum(weights * offsets**2 + np.log(widening), axis=0) - pull**2 / precision
        return -(squares + np.log(precision * sd**2)) / 2

    return log_mass(True) - log_mass(False)
