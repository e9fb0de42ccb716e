"""The sampler's state as values of the held variables, and points with two clusters swapped."""

import numpy as np

from groupbayes.mixture.extension.additions import Additions, Point
from groupbayes.mixture.extension.reduced import NUMBERED
from groupbayes.mixture.model.coordinates import parts_of, population_of
from groupbayes.mixture.model.state import Prior

UNCONSTRAINED = "unconstrained:"  # before the names of the new variables, in raw draws


def population_point(
    prior: Prior, position: np.ndarray, labels: np.ndarray, clusters: int
) -> Point:
    """Where K is learned no term reads single clusters, but the point must have `clusters`."""
    population, scale = population_of(prior, position), parts_of(prior, position).scale
    sds, slots = population.sds, np.minimum(np.arange(clusters), len(population.weights) - 1)
    return {
        "weights": population.weights[slots],
        "cluster_mean": population.means[slots],
        "cluster_precision": (population.precisions / (sds[:, None] * sds[:, :, None]))[slots],
        "labels": labels.astype(np.int64),
        "grand_mean": population.weights @ population.means,
        "effects": population.effects,
        "scale": (prior.within_sd * np.exp(scale)) ** 2 * (prior.nu if prior.is_raman else 1),
    }


def cluster_axes(additions: Additions, clusters: int) -> dict[str, int]:
    """The new variables that seem to have an entry for each cluster, with that axis.

    It is the dimension "cluster" or, without dims, the first of that length. A wrong guess does no
    harm: a swap is accepted, and draws are relabelled, only as the density allows.
    """
    axes: dict[str, int] = {}
    for variable, name in zip(additions.members.free, additions.free, strict=True):
        dims = additions.dims.get(variable.name)
        for axis, length in enumerate(additions.start[name].shape):
            if length == clusters and (not dims or dims[axis] == "cluster"):
                axes.setdefault(name, axis)
    return axes


def renumbered(point: Point, order: np.ndarray, axes: dict[str, int]) -> Point:
    """Cluster `order[k]` becomes cluster k, also along `axes` of the new variables."""
    moved = dict.fromkeys(NUMBERED & point.keys() - {"labels"}, 0) | axes
    point = point | {name: point[name].take(order, axis) for name, axis in moved.items()}
    return point | ({"labels": order.argsort()[point["labels"]]} if "labels" in point else {})


def swap(clusters: int, first: int, second: int) -> np.ndarray:
    order = np.arange(clusters)
    order[[first, second]] = second, first
    return order
