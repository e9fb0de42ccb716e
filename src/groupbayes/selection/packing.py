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


def _summary(found: Posterior, space: Space, offset: float) -> xr.Dataset:
    prior = space.totals(space.prior)
    counts = prior + found.weights @ found.counts
    log_factor = found.log_evidence.value - found.null_log_evidence.value
    log_factor_se = np.hypot(found.log_evidence.se, found.null_log_evidence.se)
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


def infer(
    table: pd.DataFrame, space: Space, options: Options, kind: str, **settings: Any
) -> xr.DataTree:
    """`kind` names the class that the tree is for."""
    values = table.to_numpy()
    best = values.max(axis=1, keepdims=True)
    found = _method(options.method)(values - best, space, options)
    summary = _summary(found, space, best.sum())
    cells, coords = ("subject", "model"), {"subject": list(table.index), "model": list(table)}
    groups = {
        "posterior": _draws(found, space),
        "summary": summary.assign_coords({space.candidates.name: list(space.candidates)}),
        "subjects": xr.Dataset(
            {
                "attributions": (cells, found.attributions),
                "attributions_se": (cells, np.zeros(values.shape) + found.attributions_se),
            },
            coords,
        ),
        "constant_data": xr.Dataset(
            {
                "log_evidence": (cells, values),
                "prior": ("model", space.prior),
                "candidate": ("model", space.homes),
            },
            coords,
        ),
    }
    if found.sample_stats is not None:
        groups["sample_stats"] = found.sample_stats
    diagnostics = with_evidence_check(
        found.diagnostics, float(summary["log_bayes_factor_se"]), "the omnibus risk"
    )
    diagnostics = replace(
        diagnostics, problems=diagnostics.problems + table.attrs.get("problems", [])
    )
    criterion = table.attrs.get("criterion", "log_evidence")
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = provenance(kind, {"criterion": criterion, **options.settings(), **settings}) | {
        "diagnostics": as_json(diagnostics)
    }
    return tree
