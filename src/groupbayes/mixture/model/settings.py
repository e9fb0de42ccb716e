"""A candidate model as the JSON values that a saved result records."""

from typing import Any

import numpy as np

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.prior import GRAND_MEAN, RAMAN, SPARSE
from groupbayes.mixture.model.state import Hyperparameters


def model_settings(hierarchy: Hierarchy) -> dict[str, Any]:
    parameters, prior = hierarchy.parameters, hierarchy.prior
    cluster_prior = {
        "mean": prior.mean.tolist(),
        "nu": int(prior.nu),
        "concentration": prior.concentration,
    }
    if prior.learn_centre:
        widths = {"grand_sd": prior.grand_sd.tolist(), "between_sd": prior.between_sd.tolist()}
        cluster_prior |= {"form": SPARSE if prior.sparse else GRAND_MEAN, **widths}
    else:
        cluster_prior |= {"form": RAMAN, "kappa": prior.kappa}
    if len(prior.nus) > 1:
        cluster_prior |= {"learned_nu": prior.nus.tolist(), "factors": prior.factors}
    if len(prior.shells):
        cluster_prior |= {"shells": prior.shells.tolist()}
    if hierarchy.learns_count:
        cluster_prior |= {"max_clusters": hierarchy.clusters}
    if prior.learn_scale:
        shapes = prior.scale_shape.tolist()
        cluster_prior |= {
            "within_sd": np.sqrt(np.diag(prior.scale) / prior.nu).tolist(),
            "scale_shape": shapes if len(set(shapes)) != 1 else shapes[0],
        }
    else:
        cluster_prior |= {"scale": prior.scale.tolist()}
    covariates, coding = hierarchy.covariates, None
    if covariates.names:
        cluster_prior |= {"effect_sd": hierarchy.effect_sd.tolist()}
        coding = {
            "names": list(covariates.names),
            "centres": covariates.centres,
            "levels": covariates.levels,
        }
    return {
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
        "covariates": coding,
    }


def saved_hyperparameters(cluster_prior: dict[str, Any]) -> Hyperparameters:
    """The inverse of `model_settings`. A prior that names no form is Raman's."""
    ones, nu = np.ones(len(cluster_prior["mean"])), float(cluster_prior["nu"])
    learned, shape = "scale" not in cluster_prior, cluster_prior.get("scale_shape", 1.0) * ones
    scale = (
        np.diag(nu * np.square(cluster_prior["within_sd"]))
        if learned
        else np.array(cluster_prior["scale"], float)
    )
    return Hyperparameters(
        concentration=float(cluster_prior["concentration"]),
        mean=cluster_prior["mean"] * ones,
        kappa=float(cluster_prior.get("kappa", 1.0)),
        nu=nu,
        scale=scale,
        learn_scale=learned,
        scale_shape=shape,
        scale_rate=shape / np.diag(scale),
        learn_centre=cluster_prior.get("form", RAMAN) != RAMAN,
        grand_sd=cluster_prior.get("grand_sd", 1.0) * ones,
        between_sd=cluster_prior.get("between_sd", 1.0) * ones,
        sparse=cluster_prior.get("form") == SPARSE,
        nus=np.array(cluster_prior.get("learned_nu", [nu]), float),
        factors=int(cluster_prior.get("factors", 0)),
        shells=np.array(cluster_prior.get("shells", []), float),
    )
