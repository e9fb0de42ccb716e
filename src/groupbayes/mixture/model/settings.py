"""A candidate model as the JSON values that a saved result records."""

from typing import Any

import numpy as np

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.prior import GAUSSIAN, GRAND_MEAN, LEARNED, RAMAN, SPARSE
from groupbayes.mixture.model.state import Prior
from groupbayes.subjects.units import scales_of


def _prior_settings(prior: Prior) -> dict[str, Any]:
    found = {
        "form": RAMAN if prior.is_raman else SPARSE if prior.is_sparse else GRAND_MEAN,
        "shape": LEARNED if prior.learns_shape else GAUSSIAN,
        "mean": prior.mean.tolist(),
        "nu": None if np.isnan(prior.nu) else int(prior.nu),
        "concentration": prior.concentration,
    }
    if prior.is_raman:
        found["kappa"] = prior.kappa
    else:
        widths = {"grand_sd": prior.grand_sd.tolist(), "between_sd": prior.between_sd.tolist()}
        sharpness = {"blur": prior.blur.tolist(), "resolution": prior.resolution.tolist()}
        found |= widths | sharpness | {"gap": prior.gap}
    if prior.learns_scale:
        shapes = prior.scale_shape.tolist()
        found["within_sd"] = prior.within_sd.tolist()
        found["scale_shape"] = shapes if len(set(shapes)) != 1 else shapes[0]
    else:
        variances = np.outer(prior.within_sd, prior.within_sd)
        found["scale"] = (prior.nu * prior.scale_correlation * variances).tolist()
    return found | ({"effect_sd": prior.effect_sd.tolist()} if len(prior.effect_sd) else {})


def model_settings(hierarchy: Hierarchy) -> dict[str, Any]:
    parameters, cluster_prior = hierarchy.parameters, _prior_settings(hierarchy.prior)
    if hierarchy.learns_count:
        cluster_prior["max_clusters"] = hierarchy.clusters
    scales = {name: each._asdict() for name, each in scales_of(hierarchy.subjects).items()}
    return ({"scales": scales} if scales else {}) | {
        "clusters": hierarchy.label,
        "clustered": list(parameters.only(parameters.clustered).names),
        "cluster_prior": None if hierarchy.is_independent else cluster_prior,
        "priors": {
            name: [mean, sd]
            for name, mean, sd in zip(
                parameters.names, parameters.mean, np.sqrt(parameters.variance), strict=True
            )
        },
        "subject_model": hierarchy.subjects.describe(),
        "covariates": hierarchy.covariates.coding,
        **hierarchy.reading.settings(),
    }


def saved_prior(settings: dict[str, Any], design: np.ndarray, clusters: int) -> Prior:
    """The inverse of `model_settings`, for moves that keep the number of clusters."""
    ones, nu = np.ones(len(settings["mean"])), float(settings["nu"] or np.nan)
    if "scale" in settings:
        covariance = np.array(settings["scale"]) / nu
    else:
        covariance = np.diag(np.square(settings["within_sd"]))
    within_sd = np.sqrt(covariance.diagonal())
    return Prior(
        is_raman=settings["form"] == RAMAN,
        is_sparse=settings["form"] == SPARSE,
        learns_shape=settings["shape"] == LEARNED,
        learns_scale="scale" not in settings,
        concentration=float(settings["concentration"]),
        kappa=float(settings.get("kappa", 0)),
        nu=nu,
        gap=float(settings.get("gap", 0)),
        mean=settings["mean"] * ones,
        grand_sd=settings.get("grand_sd", within_sd) * ones,
        between_sd=settings.get("between_sd", within_sd) * ones,
        within_sd=within_sd,
        blur=settings.get("blur", 0.0) * np.outer(ones, ones),
        resolution=settings.get("resolution", 0.0) * ones,
        scale_shape=settings.get("scale_shape", 1.0) * ones,
        scale_correlation=covariance / np.outer(within_sd, within_sd),
        design=np.array(design, float, order="C"),
        effect_sd=np.array(settings.get("effect_sd", []), float).reshape(-1, len(ones)),
        log_counts=np.zeros(clusters + 2),
    )
