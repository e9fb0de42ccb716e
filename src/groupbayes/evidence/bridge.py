"""Bridge sampling: the ratio of two normalising constants, from draws of both densities."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr
from scipy.stats import multivariate_normal

from groupbayes.core.diagnostics import statistic

_SCORES = np.linspace(-2.5, 2.5, 11)


class Estimate(NamedTuple):
    value: float
    se: float


def log_mean(logs: np.ndarray) -> Estimate:
    """Of the mean of exp(logs), which are (chain, draw)."""
    weights = np.exp(logs - logs.max())
    se = np.nan_to_num(statistic("mcse", weights, method="mean")) if np.ptp(weights) else 0.0
    return Estimate(float(logs.max() + np.log(weights.mean())), float(se / weights.mean()))


def bennett(upward: np.ndarray, downward: np.ndarray) -> float:
    """log Z1/Z0, from log f1/f0 at draws of f0, and log f0/f1 at equally many draws of f1."""
    finite = np.concatenate([upward, -downward])
    finite = finite[np.isfinite(finite)]
    if not len(finite):
        return np.nan

    def imbalance(ratio: float) -> float:
        return expit(upward - ratio).sum() - expit(downward + ratio).sum()

    low, high = finite.min() - 50, finite.max() + 50
    return (
        brentq(imbalance, low, high, maxiter=500)
        if imbalance(low) > 0 > imbalance(high)
        else np.nan
    )


def _broken_lines(
    x: np.ndarray, knots: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map each column through its own broken line, extended at both ends; with log Jacobians."""
    pieces = (x[:, None] > knots[1:-1]).sum(axis=1), np.arange(x.shape[1])
    slopes = (np.diff(heights, axis=0) / np.diff(knots, axis=0))[pieces]
    return heights[pieces] + slopes * (x - knots[pieces]), np.log(slopes).sum(axis=1)


def can_bridge(chains: int, draws: int, size: int) -> bool:
    return chains * (draws // 2) >= 10 * size + 50


def bridge_sampling(
    draws: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> Estimate:
    """The log integral of a density, from its draws as (chain, draw, coordinate).

    The first half of each chain fits a Gaussian copula, and the second half bridges to it.
    """
    chains, half, size = len(draws), draws.shape[1] // 2, draws.shape[2]
    if not can_bridge(*draws.shape):
        return Estimate(np.nan, np.inf)
    training, kept = draws[:, :half].reshape(-1, size), draws[:, half:].reshape(-1, size)
    knots = np.quantile(training, ndtr(_SCORES), axis=0)
    scores = np.repeat(_SCORES[:, None], size, axis=1)
    normal = _broken_lines(training, knots, scores)[0]
    copula = multivariate_normal(normal.mean(axis=0), np.cov(normal.T), seed=rng)
    proposed = _broken_lines(copula.rvs(len(kept)).reshape(-1, size), scores, knots)[0]

    def log_ratios(points: np.ndarray) -> np.ndarray:
        normal, jacobian = _broken_lines(points, knots, scores)
        return log_density(points) - copula.logpdf(normal) - jacobian

    upward, downward = log_ratios(proposed), -log_ratios(kept)
    value = bennett(upward, downward)
    first, second = expit(upward - value), expit(downward + value)
    errors = first.std() / len(first) ** 0.5, statistic("mcse", second.reshape(chains, -1))
    return Estimate(value, float(np.hypot(*errors) / first.mean()))
