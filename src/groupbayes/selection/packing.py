"""Run one method on one table, and pack what it finds into a DataTree."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from groupbayes.core.diagnostics import Diagnostics, as_json
from groupbayes.core.provenance import provenance
from groupbayes.selection.exact import exact_posterior
from groupbayes.selection.options import Options
from groupbayes.selection.posterior import Posterior
from groupbayes.selection.space import Space
from groupbayes.selection.table_errors import with_table_errors
from groupbayes.selection.variational import variational_posterior

_MOST_EVIDENCE_SE = 0.1


def _method(name: str) -> Callable[[np.ndarray, Space, Options], Posterior]:
    if name == "sampled":
        from groupbayes.selection.sampling import sampled_posterior  # imports PyMC

        return sampled_posterior
    return exact_posterior if name == "exact" else variational_posterior


def with_evidence_check(diagnostics: Diagnostics, se: float, what: str) -> Diagnostics:
    if se <= _MOST_EVIDENCE_SE:
        return diagnostics
    problem = (
        f"The log Bayes factor behind {what} has a standard error of {se:.2f}, above "
        f"{_MOST_EVIDENCE_SE}. Raise draws, compare fewer models, or raise very small prior counts."
    )
    return replace(diagnostics, converged=False, problems=[*diagnostics.problems, problem])


def _factor_se(found: Posterior) -> float:
    return float(np.hypot(found.log_evidence.se, found.null_log_evidence.se))


def _summary(found: Posterior, space: Space, offset: float) -> xr.Dataset:
    prior = space.totals(space.prior)
    counts = prior + found.weights @ found.counts
    log_factor = found.log_evidence.value - found.null_log_evidence.value
    log_factor_se = found.log_bayes_factor_se or _factor_se(found)
    risk, lead = expit(-log_factor), found.exceedance - 1 / len(prior)
    risk_se = risk * expit(log_factor) * log_factor_se
    columns = {
        "frequency": counts / counts.sum(),
        "lower": found.quantiles(prior, 0.025),
        "upper": found.quantiles(prior, 0.975),
        "exceedance": found.exceedance,
        "protected_exceedance": (1 - risk) * found.exceedance + risk / len(prior),
        "counts": counts,
        "frequency_se": found.frequency_se,
        "exceedance_se": found.exceedance_se,
        "protected_exceedance_se": np.hypot((1 - risk) * found.exceedance_se, lead * risk_se),
    }
    scalars = {
        "omnibus_risk": risk,
        "omnibus_risk_se": risk_se,
        "log_bayes_factor": log_factor,
        "log_bayes_factor_se": log_factor_se,
        "log_evidence": found.log_evidence.value + offset,
        "log_evidence_se": found.log_evidence.se,
    }
    return xr.Dataset.from_dataframe(pd.DataFrame(columns, space.candidates)).assign(scalars)


def _draws(found: Posterior, space: Space) -> xr.Dataset:
    chains, draws, _ = found.frequency_draws.shape
    by_candidate = ("chain", "draw", str(space.candidates.name))
    variables = {"frequency": (("chain", "draw", "model"), found.frequency_draws)}
    if space.has_families:
        variables["family_frequency"] = (by_candidate, space.totals(found.frequency_draws))
    if found.exceedance_draws is not None:
        variables["exceedance"] = (by_candidate, found.exceedance_draws)
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), "model": list(space.models)}
    return xr.Dataset(variables, coords | {by_candidate[2]: list(space.candidates)})


def selection_groups(
    found: Posterior, space: Space, subjects: list[Any], offset: float
) -> dict[str, xr.Dataset]:
    """`offset` is added to the log evidence."""
    cells, coords = ("subject", "model"), {"subject": subjects, "model": list(space.models)}
    errors = np.zeros(found.attributions.shape) + found.attributions_se
    summary = _summary(found, space, offset)
    groups = {
        "posterior": _draws(found, space),
        "summary": summary.assign_coords({space.candidates.name: list(space.candidates)}),
        "subjects": xr.Dataset(
            {"attributions": (cells, found.attributions), "attributions_se": (cells, errors)},
            coords,
        ),
        "constant_data": xr.Dataset(
            {"prior": ("model", space.prior), "candidate": ("model", space.homes)}, coords
        ),
    }
    return groups | ({} if found.sample_stats is None else {"sample_stats": found.sample_stats})


def infer(
    table: pd.DataFrame, space: Space, options: Options, kind: str, **settings: Any
) -> xr.DataTree:
    """`kind` names the class that the tree is for."""
    values = table.to_numpy()
    best = values.max(axis=1, keepdims=True)
    found = _method(options.method)(values - best, space, options)
    diagnostics = with_evidence_check(found.diagnostics, _factor_se(found), "the omnibus risk")
    if "se" in table.attrs:
        errors = pd.DataFrame(table.attrs["se"]).reindex_like(table).fillna(0).to_numpy(float)
        found = with_table_errors(found, values, errors, space)
    groups = selection_groups(found, space, list(table.index), best.sum())
    groups["constant_data"]["log_evidence"] = ("subject", "model"), values
    diagnostics = replace(
        diagnostics, problems=diagnostics.problems + table.attrs.get("problems", [])
    )
    criterion = table.attrs.get("criterion", "log_evidence")
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = provenance(kind, {"criterion": criterion, **options.settings(), **settings}) | {
        "diagnostics": as_json(diagnostics)
    }
    return tree
