"""Fit one candidate, and read the answer."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.calls import public_call
from groupbayes.core.candidates import AUTO, INDEPENDENT, Clusters, candidate_name
from groupbayes.core.errors import InputError, whole_number
from groupbayes.core.results import Result
from groupbayes.core.seeds import root_seed
from groupbayes.evidence.savage_dickey import SavageDickey
from groupbayes.mixture.conjugate.model import ConjugateDraws
from groupbayes.mixture.model.settings import saved_prior
from groupbayes.mixture.reduction.group import Group, group_of
from groupbayes.mixture.results.differences import differences_table
from groupbayes.mixture.results.effect_comparison import EffectComparison, compare_effects
from groupbayes.mixture.results.effects import population_test, with_bounds_shown
from groupbayes.mixture.results.extended import (
    EXTENDED,
    changes_prior,
    need_plain_prior,
    without_factors,
)
from groupbayes.mixture.results.most_probable import given_most_probable
from groupbayes.mixture.results.new_subjects import NewSubjects, assign
from groupbayes.mixture.results.outcomes import Outcomes, outcomes_of
from groupbayes.mixture.results.own_units import as_sampled
from groupbayes.mixture.results.partitions import coassignment
from groupbayes.mixture.results.prediction import Prediction, predict
from groupbayes.mixture.results.purity import Purity, balanced_purity
from groupbayes.mixture.results.replication import Replication, replication_of, shared_subjects
from groupbayes.mixture.results.shape import shape_table
from groupbayes.mixture.results.subgroups import named_outliers, subgroup_doubt
from groupbayes.mixture.results.term_test import term_test
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.mixture.sampler.options import make_options
from groupbayes.numerics.streams import kernel_stream
from groupbayes.subjects.linked import by_subject
from groupbayes.subjects.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from groupbayes.plots.figures import Place

_DECIDED = 0.75  # a probability: odds of 3 to 1


class Fit(Result):
    """The posterior under one candidate. Clusters count from 1, largest first.

    Where the number of clusters is learned, all that speaks of single clusters is for the most
    probable number.
    """

    @property
    def idata(self) -> xr.DataTree:
        """The relabelled draws, with observed and predicted data, for ArviZ."""
        return self._tree

    @property
    def clusters(self) -> Clusters:
        """The number of clusters, or "auto" or "independent"."""
        return self.settings["clusters"]

    @property
    def cluster_count(self) -> pd.DataFrame:
        """By K, the number of clusters that have members: prior, probability and its error se."""
        if self.clusters != AUTO:
            raise InputError(f'This fit was given its clusters. Fit with clusters="{AUTO}".')
        return self._tree["cluster_count"].to_dataset().to_dataframe()

    @property
    def coassignment(self) -> pd.DataFrame:
        """Subject x subject: the probability of sharing a cluster, over all numbers of clusters."""
        names = self.assignments.index
        if self.clusters == AUTO:
            values = np.array(self._tree["subjects"]["coassignment"])
        elif self.clusters == INDEPENDENT:
            values = np.eye(len(names))
        else:
            values = coassignment(self._draws().memberships())
        return pd.DataFrame(values, names, names)

    @property
    def differences(self) -> pd.DataFrame:
        """By parameter: the probability that the clusters' means differ in it, and its error se.

        If they do, size is the gap between the highest and the lowest cluster, with a 95% interval.
        Under the other forms of the prior all parameters differ, and the probability is NaN.
        """
        if self.clusters == AUTO:
            return self._tree["differences"].to_dataset().to_dataframe()
        if self.assignments.shape[1] < 2:
            raise InputError(f'Differences need two clusters. Fit with clusters=2 or "{AUTO}".')
        rng = kernel_stream(self.settings["random_seed"], 6)
        table = differences_table(self._draws(), self.settings, rng)
        is_weighed = changes_prior(self._tree) and "differs" not in self._population
        return (without_factors(table) if is_weighed else table).to_dataframe()

    @cached_property
    def shape(self) -> pd.DataFrame:
        """By parameter: the skewness and the excess kurtosis within a cluster, with 95% intervals.

        Both are 0 for a Gaussian. A positive skewness is a long right tail, and a negative excess
        kurtosis is a flat top.
        """
        self._need_clusters("shape")
        return shape_table(self._draws())

    @cached_property
    def _population(self) -> xr.Dataset:
        """The posterior with the variables of single clusters."""
        return self._with_clusters(lambda name: self._tree[name].to_dataset())

    def _with_clusters(self, group: Callable[[str], xr.Dataset]) -> xr.Dataset:
        if self.clusters != AUTO:
            return group("posterior")
        return given_most_probable(group("posterior"), group("clusters"))

    @property
    def _subgroup_doubt(self) -> str:
        return subgroup_doubt(self.assignments)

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
        means = self._population["cluster_mean"].mean(("chain", "draw"))
        return means.rename(clustered="parameter").to_pandas()

    @property
    def explained_variance(self) -> pd.Series:
        """Each subject's share of variance explained, after confounds. NaN for estimates."""
        return self._tree["subjects"]["explained_variance"].to_pandas()

    @property
    def spm_explained_variance(self) -> pd.Series:
        """The same as `spm_dcm_fmri_check` defines it: signal over signal plus residual power.

        Its signal keeps the mean and the drifts that the confounds absorb, so it is higher.
        Several runs or sessions are averaged.
        """
        fitted: Any = self._tree.children.get("fitted", {})
        if "spm_explained_variance" in fitted:
            return by_subject(fitted["spm_explained_variance"], self.assignments.index)
        return (self.explained_variance * np.nan).rename("spm_explained_variance")

    @property
    def effects(self) -> pd.DataFrame:
        """By (covariate, parameter): the change for one unit of the covariate, with a 95% interval.

        log_bayes_factor weighs the effect against its absence. Where beyond_draws is true, zero
        lies far from the draws, and the factor is a lower bound, without an error.

        A session's name, such as "drug", stands for the mean change from the first session, and
        "drug:age" for the effect of age on that change.
        """
        if "effects" not in self._tree.children:
            raise InputError("This fit has no covariates or sessions. Fit with covariates=.")
        return self._tree["effects"].to_dataset().to_dataframe(["covariate", "parameter"])

    def _draws(self) -> Draws | ConjugateDraws:
        tree = self._tree
        design = (
            np.asarray(tree["covariates"]["centred"])
            if "covariates" in tree.children
            else np.zeros((len(self.assignments), 0))
        )
        prior = self.settings["cluster_prior"]
        if "states" not in tree.children:
            return ConjugateDraws(self._population, design, prior)
        most = prior.get("max_clusters", self.clusters)
        return Draws(
            self._with_clusters(partial(as_sampled, tree)),
            tree["states"].to_dataset(),
            saved_prior(prior, design, most),
        )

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
            Test this covariate's effect, or this session's mean change, instead.
        null : number or list
        """
        self._need_clusters("population to test")
        need_plain_prior(self._tree, "savage_dickey")
        where = {"cluster": cluster, "between": between, "covariate": covariate}
        return population_test(
            self._draws(), self.settings, self.diagnostics, parameter, null, random_seed, **where
        )

    def _group(self, what: str, is_blind: bool = False) -> Group:
        self._need_clusters(what)
        if EXTENDED in self._tree.attrs:
            raise InputError(f"An extended model has no {what}. Fit without model=.")
        if not isinstance(draws := self._draws(), Draws):
            raise InputError(
                f"This fit was saved by version 0.2 or earlier, whose model has no sampler now, so "
                f"it has no {what}. Fit the study again."
            )
        return group_of(self._tree, draws, self.settings, self.diagnostics, is_blind)

    @public_call
    def compare_effects(
        self,
        models: Any = None,
        *,
        families: Any = None,
        draws: int | None = None,
        chains: int = 4,
        random_seed: Any = 0,
    ) -> EffectComparison:
        """Find which group means and effects are not zero, without solving the subjects' models.

        Parameters
        ----------
        models : mapping from names to lists of parameters, or path, optional
            The candidates, for the means and for each covariate. A model sets to zero the
            parameters that another model lists and it does not. A list may hold groups such as
            "B:Words", and wildcards. A path is a GCM of SPM's templates. The default searches over
            every pattern, under a prior that is uniform on the number of means, and of effects.
        families : mapping from names to lists of models, optional
            Pools the models, given by name or by number from 1. The families are then equally
            probable beforehand.
        draws : int, optional
            For each chain. By default they go on until the probabilities have errors of 0.01.
        chains, random_seed
            As in `fit`.

        Examples
        --------
        >>> found = fit.compare_effects({"words": ["B:Words"], "none": []})  # doctest: +SKIP
        >>> found.table.loc["LI"]  # doctest: +SKIP
        """
        seed, chains = root_seed(random_seed), whole_number("chains", chains, 2)
        draws = None if draws is None else whole_number("draws", draws, 4)
        group = self._group("effects to compare")
        return compare_effects(group, models, families, draws, chains, seed)

    @public_call
    def test(self, term: str, *, parameters: Any = None, random_seed: Any = 0) -> SavageDickey:
        """Test all effects of a term, such as "group" or "group:age", jointly against none.

        Each effect that is absent counts against the term. So name the `parameters` that your
        hypothesis is about, before you see the effects. The default is all that are clustered.
        """
        return term_test(self._group("terms to test"), term, parameters, root_seed(random_seed))

    @public_call
    def predict(
        self, covariate: str, *, parameters: Any = None, random_seed: Any = 0
    ) -> Prediction:
        """Predict each subject's covariate from its data, by a group that has not seen the subject.

        The subject's other covariates count as known.

        Parameters
        ----------
        covariate : str
            A column of the fit's covariates. Text, or a number with two values, is a category.
        parameters : str or list of str, optional
            Predict from these alone. Choose them before you see the effects, or the result
            flatters. The default is all that are clustered.
        random_seed : int
        """
        seed = root_seed(random_seed)
        return predict(self._group("effects to predict from", True), covariate, parameters, seed)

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
        need_plain_prior(self._tree, "assign")
        options = make_options(draws, tune, chains, 1, random_seed, False, "mixture", effort)
        return assign(self._draws(), self.settings, self.diagnostics, study, covariates, options)

    @public_call
    def outcomes(self, table: Any, columns: Any = None, *, random_seed: Any = 0) -> Outcomes:
        """Ask whether the subgroups differ in things that they were not fitted to.

        The uncertainty of the assignments is carried along.

        Parameters
        ----------
        table : DataFrame or path
            A row for each subject. A subject without a value is left out of that outcome.
        columns : str or list of str, optional
            Scores or categories; the default is all. Text, or a number with two values, is a
            category, and "C(site)" makes any number one.
        random_seed : int
        """
        self._need_clusters("subgroups")
        rng, shares = kernel_stream(root_seed(random_seed)), self._draws().memberships()
        labels = np.sum(shares.cumsum(axis=-1)[..., :-1] < rng.random((*shares.shape[:3], 1)), -1)
        subjects, checks = list(self.assignments.index), self.diagnostics
        return outcomes_of(labels, subjects, self.settings, checks, table, columns, rng)

    @public_call
    def replicate(self, other: "Fit", *, random_seed: Any = 0) -> Replication:
        """Ask whether the fit of a second sample, under the same model, has the same subgroups."""
        if not isinstance(other, Fit):
            raise InputError(f"Give the Fit of the other sample; got {type(other).__name__}.")
        groups = self._group("subgroups to replicate"), other._group("subgroups to replicate")
        labels = [each.assignments.to_numpy().argmax(axis=1) for each in (self, other)]
        shared, rng = (
            shared_subjects(self._tree, other._tree),
            kernel_stream(root_seed(random_seed)),
        )
        return replication_of(groups, labels, shared, rng)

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

    def plot(
        self, kind: str = "overview", *, subjects: Sequence[str] | None = None, ax: "Place" = None
    ) -> "Figure":
        """Draw the fit.

        Parameters
        ----------
        kind : str
            "overview", "assignments", "coassignment", "differences", "networks", "series",
            "spectra", "predictive", "effects", "effect-networks" or "diagnostics". The overview has
            the assignments, and each cluster's parameters with 95% intervals.
        subjects : list of str, optional
            For "series", whose default is the best, a middling and the worst fitted, and for
            "spectra" and "predictive", which average them.
        ax : Axes, Figure or SubFigure, optional
            Where to draw. A plot of several panels takes the place of an Axes.
        """
        from groupbayes.mixture.results.checks import ranked_variables
        from groupbayes.plots.overviews import plot_fit

        checked = ranked_variables(self._tree["posterior"].to_dataset())
        return plot_fit(self, kind, subjects, checked, ax)

    def _need_clusters(self, what: str) -> None:
        if self.clusters == INDEPENDENT:
            raise InputError(f"Independent subjects have no {what}. Fit with clusters=1 or more.")

    def _count_verdict(self) -> str:
        table, count = self.cluster_count, self.assignments.shape[1]
        best, several = table.loc[count], table["probability"].iloc[1:].sum()
        text = (
            f"K = {count} is the most probable number of clusters, at {best['probability']:.2f} ± "
            f"{best['se']:.2f}. More than one cluster has the probability {several:.2f}, against "
            f"{1 - table.at[1, 'prior']:.2f} beforehand."
        )
        if best["probability"] < _DECIDED:
            text += " The data leave the number open."
        return f"{text} {self._subgroup_doubt}".strip()

    def _summary(self) -> list[str | pd.DataFrame]:
        head = f"Fit of {len(self.assignments)} subjects, {candidate_name(self.clusters)}."
        parts: list[str | pd.DataFrame] = []
        if self.clusters == AUTO:
            parts = [f"{head} {self._count_verdict()}", self.cluster_count.round(3)]
            if self.assignments.shape[1] > 1:
                likely = self.differences.nlargest(8, "probability").round(3)
                parts += ["The parameters in which the clusters most probably differ:", likely]
            head = f"Given K = {self.assignments.shape[1]}."
        if self.clusters == INDEPENDENT:
            table = self.parameters.agg(["mean", "std"]).T.add_suffix(" over subjects")
        else:
            sizes = ", ".join(f"{size:.1f}" for size in self.assignments.sum())
            head += f" Expected cluster sizes: {sizes}."
            if (
                self.assignments.shape[1] > 1
                and (se := self._tree["subjects"].to_dataset().get("assignment_se")) is not None
            ):
                head += f" The assignments' Monte Carlo error is at most {se.values.max():.3f}."
            head += " Cluster means:"
            table = self.cluster_means.T
        parts += [head, table.round(3)]
        parts += filter(None, [named_outliers(self._tree["subjects"].to_dataset())])
        if "effects" in self._tree.children:
            parts += [
                "The best supported effects:",
                with_bounds_shown(self.effects.nlargest(8, "log_bayes_factor")).round(3),
            ]
        return [*parts, str(self.diagnostics)]
