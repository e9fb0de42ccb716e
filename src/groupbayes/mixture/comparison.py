"""Compare numbers of clusters by their log evidence."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from groupbayes.diagnostics import Diagnostics
from groupbayes.errors import InputError, listing, positive_number, warn_doubtful
from groupbayes.mixture.evidence import candidate_evidence, evidence_problems
from groupbayes.mixture.fitting import Fit, candidate_name, fit_hierarchy
from groupbayes.mixture.options import Options, make_options
from groupbayes.mixture.prior import INDEPENDENT, ClusterPrior, Clusters, Hierarchy, make_hierarchy
from groupbayes.provenance import provenance
from groupbayes.results import Result
from groupbayes.subjects.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STRONG = 3.0  # a log Bayes factor; Kass and Raftery 1995


def _group(clusters: Clusters) -> str:
    return INDEPENDENT if clusters == INDEPENDENT else f"k{clusters}"


def _gaps(table: pd.DataFrame) -> tuple[Clusters, pd.DataFrame]:
    """The best candidate, and how far each other one lies below it, nearest first."""
    best = table.index[table["log_evidence"].fillna(-np.inf).argmax()]
    others = table.drop(index=[best])
    gaps = {
        "gap": table.at[best, "log_evidence"] - others["log_evidence"],
        "se": np.hypot(table.at[best, "se"], others["se"]),
    }
    return best, pd.DataFrame(gaps).sort_values("gap")


def _within_error(table: pd.DataFrame) -> list[str]:
    best, gaps = _gaps(table)
    return [
        f"{candidate_name(best)} and {candidate_name(other)} cannot be told apart: their log "
        "evidences "
        f"differ by {gap:.1f} ± {se:.1f}, which is within the Monte Carlo error."
        for other, gap, se in gaps.itertuples()
        if not gap > 2 * se
    ]


class ClusterComparison(Result):
    """The fits and log evidences of several numbers of clusters."""

    @property
    def table(self) -> pd.DataFrame:
        """For each candidate: log_evidence, its standard error se, and its probability."""
        rows = [[tree.attrs["value"], tree.attrs["se"]] for tree in self.ladders.values()]
        table = pd.DataFrame(
            rows,
            pd.Index(list(self.ladders), dtype=object, name="clusters"),
            ["log_evidence", "se"],
        )
        return table.assign(probability=softmax(table["log_evidence"].to_numpy()))

    @cached_property
    def fits(self) -> dict[Clusters, Fit]:
        """Every candidate's `Fit`."""
        return {
            each: Fit(self._tree.children["fits"].children[_group(each)].copy())
            for each in self.settings["clusters"]
        }

    @cached_property
    def ladders(self) -> dict[Clusters, xr.DataTree]:
        """Every candidate's integration, with each rung's draws and diagnostics."""
        return {
            each: self._tree.children["ladders"].children[_group(each)].copy()
            for each in self.settings["clusters"]
        }

    @property
    def best(self) -> Fit:
        """The fit with the highest evidence. `verdict` says whether its lead counts."""
        return self.fits[_gaps(self.table)[0]]

    @property
    def indistinguishable(self) -> list[Clusters]:
        """The candidates that trail the best by under 3, or by under two standard errors."""
        gaps = _gaps(self.table)[1]
        return [other for other, gap, se in gaps.itertuples() if not gap > max(_STRONG, 2 * se)]

    @property
    def verdict(self) -> str:
        """The conclusion, in words."""
        best, gaps = _gaps(self.table)
        if gaps.empty:
            return f"{candidate_name(best)} was the only candidate."
        other, gap, se = next(gaps.itertuples())
        lead = f"{gap:.1f} ± {se:.1f} above {candidate_name(other)}"
        text = f"{candidate_name(best)} has the highest evidence, {lead}."
        if close := self.indistinguishable:
            text += (
                f" It cannot be told apart from {listing(map(candidate_name, close))}: that takes "
                "a lead "
                f"of {_STRONG:g} and of two standard errors."
            )
        if best != INDEPENDENT and best == max(
            each for each in self.table.index if each != INDEPENDENT
        ):
            text += " No larger K was tried."
        if not self.diagnostics.converged:
            text += " The sampling has not converged, so do not rely on this."
        return text

    def plot(self) -> "Figure":
        """The evidence of each candidate, beside the plot of the best fit."""
        from groupbayes.report.plots import plot_comparison

        return plot_comparison(self)

    def _summary(self) -> list[str | pd.DataFrame]:
        table = self.table.round({"log_evidence": 2, "se": 2, "probability": 3})
        return [
            f"Comparison for {len(self.best.assignments)} subjects.",
            table,
            self.verdict,
            str(self.diagnostics),
        ]


def _evidence(hierarchy: Hierarchy, fit: Fit, options: Options, target_se: float) -> xr.DataTree:
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with (
        Progress(*columns, console=Console(stderr=True), disable=not options.progressbar) as bars,
        threadpool_limits(1),
    ):
        title = f"Evidence for {candidate_name(hierarchy.label)}"
        task = bars.add_task(title, total=1.0)

        def progress(leg: str, share: float) -> None:
            bars.update(task, description=f"{title}, {leg} leg", completed=0.99 * share)

        tree = candidate_evidence(
            hierarchy, fit.idata["posterior"].to_dataset(), options, target_se, progress
        )
        bars.update(
            task,
            description=f"{title}: {tree.attrs['value']:.2f} ± {tree.attrs['se']:.2f}",
            completed=1.0,
        )
    return tree


def _diagnostics(result: ClusterComparison, target_se: float) -> Diagnostics:
    checks = [fit.diagnostics for fit in result.fits.values()]
    converged, problems = all(check.converged for check in checks), []
    for (clusters, ladder), check in zip(result.ladders.items(), checks, strict=True):
        doubts = evidence_problems(ladder, target_se)
        converged &= not doubts
        problems += [
            f"{candidate_name(clusters)}: {problem}" for problem in check.problems + doubts
        ]
    rhat, ess = (
        np.max([check.max_rhat for check in checks]),
        np.min([check.min_ess for check in checks]),
    )
    return Diagnostics(converged, float(rhat), float(ess), problems + _within_error(result.table))


def compare_clusters(
    study: Study,
    clusters: Iterable[Clusters] = (INDEPENDENT, 1, 2, 3),
    *,
    prior: ClusterPrior | None = None,
    clustered: str | Sequence[str] | None = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    effort: float = 1.0,
    target_se: float = 0.4,
) -> ClusterComparison:
    """Fit each candidate and find its log evidence by thermodynamic integration.

    Parameters
    ----------
    study : Study
    clusters : list of int or "independent"
        The candidates, which are equally probable beforehand.
    prior, clustered, draws, tune, chains, cores, random_seed, progressbar, effort
        As in `fit`, and the same seed gives the same fits. The integration may take about as
        long as a fit, so `draws` and `effort` scale its limit too.
    target_se : float
        The integration stops at this standard error.

    Returns
    -------
    ClusterComparison

    Warns
    -----
    ConvergenceWarning
        For anything in `diagnostics.problems`, such as a lead within the Monte Carlo error.

    Examples
    --------
    >>> study = Study.from_estimates([0.0, 0.1, -0.1, 0.2, 5.0, 5.1, 4.9, 5.2], 0.01)
    >>> compare_clusters(study, [1, 2], random_seed=1, progressbar=False).best.clusters
    2
    """
    options = make_options(draws, tune, chains, cores, random_seed, progressbar, "mixture", effort)
    target_se = positive_number("target_se", target_se)
    if isinstance(clusters, str) or not isinstance(clusters, Iterable):
        raise InputError(
            f'clusters must list the candidates, as in ["independent", 1, 2]; got {clusters!r}.'
        )
    hierarchies = [make_hierarchy(study, each, prior, clustered) for each in clusters]
    labels = [hierarchy.label for hierarchy in hierarchies]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(
            f"clusters must list at least one candidate, and none twice; got {labels}."
        )
    tree = xr.DataTree.from_dict({"fits": None, "ladders": None})
    for hierarchy in hierarchies:
        fit = fit_hierarchy(hierarchy, options)
        if (
            fit.idata["posterior"].sizes["draw"] < draws
            or fit.idata["posterior"].sizes["chain"] < chains
        ):
            raise KeyboardInterrupt  # pm.sample swallowed one
        tree[f"fits/{_group(hierarchy.label)}"] = fit.idata
        tree[f"ladders/{_group(hierarchy.label)}"] = _evidence(hierarchy, fit, options, target_se)
    tree.attrs = provenance(
        "ClusterComparison",
        {"clusters": labels, "target_se": target_se, "random_seed": options.seed},
    )
    result = ClusterComparison(tree)
    tree.attrs["diagnostics"] = json.dumps(asdict(_diagnostics(result, target_se)))
    warn_doubtful(result.diagnostics.problems)
    return result
