"""The result of comparing numbers of clusters."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from groupbayes.core.candidates import Clusters, candidate_name
from groupbayes.core.errors import InputError, PriorWarning, Problem, listing
from groupbayes.core.results import Result
from groupbayes.mixture.model.counts import log_no_empty_prior
from groupbayes.mixture.results.fit import Fit
from groupbayes.mixture.results.partitions import chance_of_no_empty_cluster, share_with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from groupbayes.plots.figures import Place

_STRONG = 3.0  # a log Bayes factor; Kass and Raftery 1995
_MOST_CLUSTERS = 10  # whether one is empty is a sum of 2^K terms


def group_name(clusters: Clusters) -> str:
    return clusters if isinstance(clusters, str) else f"k{clusters}"


def _gaps(table: pd.DataFrame) -> tuple[Clusters, pd.DataFrame]:
    """The best candidate, and how far each other one lies below it, nearest first."""
    best = table.index[table["log_evidence"].fillna(-np.inf).argmax()]
    others = table.drop(index=[best])
    gaps = {
        "gap": table.at[best, "log_evidence"] - others["log_evidence"],
        "se": np.hypot(table.at[best, "se"], others["se"]),
    }
    return best, pd.DataFrame(gaps).sort_values("gap")


def within_error(table: pd.DataFrame) -> list[str]:
    best, gaps = _gaps(table)
    return [
        f"{candidate_name(best)} and {candidate_name(other)} cannot be told apart: their log "
        "evidences "
        f"differ by {gap:.1f} ± {se:.1f}, which is within the Monte Carlo error."
        for other, gap, se in gaps.itertuples()
        if not gap > 2 * se
    ]


def _cost_of_filling(fit: Fit) -> float:
    """The least that a candidate's log evidence falls if none of its clusters may be empty."""
    subjects, clusters = fit.assignments.shape
    share, se = share_with_error(chance_of_no_empty_cluster(fit._draws().memberships()))
    concentration = fit.settings["cluster_prior"]["concentration"]
    cost = log_no_empty_prior(clusters, subjects, concentration) - np.log(share + 3 * se)
    return float(np.fmax(cost, 0.0))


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

    @property
    def sensitivity(self) -> pd.DataFrame:
        """`table` under each prior, indexed by (width, clusters). Width 1 is the prior given."""
        if "sensitivity" not in self._tree.children:
            raise InputError("No other prior was tried. Compare with sensitivity=True.")
        saved, own = self._tree["sensitivity"].to_dataset(), self.table
        tables = {1.0: own}
        for width, values, errors in zip(
            saved["width"].values, saved["log_evidence"].values, saved["se"].values, strict=True
        ):
            tables[width] = own.assign(log_evidence=values, se=errors, probability=softmax(values))
        return pd.concat({width: tables[width] for width in sorted(tables)}, names=["width"])

    def _winners(self) -> dict[float, Clusters]:
        if "sensitivity" not in self._tree.children:
            return {}
        table = self.sensitivity
        return {width: _gaps(table.loc[width])[0] for width in table.index.unique("width")}

    def _upsets(self) -> list[str]:
        return [
            Problem(
                f"With a cluster prior {width:g} times as wide, {candidate_name(winner)} has the "
                "highest evidence instead.",
                PriorWarning,
            )
            for width, winner in self._winners().items()
            if winner != self.best.clusters
        ]

    @cached_property
    def fits(self) -> dict[Clusters, Fit]:
        """Every candidate's `Fit`."""
        return {
            each: Fit(self._tree.children["fits"].children[group_name(each)].copy())
            for each in self.settings["clusters"]
        }

    @cached_property
    def ladders(self) -> dict[Clusters, xr.DataTree]:
        """Every candidate's integration, with each rung's draws and diagnostics."""
        return {
            each: self._tree.children["ladders"].children[group_name(each)].copy()
            for each in self.settings["clusters"]
        }

    @property
    def best(self) -> Fit:
        """The fit with the highest evidence. `verdict` says whether its lead counts."""
        return self.fits[_gaps(self.table)[0]]

    @cached_property
    def _close(self) -> dict[Clusters, float | None]:
        """The candidates near the best. A larger K that is near only by leaving a cluster empty
        has the least gap that it would have with none empty, and the others have None.
        """
        best, gaps = _gaps(self.table)
        close: dict[Clusters, float | None] = {}
        for other, gap, se in gaps.itertuples():
            if not gap > (needed := max(_STRONG, 2 * se)):
                is_larger = isinstance(best, int) and other in range(best + 1, _MOST_CLUSTERS + 1)
                filled = gap + _cost_of_filling(self.fits[other]) if is_larger else gap
                close[other] = filled if filled > needed else None
        return close

    @property
    def indistinguishable(self) -> list[Clusters]:
        """The candidates that trail the best by under 3, or by under two standard errors.

        A larger K counts by its evidence with no cluster empty.
        """
        return [other for other, filled in self._close.items() if filled is None]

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
        for other, filled in self._close.items():
            if filled is not None:
                text += (
                    f" {candidate_name(other)} comes this close only by leaving a cluster empty; "
                    f"with none empty it trails by {filled:.1f} or more."
                )
        if not isinstance(best, str):
            text = f"{text} {self.best._subgroup_doubt}".strip()
            if best == max(each for each in self.table.index if not isinstance(each, str)):
                text += " No larger K was tried."
        if widths := [f"{width:g}" for width in self._winners() if width != 1]:
            held = f"It also wins with cluster priors {' and '.join(widths)} times as wide."
            text += f" {' '.join(self._upsets()) or held}"
        if not self.diagnostics.converged:
            text += " The sampling has not converged, so do not rely on this."
        return text

    def plot(self, *, ax: "Place" = None) -> "Figure":
        """The evidence of each candidate, beside the plot of the best fit."""
        from groupbayes.plots.overviews import plot_comparison

        return plot_comparison(self, ax)

    def _summary(self) -> list[str | pd.DataFrame]:
        table = self.table.round({"log_evidence": 2, "se": 2, "probability": 3})
        return [
            f"Comparison for {len(self.best.assignments)} subjects.",
            table,
            self.verdict,
            str(self.diagnostics),
        ]
