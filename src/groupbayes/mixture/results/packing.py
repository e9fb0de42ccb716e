"""Turn raw draws into the DataTree of a fit: relabelled, checked and with its settings."""

import json
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.mixture.evidence.pointwise import subject_log_likelihoods
from groupbayes.mixture.model.blocks import blocks_of
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.settings import model_settings
from groupbayes.mixture.reduction.sites import site_group
from groupbayes.mixture.results.checks import check_sampling, poor_fits, summarise_assignments
from groupbayes.mixture.results.differences import differences_table
from groupbayes.mixture.results.effects import effects_table
from groupbayes.mixture.results.extended import (
    add_variables,
    changes_prior,
    mark_extended,
    without_factors,
)
from groupbayes.mixture.results.most_probable import keeping_clusters_occupied, most_probable_draws
from groupbayes.mixture.results.partitions import coassignment_of_labels, count_table, occupancy
from groupbayes.mixture.results.rounding import round_draws, rounded_log_likelihood
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.sampler.relabel import matching_orders, memberships
from groupbayes.numerics.streams import kernel_stream
from groupbayes.provenance import provenance

_EACH = ("chain", "draw")


def _clusters(hierarchy: Hierarchy, raw: xr.Dataset) -> tuple[dict[str, Any], np.ndarray]:
    """The variables of single clusters, relabelled, and the memberships in each draw."""
    shape = raw["theta"].shape[:2]

    def pooled(name: str) -> np.ndarray:
        return raw[name].values.reshape(-1, *raw[name].shape[2:])

    means, precisions = pooled("cluster_mean"), pooled("cluster_precision")
    weights = pooled("weights") if "weights" in raw else np.ones((len(means), 1))
    effects = pooled("effects") if "effects" in raw else np.zeros((len(means), 0, means.shape[-1]))
    shares = memberships(
        pooled("theta"),
        hierarchy.parameters.clustered,
        hierarchy.covariates.design,
        (effects, weights, means, precisions),
    )
    if hierarchy.learns_count:
        shares = keeping_clusters_occupied(shares, pooled("labels"))
    elif "labels" in raw:  # an added term may have decided them
        shares = np.eye(weights.shape[1])[pooled("labels")]
    as_they_are = np.tile(np.arange(weights.shape[1]), (len(weights), 1))
    orders = as_they_are if "relabelled" in raw.attrs else matching_orders(shares)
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
    if weights.shape[1] > 1:
        variables["weights"] = (("cluster",), weights[relabelled])
    if "labels" in raw:
        labels = np.take_along_axis(orders.argsort(), pooled("labels"), axis=1)
        variables["labels"] = (("subject",), labels.astype(np.int16))
    return {
        name: ((*_EACH, *dims), values.reshape(*shape, *values.shape[1:]))
        for name, (dims, values) in variables.items()
    }, np.take_along_axis(shares, orders[:, None], axis=2).reshape(*shape, *shares.shape[1:])


def _shared(hierarchy: Hierarchy, raw: xr.Dataset) -> dict[str, Any]:
    """The variables that belong to no single cluster."""
    variables = {
        name: raw[name]
        for name in ("grand_mean", "effects", "differs", "nu", "loadings")
        if name in raw
    }
    if "scale" in raw:
        variables["within_sd"] = (raw["scale"] / hierarchy.prior.nu) ** 0.5
    return variables | {"theta": raw["theta"]}


def _subjects(raw: xr.Dataset, shares: np.ndarray) -> xr.Dataset:
    columns = summarise_assignments(shares)
    return xr.Dataset(
        {name: (("subject", "cluster"), each) for name, each in columns.items()},
        {"subject": raw["subject"], "cluster": np.arange(1, shares.shape[3] + 1)},
    )


def _fixed_count(hierarchy: Hierarchy, raw: xr.Dataset) -> tuple[dict[str, xr.Dataset], xr.Dataset]:
    """The groups that describe the population, and the draws as `Draws` reads them."""
    variables: dict[str, Any] = {}
    shares = np.empty((*raw["theta"].shape[:3], 0))
    if not hierarchy.is_independent:
        variables, shares = _clusters(hierarchy, raw)
    posterior = xr.Dataset(variables | _shared(hierarchy, raw), raw.coords, raw.attrs)
    return {"posterior": posterior, "subjects": _subjects(raw, shares)}, posterior


def _learned_count(
    hierarchy: Hierarchy, raw: xr.Dataset
) -> tuple[dict[str, xr.Dataset], xr.Dataset]:
    """As `_fixed_count`. The posterior then holds only what does not depend on labels."""
    raw = raw.isel(cluster=slice(int(raw["components"].max())))
    labels, chosen = raw["labels"].values, most_probable_draws(raw)
    variables, shares = _clusters(hierarchy, chosen)
    occupied = occupancy(labels, raw.sizes["cluster"]).sum(axis=-1)
    free = _shared(hierarchy, raw) | {
        "occupied_clusters": (_EACH, occupied),
        "population_mean": xr.dot(raw["weights"], raw["cluster_mean"], dim="cluster"),
    }
    subjects, pairs = _subjects(raw, shares), ("subject", "subject_2")
    together, rhat = coassignment_of_labels(labels)
    subjects["coassignment"], subjects["coassignment_rhat"] = (pairs, together), (pairs, rhat)
    coords = {name: raw[name] for name in ("subject", "clustered", "clustered_2")}
    groups = {
        "posterior": xr.Dataset(free, attrs=raw.attrs),
        "subjects": subjects.assign_coords(subject_2=raw["subject"].values),
        "clusters": xr.Dataset(
            variables | {"source": chosen["source"]}, coords | {"cluster": subjects["cluster"]}
        ),
        "cluster_count": count_table(hierarchy, occupied),
    }
    precision = raw["cluster_precision"]
    every_draw = raw.assign(_shared(hierarchy, raw)).assign(
        weights=np.maximum(raw["weights"], 1e-300),
        cluster_covariance=precision.copy(data=np.linalg.inv(precision.values)),
    )
    return groups, every_draw


class Packed(NamedTuple):
    tree: xr.DataTree
    draws: Draws  # all of them; unrounded, unless they are in single precision


def add_log_likelihood(packed: Packed, hierarchy: Hierarchy, seed: int) -> None:
    with threadpool_limits(1):
        values = subject_log_likelihoods(
            hierarchy, packed.draws, kernel_stream(seed, hierarchy.key, 8)
        )
    like = packed.tree["posterior"].dataset["theta"].isel(parameter=0, drop=True)
    kept = rounded_log_likelihood(like.copy(data=values))
    packed.tree["log_likelihood"] = kept.to_dataset(name="subject_data")


def pack(hierarchy: Hierarchy, options: Options, raw: xr.DataTree) -> Packed:
    with threadpool_limits(1):  # so that the last digits do not depend on the machine's cores
        return _pack(hierarchy, options, raw)


def _pack(hierarchy: Hierarchy, options: Options, raw: xr.DataTree) -> Packed:
    draws, stats = raw["posterior"].to_dataset(), raw["sample_stats"].to_dataset()
    report = hierarchy.subjects.report(
        draws["theta"].values, kernel_stream(options.seed, hierarchy.key, 2)
    )
    own, every_draw = (_learned_count if hierarchy.learns_count else _fixed_count)(hierarchy, draws)
    groups = {**report.groups, **own, "sample_stats": stats}
    groups["posterior"] = own["posterior"].merge(report.groups.get("posterior", {}))
    groups["subjects"]["explained_variance"] = "subject", report.explained_variance
    round_draws(groups, draws, hierarchy.parameters.clustered)
    add_variables(groups, raw)
    diagnostics = check_sampling(hierarchy, groups["posterior"], groups["subjects"], stats, options)
    diagnostics.problems.extend(report.problems + poor_fits(hierarchy.subjects.names, report))
    diagnostics.problems.extend(raw.attrs.get("doubts", []))
    settings, covariates = model_settings(hierarchy), hierarchy.covariates
    prior = settings["cluster_prior"]
    states = Draws(every_draw, covariates.design, prior)
    if hierarchy.learns_count:
        rng = kernel_stream(options.seed, hierarchy.key, 6)
        groups["differences"] = differences_table(states, prior, rng)
    if covariates.names:
        coords = {"subject": list(hierarchy.subjects.names), "covariate": list(covariates.names)}
        groups["covariates"] = xr.Dataset({"centred": (list(coords), covariates.design)}, coords)
    if not hierarchy.is_independent:
        groups["sites"] = site_group(hierarchy, states)
        if len((blocks := blocks_of(settings)).names) > 1:
            rng = kernel_stream(options.seed, hierarchy.key, 7)
            groups["effects"], doubts = effects_table(states, prior, blocks, rng)
            if changes_prior(raw):
                groups["effects"], doubts = without_factors(groups["effects"]), []
            diagnostics.problems.extend(doubts)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = provenance("Fit", settings | options.settings()) | {
        "diagnostics": json.dumps(asdict(diagnostics))
    }
    mark_extended(tree, raw)
    return Packed(tree, states)
