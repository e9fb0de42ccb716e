"""What is tested, and the mean over draws that gives its Bayes factor.

That is the mean of the conditional posterior density over the conditional prior density, at the
null. The null model keeps all other priors as they are (Verdinelli and Wasserman 1995).
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.core.diagnostics import statistic

FEWEST_EFFECTIVE_DRAWS = 25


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


def mean_ratio(logs: np.ndarray, shape: tuple[int, ...]) -> Ratio:
    """From each draw's log of posterior over prior density."""
    terms = np.exp(logs - logs.max())
    effective = terms.sum() ** 2 / np.sum(terms**2)
    se = float(statistic("mcse", terms.reshape(shape))) / terms.mean()
    if effective < FEWEST_EFFECTIVE_DRAWS:  # the next largest term is then the honest guide
        largest = np.sort(logs[np.isfinite(logs)])[-10:]
        se = max(se, (largest[-1] - largest[0]) / 2)
    return Ratio(-float(logs.max() + math.log(terms.mean())), float(se), float(effective))
