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
    ratio_at: Callable[[np.ndarray], Ratio], mean: np.ndarray, null: np.ndarray
) -> Ratio:
    """Few draws come near a far null, and their ratio overstates the factor.

    The factor grows from the posterior's mean outwards. So that of a nearer null, which the draws
    do reach, is a lower bound. A run that is too short to have one keeps its rough ratio.
    """
    found = rough = ratio_at(null)
    reached, missed = 0.0, 1.0
    for _ in range(_BISECTIONS * (rough.effective_draws < FEWEST_EFFECTIVE_DRAWS)):
        share = (reached + missed) / 2 if reached else missed / 3
        nearer = ratio_at(mean + share * (null - mean))
        if nearer.effective_draws < FEWEST_EFFECTIVE_DRAWS:
            missed = share
        else:
            reached, found = (
                share,
                Ratio(nearer.log_bayes_factor - 2 * nearer.se, math.nan, nearer.effective_draws, 1),
            )
    return found
