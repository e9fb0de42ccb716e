"""What is tested, and the mean over draws that gives its Bayes factor.

That is the mean of the conditional posterior density over the conditional prior density, at the
null. The null model keeps all other priors as they are (Verdinelli and Wasserman 1995).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from groupbayes.core.diagnostics import statistic

FEWEST_EFFECTIVE_DRAWS = 25
_BISECTIONS = 6
_MARGIN = 4  # standard errors: where few draws count, the ratio runs high and its error low


class Row(NamedTuple):
    """The population's mean, one cluster's, the difference of two, or a covariate's effect."""

    clusters: tuple[int, ...] = ()
    covariate: int | None = None

    def weights(self, shares: np.ndarray, covariates: int) -> np.ndarray:
        """On the clusters' means and then the effects. `shares` is (..., cluster)."""
        found = np.zeros((*shares.shape[:-1], shares.shape[-1] + covariates))
        if self.covariate is not None:
            found[..., shares.shape[-1] + self.covariate] = 1.0
        elif self.clusters:
            found[..., list(self.clusters)] = [1.0, -1.0][: len(self.clusters)]
        else:
            found[..., : shares.shape[-1]] = shares
        return found

    def subjects(self, shares: np.ndarray, design: np.ndarray) -> float:
        """About how many its value rests on. `shares` are the clusters' mean weights."""
        if self.covariate is not None:
            squares = design[:, self.covariate] ** 2
            return float(squares.sum() ** 2 / np.sum(squares**2))
        return len(design) * float(shares[list(self.clusters)].min(initial=1))


class Ratio(NamedTuple):
    log_bayes_factor: float  # the full model over the null
    se: float
    effective_draws: float
    bound: int = 0  # 1 if the factor is at least this, and -1 if it is at most this


def mean_ratio(logs: np.ndarray, shape: tuple[int, ...]) -> Ratio:
    """From each draw's log of posterior over prior density."""
    terms = np.exp(logs - logs.max())
    effective = terms.sum() ** 2 / np.sum(terms**2)
    se = float(statistic("mcse", terms.reshape(shape))) / terms.mean()
    if effective < FEWEST_EFFECTIVE_DRAWS:  # the next largest term is then the honest guide
        largest = np.sort(logs[np.isfinite(logs)])[-10:]
        se = max(se, (largest[-1] - largest[0]) / 2)
    return Ratio(-float(logs.max() + math.log(terms.mean())), float(se), float(effective))


def precise_or_bound(
    ratio_at: Callable[[np.ndarray], Ratio], values: np.ndarray, null: np.ndarray, subjects: float
) -> Ratio:
    """Few draws come near a far null, and their ratio overstates the factor.

    So the factor is measured at the furthest null that the draws do reach. From there it grows at
    least as under a Student t, with half as many degrees of freedom as `subjects` inform the
    `values`. A run that is too short to reach any null keeps its rough ratio.
    """
    if (rough := ratio_at(null)).effective_draws >= FEWEST_EFFECTIVE_DRAWS:
        return rough
    mean, reached, missed, last = values.mean(axis=0), 0.0, 1.0, rough
    for _ in range(_BISECTIONS):
        share = (reached + missed) / 2 if reached else missed / 3
        if (
            nearer := ratio_at(mean + share * (null - mean))
        ).effective_draws < FEWEST_EFFECTIVE_DRAWS:
            missed = share
        else:
            reached, last = share, nearer
    if not reached:
        return rough
    freedom = subjects / 2
    square = (null - mean) @ np.linalg.pinv(np.atleast_2d(np.cov(values.T))) @ (null - mean)
    growth = (freedom + 1) / 2 * math.log((freedom + square) / (freedom + reached**2 * square))
    least = last.log_bayes_factor - _MARGIN * last.se + growth
    return Ratio(min(least, rough.log_bayes_factor), math.nan, last.effective_draws, 1)
