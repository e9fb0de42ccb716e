"""Between the sampler's state and the value variables of the PyMC model."""

from functools import cache

import numpy as np

from groupbayes.mixture.model.factors import scale_matrix
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.pymc_model import Scaled
from groupbayes.mixture.model.state import Population

_triangle = cache(np.tril_indices)


def model_point(
    hierarchy: Hierarchy, population: Population, theta: np.ndarray, components: int = 0
) -> dict[str, np.ndarray]:
    """A state as the model's value variables, which are transformed to be unconstrained.

    Where the number of clusters is learned, the first `components` of them are in use.
    """
    prior, clusters = hierarchy.prior, hierarchy.clusters
    clustered = hierarchy.parameters.clustered
    scaled = Scaled(hierarchy.parameters).forward(theta)
    point = {}
    if not clustered.all():
        point["unclustered_theta_scaled__"] = np.ascontiguousarray(scaled[:, ~clustered])
    if hierarchy.is_independent:
        return point
    scale_root = np.linalg.cholesky(population.scale * (population.nu / prior.nu))
    roots = np.linalg.cholesky(scale_root.T @ population.precisions[:clusters] @ scale_root)
    rows, columns = _triangle(len(scale_root))
    packed = np.ascontiguousarray(roots[:, rows, columns])
    packed[:, rows == columns] = np.log(packed[:, rows == columns])
    point["unit_precision_cholesky-cov__"] = packed
    point["cluster_mean"] = population.means[:clusters].copy()
    point["clustered_theta_scaled__"] = np.ascontiguousarray(scaled[:, clustered])
    if len(population.effects):
        point["effects"] = population.effects.copy()
    if hierarchy.prior.learn_centre:
        point["grand_mean"] = population.centre.copy()
    if hierarchy.prior.learn_scale:
        point["scale_log__"] = np.log(np.diag(population.scale))
    if len(population.loadings):
        point["loadings"] = population.loadings.copy()
    if prior.sparse:
        point["differs"] = population.differs.astype(np.int64)
    if len(prior.nus) > 1:
        point["nu_place"] = np.array(np.searchsorted(prior.nus, population.nu[0]), np.int64)
    if hierarchy.learns_count:
        point["further_components"] = np.array(components - 1, np.int64)
        point["raw_weights_log__"] = np.log(population.weights)
        point["labels"] = population.labels.copy()
    elif clusters > 1:
        log_weights = np.log(population.weights)
        point["weights_simplex__"] = (log_weights - log_weights.mean())[:-1]
    return point


def traced_values(hierarchy: Hierarchy, point: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The variables that a fit keeps, from the value variables. Compiling this takes seconds."""
    clustered, prior = hierarchy.parameters.clustered, hierarchy.prior
    scaled = np.empty((len(hierarchy.subjects.names), len(clustered)))
    scaled[:, clustered] = point.get("clustered_theta_scaled__", 0.0)
    scaled[:, ~clustered] = point.get("unclustered_theta_scaled__", 0.0)
    values = {"theta": Scaled(hierarchy.parameters).backward(scaled)}
    if hierarchy.is_independent:
        return values
    values |= {
        name: point[name] for name in ("cluster_mean", "grand_mean", "effects") if name in point
    }
    rows, columns = _triangle(len(prior.mean))
    packed = point["unit_precision_cholesky-cov__"].copy()
    packed[:, rows == columns] = np.exp(packed[:, rows == columns])
    roots = np.zeros((hierarchy.clusters, *prior.scale.shape))
    roots[:, rows, columns] = packed
    if prior.learn_scale:
        values["scale"] = np.exp(point["scale_log__"])
    if "loadings" in point:
        values["loadings"] = point["loadings"]
        scale = scale_matrix(values["scale"], point["loadings"])
        roots = np.linalg.inv(np.linalg.cholesky(scale).T) @ roots
    elif prior.learn_scale:
        roots /= np.sqrt(values["scale"])[:, None]
    else:
        roots = np.linalg.solve(np.linalg.cholesky(prior.scale).T, roots)
    values["cluster_precision"] = roots @ roots.mT
    if prior.sparse:
        values["differs"] = point["differs"].astype(np.int8)
    if len(prior.nus) > 1:
        values["nu"] = np.array(prior.nus[point["nu_place"]])
        values["cluster_precision"] *= prior.nu / values["nu"]
    if hierarchy.learns_count:
        values["components"] = np.array(point["further_components"] + 1)
        in_use = np.arange(hierarchy.clusters) < values["components"]
        weights = in_use * np.exp(point["raw_weights_log__"])
        values |= {"weights": weights / weights.sum(), "labels": point["labels"].astype(np.int16)}
    elif hierarchy.clusters > 1:
        logs = np.append(point["weights_simplex__"], -point["weights_simplex__"].sum())
        values["weights"] = np.exp(logs - np.logaddexp.reduce(logs))
    return values
