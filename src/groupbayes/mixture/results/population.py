"""From the positions that the chains kept to the variables that users read, numbered alike."""

from typing import Any

import numpy as np
import xarray as xr

from groupbayes.mixture.model.coordinates import nu_of, parts_of, population_of, scatter_of
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.membership import memberships
from groupbayes.mixture.model.moments import covariances_of
from groupbayes.mixture.model.state import Prior
from groupbayes.mixture.results.most_probable import keeping_clusters_occupied
from groupbayes.mixture.sampler.draws import EACH, first_clusters, renumbered, unpadded
from groupbayes.mixture.sampler.relabel import matching_orders

_DIMS = {
    "weights": ("cluster",),
    "cluster_mean": ("cluster", "clustered"),
    "cluster_sd": ("cluster", "clustered"),
    "cluster_covariance": ("cluster", "clustered", "clustered_2"),
    "effects": ("covariate", "clustered"),
    "labels": ("subject",),
    "position": ("coordinate",),
}


def _stacked(rows: list[dict[str, Any]], shape: tuple[int, ...]) -> xr.Dataset:
    def variable(name: str) -> tuple[tuple[str, ...], np.ndarray]:
        values = np.array([row[name] for row in rows])
        dims = _DIMS.get(name, ("clustered",) * (values.ndim - 1))
        return EACH + dims, values.reshape(*shape, *values.shape[1:])

    return xr.Dataset({name: variable(name) for name in rows[0]})


def _shared(prior: Prior, position: np.ndarray) -> dict[str, Any]:
    parts, population = parts_of(prior, position), population_of(prior, position)
    found: dict[str, Any] = {}
    if not prior.is_raman:
        found["grand_mean"] = population.weights @ population.means
    if len(population.effects):
        found["effects"] = population.effects
    if prior.learns_scale:
        found["within_sd"] = prior.within_sd * np.exp(parts.scale)
    if np.isnan(prior.nu) and len(prior.mean) > 1:
        found["nu"] = nu_of(prior, parts)
    if prior.learns_shape:
        found |= {"skew": population.skew, "tail": population.tail}
        found["spread_scatter"] = scatter_of(prior, parts)
    return found


def shared_variables(hierarchy: Hierarchy, raw: xr.Dataset) -> xr.Dataset:
    """Those that belong to no single cluster."""
    positions, prior = raw["position"].values, hierarchy.prior
    rows = [_shared(prior, unpadded(each)) for each in np.concatenate(positions)]
    found = _stacked(rows, positions.shape[:2]).assign(theta=raw["theta"])
    return (
        found.assign(differs=raw["differs"])
        if prior.is_sparse and hierarchy.clusters > 1
        else found
    )


def cluster_variables(
    prior: Prior, positions: np.ndarray, count: int, moments: bool = True
) -> xr.Dataset:
    """Of the first `count` clusters. Any that a position lacks repeats the last, without weight."""
    rows = []
    for position in map(unpadded, np.concatenate(positions)):
        own = first_clusters(population_of(prior, position), count)
        slots = np.minimum(np.arange(count), len(own.weights) - 1)
        row = {"cluster_mean": own.means[slots]}
        if count > 1:
            row["weights"] = own.weights[slots] * (np.arange(count) == slots)
        if moments:
            covariances = covariances_of(own, scatter_of(prior, parts_of(prior, position)))[slots]
            row |= {
                "cluster_sd": np.sqrt(covariances.diagonal(0, 1, 2)),
                "cluster_covariance": covariances,
            }
        rows.append(row)
    return _stacked(rows, positions.shape[:2]).assign_coords(cluster=np.arange(1, count + 1))


def relabelled(
    hierarchy: Hierarchy, raw: xr.Dataset, source: np.ndarray
) -> tuple[xr.Dataset, np.ndarray]:
    """The states of the draws in `source`, and their memberships, with the clusters numbered alike.

    Where K is learned, the occupied clusters come first, and the memberships are of those alone.
    """
    prior, clustered = hierarchy.prior, hierarchy.parameters.clustered
    places = np.divmod(source.ravel(), raw.sizes["draw"])
    padded, thetas = raw["position"].values[places], raw["theta"].values
    states, each_share = [], []
    for position, labels, *at in zip(padded, raw["labels"].values[places], *places, strict=True):
        shown = np.unique(labels) if hierarchy.learns_count else np.arange(hierarchy.clusters)
        states.append(state := renumbered(prior, unpadded(position), labels, shown))
        population = first_clusters(population_of(prior, state[0]), len(shown))
        each_share.append(memberships(population, prior.design, thetas[*at][:, clustered]))
    shares, labels = np.array(each_share), np.array([labels for _, labels in states])
    if "reads_labels" in raw.attrs:  # an added term may have decided them
        shares = np.eye(shares.shape[2])[labels]
    elif hierarchy.learns_count:
        shares = keeping_clusters_occupied(shares, labels)
    orders = raw["order"].values[places] if "order" in raw else matching_orders(shares)
    rows = []
    for whole, state, order, differs in zip(
        padded, states, orders, raw["differs"].values[places], strict=True
    ):
        whole[: len(state[0])], labels = renumbered(prior, *state, order)
        rows.append({"position": whole, "labels": labels.astype(np.int16), "differs": differs})
    shares = np.take_along_axis(shares, orders[:, None], axis=2)
    return _stacked(rows, source.shape), shares.reshape(*source.shape, *shares.shape[1:])
