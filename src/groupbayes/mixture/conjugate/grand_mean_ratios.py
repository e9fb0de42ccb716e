"""Ratios for single parameters under a grand mean, where the means' prior is free of the spread.

Given all else, one parameter's coefficients b and the inverse s of a factor on its spread have the
log density power log s - prior(s) - (b - b0)' T (b - b0) / 2 - sum(s^2 P r^2 / 2 + s r t), where r
is a subject's residual, P its precision, and t the pull of its other residuals. In the axes that
make T the identity and the data's precision diagonal, b integrates out for every s at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.conjugate.conditionals import (
    coefficient_prior,
    coefficients_of,
    log_factors,
    log_normal,
    regressors,
)
from groupbayes.mixture.conjugate.model import Clusters, ConjugateDraws
from groupbayes.mixture.hypotheses.ratio import Ratio, mean_ratio
from groupbayes.mixture.surrogate.gaussian import solve_each, times


class _Terms(NamedTuple):
    """In those axes, which lead with (draw, parameter) when stacked."""

    axes: np.ndarray  # (row, axis): b = b0 + axes @ coordinates
    origin: np.ndarray  # b0
    strengths: np.ndarray  # the data's precision along each axis
    own_pulls: np.ndarray  # times s^2
    other_pulls: np.ndarray  # times s
    square: np.ndarray
    linear: np.ndarray
    scale: np.ndarray
    prior_covariance: (
        np.ndarray
    )  # (row, row), with the other parameters' coefficients integrated out


def _terms(draws: ConjugateDraws, population: Clusters, tested: list[int]) -> _Terms:
    rows, values = regressors(draws, population), coefficients_of(draws, population)
    tightness, shape = coefficient_prior(draws, population), (*values.shape, *values.shape)
    each = np.arange(len(tested))
    own = tightness.reshape(shape)[:, tested, :, tested]
    pull = (tightness @ values.ravel()).reshape(values.shape).T[tested]
    origin = values.T[tested] - solve_each(own, pull)
    precisions = population.precisions[population.labels][:, tested]
    residuals, weights = (
        population.x - population.means[population.labels],
        precisions[:, each, tested].T,
    )
    others = times(precisions, residuals).T - weights * residuals.T[tested]
    offsets = residuals.T[tested] + (values.T[tested] - origin) @ rows.T
    whitener = np.linalg.inv(np.linalg.cholesky(own)).mT
    strengths, turn = np.linalg.eigh(whitener.mT @ (rows.T * weights[:, None]) @ rows @ whitener)
    axes = whitener @ turn
    return _Terms(
        axes,
        origin,
        np.maximum(strengths, 0),
        times(axes.mT, (weights * offsets) @ rows),
        times(axes.mT, others @ rows),
        np.sum(weights * offsets**2, axis=1),
        np.sum(others * offsets, axis=1),
        population.scale[tested, tested],
        np.linalg.inv(tightness).reshape(shape)[:, tested, :, tested],
    )


def _one_parameter(
    draws: ConjugateDraws, j: int, found: _Terms, weights: np.ndarray, null: float
) -> list[Ratio]:
    prior, clusters = draws.prior, draws.weights.shape[-1]
    power = len(draws.design) - 2 * draws.scale_shape[j]
    level = null - prior["mean"][j] * weights[..., :clusters].sum(axis=-1)
    before = log_normal(level, np.sum(weights @ found.prior_covariance * weights, axis=-1))
    loads, level = weights @ found.axes, level - times(weights, found.origin)
    grid = log_factors(len(draws.design) + 2 * draws.scale_shape[j])
    total, mass = np.full(level.shape, -np.inf), np.full(len(level), -np.inf)
    # Under a fixed scale a factor would change the means' prior too, so there is none.
    for log_factor in [0.0] if "scale" in prior else grid:
        s = math.exp(-log_factor)
        variances, pulls = (
            1 / (1 + s**2 * found.strengths),
            s * (s * found.own_pulls + found.other_pulls),
        )
        log_mass = (
            -power * log_factor
            - draws.scale_rate(j) * found.scale / s**2
            - s * (s * found.square / 2 + found.linear)
            + np.sum(variances * pulls**2 + np.log(variances), axis=1) / 2
        )
        after = log_normal(level - times(loads, variances * pulls), times(loads**2, variances))
        total, mass = np.logaddexp(total, log_mass[:, None] + after), np.logaddexp(mass, log_mass)
    return [mean_ratio(logs - mass, draws.shape) for logs in (total - before).T]


def grand_mean_ratios(
    draws: ConjugateDraws,
    tested: Sequence[int],
    weights: np.ndarray,
    null: float,
    rng: np.random.Generator,
) -> list[list[Ratio]]:
    each = [_terms(draws, population, list(tested)) for population in draws.each(rng)]
    stacked = [np.array(arrays) for arrays in zip(*each, strict=True)]
    weights = np.pad(weights, ((0, 0), (0, 0), (0, 1)))  # the grand mean's row
    return [
        _one_parameter(draws, j, _Terms(*(a[:, place] for a in stacked)), weights, null)
        for place, j in enumerate(tested)
    ]
