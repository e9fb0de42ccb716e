"""Ratios for single parameters under Raman's prior, where the means' prior follows the spread."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.conjugate.conditionals import joint_conditional, log_factors, log_normal
from groupbayes.mixture.conjugate.model import Clusters, ConjugateDraws
from groupbayes.mixture.hypotheses.ratio import Ratio, mean_ratio
from groupbayes.mixture.surrogate.gaussian import times


class Conditionals(NamedTuple):
    """For each draw and tested parameter: the coefficient rows (means, then effects).

    With that parameter's spread multiplied by 1 / s, they are Gaussian in units of it, with the
    mean `fixed + s * scaled`, and the log marginal has the terms `linear s + square s^2`.
    """

    fixed: np.ndarray  # (draw, parameter, row)
    scaled: np.ndarray
    covariance: np.ndarray  # (draw, parameter, row, row)
    linear: np.ndarray  # (draw, parameter)
    square: np.ndarray
    scale: np.ndarray  # (draw, parameter): the diagonal of the inverse-Wishart scale


def _conditional(draws: ConjugateDraws, population: Clusters, tested: list[int]) -> Conditionals:
    rows, weights, y, covariance = joint_conditional(draws, population)
    shape, each = (rows.shape[1], y.shape[1]), np.arange(len(tested))
    pulls, own = times(weights, y), weights[:, tested] * y[:, tested, None]
    whole = (rows.T @ pulls).ravel()
    parts = np.tensordot(own, rows, (0, 0)).mT.reshape(len(tested), -1)
    moves = parts @ covariance
    square = np.sum(own[:, each, tested] * y[:, tested], axis=0) - np.sum(moves * parts, axis=1)
    cross = np.sum(pulls * y, axis=0)[tested] - moves @ whole - square
    if "scale" in draws.prior:  # the inverse-Wishart density has the same form in s
        terms = population.scale * population.precisions[: draws.weights.shape[-1]].sum(axis=0)
        square, cross = (
            square + terms[tested, tested],
            cross + terms[tested].sum(1) - terms[tested, tested],
        )
    scaled = moves.reshape(-1, *shape)[each, :, tested]
    return Conditionals(
        fixed=(covariance @ whole).reshape(shape).T[tested] - scaled,
        scaled=scaled,
        covariance=covariance.reshape(*shape, *shape)[:, tested, :, tested],
        linear=-cross,
        square=-square / 2,
        scale=population.scale[tested, tested],
    )


def _one_parameter(
    draws: ConjugateDraws,
    j: int,
    found: Conditionals,
    weights: np.ndarray,
    null: float,
) -> list[Ratio]:
    """`weights` is (draw, test, row), and `found` lacks the parameter's axis."""
    prior, clusters, subjects = draws.prior, draws.weights.shape[-1], len(draws.design)
    effect_sd = np.array([row[j] for row in prior.get("effect_sd", [])])
    if "scale" in prior:
        power, rate = subjects + clusters * prior["nu"], 0.0
        count = power
    else:
        power, rate = subjects - 2 * draws.scale_shape[j], draws.scale_rate(j)
        count = subjects + 2 * draws.scale_shape[j]
    # In the effects' prior SDs, one eigendecomposition serves every factor.
    strengths, axes = np.linalg.eigh(
        found.covariance[:, clusters:, clusters:] / np.outer(effect_sd, effect_sd)
    )
    axes = axes / effect_sd[:, None]
    loads = weights @ found.covariance[:, :, clusters:] @ axes
    fixed, scaled = (times(axes.mT, each[:, clusters:]) for each in found[:2])
    level = null - prior["mean"][j] * weights[..., :clusters].sum(axis=-1)
    variance = np.sum(weights @ found.covariance * weights, axis=-1)
    centres = times(weights, found.fixed), times(weights, found.scaled)
    spreads = draws.covariances[..., j, j].reshape(-1, clusters) / prior["kappa"]
    before = (
        times(weights[..., :clusters] ** 2, spreads),
        weights[..., clusters:] ** 2 @ effect_sd**2,
    )
    total, mass = np.full(level.shape, -np.inf), np.full(len(level), -np.inf)
    for log_factor in log_factors(count):
        factor, tighter = math.exp(log_factor), math.expm1(2 * log_factor)
        seen, gains = fixed + scaled / factor, tighter / (1 + tighter * strengths)
        log_mass = (
            (len(effect_sd) - power) * log_factor
            + found.linear / factor
            + found.square / factor**2
            - rate * found.scale * factor**2
            - np.sum(gains * seen**2 + np.log1p(tighter * strengths), axis=1) / 2
        )
        mean = factor * (centres[0] - times(loads, gains * seen)) + centres[1]
        after = log_normal(level - mean, factor**2 * (variance - times(loads**2, gains)))
        logs = log_mass[:, None] + after - log_normal(level, factor**2 * before[0] + before[1])
        total, mass = np.logaddexp(total, logs), np.logaddexp(mass, log_mass)
    return [mean_ratio(logs - mass, draws.shape) for logs in total.T]


def raman_ratios(
    draws: ConjugateDraws,
    tested: Sequence[int],
    weights: np.ndarray,
    null: float,
    rng: np.random.Generator,
) -> list[list[Ratio]]:
    each = [_conditional(draws, population, list(tested)) for population in draws.each(rng)]
    stacked = [np.array(arrays) for arrays in zip(*each, strict=True)]
    return [
        _one_parameter(draws, j, Conditionals(*(a[:, place] for a in stacked)), weights, null)
        for place, j in enumerate(tested)
    ]
