"""From the raw draws of several populations to the DataTree of a `ModelComparison`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.diagnostics import Diagnostics, as_json, diagnose
from groupbayes.core.errors import on_reading
from groupbayes.core.provenance import provenance
from groupbayes.evidence.bridge import Estimate
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.settings import model_settings
from groupbayes.mixture.results.checks import summarise_assignments, unsettled_assignments
from groupbayes.mixture.results.own_units import own_sds
from groupbayes.mixture.sampler.draws import EACH
from groupbayes.mixture.sampler.options import Options
from groupbayes.selection.packing import selection_groups
from groupbayes.selection.posterior import Posterior
from groupbayes.selection.sampling import mean_errors, mean_exceedance
from groupbayes.selection.space import Space
from groupbayes.subjects.units import Units

_CURE = "Raise effort."
_MOST_RISK_SE = 0.03
_APART = 0.5  # a frequency


def _populations(raw: xr.Dataset, hierarchies: Mapping[str, Hierarchy]) -> xr.Dataset:
    """The draws of every model's means and SDs, one after another, in the user's units."""
    means, sds, labels = [], [], list[tuple[str, str]]()
    for m, (model, hierarchy) in enumerate(hierarchies.items()):
        settings, mean = model_settings(hierarchy), raw[f"mean_{m}"].values
        units = Units.of_fit(settings, settings["clustered"])
        means.append(units.values(mean))
        sds.append(own_sds(units, mean, raw[f"sd_{m}"].values))
        labels += [(model, name) for name in settings["clustered"]]
    dims, (models, names) = (*EACH, "entry"), map(list, zip(*labels, strict=True))
    coords: dict[str, Any] = {"entry": [f"{model}: {name}" for model, name in labels]}
    coords |= {"model_of": ("entry", models), "parameter_of": ("entry", names)}
    variables = {"population_mean": np.dstack(means), "population_sd": np.dstack(sds)}
    return xr.Dataset({name: (dims, each) for name, each in variables.items()}, coords)


def _subjects(raw: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    columns = summarise_assignments(raw["chances"].values)
    variables = {name: (("subject", "model"), each) for name, each in columns.items()}
    return xr.Dataset(variables, {"subject": list(names)})


def checks_of(hierarchies: Mapping[str, Hierarchy], space: Space, raw: xr.Dataset) -> Diagnostics:
    frequencies = space.totals(raw["frequency"].values)
    posterior = _populations(raw, hierarchies).assign(frequency=((*EACH, "candidate"), frequencies))
    checks = diagnose(posterior.assign_coords(candidate=list(space.candidates)), _CURE)
    subjects = _subjects(raw, next(iter(hierarchies.values())).subjects.names)
    problems = checks.problems + unsettled_assignments(subjects, _CURE)
    if np.ptp(frequencies.mean(axis=1), axis=0).max() > _APART:
        problems.append(
            "The chains put nearly all subjects into different models, and cannot cross over. "
            "Compare the evidence of one population for all, by compare_clusters(study, [1])."
        )
    rhat = np.max(subjects["assignment_rhat"].fillna(1).values, initial=checks.max_rhat)
    return Diagnostics(not problems, float(rhat), checks.min_ess, problems)


def _parameters(raw: xr.Dataset, hierarchies: Mapping[str, Hierarchy]) -> xr.Dataset:
    """Each subject's posterior means under each model, from the draws in which it uses that."""
    tables = {}
    for m, (model, hierarchy) in enumerate(hierarchies.items()):
        names, uses = hierarchy.parameters.names, raw["attributions"].values[..., None] == m
        values = Units.of_fit(model_settings(hierarchy), names).values(raw[f"theta_{m}"].values)
        with np.errstate(invalid="ignore"):
            means = np.sum(values * uses, axis=(0, 1)) / uses.sum(axis=(0, 1))
        tables[model] = pd.DataFrame(means, list(hierarchy.subjects.names), list(names))
    table = pd.concat(tables, axis=1)
    coords: dict[str, Any] = {"subject": list(table.index)}
    for level, name in enumerate(("model_of", "parameter_of")):
        coords[name] = "entry", list(table.columns.get_level_values(level))
    return xr.Dataset({"mean": (("subject", "entry"), table.to_numpy())}, coords)


def pack(
    hierarchies: Mapping[str, Hierarchy],
    space: Space,
    options: Options,
    raw: xr.Dataset,
    checks: Diagnostics,
    log_factor: Estimate,
) -> xr.DataTree:
    names = next(iter(hierarchies.values())).subjects.names
    counts, subjects = space.totals(raw["counts"].values), _subjects(raw, names)
    alpha = counts + space.totals(space.prior)
    exceedances, flat = mean_exceedance(alpha[:, :, None]), np.concatenate(counts)
    found = Posterior(
        counts=flat,
        weights=np.full(len(flat), 1 / len(flat)),
        exceedance=exceedances.mean(axis=(0, 1)),
        attributions=subjects["assignments"].values,
        log_evidence=log_factor,
        null_log_evidence=Estimate(0.0, 0.0),
        frequency_draws=raw["frequency"].values,
        exceedance_draws=exceedances,
        frequency_se=mean_errors(alpha / alpha[0, 0].sum()),
        exceedance_se=mean_errors(exceedances),
        attributions_se=subjects["assignment_se"].values,
    )
    groups = selection_groups(found, space, list(names), np.nan)
    groups["summary"]["log_evidence_se"] = np.nan
    groups["posterior"] = groups["posterior"].merge(
        _populations(raw, hierarchies).drop_vars(EACH, errors="ignore")
    )
    groups["parameters"] = _parameters(raw, hierarchies)
    problems = list(checks.problems)
    if (se := float(groups["summary"]["omnibus_risk_se"])) > _MOST_RISK_SE:
        problems.append(f"The omnibus risk has a Monte Carlo error of {se:.2f}. {_CURE}")
    doubts = on_reading(
        dict.fromkeys(d for each in hierarchies.values() for d in each.reading.doubts)
    )
    checks = Diagnostics(not problems, checks.max_rhat, checks.min_ess, problems + doubts)
    settings = {"method": "sampled", "criterion": "log_evidence", **options.settings()}
    settings["populations"] = {name: model_settings(each) for name, each in hierarchies.items()}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = provenance("ModelComparison", settings) | {"diagnostics": as_json(checks)}
    return tree
