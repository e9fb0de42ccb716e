"""The population's variables in the PyMC model, and the position that their values stand for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from groupbayes.mixture.model import density
from groupbayes.mixture.model.coordinates import (
    BEND_KNEE,
    BEND_REACH,
    BEND_UNIT,
    DETAIL_POWER,
    HEAVY_POWER,
    MOST_UNLIKENESS,
    NU,
    SCATTER,
    SKEW_POWER,
    TIE_STRETCH,
    UNLIKENESS,
    blank_position,
    correlation_unit,
    least_nu,
    parts_of,
)
from groupbayes.mixture.model.counts import log_count_prior
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.shape import (
    FLATTEST,
    HEAVIEST,
    MOST_SCATTER,
    MOST_SKEW,
    own_sd,
)
from groupbayes.mixture.model.state import Prior

_MATRICES = ("cluster", "clustered", "clustered_2")


class Clusters(NamedTuple):
    weights: Any  # (K,)
    means: Any  # (K, d)
    sds: Any  # (K, 1 or N, d)
    whiteners: Any  # (K, d, d): the inverse roots of the correlations
    shape: tuple[Any, ...] = ()  # skew, tail and bends
    outlier_sds: Any = None  # (K, d)


def _weights(hierarchy: Hierarchy) -> Any:
    counts = np.full(hierarchy.clusters, hierarchy.prior.concentration)
    if len(counts) == 1:
        return pt.ones(1)
    if not hierarchy.learns_count:
        return pm.Dirichlet("weights", counts, dims="cluster")
    log_prior = log_count_prior(len(counts))
    further = pm.Categorical("further_components", np.exp(log_prior))
    # A number of clusters keeps its prior, unless the gaps rule out nearly all of its draws.
    normalisers = pt.as_tensor(hierarchy.prior.log_counts[1:-1] - log_prior)
    pm.Potential("gap_normaliser", normalisers[further])
    in_use = np.arange(len(counts)) < pm.Deterministic("components", further + 1)
    raw = pm.Gamma("raw_weights", counts, 1.0, dims="cluster") * in_use
    return pm.Deterministic("weights", raw / raw.sum(), dims="cluster")


def _as_correlation(covariance: Any) -> tuple[Any, Any]:
    sds = pt.sqrt(pt.diagonal(covariance, axis1=-2, axis2=-1))
    return sds, covariance / (sds[..., None] * sds[..., None, :])


def _raman_clusters(prior: Prior, weights: Any) -> Clusters:
    """Sigma ~ IW(nu, S) says that its inverse is T W T', with W ~ Wishart(nu, I), T T' = S^-1."""
    scale, size = prior.nu * prior.within_sd**2, len(prior.mean)
    if prior.learns_scale:
        scale = pm.Gamma("scale", prior.scale_shape, prior.scale_shape / scale, dims="clustered")
    unit = pm.Wishart("unit_precision", int(prior.nu), scale_chol=np.eye(size), dims=_MATRICES)
    factor = np.linalg.inv(np.linalg.cholesky(prior.scale_correlation)).T * scale[:, None] ** -0.5
    precision = pm.Deterministic("cluster_precision", factor @ unit @ factor.T, dims=_MATRICES)
    # Not `tau=`: PyMC 6.5 gives a wrong log density for a batch of values under a precision.
    root = pt.linalg.cholesky(pt.linalg.inv(precision))
    means = pm.MvNormal(
        "cluster_mean", prior.mean, chol=root / prior.kappa**0.5, dims=_MATRICES[:2]
    )
    sds = pt.sqrt(pt.sum(root**2, axis=-1))
    return Clusters(weights, means, sds[:, None], pt.linalg.inv(root) * sds[:, None])


def _means(prior: Prior, weights: Any, clusters: int) -> tuple[Any, Any]:
    """With the square of the gap that they need."""
    differing = 1
    means = pm.Normal("grand_mean", prior.mean, prior.grand_sd, dims="clustered")[None]
    if clusters > 1:
        offsets = pm.Normal("offsets", 0.0, prior.between_sd, dims=_MATRICES[:2])
        offsets = offsets - weights @ offsets
        if prior.is_sparse:  # each number of them from 1 to d is equally probable
            differs = pm.Bernoulli("differs", pm.Beta("share_that_differs", 1, 1), dims="clustered")
            pm.Potential("some_differ", pt.log(differs.max()))
            offsets, differing = offsets * differs, differs.sum()
        means = means + offsets
    least = density.gap_square(prior.gap, pt.sum(weights > 0), differing)
    return pm.Deterministic("cluster_mean", means, dims=_MATRICES[:2]), least


def _correlation(prior: Prior) -> Any:
    """That of an inverse Wishart, by Bartlett's decomposition, which allows any real nu."""
    size, nu = len(prior.mean), prior.nu
    if size == 1:
        return pt.ones((1, 1))
    if np.isnan(nu):
        beyond = pm.Normal("log_excess_nu", density.NU_MEAN, density.NU_SD)
        nu = pm.Deterministic("nu", least_nu(size) + pt.exp(beyond))
    squares = pm.ChiSquared("bartlett_diagonal", nu - np.arange(size), dims="clustered")
    below = pm.Normal("bartlett_below", shape=size * (size - 1) // 2)
    root = pt.diag(pt.sqrt(squares))[np.tril_indices(size, -1)].set(below)
    return pm.Deterministic("shared_correlation", _as_correlation(pt.linalg.inv(root @ root.T))[1])


def _shape(prior: Prior, typical_sd: Any, reliability: Any) -> tuple[Any, Any, Any]:
    size = len(prior.mean)
    skew = pm.Logistic("raw_skew", 0, density.SKEW_SCALE, dims="clustered")
    tail = pm.Logistic("raw_tail", 0, density.TAIL_SCALE, dims="clustered")
    detail = reliability**DETAIL_POWER
    flat = FLATTEST * pt.tanh(tail / FLATTEST) * detail
    skew = MOST_SKEW * pt.tanh(skew / MOST_SKEW) * reliability**SKEW_POWER
    heavy = HEAVIEST * pt.tanh(tail / HEAVIEST) * reliability**HEAVY_POWER
    tail = pt.switch(tail > 0, heavy, flat)
    raw = pm.StudentT(
        "raw_bends", nu=density.BEND_FREEDOM, sigma=density.BEND_SCALE, dims=_MATRICES[1:]
    )
    least = np.log(BEND_UNIT / (2 * BEND_KNEE * size**2))
    bends = BEND_KNEE * (pt.softplus(least + 2 * raw) - pt.softplus(least - 2 * raw))
    limits = pt.outer(BEND_REACH * prior.between_sd / typical_sd * detail, detail)
    return skew, tail, bends / pt.sqrt(1 + (bends / limits) ** 2)


def _gaps(
    prior: Prior, found: Clusters, sds: Any, correlations: Any, least: Any, clusters: int
) -> None:
    first, second = np.triu_indices(clusters, 1)
    covariances = sds[:, None] * sds[:, :, None] * correlations
    pooled = (covariances[first] + covariances[second]) / 2 + prior.blur
    steps = (found.means[first] - found.means[second])[..., None]
    squares = pt.sum(steps * (pt.linalg.inv(pooled) @ steps), axis=(1, 2))
    penalties = (least / squares) ** (density.GAP_POWER // 2)
    pm.Potential("gaps", -pt.switch(found.weights[second] > 0, penalties, 0).sum())


def _default_clusters(prior: Prior, weights: Any, clusters: int) -> Clusters:
    size, (means, least) = len(prior.mean), _means(prior, weights, clusters)
    rate = prior.scale_shape / prior.within_sd**2
    typical_sd = pt.sqrt(pm.Gamma("scale", prior.scale_shape, rate, dims="clustered"))
    stretches = pt.zeros((1, 2 * size + 1))
    if clusters > 1:
        stretches = pm.Normal("stretches", shape=(clusters, 2 * size + 1))
        raw = pm.HalfNormal("raw_unlikeness", density.UNLIKENESS_SD)
        stretches = MOST_UNLIKENESS * pt.tanh(raw / MOST_UNLIKENESS) * stretches
        stretches = stretches - weights @ stretches
    reach = 2 * prior.between_sd**2
    sds = own_sd(typical_sd, pt.exp(stretches[:, :size] + stretches[:, -1:]), reach)
    logits = pm.Normal("raw_ties", density.TIE_MEAN, density.TIE_SD, dims="clustered")
    reliability = 1 / (1 + (prior.resolution / typical_sd) ** 2)
    ties = pt.sqrt(reliability) * pt.sigmoid(logits + TIE_STRETCH * stretches[:, size:-1])
    tied = ties[:, None] * ties[:, :, None] * _correlation(prior) * (1 - np.eye(size))
    whiteners = pt.linalg.inv(pt.linalg.cholesky(np.eye(size) + tied))
    scaled = whiteners / sds[:, None]
    pm.Deterministic("cluster_precision", scaled.mT @ scaled, dims=_MATRICES)
    found = Clusters(weights, means, sds[:, None], whiteners)
    if prior.learns_shape:
        scatter = MOST_SCATTER * pt.tanh(pm.HalfNormal("raw_scatter", density.SCATTER_SD))
        spreads = pt.exp(scatter * pm.Normal("deviations", dims="subject"))[:, None]
        own = own_sd(found.sds, spreads, reach)
        found = found._replace(
            sds=own,
            shape=_shape(prior, typical_sd, reliability),
            outlier_sds=pt.sqrt(sds**2 + reach),
        )
        flatness = 1 + density.FLAT_WIDENING * pt.maximum(-found.shape[1], 0)
        sds = sds * pt.sqrt(flatness) * pt.exp(scatter**2)
    if clusters > 1 and prior.gap > 0:
        _gaps(prior, found, sds, np.eye(size) + tied, least, clusters)
    return found


def clusters_of(hierarchy: Hierarchy) -> Clusters:
    """Add the population to the model in context."""
    prior, weights = hierarchy.prior, _weights(hierarchy)
    if prior.is_raman:
        return _raman_clusters(prior, weights)
    return _default_clusters(prior, weights, hierarchy.clusters)


def position_of(prior: Prior, values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """From one draw of the model's variables, with which parameters differ.

    Coordinates that have no effect get fixed values.
    """
    clusters, size = int(values.get("components", len(values["cluster_mean"]))), len(prior.mean)
    parts = parts_of(prior, position := blank_position(prior, clusters))
    parts.logits[:] = np.log(values.get("weights", np.ones(1))[:clusters])
    parts.means[:], parts.effects[:] = values["cluster_mean"][:clusters], values.get("effects", 0)
    typical_sd = prior.within_sd
    if prior.learns_scale:
        typical_sd = np.sqrt(values["scale"] / (prior.nu if prior.is_raman else 1))
    parts.scale[:] = np.log(typical_sd / prior.within_sd)
    matrices = values.get("shared_correlation", np.eye(size))[None]
    if prior.is_raman:
        matrices = np.linalg.inv(values["cluster_precision"][:clusters])
        sds = np.sqrt(matrices.diagonal(0, 1, 2))
        parts.stretches[:, :size] = np.log(sds / typical_sd) * np.sqrt(2 * prior.nu)
    elif "stretches" in values:
        parts.stretches[:] = values["stretches"][:clusters]
    for name in ("skew", "tail", "ties", "bends"):
        getattr(parts, name)[:] = values.get(f"raw_{name}", 0)
    parts.hyper[SCATTER] = np.log(values.get("raw_scatter", density.SCATTER_SD))
    parts.hyper[UNLIKENESS] = np.log(values.get("raw_unlikeness", density.UNLIKENESS_SD))
    parts.hyper[NU] = values.get("log_excess_nu", 0)
    parts.deviations[:], parts.outliers[:] = values.get("deviations", 0), values.get("outliers", 0)
    roots = np.linalg.cholesky(matrices)
    entries = (roots / roots.diagonal(0, 1, 2)[..., None])[:, *np.tril_indices(size, -1)]
    parts.correlations[:] = entries / correlation_unit(prior, parts)
    return position, (values.get("differs", np.ones(size)) > 0) & (clusters > 1)
