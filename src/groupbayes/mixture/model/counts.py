"""A prior on the number of clusters: a mixture of finite mixtures (Miller and Harrison 2018).

With K clusters, some perhaps empty, a partition of N subjects into t groups has the prior
K! / (K - t)! Gamma(K c) / Gamma(K c + N) times Gamma(c + size) / Gamma(c) for each group.
"""

import numpy as np
from scipy.special import gammaln, logsumexp


def log_count_prior(most: int) -> np.ndarray:
    """Of K = 1 to `most`. It halves with each further cluster."""
    logs = -np.log(2) * np.arange(most)
    return logs - logsumexp(logs)


def _log_occupied_prior(log_prior: np.ndarray, subjects: int, concentration: float) -> np.ndarray:
    """That t = 1, 2, ... clusters have members, given the prior of K."""
    groups = np.arange(len(log_prior) + 1)
    sums = np.where(groups == 0, 0.0, -np.inf)  # of the groups' factors, over all partitions
    for seated in range(subjects):
        joining = sums[1:] + np.log(seated + concentration * groups[1:])
        sums = np.append(-np.inf, np.logaddexp(joining, sums[:-1] + np.log(concentration)))
    occupied, count = groups[1:, None], groups[1:]
    terms = gammaln(count + 1) - gammaln(np.maximum(count - occupied, 0) + 1)
    terms += gammaln(count * concentration) - gammaln(count * concentration + subjects)
    return sums[1:] + logsumexp(np.where(occupied <= count, log_prior + terms, -np.inf), axis=1)


def occupied_prior(log_prior: np.ndarray, subjects: int, concentration: float) -> np.ndarray:
    """The prior probability that 1, 2, ... clusters have members, given the prior of K."""
    return np.exp(_log_occupied_prior(log_prior, subjects, concentration))


def log_no_empty_prior(clusters: int, subjects: int, concentration: float) -> float:
    """That all of a fixed number of clusters have members."""
    given = np.append(np.full(clusters - 1, -np.inf), 0.0)
    return float(_log_occupied_prior(given, subjects, concentration)[-1])
