"""What each method of inference finds, in one form."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.optimize import brentq
from scipy.special import betainc, logsumexp

from groupbayes.core.diagnostics import Diagnostics
from groupbayes.evidence.bridge import Estimate


@dataclass
class Posterior:
    """The candidates' frequencies are a mixture of Dirichlet(prior + counts)."""

    counts: np.ndarray  # (component, candidate)
    weights: np.ndarray  # (component,)
    exceedance: np.ndarray
    attributions: np.ndarray  # (subject, model)
    log_evidence: Estimate
    null_log_evidence: Estimate
    frequency_draws: np.ndarray  # (chain, draw, model)
    exceedance_draws: np.ndarray | None = None  # (chain, draw, candidate)
    frequency_se: np.ndarray | float = 0.0
    exceedance_se: np.ndarray | float = 0.0
    attributions_se: np.ndarray | float = 0.0
    log_bayes_factor_se: float | None = None  # where the two evidences' errors are not independent
    sample_stats: xr.Dataset | None = None
    diagnostics: Diagnostics = field(default_factory=lambda: Diagnostics(True, np.nan, np.nan, []))

    def quantiles(self, prior: np.ndarray, level: float) -> np.ndarray:
        """Of each candidate's frequency, which is a mixture of Beta distributions."""
        total = prior.sum() + self.counts[0].sum()

        def shortfall(x: float, alpha: np.ndarray, weights: np.ndarray) -> float:
            return weights @ betainc(alpha, total - alpha, x) - level

        found = []
        for count, column in zip(prior, self.counts.T, strict=True):
            values, places = np.unique(column, return_inverse=True)
            found.append(
                brentq(shortfall, 0, 1, (count + values, np.bincount(places, self.weights)))
            )
        return np.array(found)


def equal_frequency_evidence(log_evidence: np.ndarray) -> Estimate:
    """The null without families, which has a closed form."""
    return Estimate(float(logsumexp(log_evidence, axis=1, b=1 / log_evidence.shape[1]).sum()), 0.0)
