"""Fit one candidate, and read the answer."""

from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.errors import InputError, warn_doubtful
from groupbayes.evidence.savage_dickey import SavageDickey
from groupbayes.io.checkpoints import seed_to_resume
from groupbayes.mixture.draws import Draws
from groupbayes.mixture.effects import population_test
from groupbayes.mixture.new_subjects import NewSubjects, assign
from groupbayes.mixture.options import make_options
from groupbayes.mixture.packing import pack
from groupbayes.mixture.prior import (
    INDEPENDENT,
    ClusterPrior,
    Clusters,
    candidate_name,
    make_hierarchy,
)
from groupbayes.mixture.purity import Purity, balanced_purity
from groupbayes.mixture.runs import Run, open_checkpoint
from groupbayes.results import Result
from groupbayes.subjects.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    @property
    def effects(self) -> pd.DataFrame:
        """By (covariate, parameter): the change for one unit of the covariate, with a 95% interval.

        log_bayes_factor weighs the effect against its absence. Where beyond_draws is true, zero
        lies far from the draws, and only the factor's sign is certain.
        """
        if "effects" not in self._tree.children:
            raise InputError("This fit has no covariates. Fit with covariates=.")
        return self._tree["effects"].to_dataset().to_dataframe(["covariate", "parameter"])

    def _draws(self) -> Draws:
        tree = self._tree
        design = (
            np.asarray(tree["covariates"]["centred"])
            if "covariates" in tree.children
            else np.zeros((len(self.assignments), 0))
        )
        return Draws(tree["posterior"].to_dataset(), design, self.settings["cluster_prior"])

    def savage_dickey(
        self,
        parameter: Any,
        *,
        cluster: int | None = None,
        between: tuple[int, int] | None = None,
        covariate: str | None = None,
        null: Any = 0.0,
        random_seed: Any = 0,
    ) -> SavageDickey:
        """Test whether a clustered parameter's mean in the population equals `null`.

        Parameters
        ----------
        parameter : str
            Or a list of names, tested together, or any contrast over the clustered parameters.
        cluster : int, optional
            Test this cluster's mean instead.
        between : pair of int, optional
            Test the difference of these clusters' means instead.
        covariate : str, optional
            Test this covariate's effect instead.
        null : number or list
        """
        self._need_clusters("population to test")
        where = {"cluster": cluster, "between": between, "covariate": covariate}
        return population_test(
            self._draws(), self.settings, self.diagnostics, parameter, null, random_seed, **where
        )

    def assign(
        self,
        study: Study,
        *,
        covariates: Any = None,
        draws: int = 1000,
        tune: int = 400,
        chains: int = 4,
        random_seed: Any = None,
        effort: float = 1.0,
    ) -> NewSubjects:
        """Cluster probabilities and parameters of new subjects, without refitting the group.

        Parameters
        ----------
        study : Study
            Of subjects who were not in the fit, with the same model. The fit's priors apply.
        covariates : DataFrame or path, optional
            Needed if the fit had them.
        draws, tune, chains, random_seed, effort
            As in `fit`.
        """
        self._need_clusters("clusters to assign to")
        options = make_options(draws, tune, chains, 1, random_seed, False, "mixture", effort)
        return assign(self._draws(), self.settings, self.diagnostics, study, covariates, options)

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

    def plot(self, kind: str = "overview", *, subjects: Sequence[str] | None = None) -> "Figure":
        """Draw the fit.

        Parameters
        ----------
        kind : {"overview", "assignments", "networks", "series", "effects", "diagnostics"}
            The overview has the assignments, and each cluster's parameters with 95% intervals.
        subjects : list of str, optional
            For "series". The default is the best, a middling and the worst fitted.
        """
        from groupbayes.report.plots import plot_fit

        return plot_fit(self, kind, subjects)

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
        parts: list[str | pd.DataFrame] = [head, table.round(3)]
        if "effects" in self._tree.children:
            parts += [
                "The best supported effects:",
                self.effects.nlargest(8, "log_bayes_factor").round(3),
            ]
        return [*parts, str(self.diagnostics)]


def fit(
    study: Study,
    clusters: Clusters = 2,
    *,
    prior: ClusterPrior | None = None,
    clustered: str | Sequence[str] | None = None,
    covariates: Any = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    sampler: str = "mixture",
    effort: float = 1.0,
    log_likelihood: bool = True,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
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
    covariates : DataFrame or path, optional
        A row for each subject, named in the index or in a column called subject. Every other column
        gets an effect on each clustered parameter, shared by the clusters. Text is categorical.
    draws, tune, chains, cores, random_seed, progressbar
        As in `pm.sample`. The result does not depend on `cores`.
    sampler : {"mixture", "nuts"}
        The step method that uses the model's structure, or NUTS as a slower cross-check.
    effort : float
        Multiplies the work that goes into each draw. Unlike more draws, it needs no more memory.
    log_likelihood : bool
        Add each subject's, for `arviz.loo`. It costs two solves a draw.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the chains. The result does not depend on it.
    checkpoint : path, optional
        A folder that keeps each finished chain. The same call resumes from it.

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
    seed = seed_to_resume(checkpoint, random_seed)
    options = make_options(draws, tune, chains, cores, seed, progressbar, sampler, effort)
    named = {"fit": make_hierarchy(study, clusters, prior, clustered, covariates)}
    (raw,) = Run(options, executor, open_checkpoint(checkpoint, named, options)).draws(
        named, partial_ok=True
    )
    result = Fit(pack(named["fit"], options, raw, log_likelihood))
    warn_doubtful(result.diagnostics.problems)
    return result
