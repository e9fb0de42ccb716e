"""The metric of trajectories, from a first guess and then from what warm-up sees."""

from typing import NamedTuple

import numpy as np

from groupbayes.mixture.kernels.dynamics import Metric
from groupbayes.mixture.kernels.metric import Root
from groupbayes.mixture.model.coordinates import MOST_UNLIKENESS, UNLIKENESS, Parts, parts_of
from groupbayes.mixture.model.density import NU_SD
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.target import Target

_SLOWEST = 0.25  # of the usual speed
_STEADY = 0.02  # a steady kick limits a subject's steps far less than one that varies


class Observation(NamedTuple):
    """One state. The first two are in the coordinates that the shared momentum moves."""

    values: np.ndarray
    gradient: np.ndarray
    forces: np.ndarray  # (N, parameter): each subject's kick


class Geometry(NamedTuple):
    """None of it depends on the number of clusters or on their order."""

    dense: np.ndarray
    sds: np.ndarray
    mean_information: np.ndarray  # (d, d), that one subject gives about its cluster's mean
    stretch_information: np.ndarray  # (d, d), and about its stretches
    mean_precision: np.ndarray  # (d,), of an empty cluster's mean
    speeds: np.ndarray  # (N,)


def places_of(prior: Prior, position: np.ndarray) -> Parts:
    """Each entry's index."""
    places = parts_of(prior, np.arange(len(position), dtype=float))
    return Parts._make(each.astype(np.int64) for each in places)


def shared_places(prior: Prior, places: Parts) -> np.ndarray:
    correlations = places.correlations[: not prior.is_raman]
    return np.concatenate([*places[1:7], correlations, places.bends, places.deviations], axis=None)


def shared_values(prior: Prior, places: np.ndarray, position: np.ndarray) -> np.ndarray:
    parts = parts_of(prior, position)
    weights = np.exp(parts.logits - np.logaddexp.reduce(parts.logits))
    return np.append(weights @ parts.means / weights.sum(), position[places])


def _of_clusters(prior: Prior, scale: np.ndarray, unlikeness: float) -> tuple[float, np.ndarray]:
    """The unit of the stretches, and the prior precision of a cluster's mean."""
    if prior.is_raman:
        sds = prior.within_sd * np.exp(scale * prior.learns_scale)
        return (2 * prior.nu) ** -0.5, prior.kappa / sds**2
    return unlikeness, prior.between_sd**-2


def first_geometry(state: State, target: Target) -> Geometry:
    """From the Fisher information of Gaussian clusters, at `state`."""
    prior, population, count = target.prior, target.population(state), len(state.labels)
    parts, sds = parts_of(prior, state.position), population.weights @ population.sds
    cluster = population.precisions.mean(axis=0) / np.outer(sds, sds)
    own = target.power * target.data(state).gaussians.precision
    seen = np.mean(own @ np.linalg.solve(own + cluster, cluster[None]), axis=0)
    seen = (seen + seen.T) / 2
    by_scale = 2 * (seen * np.outer(sds, sds)).diagonal().clip(0, 3) ** 1.5
    unit, mean_precision = _of_clusters(prior, parts.scale, 0.3)
    shaped = count * prior.learns_shape
    precisions = [
        count * seen.diagonal() + (mean_precision if prior.is_raman else prior.grand_sd**-2),
        np.outer(np.sum(prior.design**2, axis=0), seen.diagonal()) + prior.effect_sd**-2,
        count * by_scale * prior.learns_scale + 4 * prior.scale_shape,
        np.full(parts.skew.shape, 2 * shaped + 10.0),
        np.full(parts.tail.shape, shaped + 10.0),
        [4 + shaped / 10, 4.0, len(sds) + NU_SD**-2],
        np.full(parts.ties.shape, 1.0),
        np.full(parts.correlations[: not prior.is_raman].shape, 1 + count / 10),
        np.full(parts.bends.shape, 2.0),
        np.full(count, 1 + len(sds) / 10 * prior.learns_shape),
    ]
    widths = np.concatenate(precisions, axis=None) ** -0.5
    root = Root.diagonal(widths, len(widths) - count - parts.bends.size)
    return Geometry(*root, seen, np.diag(unit**2 * by_scale), mean_precision, np.ones(count))


def learned_geometry(prior: Prior, before: Geometry, seen: list[Observation]) -> Geometry:
    values, gradients, forces = map(np.array, zip(*seen, strict=True))
    size, count, first = len(prior.mean), forces.shape[1], len(prior.mean) + prior.effect_sd.size
    scale, unlikeness = slice(first, first + size), values[:, first + 3 * size + UNLIKENESS]
    typical = min(np.sqrt(1.5 * np.mean(np.exp(2 * unlikeness))), MOST_UNLIKENESS)
    unit, mean_precision = _of_clusters(prior, values[:, scale].mean(axis=0), typical)

    def information(part: np.ndarray) -> np.ndarray:
        matrix, weight = part.T @ part / (len(part) * count), size / (size + len(part))
        return (1 - weight) * matrix + weight * np.diag(matrix.diagonal())

    by_stretch = unit**2 * information(gradients[:, scale])
    stiffness = 1 + np.mean(
        forces.var(axis=0) + _STEADY * forces.mean(axis=0) ** 2, axis=1, dtype=float
    )
    return Geometry(
        *Root(before.dense, before.sds).corrected(values, gradients),
        information(gradients[:, :size]),
        by_stretch if prior.learns_scale else before.stretch_information,
        mean_precision,
        np.clip(np.sqrt(np.median(stiffness) / stiffness), _SLOWEST, 1.0),
    )


def make_metric(prior: Prior, geometry: Geometry, state: State, held: np.ndarray | None) -> Metric:
    """It reads only what a trajectory holds fixed: the labels, and which parameters differ."""
    places, size = places_of(prior, state.position), len(prior.mean)
    clusters, differing = len(places.logits), np.flatnonzero(state.differs)
    members = np.bincount(state.labels, minlength=clusters)[:, None, None]
    columns = [places.logits[:, None], places.means[:, differing], places.stretches]
    own = np.hstack(columns + [places.correlations] * prior.is_raman)
    precisions = np.tile(np.eye(own.shape[1]), (clusters, 1, 1))
    precisions[:, :1, :1] = 2 * prior.concentration + members
    means, end = slice(1, 1 + len(differing)), len(differing) + 2 * size + 2
    precisions[:, means, means] = members * geometry.mean_information[differing][:, differing]
    precisions[:, means, means] += np.diag(geometry.mean_precision[differing])
    if clusters > 1 or prior.is_raman:
        sums = np.hstack([np.eye(size, 2 * size), np.full((size, 1), not prior.is_raman)])
        stretches = slice(means.stop, end)
        precisions[:, stretches, stretches] += members * (
            sums.T @ geometry.stretch_information @ sums
        )
        ties = slice(end - size - 1, end - 1)
        precisions[:, ties, ties] *= 1 + members / 15
    if prior.is_raman:
        precisions[:, end:, end:] *= 1 + members / (prior.nu - size + 2)
    precisions *= 1 + 1e-9 * np.eye(own.shape[1])  # against rounding, after a wild start
    roots = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(precisions)).mT)
    shared = Root(geometry.dense, geometry.sds)
    if held is not None:
        moves = np.append(~held, np.ones(len(shared.dense) + len(shared.sds) - len(held)))
        shared = Root(
            shared.dense * moves[: len(shared.dense), None], shared.sds * moves[len(shared.dense) :]
        )
    return Metric(shared, shared_places(prior, places), roots, own, geometry.speeds)
