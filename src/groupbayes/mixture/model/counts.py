"""A prior on the number of clusters: a mixture of finite mixtures (Miller and Harrison 2018).

With K clusters, some perhaps empty, a partition of N subjects into t groups has the prior
K! / (K - t)! Gamma(K c) / Gamma(K c + N) times Gamma(c + size) / Gamma(c) for each group.
"""

from functools import cache

import numpy as np
from scipy.special import gammaln, logsumexp

HALVING = -float(np.log(2))


def log_count_prior(most: int, growth: float = HALVING) -> np.ndarray:
    """Of K = 1 to `most`. Each further cluster adds `growth` to it."""
    logs = growth * np.arange(most)
    return logs - logsumexp(logs)


@cache
def log_count_terms(
    most: int, subjects: int, concentration: float, growth: float | None
) -> np.ndarray:
    """(t, K - 1): the prior of K, times the part of a partition's prior that depends on K.

    Without a `growth`, K is `most`.
    """
    occupied, count = np.arange(most + 2)[:, None], np.arange(1, most + 1)
    prior = (
        np.where(count == most, 0.0, -np.inf) if growth is None else log_count_prior(most, growth)
    )
    terms = gammaln(count + 1) - gammaln(np.maximum(count - occupied, 0) + 1)
    terms += gammaln(count * concentration) - gammaln(count * concentration + subjects)
    return np.where(occupied <= count, prior + terms, -np.inf)


@cache
def log_openings(
    most: int, subjects: int, concentration: float, growth: float | None
) -> np.ndarray:
    """By t: the log of the factor by which that part changes when t grows by one."""
    return np.diff(logsumexp(log_count_terms(most, subjects, concentration, growth), axis=1))


def _log_occupied_prior(
    most: int, subjects: int, concentration: float, growth: float | None
) -> np.ndarray:
    groups = np.arange(most + 1)
    sums = np.where(groups == 0, 0.0, -np.inf)  # of the groups' factors, over all partitions
    for seated in range(subjects):
        joining = sums[1:] + np.log(seated + concentration * groups[1:])
        sums = np.append(-np.inf, np.logaddexp(joining, sums[:-1] + np.log(concentration)))
    shared = logsumexp(log_count_terms(most, subjects, concentration, growth), axis=1)
    return (sums + shared[:-1])[1:]


def occupied_prior(most: int, subjects: int, concentration: float) -> np.ndarray:
    """The prior probability that 1 to `most` clusters have members, where K is learned."""
    return np.exp(_log_occupied_prior(most, subjects, concentration, HALVING))


def log_no_empty_prior(clusters: int, subjects: int, concentration: float) -> float:
    """That all of a fixed number of clusters have members."""
    return float(_log_occupied_prior(clusters, subjects, concentration, None)[-1])
