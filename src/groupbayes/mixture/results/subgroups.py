"""Whether clusters are subgroups, or only absorb outliers, heavy tails or correlations."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from groupbayes.errors import listing
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.mixture.surrogate.gaussian import solve_each, times
from groupbayes.subjects.protocol import Expansion

NO_SUBGROUPS = "This is no evidence of subgroups"
_FEW_SHARE, _FEW_RANGE = 0.1, (2.5, 10)  # of the subjects; in subjects
_FALSE_ALARMS = 0.01  # of each check, over all parameters
_NULL_STUDIES, _K_MEANS_STEPS = 500, 25


def _means_differ(draws: Draws, shares: np.ndarray, pair: list[int]) -> bool:
    """In some parameter, both by the posterior and by the members' own scatter.

    The clusters share a scale, so the posterior alone can understate a wide cluster's error.
    """
    gaps = np.concatenate(draws.means[:, :, pair[0]] - draws.means[:, :, pair[1]])
    x = draws.theta.mean(axis=(0, 1))[:, draws.clustered]
    x = x - draws.design @ draws.effects.mean(axis=(0, 1))
    sizes = shares[:, pair].sum(axis=0)
    weights = (shares[:, pair] / sizes).T
    scatter = (1 / (sizes - 1)) @ (weights @ x**2 - (weights @ x) ** 2)
    errors = np.sqrt(np.maximum(gaps.var(axis=0), scatter))
    return bool(
        np.any(np.abs(gaps.mean(axis=0)) > -ndtri(_FALSE_ALARMS / 2 / len(errors)) * errors)
    )


def _without_clusters(draws: Draws, sites: Expansion) -> np.ndarray:
    """Each subject's mean under one wide prior. Its own cluster would pull it from the others."""
    offsets = draws.design @ draws.effects.mean(axis=(0, 1))
    centre = draws.theta.mean(axis=(0, 1, 2))[draws.clustered] + offsets
    variances = np.array(  # one parameter at a time, to spare a large study's memory
        [np.var(draws.theta[..., j] - offsets[:, i]) for i, j in enumerate(draws.clustered)]
    )
    pulls = sites.gradient + times(sites.precision, sites.anchor - centre)
    return solve_each(sites.precision + np.diag(1 / variances), pulls)


def _sliced_shares(count: int, clusters: int) -> np.ndarray:
    """The variance that k-means leaves within its clusters, in standardised Gaussian samples."""
    x = np.random.default_rng(0).normal(size=(_NULL_STUDIES, count, 1))
    centres = np.quantile(x, (np.arange(clusters) + 0.5) / clusters, axis=1).transpose(1, 2, 0)
    for _ in range(_K_MEANS_STEPS):
        members = np.eye(clusters)[np.abs(x - centres).argmin(axis=2)]
        centres = x.mT @ members / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return np.min((x - centres) ** 2, axis=2).mean(axis=1) / x.var(axis=(1, 2))


def are_slices(x: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the clusters only cut up one cloud that correlations have made long.

    Along the main axis of their means, such clusters are still elongated, and they leave as much of
    the variance within them as the best slices of a Gaussian do. `x` is (subject, parameter).
    """
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        return False
    x = x - x.mean(axis=0)
    means = np.eye(len(sizes))[labels].T @ x / sizes[:, None]
    sds = np.maximum((x - means[labels]).std(axis=0), 1e-12 * np.abs(x).max())
    axis = np.linalg.svd(np.sqrt(sizes)[:, None] * means / sds, full_matrices=False)[2][0] / sds
    within = np.var((x - means[labels]) @ axis)
    if within < chdtri(len(x), _FALSE_ALARMS) / len(x):  # independent parameters give about 1
        return False
    least = np.quantile(_sliced_shares(len(x), len(sizes)), _FALSE_ALARMS)
    return bool(within / np.var(x @ axis) > least)


def subgroup_doubt(assignments: pd.DataFrame, draws: Draws, sites: Expansion | None) -> str:
    """What two or more clusters rest on, if they are not to be called subgroups; or nothing.

    Give the subjects' `sites` to look for slices too.
    """
    shares = assignments.to_numpy()
    is_large = shares.sum(axis=0) >= np.clip(_FEW_SHARE * len(shares), *_FEW_RANGE)
    pairs = combinations(np.flatnonzero(is_large).tolist(), 2)
    has_subgroups = any(_means_differ(draws, shares, list(pair)) for pair in pairs)
    few = assignments.index[shares[:, ~is_large].sum(axis=1) > 0.5]
    named = f"a few subjects ({listing(few, 10)})" if len(few) else "a few subjects"
    labels = shares.argmax(axis=1)
    kept = is_large[labels]
    if has_subgroups and sites and are_slices(_without_clusters(draws, sites)[kept], labels[kept]):
        return (
            f"{NO_SUBGROUPS} by itself: the clusters may be slices of one population with "
            "correlated parameters. Cluster fewer of them, or add covariates that may explain "
            "what they share."
        )
    if has_subgroups:
        return f"Some of the clusters are too small to be subgroups: they hold {named}." * (
            not is_large.all()
        )
    basis = named if is_large.sum() < 2 else "the clusters' spread and not on their means"
    return (
        f"{NO_SUBGROUPS}: it rests on {basis}. Outliers or heavy tails may "
        'explain it, so compare with clusters="robust".'
    )
