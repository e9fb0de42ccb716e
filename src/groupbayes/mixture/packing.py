"""Turn raw draws into the DataTree of a fit: relabelled, checked and with its settings."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from groupbayes.diagnostics import Diagnostics, diagnose
from groupbayes.errors import listing
from groupbayes.mixture.options import Options
from groupbayes.mixture.prior import Hierarchy
from groupbayes.mixture.relabel import matching_orders, memberships
from groupbayes.provenance import provenance
from groupbayes.seeds import stream

_LOW_EXPLAINED_VARIANCE = 0.1


def _clusters(hierarchy: Hierarchy, raw: xr.Dataset) -> tuple[dict[str, Any], np.ndarray]:
    """The population's variables, relabelled, and the mean memberships."""
    shape = raw["theta"].shape[:2]

    def pooled(name: str) -> np.ndarray:
        return raw[name].values.reshape(-1, *raw[name].shape[2:])

    means, precisions = pooled("cluster_mean"), pooled("cluster_precision")
    weights = pooled("weights") if hierarchy.clusters > 1 else np.ones((len(means), 1))
    shares = memberships(
        pooled("theta")[..., hierarchy.parameters.clustered], weights, means, precisions
    )
    orders = matching_orders(shares)
    relabelled = np.arange(len(orders))[:, None], orders
    covariances = np.linalg.inv(precisions[relabelled])
    variables = {
        "cluster_mean": (("cluster", "clustered"), means[relabelled]),
        "cluster_sd": (
            ("cluster", "clustered"),
            np.sqrt(np.diagonal(covariances, axis1=2, axis2=3)),
        ),
        "cluster_covariance": (("cluster", "clustered", "clustered_2"), covariances),
    }
    if hierarchy.clusters > 1:
        variables["weights"] = (("cluster",), weights[relabelled])
    if hierarchy.prior.learn_scale:
        variables["within_sd"] = (("clustered",), np.sqrt(pooled("scale") / hierarchy.prior.nu))
    return {
        name: (("chain", "draw", *dims), values.reshape(*shape, *values.shape[1:]))
        for name, (dims, values) in variables.items()
    }, np.take_along_axis(shares, orders[:, None], axis=2).mean(axis=0)


def _settings(hierarchy: Hierarchy, options: Options) -> dict[str, Any]:
    parameters, prior = hierarchy.parameters, hierarchy.prior
    cluster_prior = {
        "mean": prior.mean.tolist(),
        "kappa": prior.kappa,
        "nu": int(prior.nu),
        "concentration": prior.concentration,
    }
    if prior.learn_scale:
        cluster_prior |= {
            "within_sd": np.sqrt(np.diag(prior.scale) / prior.nu).tolist(),
            "scale_shape": prior.scale_shape,
        }
    else:
        cluster_prior |= {"scale": prior.scale.tolist()}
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
        **{
            name: getattr(options, name)
            for name in ("sampler", "draws", "tune", "chains", "effort")
        },
        "random_seed": options.seed,
    }


def _check(posterior: xr.Dataset, stats: xr.Dataset, options: Options) -> Diagnostics:
    cure = (
        "Raise draws and tune." if options.sampler == "nuts" else "Raise effort, or draws and tune."
    )
    diagnostics = diagnose(posterior.drop_vars("cluster_covariance", errors="ignore"), cure)
    problems = list(diagnostics.problems)
    if posterior.sizes["chain"] < options.chains or posterior.sizes["draw"] < options.draws:
        problems.append("Sampling was interrupted, so there are fewer draws than were asked for.")
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(
            f"NUTS diverged in {count} draws and may miss a part of the posterior. Use the "
            "default sampler."
        )
    return replace(diagnostics, converged=not problems, problems=problems)


def _poor_fits(names: tuple[str, ...], explained: np.ndarray) -> list[str]:
    poor = [
        f"{names[n]} ({max(explained[n], 0):.0%})"
        for n in np.argsort(explained)
        if explained[n] < _LOW_EXPLAINED_VARIANCE
    ]
    if not poor:
        return []
    return [
        f"The model explains less than {_LOW_EXPLAINED_VARIANCE:.0%} of the variance of "
        f"{len(poor)} of "
        f"{len(names)} subjects: {listing(poor)}. Their parameters and clusters owe much to the "
        "prior."
    ]


def pack(hierarchy: Hierarchy, options: Options, raw: xr.DataTree) -> xr.DataTree:
    draws, stats = raw["posterior"].to_dataset(), raw["sample_stats"].to_dataset()
    report = hierarchy.subjects.report(
        draws["theta"].values, stream(options.seed, hierarchy.key, 2)
    )
    variables: dict[str, Any] = {}
    shares = np.empty((len(hierarchy.subjects.names), 0))
    if not hierarchy.is_independent:
        variables, shares = _clusters(hierarchy, draws)
    groups = dict(report.groups)
    posterior = xr.Dataset({**variables, "theta": draws["theta"]}, draws.coords, draws.attrs)
    groups["posterior"] = posterior.merge(groups.get("posterior", {}))
    groups["sample_stats"] = stats
    groups["subjects"] = xr.Dataset(
        {
            "assignments": (("subject", "cluster"), shares),
            "explained_variance": ("subject", report.explained_variance),
        },
        {"subject": draws["subject"], "cluster": np.arange(1, shares.shape[1] + 1)},
    )
    diagnostics = _check(groups["posterior"], stats, options)
    diagnostics.problems.extend(
        report.problems + _poor_fits(hierarchy.subjects.names, report.explained_variance)
    )
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = provenance("Fit", _settings(hierarchy, options)) | {
        "diagnostics": json.dumps(asdict(diagnostics))
    }
    return tree
