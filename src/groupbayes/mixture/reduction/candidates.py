"""The posterior over the values that a left-out subject's covariate might have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from groupbayes.core.diagnostics import statistic
from groupbayes.mixture.reduction.left_out import Terms

_POINTS, _ZOOMS = 161, 6
_REACH = 4.5  # the first grid ends at its sinh, in SDs of the others
_SLIGHT = 0.02  # a probability, below which a category's tail does not matter
_NEGLIGIBLE = 1e-7  # of the highest density


class Guess(NamedTuple):
    summary: np.ndarray  # a number's mean, sd, lower and upper, or each category's probability
    se: float  # of the mean, or the largest of the probabilities'
    log_weights: np.ndarray  # each draw's share in the guess, as (chain, draw)
    log_parts: Sequence[np.ndarray] = ()  # and in each category's probability

    @property
    def effective_draws(self) -> float:
        weights = np.exp(self.log_weights - self.log_weights.max())
        return float(weights.sum() ** 2 / np.sum(weights**2))

    @property
    def pareto_k(self) -> float:
        from arviz_stats.base import array_stats

        varying = [each for each in (self.log_weights, *self.log_parts) if np.ptp(each) > 1e-6]
        return max((float(array_stats.psislw(-each.ravel())[1]) for each in varying), default=0.0)


def _guess(terms: Terms, masses: np.ndarray, values: np.ndarray, summary: np.ndarray) -> Guess:
    """`masses` is (draw, candidate). The error is of the means of `values`, (candidate, any)."""
    totals, means = masses.sum(axis=1), masses.sum(axis=0) @ values / masses.sum()
    errors = (masses @ (values - means) / totals.mean()).reshape(terms.chains, -1, len(means))
    se = np.nan_to_num(statistic("mcse", errors, method="mean")).max()
    return Guess(summary, float(se), np.log(np.maximum(totals, 1e-300)).reshape(terms.chains, -1))


def guess_category(terms: Terms, changes: np.ndarray) -> Guess:
    """The categories are equally probable beforehand, however many subjects each has."""
    logs = terms.at(changes)
    masses = np.exp(logs - logs.max())
    guess = _guess(terms, masses, np.eye(len(changes)), masses.sum(axis=0) / masses.sum())
    # The observed category cancels the weights' tail in the total, and the others do not.
    parts = masses.T + _SLIGHT * masses.sum(axis=1)
    return guess._replace(log_parts=list(np.log(np.maximum(parts, 1e-300))))


def guess_number(terms: Terms, observed: float, others: np.ndarray) -> Guess:
    """The prior is the Student t that predicts a further value from those of the others."""
    centre, scale = others.mean(), others.std(ddof=1) * np.sqrt(1 + 1 / len(others))
    grid = centre + scale * np.sinh(np.linspace(-_REACH, _REACH, _POINTS))
    for zoom in range(_ZOOMS):
        logs = terms.at(grid[:, None] - observed)
        logs += stats.t.logpdf(grid, len(others) - 1, centre, scale)
        densities = np.exp(logs - logs.max())
        density = densities.sum(axis=0)
        first, last = np.flatnonzero(density > _NEGLIGIBLE * density.max())[[0, -1]]
        if last - first > _POINTS // 3 or zoom == _ZOOMS - 1:
            break
        grid = np.linspace(grid[max(first - 1, 0)], grid[min(last + 1, _POINTS - 1)], _POINTS)
    masses = densities * np.gradient(grid)
    shares = masses.sum(axis=0) / masses.sum()
    mean, below = shares @ grid, cumulative_trapezoid(density, grid, initial=0)
    bounds = np.interp([0.025, 0.975], below / below[-1], grid)
    summary = np.array([mean, np.sqrt(shares @ (grid - mean) ** 2), *bounds])
    return _guess(terms, masses, grid[:, None], summary)
