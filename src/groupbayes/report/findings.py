"""What a result says, in plain sentences, for the top of a report."""

from typing import Any

import pandas as pd

import groupbayes as gb
from groupbayes.core.candidates import candidate_name
from groupbayes.core.errors import listing
from groupbayes.mixture.results.subgroups import named_outliers

_STRONG, _PROBABLE, _MOST_NAMED = 3.0, 0.95, 5  # a log Bayes factor; a probability


def _sizes(table: pd.DataFrame) -> str:
    texts = [
        f"{covariate} on {name}, {row['mean']:.3g} ({row['lower']:.3g} to {row['upper']:.3g})"
        for (covariate, name), row in table.head(_MOST_NAMED).iterrows()
    ]
    return "; ".join(texts) + f"; and {len(table) - _MOST_NAMED} more" * (len(table) > _MOST_NAMED)


def _effects(effects: pd.DataFrame) -> str:
    ranked = effects.sort_values("log_bayes_factor", ascending=False)
    if ranked["log_bayes_factor"].isna().all():
        return ""
    if len(strong := ranked[ranked["log_bayes_factor"] > _STRONG]):
        return (
            f"Of {len(effects)} effects, these have strong evidence, with 95% intervals: "
            f"{_sizes(strong)}."
        )
    covariates = listing(effects.index.unique("covariate"), 12)
    return (
        f"None of the {len(effects)} effects of {covariates} has strong evidence. The largest log "
        f"Bayes factor is {ranked['log_bayes_factor'].iloc[0]:.1f}, for {_sizes(ranked.head(1))}."
    )


def _fit(fit: gb.Fit) -> list[str]:
    count, clusters = fit.assignments.shape
    assumed = {1: "as one population", "independent": "one by one"}
    found = [f"We fitted {count} subjects {assumed.get(fit.clusters, f'as {clusters} clusters')}."]
    if fit.clusters == "auto":
        chances = fit.cluster_count["probability"]
        what = "one population" if clusters == 1 else f"{clusters} subgroups"
        found = [
            f"The {count} subjects most probably form {what} (probability {chances[clusters]:.2f})."
        ]
        found.append("The data leave that number open." * bool(chances[clusters] < 0.75))
    if clusters > 1:
        sizes = listing((f"{each:.0f}" for each in fit.assignments.sum()), 12)
        found += [f"The subgroups have about {sizes} members.", fit._subgroup_doubt]
        if len(apart := fit.differences.query(f"probability > {_PROBABLE}")):
            found.append(f"They differ in {listing(apart.index, 8)}.")
    if "effects" in fit.idata.children:
        found.append(_effects(fit.effects))
    return [*found, named_outliers(fit.idata["subjects"].to_dataset())]


def _effect_comparison(result: gb.EffectComparison) -> list[str]:
    table = result.table.dropna().drop("mean", level="covariate", errors="ignore")
    if table.empty:
        return [str(result._summary()[0])]
    if len(
        sure := table[table["probability"] > _PROBABLE].sort_values("probability", ascending=False)
    ):
        return [
            f"With all effects weighed together, these have a probability above {_PROBABLE}: "
            f"{_sizes(sure)}."
        ]
    return [
        f"With all {len(table)} effects weighed together, none has a probability above "
        f"{_PROBABLE}. The highest is {table['probability'].max():.2f}."
    ]


def _selection(result: gb.ModelComparison) -> list[str]:
    row = result.table.loc[best := result.table["frequency"].idxmax()]
    return [
        f"Among {result._headline()}, {best} is the most frequent, at {row['frequency']:.2f} "
        f"({row['lower']:.2f} to {row['upper']:.2f}). Its protected exceedance probability is "
        f"{row['protected_exceedance']:.3f}, and the omnibus risk is {result.omnibus_risk:.3g}."
    ]


def findings_of(result: Any) -> list[str]:
    if isinstance(result, gb.Fit):
        found = _fit(result)
    elif isinstance(result, gb.EffectComparison):
        found = _effect_comparison(result)
    elif isinstance(result, gb.ModelComparison):
        found = _selection(result)
    elif hasattr(result, "_findings"):
        found = result._findings()
    else:
        checks = [str(result.diagnostics), *result.diagnostics.problems]
        texts = [part for part in result._summary() if isinstance(part, str)]
        found = [each for each in texts if each not in checks and not each.endswith(":")]
    if isinstance(result, gb.ClusterComparison):
        found.append(f"Subjects and clusters are shown for {candidate_name(result.best.clusters)}.")
    return list(filter(None, found))
