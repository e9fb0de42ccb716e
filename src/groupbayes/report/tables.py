"""The tables of each kind of result, by the names of their CSV files."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import groupbayes as gb
from groupbayes.mixture.results.effects import with_bounds_shown


class Captioned(NamedTuple):
    caption: str
    frame: pd.DataFrame


type Tables = dict[str, Captioned]


def _numbers(result: Any, *names: str) -> Tables:
    values = {name: getattr(result, name) for name in names if hasattr(result, name)}
    frame = pd.DataFrame({"value": values}).rename_axis("quantity")
    return {"summary": Captioned("Summary; se is a Monte Carlo standard error", frame)}


def _population(fit: gb.Fit) -> pd.DataFrame:
    posterior = fit._population
    draws, over = posterior["cluster_mean"], ("chain", "draw")
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    columns = {"mean": draws.mean(over), "sd": draws.std(over), "lower": lower, "upper": upper}
    columns["within_sd"] = posterior["cluster_sd"].mean(over)
    index = pd.MultiIndex.from_product([draws.indexes[dim] for dim in draws.dims[2:]])
    index = index.set_names(["cluster", "parameter"])
    return pd.DataFrame({name: np.ravel(each) for name, each in columns.items()}, index)


def _subjects(result: gb.Fit | gb.NewSubjects) -> Tables:
    tables, parameters = {}, result.parameters
    if result.assignments.shape[1] > 1:
        shares = result.assignments
        tables["assignments"] = Captioned("Probability of belonging to each cluster", shares)
    if isinstance(result, gb.Fit) and result.explained_variance.notna().any():
        parameters = parameters.assign(explained_variance=result.explained_variance)
        if result.spm_explained_variance.notna().any():
            parameters = parameters.assign(spm_explained_variance=result.spm_explained_variance)
    return tables | {"parameters": Captioned("Subjects' posterior means", parameters)}


def _fit(fit: gb.Fit) -> Tables:
    tables = {}
    if fit.clusters == "auto":
        tables["cluster_count"] = Captioned(
            "Probability of each number of clusters", fit.cluster_count
        )
    if fit.clusters == "auto" or fit.assignments.shape[1] > 1:
        tables["differences"] = Captioned("Where the clusters' means differ", fit.differences)
        tables["coassignment"] = Captioned("Probability of sharing a cluster", fit.coassignment)
    if fit.clusters != "independent":
        tables["population"] = Captioned("Cluster means, with 95% intervals", _population(fit))
    if "effects" in fit.idata.children:
        tables["effects"] = Captioned(
            "Effects of the covariates, with 95% intervals", with_bounds_shown(fit.effects)
        )
    return tables | _subjects(fit)


def _comparison(result: gb.ClusterComparison) -> Tables:
    evidence = result.table.assign(converged=result.diagnostics.converged)
    tables = {"evidence": Captioned("Log evidence of each candidate", evidence)}
    if result._winners():
        tables["sensitivity"] = Captioned("Under narrower and wider priors", result.sensitivity)
    return tables | _fit(result.best)


def _selection(result: gb.ModelComparison | gb.GroupComparison) -> Tables:
    quantities = ("probability_different", "omnibus_risk", "log_evidence", "log_bayes_factor")
    tables = _numbers(result, *(name + end for name in quantities for end in ("", "_se")))
    tables["models"] = Captioned("Frequencies and exceedance probabilities", result.table)
    if isinstance(result, gb.GroupComparison):
        parts = {name: each.attributions for name, each in result.groups.items()}
        return tables | {
            "attributions": Captioned("Attributions", pd.concat(parts, names=["group"]))
        }
    tables["attributions"] = Captioned("Attributions", result.attributions)
    if result._has_populations:
        means = result.parameters.stack("model").dropna(how="all")
        return tables | {
            "populations": Captioned(
                "Each model's population, with 95% intervals", result.populations
            ),
            "parameters": Captioned("Subjects' posterior means under each model", means),
        }
    return tables | {
        "fixed_effects": Captioned("If all subjects use one model", result.fixed_effects),
        "positive_evidence": Captioned(
            "Subjects with a Bayes factor above 3 for the row over the column",
            result.positive_evidence,
        ),
    }


def _effect_comparison(result: gb.EffectComparison) -> Tables:
    sizes = "Probability of not being zero, and size averaged over the models"
    models = "Probability of each model" if result.settings["model_count"] else "Most probable sets"
    tables = {
        "averaged_effects": Captioned(sizes, result.table),
        "effect_models": Captioned(models, result.models),
    }
    if len(result.families):
        tables["effect_families"] = Captioned("Probability of each family", result.families)
    return tables


def _prediction(result: gb.Prediction) -> Tables:
    scores = ["balanced_accuracy"] if result.categories else ["correlation", "coverage"]
    frame = pd.DataFrame({"value": {name: getattr(result, name) for name in scores}})
    return {
        "prediction_scores": Captioned("Out of sample", frame.rename_axis("quantity")),
        "predictions": Captioned("Each subject, left out", result.table),
    }


def _test(result: gb.SavageDickey) -> Tables:
    tables = _numbers(result, "log_bayes_factor", "se", "probability_null")
    if result.bound:
        opposite = "at most" if result.bound == "at least" else "at least"
        for table in tables.values():
            table.frame["bound"] = pd.Series(
                {"log_bayes_factor": result.bound, "probability_null": opposite}
            )
    return tables


def tables_of(result: Any) -> Tables:
    match type(result).__name__:
        case "ClusterComparison":
            return _comparison(result)
        case "Fit":
            return _fit(result)
        case "EffectComparison":
            return _effect_comparison(result)
        case "Prediction":
            return _prediction(result)
        case "NewSubjects":
            return _subjects(result)
        case "SavageDickey":
            return _test(result)
        case "Quality":
            return {"quality": Captioned("Each subject's measures and flags", result.table)}
        case "Outcomes":
            return {"outcomes": Captioned("Differences between the subgroups", result.table)}
        case "Power":
            return {"power": Captioned("Power, and its Monte Carlo error", result.table)}
        case "Replication":
            return {"replication": Captioned("Each cluster and its match", result.table)}
        case "LogEvidence":
            rungs = result.ladder.drop_vars("slope").drop_dims(["chain", "draw"]).to_dataframe()
            return _numbers(result, "value", "se", "bridge") | {"ladder": Captioned("Rungs", rungs)}
        case "Maps":
            prior = result.prior_precision.rename_axis("regressor").to_frame()
            return {"prior": Captioned("Prior precision of each regressor", prior)}
        case "ModelMaps":
            return {"models": Captioned("Models, in the order of the volumes", result.table)}
    return _selection(result)
