"""Carry the standard errors of sampled log evidences into what is found from them.

A posterior mean changes with a log evidence by its covariance with that attribution. The errors
are taken to be small and independent.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from groupbayes.evidence.bridge import Estimate
from groupbayes.selection.posterior import Posterior
from groupbayes.selection.space import Space

_MOST_ENTRIES = 2e7  # draws times the table's size


def with_table_errors(
    found: Posterior, values: np.ndarray, errors: np.ndarray, space: Space
) -> Posterior:
    frequencies = np.concatenate(found.frequency_draws)
    frequencies = frequencies[:: 1 + int(len(frequencies) * values.size / _MOST_ENTRIES)]
    chances = softmax(values + np.log(frequencies[:, None] + 1e-300), axis=-1)
    effects = ((chances - chances.mean(axis=0)) * errors).reshape(len(chances), -1)
    totals, shares = space.totals(frequencies), found.attributions

    def joined(se: np.ndarray | float, draws: np.ndarray) -> np.ndarray:
        return np.hypot(se, np.linalg.norm(draws.T @ effects / len(draws), axis=1))

    spread = (shares * errors) ** 2
    own = ((1 - shares) * errors) ** 2 + spread.sum(axis=1, keepdims=True) - spread
    # The null's evidence errs alike, so the Bayes factor has only the difference.
    null = softmax(values + np.log(space.shares), axis=1)
    value, se = found.log_evidence
    factor_se = np.linalg.norm([se, found.null_log_evidence.se, *((shares - null) * errors).flat])
    return replace(
        found,
        frequency_se=joined(found.frequency_se, totals),
        exceedance_se=joined(found.exceedance_se, totals == totals.max(axis=1, keepdims=True)),
        attributions_se=np.hypot(found.attributions_se, shares * np.sqrt(np.maximum(own, 0))),
        log_evidence=Estimate(value, float(np.sqrt(se**2 + spread.sum()))),
        log_bayes_factor_se=float(factor_se),
    )
