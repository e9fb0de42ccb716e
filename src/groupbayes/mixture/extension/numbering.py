"""Number the clusters of an extended model, and only then compute its new variables.

Clusters are relabelled among those that the added terms treat alike. A cluster that the terms
single out by its number keeps that number.
"""

import json
from itertools import combinations

import numpy as np
import xarray as xr

from groupbayes.mixture.extension.additions import Additions, Point
from groupbayes.mixture.extension.points import (
    UNCONSTRAINED,
    cluster_axes,
    population_point,
    renumbered,
    swap,
)
from groupbayes.mixture.extension.reduced import NUMBERED
from groupbayes.mixture.model.coordinates import population_of
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.membership import memberships
from groupbayes.mixture.sampler.draws import EACH, unpadded
from groupbayes.mixture.sampler.relabel import matching_orders

_TRADING = 0.05  # a share of the draws


def _stacked(points: list[Point], name: str) -> np.ndarray:
    return np.array([point[name] for point in points])


def _shares(additions: Additions, hierarchy: Hierarchy, points: list[Point]) -> np.ndarray:
    if "labels" in additions.reads:
        return np.eye(hierarchy.clusters)[_stacked(points, "labels")]
    prior, clustered = hierarchy.prior, hierarchy.parameters.clustered
    return np.array(
        [
            memberships(
                population_of(prior, each["position"]), prior.design, each["theta"][:, clustered]
            )
            for each in points
        ]
    )


def _alike(
    additions: Additions, clusters: int, points: list[Point], axes: dict[str, int]
) -> np.ndarray:
    """For each cluster, the first with which it can be swapped in every draw at equal density."""
    points, firsts = [additions.start | point for point in points], np.arange(clusters)
    levels = [additions.total(point) for point in points]
    for pair in combinations(range(clusters), 2):
        order = swap(clusters, *pair)
        if firsts[pair[1]] == pair[1] and all(
            abs(additions.total(renumbered(point, order, axes)) - level) < 1e-6
            for point, level in zip(points, levels, strict=True)
        ):
            firsts[pair[1]] = firsts[pair[0]]
    return firsts


def _relabelled(
    additions: Additions, hierarchy: Hierarchy, points: list[Point]
) -> tuple[list[Point], np.ndarray, list[str]]:
    """With the orders, and any doubt about the numbers."""
    clusters, shares = hierarchy.clusters, _shares(additions, hierarchy, points)
    firsts, axes = np.zeros(clusters, int), dict[str, int]()
    if additions.reads & NUMBERED:
        guess = cluster_axes(additions, clusters)
        found = [(_alike(additions, clusters, points, each), each) for each in (guess, axes)]
        firsts, axes = min(found, key=lambda each: len(set(each[0])))
    orders = np.empty((len(points), clusters), int)
    for first in np.unique(firsts):
        own = np.flatnonzero(firsts == first)
        orders[:, own] = own[matching_orders(shares[..., own])]
    points = [renumbered(*each, axes) for each in zip(points, orders, strict=True)]
    if not firsts.any():
        return points, orders, []
    matched = matching_orders(np.take_along_axis(shares, orders[:, None], axis=2))
    trading = 1 - np.unique(matched, axis=0, return_counts=True)[1].max() / len(points)
    doubt = (
        "The added terms refer to clusters by number, so the clusters were not relabelled, yet "
        f"they trade places in {trading:.0%} of the draws. Assignments and the clusters' variables "
        "blend them; the coassignment does not. Make the terms tell the clusters apart, or treat "
        'them alike, with dims="cluster" on what each cluster has of its own.'
    )
    return points, orders, [doubt] if trading > _TRADING else []


def _dims_of(additions: Additions, name: str, ndim: int) -> list[str]:
    """As the model names them, or else as ArviZ would."""
    given = additions.dims.get(name, ()) + (None,) * ndim
    return [given[axis] or f"{name}_dim_{axis}" for axis in range(ndim)]


def _labelled(additions: Additions, arrays: Point, leading: tuple[str, ...]) -> xr.Dataset:
    """With the model's dimensions after the `leading` ones."""
    variables = {
        name: ([*leading, *_dims_of(additions, name, each.ndim - len(leading))], each)
        for name, each in arrays.items()
    }
    found = xr.Dataset(variables)
    coords = {dim: additions.coords.get(str(dim), range(n)) for dim, n in found.sizes.items()}
    return found.assign_coords({dim: np.array(each) for dim, each in coords.items()})


def finished(additions: Additions, hierarchy: Hierarchy, raw: xr.DataTree) -> xr.DataTree:
    """`raw` as `results.extended` reads it. A given number of clusters gets its `order`."""
    draws = raw["posterior"].to_dataset()
    arrays = {str(name).removeprefix(UNCONSTRAINED): each.values for name, each in draws.items()}
    shape, doubts = arrays["theta"].shape[:2], list[str]()
    points = [{name: each[*at, ...] for name, each in arrays.items()} for at in np.ndindex(shape)]
    for point in [] if hierarchy.is_independent else points:
        position = unpadded(point["position"])
        point |= population_point(hierarchy.prior, position, point["labels"], hierarchy.clusters)
    if "labels" in additions.reads | additions.reports_read:
        draws = draws.assign_attrs(reads_labels=1)

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(*shape, *values.shape[1:])

    with np.errstate(all="ignore"):
        if hierarchy.clusters > 1 and not hierarchy.learns_count:
            points, orders, doubts = _relabelled(additions, hierarchy, points)
            draws["order"] = (*EACH, "cluster"), by_chain(orders)
        columns = zip(*(additions.report(additions.start | point) for point in points), strict=True)
        values = [by_chain(np.array(each)) for each in columns]
    added = _labelled(
        additions, dict(zip(additions.reported, values, strict=True)), ("chain", "draw")
    )
    names = {kind: [each.name for each in own] for kind, own in additions.members._asdict().items()}
    for name in additions.reported:
        added[name].attrs["added"] = "free" if name in names["free"] else "deterministic"
    draws = draws.drop_vars([UNCONSTRAINED + name for name in additions.free])
    groups = {
        "posterior": draws,
        "sample_stats": raw["sample_stats"].to_dataset(),
        "added": added,
        "added_data": _labelled(additions, additions.observed, ()),
    }
    tree = xr.DataTree.from_dict(groups)
    record = names | {"reads": sorted(additions.reads), "changes_prior": additions.changes_prior}
    tree.attrs = {
        "extended": json.dumps(record),
        "doubts": doubts,
    }
    return tree
