"""What the draws say about who is grouped with whom. None of it depends on labels."""

from itertools import combinations

import numpy as np
import xarray as xr

from groupbayes.core.diagnostics import statistic
from groupbayes.mixture.model.counts import occupied_prior
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.separation import log_count_prior_with_gaps


def coassignment(shares: np.ndarray) -> np.ndarray:
    """From memberships, (..., subject, cluster), which are independent within a draw."""
    flat = np.moveaxis(shares, -2, 0).reshape(shares.shape[-2], -1)
    together = (flat @ flat.T).astype(float) / np.prod(shares.shape[:-2])
    np.fill_diagonal(together, 1.0)
    return np.minimum(together, 1.0)


def coassignment_of_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (chain, draw, subject), with each pair's classic split R-hat."""
    unit, length = np.eye(labels.max() + 1, dtype=np.float32), labels.shape[1] // 2
    together = np.mean([coassignment(unit[chain]) for chain in labels], axis=0)
    if length < 2 or len(labels) < 2:
        return together, np.full(together.shape, np.nan)
    halves = [*labels[:, :length], *labels[:, -length:]]
    mean, square = np.zeros((2, *together.shape))
    for half in halves:
        share = coassignment(unit[half])
        mean, square = mean + share / len(halves), square + share**2 / len(halves)
    within = np.maximum(mean - square, 1e-12)  # the draws are 0 or 1
    between = np.maximum(square - mean**2, 0) * len(halves) / (len(halves) - 1)
    return together, np.sqrt((length - 1) / length * (1 + between / within))


def occupancy(labels: np.ndarray, clusters: int) -> np.ndarray:
    """(..., cluster): whether it has members."""
    return np.stack([np.any(labels == k, axis=-1) for k in range(clusters)], axis=-1)


def share_with_error(events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (chain, draw, ...). An event that never or always happened still has one draw's error."""
    errors = statistic("mcse", events.astype(float), method="mean")
    errors = np.where(np.ptp(events.astype(float), axis=(0, 1)) > 0, errors, 0.0)
    return events.mean(axis=(0, 1)), np.maximum(errors, 1 / np.prod(events.shape[:2]))


def count_table(hierarchy: Hierarchy, occupied: np.ndarray) -> xr.Dataset:
    """`occupied` is (chain, draw)."""
    counts, subjects = np.arange(1, hierarchy.clusters + 1), len(hierarchy.subjects.names)
    probability, se = share_with_error(occupied[..., None] == counts)
    log_prior = log_count_prior_with_gaps(hierarchy.prior)
    prior = occupied_prior(log_prior, subjects, hierarchy.prior.concentration)
    columns = {"prior": prior, "probability": probability, "se": se}
    return xr.Dataset({name: ("K", each) for name, each in columns.items()}, {"K": counts})


def chance_of_no_empty_cluster(shares: np.ndarray) -> np.ndarray:
    """For each draw of memberships, (chain, draw, subject, cluster), by inclusion and exclusion."""
    clusters = shares.shape[-1]
    total = sum(
        (-1) ** (clusters - size) * shares[..., list(used)].sum(axis=-1).prod(axis=-1)
        for size in range(1, clusters + 1)
        for used in combinations(range(clusters), size)
    )
    return np.clip(total, 0.0, 1.0)
