"""The variational scheme of Stephan et al. (2009), for reproducing results from SPM and VBA."""

import numpy as np
from scipy.special import digamma, gammaln, softmax, xlogy

from groupbayes.core.diagnostics import Diagnostics
from groupbayes.core.seeds import stream
from groupbayes.evidence.bridge import Estimate
from groupbayes.selection.exceedance import exceedance
from groupbayes.selection.options import Options
from groupbayes.selection.posterior import Posterior
from groupbayes.selection.space import Space

_MOST_ITERATIONS = 20_000


def _label_bound(log_evidence: np.ndarray, labels: np.ndarray, log_prior: np.ndarray) -> float:
    scores = np.where(labels > 0, log_evidence, 0.0) + log_prior
    return float(np.sum(labels * scores - xlogy(labels, labels)))


def variational_posterior(log_evidence: np.ndarray, space: Space, options: Options) -> Posterior:
    alpha, problems = space.prior, []
    for _ in range(_MOST_ITERATIONS):
        attributions = softmax(log_evidence + digamma(alpha), axis=1)
        alpha, last = space.prior + attributions.sum(axis=0), alpha
        if np.abs(alpha - last).max() < 1e-11 * alpha.sum():
            break
    else:
        problems.append(
            f"The variational counts still moved after {_MOST_ITERATIONS} iterations. Use the "
            'method "sampled".'
        )
    expected_logs = digamma(alpha) - digamma(alpha.sum())
    divergence = (
        gammaln(alpha.sum())
        - gammaln(space.prior.sum())
        + np.sum(gammaln(space.prior) - gammaln(alpha) + (alpha - space.prior) * expected_logs)
    )
    bound = _label_bound(log_evidence, attributions, expected_logs) - float(divergence)
    # Exact without families. With them this is VBA's bound, whose labels ignore their sizes.
    null_frequencies = 1 / (len(space.candidates) * np.bincount(space.homes)[space.homes])
    null = _label_bound(log_evidence, softmax(log_evidence, axis=1), np.log(null_frequencies))
    return Posterior(
        counts=space.totals(attributions.sum(axis=0))[None],
        weights=np.ones(1),
        exceedance=exceedance(space.totals(alpha)),
        attributions=attributions,
        log_evidence=Estimate(bound, 0.0),
        null_log_evidence=Estimate(null, 0.0),
        frequency_draws=stream(options.seed, 0).dirichlet(alpha, (options.chains, options.draws)),
        diagnostics=Diagnostics(not problems, np.nan, np.nan, problems),
    )
