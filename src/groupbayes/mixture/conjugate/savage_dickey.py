"""Savage-Dickey ratios for cluster means and effects, from exact conditional densities.

Given the subjects, their labels and the covariances, the means and effects are Gaussian.

A null far from the draws is explained by a wider spread, which no draw has. So for a single
parameter, a factor on its spread is integrated out of each draw too, on a grid.
"""

from collections.abc import Sequence

import numpy as np

from groupbayes.evidence.gaussian import Gaussian
from groupbayes.mixture.conjugate.conditionals import coefficient_prior, joint_conditional
from groupbayes.mixture.conjugate.grand_mean_ratios import grand_mean_ratios
from groupbayes.mixture.conjugate.model import Clusters, ConjugateDraws
from groupbayes.mixture.conjugate.raman_ratios import raman_ratios
from groupbayes.mixture.hypotheses.ratio import Ratio, Row, mean_ratio
from groupbayes.mixture.surrogate.gaussian import times


def single_ratios(
    draws: ConjugateDraws,
    rows: list[Row],
    tested: Sequence[int],
    null: float,
    rng: np.random.Generator,
) -> list[list[Ratio]]:
    """By parameter and row."""
    shares, count = np.concatenate(draws.weights), draws.design.shape[1]
    weights = np.stack([row.weights(shares, count) for row in rows], axis=1)
    ratios = grand_mean_ratios if draws.learns_centre else raman_ratios
    return ratios(draws, tested, weights, null, rng)


def _flat_contrast(
    draws: ConjugateDraws, draw: Clusters, row: Row, matrix: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Over the flattened coefficients, and its value where they are zero."""
    shares = draw.weights if len(draws.shells) == 1 else np.ones(1)
    weights = np.append(row.weights(shares, len(draw.effects)), [0.0] * draws.learns_centre)
    return np.kron(weights, matrix), weights[: len(shares)].sum() * matrix @ draws.prior["mean"]


def conjugate_prior(
    draws: ConjugateDraws, draw: Clusters, row: Row, matrix: np.ndarray
) -> Gaussian:
    """Of `matrix` times the row's value, given the covariances."""
    flat, mean = _flat_contrast(draws, draw, row, matrix)
    return Gaussian(mean, flat @ np.linalg.solve(coefficient_prior(draws, draw), flat.T))


def conjugate_ratio(
    draws: ConjugateDraws, row: Row, matrix: np.ndarray, null: np.ndarray, rng: np.random.Generator
) -> Ratio:
    if len(tested := np.flatnonzero(matrix.any(axis=0)).tolist()) == 1:
        return single_ratios(draws, [row], tested, null[0] / matrix.sum(), rng)[0][0]
    logs = []
    for draw in draws.each(rng):
        rows, precisions, y, covariance = joint_conditional(draws, draw)
        before = conjugate_prior(draws, draw, row, matrix)
        after = Gaussian(covariance @ (rows.T @ times(precisions, y)).ravel(), covariance)
        after = after.projected(_flat_contrast(draws, draw, row, matrix)[0])
        logs.append(after.log_density(null - before.mean) - before.log_density(null))
    return mean_ratio(np.array(logs), draws.shape)
