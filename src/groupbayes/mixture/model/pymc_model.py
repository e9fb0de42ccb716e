"""The mixture as a PyMC model. It is the definition that every sampler here targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.special import gammaln

from groupbayes.errors import InputError
from groupbayes.mixture.model.counts import log_count_prior
from groupbayes.mixture.model.factors import LOADING_FREEDOM, LOADING_SCALE
from groupbayes.mixture.model.heavy_tails import shell_weights
from groupbayes.mixture.model.hierarchy import MAX_CLUSTERS, Clusters, Hierarchy, make_hierarchy
from groupbayes.mixture.model.origin import record_origin
from groupbayes.mixture.model.prior import ClusterPrior
from groupbayes.mixture.model.state import SPIKE
from groupbayes.subjects.protocol import Parameters
from groupbayes.subjects.study import Study


def build_model(
    study: Study,
    clusters: Clusters = 2,
    *,
    prior: ClusterPrior | None = None,
    clustered: str | Sequence[str] | None = None,
    covariates: Any = None,
    covariate_columns: str | Sequence[str] | None = None,
    max_clusters: int = MAX_CLUSTERS,
    labels: bool = False,
) -> pm.Model:
    """The model that `fit` samples, as a plain `pm.Model` with the labels summed out.

    The arguments are those of `fit`. The variable `theta` holds every subject's parameters.
    With "auto" or `labels=True` the labels stay in the model, as `labels`, which counts the
    clusters from 0. They and a sparse prior's variables are discrete.

    Add variables and terms in a `with` block, and sample the result by `fit(..., model=model)`.

    Examples
    --------
    >>> study = Study.from_estimates([[0.1], [0.3], [1.2]], 0.01)
    >>> [variable.name for variable in build_model(study, clusters=2).free_RVs]
    ['weights', 'scale', 'unit_precision', 'grand_mean', 'cluster_mean', 'clustered_theta']
    """
    hierarchy = make_hierarchy(
        study, clusters, prior, clustered, covariates, covariate_columns, max_clusters
    )
    if labels and hierarchy.clusters < 2:
        raise InputError("labels=True needs two clusters or more. Leave labels out.")
    return pymc_model(hierarchy, labels)


class Scaled(Transform):
    """Sample in small units. PyMC jitters starts by 1, which would make most ODEs unsolvable."""

    name = "scaled"
    ndim_supp = 1

    def __init__(self, parameters: Parameters) -> None:
        self.units = 0.1 * np.sqrt(parameters.variance)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.units

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self.units

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value[..., 0]) + np.log(self.units).sum()


def _weights(hierarchy: Hierarchy) -> Any:
    counts = np.full(hierarchy.clusters, hierarchy.prior.concentration)
    if not hierarchy.learns_count:
        return pm.Dirichlet("weights", counts, dims="cluster")
    further = pm.Categorical("further_components", np.exp(log_count_prior(len(counts))))
    in_use = np.arange(len(counts)) < pm.Deterministic("components", further + 1)
    raw = pm.Gamma("raw_weights", counts, 1.0, dims="cluster") * in_use
    return pm.Deterministic("weights", raw / raw.sum(), dims="cluster")


def _differs(count: int) -> Any:
    """Which of `count` parameters differ: from one to all, and each number equally likely."""

    def logp(value: Any, ones: Any) -> Any:
        number = value.sum(axis=-1)
        ways = gammaln(count + 1) - pt.gammaln(number + 1) - pt.gammaln(count - number + 1)
        allowed = (number > 0) & pt.all(pt.eq(value, 0) | pt.eq(value, 1), axis=-1)
        return pt.switch(allowed, -np.log(count) - ways, -np.inf)

    def random(ones: Any, rng: np.random.Generator, size: Any = None) -> np.ndarray:
        shape = tuple(size or ())
        return rng.random((*shape, count)).argsort() <= rng.integers(count, size=(*shape, 1))

    return pm.CustomDist(
        "differs",
        np.ones(count),
        logp=logp,
        random=random,
        support_point=lambda rv, size, ones: pt.ones_like(rv),
        signature="(d)->(d)",
        dtype="int64",
        dims="clustered",
    )


def _with_factors(unit: Any, factors: int, size: int) -> Any:
    """The precisions, in units of the scale's diagonal."""
    if not factors:
        return unit
    pm.modelcontext(None).add_coord("factor", np.arange(1, factors + 1))
    loadings = pm.MvStudentT(
        "loadings",
        nu=LOADING_FREEDOM,
        mu=np.zeros(size),
        chol=LOADING_SCALE * np.eye(size),
        dims=("factor", "clustered"),
    )
    root = pt.linalg.cholesky(np.eye(size) + loadings.T @ loadings)
    whitener = pt.linalg.inv(root) * pt.sqrt(1 + pt.sum(loadings**2, axis=0))
    return whitener.T @ unit @ whitener


def _clusters(hierarchy: Hierarchy) -> tuple[Any, Any]:
    """Their means, and the Cholesky factors of their covariances."""
    prior = hierarchy.prior
    size, nu = len(prior.mean), int(prior.nu)
    if len(prior.nus) > 1:
        place = pm.DiscreteUniform("nu_place", 0, len(prior.nus) - 1)
        nu = pm.Deterministic("nu", pt.as_tensor(prior.nus.astype(np.int64))[place])
    # Sigma ~ IW(nu, S) says that its inverse is T W T', with W ~ Wishart(nu, I) and T T' = S^-1.
    if prior.learn_scale:
        scale = pm.Gamma("scale", prior.scale_shape, prior.scale_rate, dims="clustered")
        factor = (scale * (nu / prior.nu)) ** -0.5
    else:
        scale = np.diag(prior.scale)
    matrices = ("cluster", "clustered", "clustered_2")
    unit = pm.Wishart("unit_precision", nu, scale_chol=np.eye(size), dims=matrices)
    if prior.learn_scale:
        unit = _with_factors(unit, prior.factors, size)
        precision = unit * factor[:, None] * factor
    else:
        factor = np.linalg.inv(np.linalg.cholesky(prior.scale)).T
        precision = factor @ unit @ factor.T
    precision = pm.Deterministic("cluster_precision", precision, dims=matrices)
    # Not `tau=`: PyMC 6.5 gives a wrong log density for a batch of values under a precision.
    root = pt.linalg.cholesky(pt.linalg.inv(precision))
    centre, mean_root = prior.mean, root / prior.kappa**0.5
    if prior.learn_centre:
        grand_sd, between_sd = prior.grand_sd, prior.between_sd
        if prior.sparse:
            differs = _differs(size)
            grand_sd = pt.switch(differs, grand_sd, np.hypot(grand_sd, between_sd))
            between_sd = pt.switch(differs, between_sd, SPIKE * between_sd)
        centre = pm.Normal("grand_mean", prior.mean, grand_sd, dims="clustered")
        mean_root = root * ((scale / prior.nu) ** -0.5 * between_sd)[:, None]
    return pm.MvNormal("cluster_mean", centre, chol=mean_root, dims=matrices[:2]), root


def _clustered_theta(hierarchy: Hierarchy, transform: Scaled, with_labels: bool) -> Any:
    clusters, shells = hierarchy.clusters, hierarchy.prior.shells
    weights = _weights(hierarchy) if clusters > 1 else None
    mean, root = _clusters(hierarchy)
    options = {"dims": ("subject", "clustered"), "default_transform": transform}
    offsets = None
    if hierarchy.covariates.names:
        pm.modelcontext(None).add_coord("covariate", hierarchy.covariates.names)
        effects = pm.Normal("effects", 0.0, hierarchy.effect_sd, dims=("covariate", "clustered"))
        offsets = pt.dot(hierarchy.covariates.design, effects)

    def normal(k: Any, widening: float = 1.0) -> dict[str, Any]:
        return {"mu": mean[k] if offsets is None else mean[k] + offsets, "chol": widening * root[k]}

    if with_labels or hierarchy.learns_count:  # how many are occupied is a matter of the labels
        labels = pm.Categorical("labels", weights, dims="subject")
        return pm.MvNormal("clustered_theta", **normal(labels), **options)
    if hierarchy.is_robust:
        components = [pm.MvNormal.dist(**normal(0, factor**-0.5)) for factor in shells]
        return pm.Mixture("clustered_theta", shell_weights(shells), components, **options)
    if clusters == 1:
        return pm.MvNormal("clustered_theta", **normal(0), **options)
    components = [pm.MvNormal.dist(**normal(k)) for k in range(clusters)]
    return pm.Mixture("clustered_theta", weights, components, **options)


def pymc_model(hierarchy: Hierarchy, with_labels: bool = False) -> pm.Model:
    parameters = hierarchy.parameters
    inside, outside = parameters.only(parameters.clustered), parameters.only(~parameters.clustered)
    with pm.Model(
        coords={"subject": hierarchy.subjects.names, "parameter": parameters.names}
    ) as model:
        parts = []
        if inside.names:
            clusters = np.arange(1, hierarchy.clusters + 1)
            model.add_coords(
                {"cluster": clusters, "clustered": inside.names, "clustered_2": inside.names}
            )
            parts.append(_clustered_theta(hierarchy, Scaled(inside), with_labels))
        if outside.names:
            model.add_coord("unclustered", outside.names)
            sd = np.sqrt(outside.variance)
            parts.append(
                pm.Normal(
                    "unclustered_theta",
                    outside.mean,
                    sd,
                    dims=("subject", "unclustered"),
                    default_transform=Scaled(outside),
                )
            )
        order = np.argsort(np.argsort(~parameters.clustered, kind="stable"))
        theta = pt.concatenate(parts, axis=1)[:, order]
        hierarchy.subjects.observe(pm.Deterministic("theta", theta, dims=("subject", "parameter")))
    record_origin(model, hierarchy)
    return model
