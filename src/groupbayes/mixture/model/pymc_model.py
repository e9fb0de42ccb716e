"""The mixture as a PyMC model. It is the definition that every sampler here targets."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.origin import record_origin
from groupbayes.mixture.model.pymc_population import clusters_of
from groupbayes.mixture.model.pymc_shape import draw_mixture, log_mixture
from groupbayes.mixture.model.shape import OUTLIER_CHANCE
from groupbayes.subjects.protocol import Parameters


class Scaled(Transform):
    """Sample in small units. PyMC jitters starts by 1, which would make most ODEs unsolvable."""

    name = "scaled"
    ndim_supp = 2

    def __init__(self, parameters: Parameters) -> None:
        self.units = 0.1 * np.sqrt(parameters.variance)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.units

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self.units

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value[..., 0, 0]) + value.shape[-2] * np.log(self.units).sum()


def _clustered_theta(hierarchy: Hierarchy, transform: Scaled, with_labels: bool) -> Any:
    prior, clusters = hierarchy.prior, clusters_of(hierarchy)
    count, size = len(prior.design), len(prior.mean)
    weights, means = clusters.weights[:, None] * np.ones(count), clusters.means[:, None]
    if hierarchy.covariates.names:
        pm.modelcontext(None).add_coord("covariate", hierarchy.covariates.names)
        effects = pm.Normal("effects", 0.0, prior.effect_sd, dims=("covariate", "clustered"))
        means = means + pt.dot(prior.design, effects)
    if with_labels or hierarchy.learns_count:  # how many are occupied is a matter of the labels
        labels = pm.Categorical("labels", clusters.weights, dims="subject")
        weights = pt.eq(np.arange(hierarchy.clusters)[:, None], labels) * 1.0
    everyone = np.ones((count, size))
    shape = clusters.shape
    if prior.learns_shape:
        chances = OUTLIER_CHANCE * np.ones(count)
        chances = (
            pm.Bernoulli("outliers", chances, dims="subject") * 1.0 if with_labels else chances
        )
        shape = (*shape, chances, clusters.outlier_sds)
    return pm.CustomDist(
        "clustered_theta",
        weights,
        means * everyone,
        clusters.sds * everyone,
        clusters.whiteners,
        *shape,
        logp=lambda *given: log_mixture(*given).sum(),
        random=lambda *given, rng, size: draw_mixture(*given, rng=rng),
        support_point=lambda rv, size, weights, means, *_: (weights[..., None] * means).sum(axis=0),
        signature="(k,n),(k,n,d),(k,n,d),(k,d,d)"
        + ",(d),(d),(d,d),(n),(k,d)" * prior.learns_shape
        + "->(n,d)",
        dims=("subject", "clustered"),
        default_transform=transform,
    )


def add_subjects(hierarchy: Hierarchy, with_labels: bool = False) -> Any:
    """Add the population and `theta` to the model in context."""
    parameters, model, parts = hierarchy.parameters, pm.modelcontext(None), []
    inside, outside = parameters.only(parameters.clustered), parameters.only(~parameters.clustered)
    model.add_coords({"subject": hierarchy.subjects.names, "parameter": parameters.names})
    if inside.names:
        clusters = np.arange(1, hierarchy.clusters + 1)
        model.add_coords(
            {"cluster": clusters, "clustered": inside.names, "clustered_2": inside.names}
        )
        parts.append(_clustered_theta(hierarchy, Scaled(inside), with_labels))
    if outside.names:
        model.add_coord("unclustered", outside.names)
        parts.append(
            pm.Normal(
                "unclustered_theta",
                outside.mean,
                np.sqrt(outside.variance),
                dims=("subject", "unclustered"),
                default_transform=Scaled(outside),
            )
        )
    theta = pt.concatenate(parts, axis=1)[
        :, np.argsort(np.argsort(~parameters.clustered, kind="stable"))
    ]
    return pm.Deterministic("theta", theta, dims=("subject", "parameter"))


def pymc_model(hierarchy: Hierarchy, with_labels: bool = False) -> pm.Model:
    with pm.Model() as model:
        hierarchy.subjects.observe(add_subjects(hierarchy, with_labels))
    record_origin(model, hierarchy)
    return model
