"""Which model is most frequent in the population?"""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, softmax

from groupbayes.core.errors import InputError, listing
from groupbayes.core.results import Result
from groupbayes.selection.averaging import model_tables, weighted_mean
from groupbayes.selection.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from groupbayes.plots.figures import Place

_POSITIVE = np.log(3)  # Kass and Raftery 1995
_METHOD_TEXTS = {
    "sampled": "sampled",
    "exact": "by the exact sum",
    "variational": "by the variational approximation of SPM and VBA, which is biased",
}


def describe_method(settings: dict[str, Any]) -> str:
    if "populations" in settings:
        return "sampled together with a population for each model."
    criterion = settings["criterion"]
    source = "negated scores" if criterion == "negative" else criterion.upper()
    converted = "" if criterion == "log_evidence" else f" The values were converted from {source}."
    return f"{_METHOD_TEXTS[settings['method']]}.{converted}"


def _scalar(name: str, doc: str) -> Any:
    return property(lambda self: float(self._tree["summary"][name]), doc=doc)


def _entries(values: xr.DataArray) -> pd.MultiIndex:
    levels = [values[name].values for name in ("model_of", "parameter_of")]
    return pd.MultiIndex.from_arrays(levels, names=["model", "parameter"])


class ModelComparison(Result):
    """Random-effects selection. The candidates are the families, if any, or else the models."""

    omnibus_risk = _scalar(
        "omnibus_risk", "The probability that all candidates are equally frequent."
    )
    omnibus_risk_se = _scalar("omnibus_risk_se", "The Monte Carlo error of `omnibus_risk`.")
    log_evidence = _scalar("log_evidence", "Under random effects; NaN for a comparison of studies.")
    log_evidence_se = _scalar("log_evidence_se", "The Monte Carlo error of `log_evidence`.")
    log_bayes_factor = _scalar("log_bayes_factor", "Random effects over equal frequencies.")
    log_bayes_factor_se = _scalar("log_bayes_factor_se", "Its Monte Carlo error.")

    @cached_property
    def _space(self) -> Space:
        data, summary = self._tree["constant_data"].dataset, self._tree["summary"].dataset
        candidates = summary.indexes["family" if "family" in summary.dims else "model"]
        return Space(
            data.indexes["model"], candidates, data["candidate"].values, data["prior"].values
        )

    @property
    def idata(self) -> xr.DataTree:
        """The draws, for ArviZ."""
        return self._tree

    @property
    def table(self) -> pd.DataFrame:
        """For each candidate: frequency with its 95% interval, exceedance, and their errors."""
        columns = {name: each for name, each in self._tree["summary"].dataset.items() if each.ndim}
        table = pd.DataFrame(columns, self._space.candidates, copy=True)
        table.insert(
            5,
            "fixed_effects",
            np.nan if self._has_populations else self.fixed_effects["probability"],
        )
        return table

    @property
    def model_attributions(self) -> pd.DataFrame:
        """Subject x model: the probability that the model generated the subject's data."""
        return self._tree["subjects"]["attributions"].to_pandas().copy()

    @property
    def attributions(self) -> pd.DataFrame:
        """Subject x candidate: `model_attributions`, summed within families."""
        return self._by_candidate(self._space.totals(self.model_attributions.to_numpy()))

    @property
    def _has_populations(self) -> bool:
        return "populations" in self.settings

    def _need_populations(self) -> None:
        if not self._has_populations:
            raise InputError("A table of evidences has no parameters. Give a Study for each model.")

    @property
    def populations(self) -> pd.DataFrame:
        """By (model, parameter): the population's mean with its 95% interval, and the sd between
        its subjects. A model that nobody uses keeps its prior."""
        self._need_populations()
        posterior, over = self._tree["posterior"].dataset, ("chain", "draw")
        means = posterior["population_mean"]
        lower, upper = means.quantile([0.025, 0.975], over).values
        columns = {"mean": means.mean(over), "lower": lower, "upper": upper}
        return pd.DataFrame(
            columns | {"sd": posterior["population_sd"].mean(over)}, _entries(means)
        )

    @property
    def parameters(self) -> pd.DataFrame:
        """Subject x (model, parameter): posterior means, if the subject uses that model.

        They are NaN where no draw attributes the subject to the model.
        """
        self._need_populations()
        means = self._tree["parameters"].dataset["mean"]
        return pd.DataFrame(means.values, means.indexes["subject"], _entries(means), copy=True)

    def _log_evidences(self) -> np.ndarray:
        if self._has_populations:
            raise InputError(
                "Where models have populations, a subject has no evidence of its own. For the "
                "evidence that all use one model, call compare_clusters(study, [1]) on each. For "
                "the PyMC model, give the studies to build_model."
            )
        return np.asarray(self._tree["constant_data"]["log_evidence"])

    def _by_candidate(self, values: np.ndarray) -> pd.DataFrame:
        subjects = self._tree["subjects"].dataset.indexes["subject"]
        return pd.DataFrame(values, subjects, self._space.candidates)

    def _candidate_evidence(self, values: np.ndarray) -> np.ndarray:
        """Average the last axis within families, by the models' prior shares."""
        space = self._space
        weighted = values + np.log(space.shares)
        homes = range(len(space.candidates))
        return np.stack([logsumexp(weighted[..., space.homes == home], -1) for home in homes], -1)

    @property
    def fixed_effects(self) -> pd.DataFrame:
        """Each candidate's log_evidence and probability, if all subjects use one model."""
        values = self._log_evidences()
        summed = self._candidate_evidence(values.sum(axis=0))
        with np.errstate(invalid="ignore"):  # undefined if every model is ruled out for someone
            probability = softmax(summed + np.log(self._space.totals(self._space.prior)))
        return pd.DataFrame(
            {"log_evidence": summed, "probability": probability}, self._space.candidates
        )

    @property
    def positive_evidence(self) -> pd.DataFrame:
        """How many subjects favour the row over the column by a Bayes factor above 3."""
        values = self._candidate_evidence(self._log_evidences())
        counts = [np.sum(column[:, None] > values + _POSITIVE, axis=0) for column in values.T]
        return pd.DataFrame(counts, self._space.candidates, self._space.candidates)

    @property
    def positive_evidence_ratio(self) -> pd.DataFrame:
        """Subjects for the row over subjects for the column; NaN where there are none of either."""
        counts = self.positive_evidence
        return counts / counts.T

    @property
    def model(self) -> Any:
        """The `pm.Model` that the method "sampled" draws from."""
        from groupbayes.selection.sampling import pymc_model

        return pymc_model(self._log_evidences(), self._space)

    def _weights(self, family: str | None) -> pd.DataFrame:
        weights, space = self.model_attributions, self._space
        if family is None:
            return weights
        if not space.has_families or family not in space.candidates:
            known = listing(space.candidates) if space.has_families else "none"
            raise InputError(f"There is no family {family!r}. The families are: {known}.")
        weights = weights.loc[:, space.candidates[space.homes] == family]
        if (lost := weights.sum(axis=1) == 0).any():
            raise InputError(
                f"Family {family} is ruled out for subject {listing(weights.index[lost])}. Average "
                "over all models instead."
            )
        return weights.div(weights.sum(axis=1), axis=0)

    def average(self, means: Mapping[Any, Any], *, family: str | None = None) -> pd.DataFrame:
        """Subject x parameter: posterior means, averaged over the models by the attributions.

        Parameters
        ----------
        means : mapping from each model to a DataFrame, subject x parameter
            A parameter that a model lacks counts as 0, as for an absent connection.
        family : str, optional
            Average within this family only.
        """
        weights = self._weights(family)
        return weighted_mean(model_tables("means", means, weights), weights)

    def average_sd(
        self, means: Mapping[Any, Any], sds: Mapping[Any, Any], *, family: str | None = None
    ) -> pd.DataFrame:
        """The posterior SDs that go with `average`, the spread between the models included."""
        weights = self._weights(family)
        centres, spreads = model_tables("means", means, weights), model_tables("sds", sds, weights)
        if set(centres[0]) != set(spreads[0]):
            raise InputError("means and sds must have the same parameters.")
        mean = weighted_mean(centres, weights)
        squares = [
            (centre - mean) ** 2 + spread[mean.columns] ** 2
            for centre, spread in zip(centres, spreads, strict=True)
        ]
        return weighted_mean(squares, weights) ** 0.5

    def plot(self, *, ax: "Place" = None) -> "Figure":
        """Frequencies, exceedance probabilities and attributions."""
        from groupbayes.plots.selection_plots import plot_models

        return plot_models(self, ax)

    def _headline(self) -> str:
        space = self._space
        families = f" in {len(space.candidates)} families" if space.has_families else ""
        return f"{len(self.attributions)} subjects and {len(space.models)} models{families}"

    def _summary(self) -> list[str | pd.DataFrame]:
        table, sampled = self.table, self.settings["method"] == "sampled"

        def number(value: float, se: float, form: str) -> str:
            return f"{value:{form}} ± {se:.1g}" if sampled else f"{value:{form}}"

        closing = f"Omnibus risk {number(self.omnibus_risk, self.omnibus_risk_se, '.3g')}."
        if not self._has_populations:
            closing += f" Log evidence {number(self.log_evidence, self.log_evidence_se, '.3f')}."
        if sampled:
            largest = table.filter(like="_se").to_numpy().max()
            closing += f" The table's Monte Carlo errors are at most {largest:.1g}."
        parts: list[str | pd.DataFrame] = [
            f"Comparison of {self._headline()}, {describe_method(self.settings)}",
            table.iloc[:, : 6 - self._has_populations].round(3),
            closing,
        ]
        if self._has_populations:
            parts += ["Each model's population:", self.populations.round(3)]
        return [*parts, str(self.diagnostics)] if sampled or self.diagnostics.problems else parts
