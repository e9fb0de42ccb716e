"""Turn raw draws into the DataTree of a fit: relabelled, checked and with its settings."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.core.diagnostics import Diagnostics, as_json
from groupbayes.core.errors import on_reading
from groupbayes.core.provenance import provenance
from groupbayes.mixture.evidence.candidate import Fitted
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
from groupbayes.mixture.results.most_probable import most_probable_draws
from groupbayes.mixture.results.own_units import in_own_units
from groupbayes.mixture.results.partitions import coassignment_of_labels, count_table, occupancy
from groupbayes.mixture.results.population import cluster_variables, relabelled, shared_variables
from groupbayes.mixture.results.prior_groups import prior_groups
from groupbayes.mixture.sampler.draws import EACH, Draws, Summaries
from groupbayes.mixture.sampler.options import Options
from groupbayes.numerics.streams import kernel_stream

type Groups = dict[str, xr.Dataset]


class Checked(NamedTuple):
    """What the length of a run is decided on."""

    hierarchy: Hierarchy
    raw: xr.DataTree
    groups: Groups
    diagnostics: Diagnostics


def _subjects(raw: xr.Dataset, shares: np.ndarray) -> xr.Dataset:
    columns = summarise_assignments(shares)
    return xr.Dataset(
        {name: (("subject", "cluster"), each) for name, each in columns.items()},
        {"subject": raw["subject"], "cluster": np.arange(1, shares.shape[3] + 1)},
    )


def _population_groups(hierarchy: Hierarchy, raw: xr.Dataset) -> Groups:
    """Where K is learned, the posterior holds only what does not depend on labels."""
    shape = raw["theta"].shape[:3]
    if hierarchy.is_independent:
        return {"posterior": raw[["theta"]], "subjects": _subjects(raw, np.empty((*shape, 0)))}
    labels, source = raw["labels"].values, np.arange(shape[0] * shape[1]).reshape(shape[:2])
    source = most_probable_draws(labels) if hierarchy.learns_count else source
    states, shares = relabelled(hierarchy, raw, source)
    names = raw["clustered"].values
    coords = {"subject": raw["subject"].values, "clustered": names}
    clusters = cluster_variables(hierarchy.prior, states["position"].values, shares.shape[3])
    clusters = clusters.assign_coords(clustered=names, clustered_2=names)
    if hierarchy.learns_count or "reads_labels" in raw.attrs:
        clusters = clusters.assign(labels=states["labels"]).assign_coords(coords)
    posterior = shared_variables(hierarchy, raw).assign_coords(clustered=names)
    if hierarchy.covariates.names:
        posterior = posterior.assign_coords(covariate=list(hierarchy.covariates.names))
    groups = {"subjects": _subjects(raw, shares), "states": states.assign_coords(coords)}
    if hierarchy.prior.learns_shape:
        outliers = raw["position"].values[..., : shape[2]]
        groups["subjects"]["outlier_probability"] = "subject", outliers.mean(axis=(0, 1))
    if not hierarchy.learns_count:
        return groups | {"posterior": clusters.assign(posterior.data_vars)}
    occupied, pairs = occupancy(labels, hierarchy.clusters).sum(axis=-1), ("subject", "subject_2")
    every = cluster_variables(hierarchy.prior, raw["position"].values, hierarchy.clusters, False)
    posterior["occupied_clusters"] = EACH, occupied
    posterior["population_mean"] = xr.dot(every["weights"], every["cluster_mean"], dim="cluster")
    together, rhat = coassignment_of_labels(labels)
    subjects = groups["subjects"].assign(
        coassignment=(pairs, together), coassignment_rhat=(pairs, rhat)
    )
    return groups | {
        "posterior": posterior.drop_vars("grand_mean", errors="ignore"),
        "subjects": subjects.assign_coords(subject_2=raw["subject"].values),
        "clusters": clusters.assign(source=(EACH, source)),
        "cluster_count": count_table(hierarchy, occupied),
    }


def checked(hierarchy: Hierarchy, options: Options, raw: xr.DataTree) -> Checked:
    draws, stats = raw["posterior"].to_dataset(), raw["sample_stats"].to_dataset()
    with threadpool_limits(1):  # so that the last digits do not depend on the machine's cores
        rng, own = (
            kernel_stream(options.seed, hierarchy.key, 2),
            _population_groups(hierarchy, draws),
        )
        report = hierarchy.subjects.report(draws["theta"].values, rng)
    groups = {**report.groups, **own, "sample_stats": stats}
    groups["posterior"] = own["posterior"].merge(report.groups.get("posterior", {}))
    groups["subjects"]["explained_variance"] = "subject", report.explained_variance
    add_variables(groups, raw)
    diagnostics = check_sampling(hierarchy, groups["posterior"], groups["subjects"], stats, options)
    diagnostics.problems.extend(report.problems + poor_fits(hierarchy.subjects.names, report))
    diagnostics.problems.extend(
        [*raw.attrs.get("doubts", []), *on_reading(hierarchy.reading.doubts)]
    )
    return Checked(hierarchy, raw, groups, diagnostics)


def _every_draw(run: Checked) -> Summaries:
    hierarchy, posterior, raw = (
        run.hierarchy,
        run.groups["posterior"],
        run.raw["posterior"].to_dataset(),
    )
    if hierarchy.is_independent:
        return Summaries(posterior, hierarchy.prior.design)
    if not hierarchy.learns_count:
        return Draws(posterior, run.groups["states"], hierarchy.prior)
    most = int(raw["labels"].max()) + 1
    # The conjugate tests read the covariances.
    clusters = cluster_variables(
        hierarchy.prior, raw["position"].values, most, hierarchy.prior.is_raman
    )
    return Draws(
        posterior.assign(clusters.data_vars).assign(labels=raw["labels"]), raw, hierarchy.prior
    )


def _answers(run: Checked, draws: Draws, options: Options) -> tuple[Groups, list[str]]:
    """What is read from all draws of the population, with any doubts."""
    hierarchy, settings, doubts = run.hierarchy, model_settings(run.hierarchy), list[str]()
    seed, covariates = options.seed, hierarchy.covariates
    groups = {
        "sites": site_group(hierarchy, draws, options.tune, kernel_stream(seed, hierarchy.key, 9))
    }
    if hierarchy.learns_count:
        rng = kernel_stream(seed, hierarchy.key, 6)
        groups["differences"] = differences_table(draws, settings, rng)
    if covariates.names:
        coords = {"subject": list(hierarchy.subjects.names), "covariate": list(covariates.names)}
        groups["covariates"] = xr.Dataset({"centred": (list(coords), covariates.design)}, coords)
    if len(blocks_of(settings).names) > 1:
        rng = kernel_stream(seed, hierarchy.key, 7)
        groups["effects"], doubts = effects_table(draws, settings, rng)
        if changes_prior(run.raw):
            groups["effects"], doubts = without_factors(groups["effects"]), []
    return groups, doubts


def pack(run: Checked, options: Options, log_likelihood: bool) -> tuple[xr.DataTree, Fitted]:
    hierarchy, groups, diagnostics = run.hierarchy, dict(run.groups), run.diagnostics
    with threadpool_limits(1):
        fit = Fitted(hierarchy, _every_draw(run))
        if isinstance(fit.draws, Draws):
            answers, doubts = _answers(run, fit.draws, options)
            groups |= answers
            diagnostics.problems.extend(doubts)
        if log_likelihood:
            values = subject_log_likelihoods(fit, kernel_stream(options.seed, hierarchy.key, 8))
            like = groups["posterior"]["theta"].isel(parameter=0, drop=True).copy(data=values)
            groups["log_likelihood"] = like.to_dataset(name="subject_data")
    if not changes_prior(run.raw):
        rng = kernel_stream(options.seed, hierarchy.key, 0, 1)
        groups |= prior_groups(hierarchy, groups["posterior"], rng)
    settings = model_settings(hierarchy)
    tree = xr.DataTree.from_dict(in_own_units(groups, settings, hierarchy.prior.design))
    tree.attrs = provenance("Fit", settings | options.settings()) | {
        "diagnostics": as_json(diagnostics)
    }
    mark_extended(tree, run.raw)
    return tree, fit
