"""Of a run that learns the number of clusters, the draws that have the most probable number."""

import numpy as np
import xarray as xr

from groupbayes.mixture.results.partitions import occupancy


def most_probable_draws(labels: np.ndarray) -> np.ndarray:
    """Their places among all draws, the chains one after another, dealt into rows of one length."""
    counts = occupancy(labels, labels.max() + 1).sum(axis=-1).ravel()
    found = np.flatnonzero(counts == np.bincount(counts).argmax())
    rows = min(len(labels), len(found))
    return found[: len(found) // rows * rows].reshape(rows, -1)


def keeping_clusters_occupied(shares: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Memberships given the number of occupied clusters: a cluster's only member has to stay."""
    own = np.eye(shares.shape[-1], dtype=bool)[labels]
    is_alone = np.any(own & (own.sum(axis=-2, keepdims=True) == 1), axis=-1, keepdims=True)
    return np.where(is_alone, own, shares)


def given_most_probable(posterior: xr.Dataset, clusters: xr.Dataset) -> xr.Dataset:
    """A fit's group `clusters`, with the matching draws of its posterior."""
    at = np.divmod(clusters["source"].values, posterior.sizes["draw"])
    shared = {name: (each.dims, each.values[at]) for name, each in posterior.items()}
    coords = posterior.drop_vars(["chain", "draw"]).coords
    return xr.Dataset(shared, coords).merge(clusters.drop_vars("source"))
