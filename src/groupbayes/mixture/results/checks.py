"""The doubts about a fit, each with its cure."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.diagnostics import (
    MAX_RHAT,
    MIN_ESS,
    Diagnostics,
    diagnose,
    entry_names,
    statistic,
)
from groupbayes.core.errors import ExplainedVarianceWarning, Problem, listing
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.sampler.options import Options
from groupbayes.subjects.linked import by_subject
from groupbayes.subjects.protocol import Report

_LOW_EXPLAINED_VARIANCE = 0.1
_SLOW, _SEPARATE_MODES = 1.05, 1.2  # R-hat
_LONG_RUN = 500  # draws a chain
_ASSIGNMENT_DIGITS = 4
_REPARAMETERISE = "It moves the variables that you added: rescale them, or tighten their priors."
_STRAYED = 5.0  # prior SDs
_TIED = 0.04  # a share of the draws; from 0.05 at the largest value, the tail has no ESS


def _unranked_additions(posterior: xr.Dataset) -> list[str]:
    """An extended model's variables that are discrete, or that have a constant or a common value.

    A continuous free variable is never among them, so one that is stuck still fails.
    """

    def has_ties(draws: np.ndarray) -> bool:
        return bool(np.any(np.mean(draws == draws.max(axis=(0, 1)), axis=(0, 1)) > _TIED))

    return [
        str(name)
        for name, each in posterior.items()
        if "added" in each.attrs
        and (each.dtype.kind != "f" or (each.attrs["added"] != "free" and has_ties(each.values)))
    ]


def ranked_variables(posterior: xr.Dataset) -> xr.Dataset:
    """Those that the rank-normalised checks cover. `cluster_sd` stands for the covariances."""
    discrete = [name for name, each in posterior.items() if each.dtype.kind != "f"]
    unranked = ["cluster_covariance", *discrete, *_unranked_additions(posterior)]
    return posterior.drop_vars(unranked, errors="ignore")


def check_discrete(posterior: xr.Dataset, cure: str) -> Diagnostics:
    """By the classic split R-hat, and the ESS of each count's mean.

    The chains start in rival partitions, so a count of the mixture that never varies is certain.
    They start a user's discrete variable alike, so one that never varies may be stuck.
    """
    counts, events = dict[str, np.ndarray](), dict[str, np.ndarray]()
    if "occupied_clusters" in posterior:
        counts["the number of clusters"] = occupied = posterior["occupied_clusters"].values
        events |= {f"whether K is {each}": occupied == each for each in np.unique(occupied)}
    if "differs" in posterior:
        differs = posterior["differs"]
        counts["the number of parameters that differ"] = differs.values.sum(axis=-1)
        for name in differs["clustered"].values:
            events[f"whether {name} differs"] = differs.sel(clustered=name).values
    for added in (posterior[name] for name in _unranked_additions(posterior)):
        entries = np.moveaxis(added.values.reshape(*added.shape[:2], -1), -1, 0)
        counts |= dict(zip(entry_names(added), entries, strict=True))
    varying = {name: 1.0 * each for name, each in (counts | events).items() if np.ptp(1.0 * each)}
    rhats = {name: statistic("rhat", each, method="split") for name, each in varying.items()}
    sizes = {
        name: statistic("ess", varying[name], method="mean") for name in counts if name in varying
    }
    problems = [
        f"{name} has one value in every draw, so it may be stuck. If it is certain, make it a "
        "constant."
        for name in _unranked_additions(posterior)
        if posterior[name].attrs["added"] == "free"
        and not np.ptp(1.0 * posterior[name].values, axis=(0, 1)).any()
    ]
    if failed := [f"{name} ({each:.3f})" for name, each in rhats.items() if not each <= MAX_RHAT]:
        problems.append(f"R-hat exceeds {MAX_RHAT} for {listing(failed)}. {cure}")
    if failed := [f"{name} ({each:.0f})" for name, each in sizes.items() if each < MIN_ESS]:
        problems.append(f"ESS is below {MIN_ESS} for {listing(failed)}. {cure}")
    max_rhat, min_ess = np.nanmax([0, *rhats.values()]), np.nanmin([np.inf, *sizes.values()])
    return Diagnostics(not problems, float(max_rhat), float(min_ess), problems)


def strayed_means(hierarchy: Hierarchy, posterior: xr.Dataset) -> list[str]:
    """In Raman's form a learned scale widens the means' prior, and weak data let them wander."""
    prior = hierarchy.prior
    if "cluster_mean" not in posterior or not (prior.is_raman and prior.learns_scale):
        return []
    own = hierarchy.parameters.only(hierarchy.parameters.clustered)
    means = posterior["cluster_mean"].mean("draw").values
    gaps = np.abs(means - hierarchy.prior.mean).max(axis=(0, 1)) / np.sqrt(own.variance)
    if gaps.max() < _STRAYED:
        return []
    name = own.names[gaps.argmax()]
    return [
        f"A chain puts a cluster's mean of {name} {gaps.max():.0f} of the study's prior SDs from "
        "the prior mean, which this prior allows. If that is implausible, use the default prior."
    ]


def summarise_assignments(shares: np.ndarray) -> dict[str, np.ndarray]:
    """The mean, error and R-hat of memberships, (chain, draw, subject, cluster).

    Ranks would make much of the gap between 1e-30 and 1e-20, so this is the classic split R-hat.
    """
    rounded = shares.round(_ASSIGNMENT_DIGITS)
    varies = np.ptp(rounded, axis=(0, 1)) > 0
    se, rhat = np.zeros(varies.shape), np.ones(varies.shape)
    if varies.any():
        se[varies] = statistic("mcse", rounded[:, :, varies], method="mean")
        rhat[varies] = statistic("rhat", rounded[:, :, varies], method="split")
    return {"assignments": shares.mean(axis=(0, 1)), "assignment_se": se, "assignment_rhat": rhat}


def _grouping_rhat(subjects: xr.Dataset) -> xr.DataArray:
    return subjects["coassignment_rhat" if "coassignment" in subjects else "assignment_rhat"]


def unsettled_assignments(subjects: xr.Dataset, cure: str) -> list[str]:
    worst = _grouping_rhat(subjects).to_pandas().max(axis=1).sort_values(ascending=False)
    if not len(failed := worst[worst > MAX_RHAT]):
        return []
    texts = [f"{name} {value:.3f}" for name, value in failed.items()]
    if "coassignment" in subjects:
        return [f"R-hat exceeds {MAX_RHAT} for who is grouped with {listing(texts)}. {cure}"]
    error = float(subjects["assignment_se"].sel(subject=list(failed.index)).max())
    return [
        f"R-hat exceeds {MAX_RHAT} for the assignments of {listing(texts)}. The largest Monte "
        f"Carlo error of these probabilities is {error:.3f} or more. {cure}"
    ]


def separate_modes(posterior: xr.Dataset) -> str:
    """Name what sets the chains apart, with each chain's mean."""

    def apart(variable: xr.DataArray) -> pd.Series:
        rhat = variable[0, 0].copy(data=statistic("rhat", variable.values)).to_series()
        return rhat[rhat > _SEPARATE_MODES].sort_values(ascending=False)

    def means(variable: xr.DataArray, at: tuple[Any, ...]) -> str:
        own = variable.sel(dict(zip(variable.dims[2:], at, strict=True))).mean("draw").values
        return " / ".join(f"{value:.2g}" for value in own)

    text = "Chains this far apart are probably in different modes, which more work may not join."
    if len(found := apart(posterior["theta"]).groupby(level="subject", sort=False).head(1)):
        texts = [f"{at[0]} ({at[1]}: {means(posterior['theta'], at)})" for at in found.index]
        text += f" The subjects that differ, with each chain's mean: {listing(texts, 4)}."
    if "cluster_mean" in posterior and len(found := apart(posterior["cluster_mean"])):
        texts = [
            f"{at[1]} in cluster {at[0]} ({means(posterior['cluster_mean'], at)})"
            for at in found.index
        ]
        text += f" The cluster means that differ: {listing(texts, 4)}."
    return (
        f"{text} Means and intervals then blend the modes in arbitrary shares. Check those "
        "subjects' data, cluster fewer parameters, or tighten the prior."
    )


def check_sampling(
    hierarchy: Hierarchy,
    posterior: xr.Dataset,
    subjects: xr.Dataset,
    stats: xr.Dataset,
    options: Options,
) -> Diagnostics:
    cure = (
        "Raise draws and tune." if options.sampler == "nuts" else "Raise effort, or draws and tune."
    )
    diagnostics = diagnose(ranked_variables(posterior), cure)
    discrete = check_discrete(posterior, cure)
    problems = diagnostics.problems + discrete.problems + unsettled_assignments(subjects, cure)
    max_rhat = np.max(_grouping_rhat(subjects).fillna(1).values, initial=diagnostics.max_rhat)
    if diagnostics.max_rhat > _SEPARATE_MODES and posterior.sizes["draw"] >= _LONG_RUN:
        problems.append(separate_modes(posterior))
    if diagnostics.max_rhat > _SLOW and posterior.sizes["draw"] >= _LONG_RUN:
        problems += strayed_means(hierarchy, posterior)
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        advice = "Use the default sampler." if options.sampler == "nuts" else _REPARAMETERISE
        problems.append(
            f"NUTS diverged in {count} draws and may miss a part of the posterior. {advice}"
        )
    return Diagnostics(
        not problems,
        float(np.maximum(max_rhat, discrete.max_rhat)),
        float(np.minimum(diagnostics.min_ess, discrete.min_ess)),
        problems,
    )


def poor_fits(names: tuple[str, ...], report: Report) -> list[str]:
    explained, aside = report.explained_variance, ""
    poor = [
        f"{names[n]} ({max(explained[n], 0):.0%})"
        for n in np.argsort(explained)
        if explained[n] < _LOW_EXPLAINED_VARIANCE
    ]
    if not poor:
        return []
    if "spm_explained_variance" in (fitted := report.groups.get("fitted", xr.Dataset())):
        count = int(
            np.sum(by_subject(fitted["spm_explained_variance"], names) < _LOW_EXPLAINED_VARIANCE)
        )
        aside = f" By SPM's more generous definition, {count} are that low."
    return [
        Problem(
            f"The model explains less than {_LOW_EXPLAINED_VARIANCE:.0%} of the variance of "
            f"{len(poor)} of {len(names)} subjects: {listing(poor)}. Their parameters and "
            f"clusters owe much to the prior.{aside}",
            ExplainedVarianceWarning,
        )
    ]
