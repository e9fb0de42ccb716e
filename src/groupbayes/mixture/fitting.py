"""Fit one candidate, and read the answer."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from groupbayes.errors import InputError, warn_doubtful
from groupbayes.mixture.options import Options, make_options
from groupbayes.mixture.packing import pack
from groupbayes.mixture.prior import INDEPENDENT, ClusterPrior, Clusters, Hierarchy, make_hierarchy
from groupbayes.mixture.purity import Purity, balanced_purity
from groupbayes.results import Result
from groupbayes.subjects.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def candidate_name(clusters: Clusters) -> str:
    return INDEPENDENT if clusters == INDEPENDENT else f"K = {clusters}"


class Fit(Result):
    """The posterior under one number of clusters. Clusters count from 1, largest first."""

    @property
    def idata(self) -> xr.DataTree:
        """The relabelled draws, with observed and predicted data, for ArviZ."""
        return self._tree

    @property
    def clusters(self) -> Clusters:
        """The number of clusters, or "independent"."""
        return self.settings["clusters"]

    @property
    def assignments(self) -> pd.DataFrame:
        """Subject x cluster: the probability of belonging. Independent subjects have no columns."""
        return self._tree["subjects"]["assignments"].to_pandas()

    @property
    def parameters(self) -> pd.DataFrame:
        """Subject x parameter: posterior means."""
        return self._tree["posterior"]["theta"].mean(("chain", "draw")).to_pandas()

    @property
    def cluster_means(self) -> pd.DataFrame:
        """Cluster x clustered parameter: posterior means."""
        self._need_clusters("cluster means")
        means = self._tree["posterior"]["cluster_mean"].mean(("chain", "draw"))
        return means.rename(clustered="parameter").to_pandas()

    @property
    def explained_variance(self) -> pd.Series:
        """Each subject's share of variance explained, after confounds. NaN for estimates."""
        return self._tree["subjects"]["explained_variance"].to_pandas()

    def purity(self, labels: Any, *, permutations: int = 9999, random_seed: Any = 0) -> Purity:
        """Compare each subject's most probable cluster with known groups.

        Parameters
        ----------
        labels : Series or mapping by subject name, or a list in the subjects' order
        permutations : int
            For the test.
        """
        self._need_clusters("purity")
        return balanced_purity(
            self.assignments.idxmax(axis=1).rename("cluster"), labels, permutations, random_seed
        )

    def plot(self) -> "Figure":
        """Who belongs where, and each cluster's parameters with 95% intervals."""
        from groupbayes.report.plots import plot_fit

        return plot_fit(self)

    def _need_clusters(self, what: str) -> None:
        if self.clusters == INDEPENDENT:
            raise InputError(f"Independent subjects have no {what}. Fit with clusters=1 or more.")

    def _summary(self) -> list[str | pd.DataFrame]:
        head = f"Fit of {len(self.assignments)} subjects, {candidate_name(self.clusters)}."
        if self.clusters == INDEPENDENT:
            table = self.parameters.agg(["mean", "std"]).T.add_suffix(" over subjects")
        else:
            sizes = ", ".join(f"{size:.1f}" for size in self.assignments.sum())
            head += f" Expected cluster sizes: {sizes}. Cluster means:"
            table = self.cluster_means.T
        return [head, table.round(3), str(self.diagnostics)]


def fit_hierarchy(hierarchy: Hierarchy, options: Options) -> Fit:
    from groupbayes.mixture.sampling import (
        sample,
    )  # imports PyMC, which reading results does not need

    return Fit(pack(hierarchy, options, sample(hierarchy, options)))


def fit(
    study: Study,
    clusters: Clusters = 2,
    *,
    prior: ClusterPrior | None = None,
    clustered: str | Sequence[str] | None = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    sampler: str = "mixture",
    effort: float = 1.0,
) -> Fit:
    """Sample every subject's parameters and cluster, together with the clusters themselves.

    Parameters
    ----------
    study : Study
    clusters : int or "independent"
        1 is empirical Bayes without subgroups; "independent" keeps the study's fixed priors.
    prior : ClusterPrior, optional
    clustered : str or list of str, optional
        Which parameters the clusters describe: names, groups such as "B" or "transit", or
        wildcards; "*" is all. The default for a DCM is A, B, C and D.
    draws, tune, chains, cores, random_seed, progressbar
        As in `pm.sample`. The result does not depend on `cores`.
    sampler : {"mixture", "nuts"}
        The step method that uses the model's structure, or NUTS as a slower cross-check.
    effort : float
        Multiplies the work that goes into each draw. Unlike more draws, it needs no more memory.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        For anything in `Fit.diagnostics.problems`.

    Examples
    --------
    >>> study = Study.from_estimates([0.0, 0.1, -0.1, 5.0, 5.1], 0.01)
    >>> result = fit(study, clusters=2, random_seed=1, progressbar=False)
    >>> result.assignments.idxmax(axis=1).tolist()
    [1, 1, 1, 2, 2]
    """
    options = make_options(draws, tune, chains, cores, random_seed, progressbar, sampler, effort)
    result = fit_hierarchy(make_hierarchy(study, clusters, prior, clustered), options)
    warn_doubtful(result.diagnostics.problems)
    return result
