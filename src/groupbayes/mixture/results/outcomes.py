"""Whether subgroups differ in things that they were not fitted to.

Given the labels, an outcome's evidence has a closed form. Its mean over the fit's draws of the
labels is the Bayes factor of the model in which the outcome depends on the subgroup.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln

from groupbayes.core.diagnostics import Diagnostics, problems_from_fit
from groupbayes.core.errors import InputError, listing, warn_doubtful
from groupbayes.core.results import TableResult
from groupbayes.core.text import level_name
from groupbayes.evidence.bridge import log_mean
from groupbayes.mixture.model.covariates import read_outcomes
from groupbayes.numerics.streams import Stream

EFFECT_SD = 0.5  # of a subgroup's mean, in SDs within the subgroups
_STRONG, _MOST_SE, _FEWEST = np.log(10), 0.5, 4
_COLUMNS = (
    "log_bayes_factor",
    "se",
    "gap",
    "lower",
    "upper",
    "highest",
    "lowest",
    "level",
    "subjects",
)


class Outcomes(TableResult):
    """A DataFrame by outcome: log_bayes_factor for a difference between the subgroups, and its se.

    gap is the mean of the cluster highest minus that of the cluster lowest, with a 95% interval.
    For categories it is the gap in the share of the level that differs most. subjects counts those
    who have the outcome. It also has the `save`, `plot` and `settings` of every result.
    """

    def plot(self, *, ax: Any = None) -> Any:
        """Each outcome's log Bayes factor."""
        from groupbayes.plots.table_plots import plot_outcomes

        return plot_outcomes(self, ax)

    def _findings(self) -> list[str]:
        if self.settings["clusters"] == 1:
            return ["The fit has one cluster, so there are no subgroups to differ in an outcome."]
        found, factors = [], self.table["log_bayes_factor"]
        for name, row in self.table[factors > _STRONG].iterrows():
            what = f"the share of {name} = {row['level']}" if row["level"] else name
            found.append(
                f"The subgroups differ in {what}: cluster {row['highest']:.0f} lies "
                f"{row['gap']:.3g} ({row['lower']:.3g} to {row['upper']:.3g}) above cluster "
                f"{row['lowest']:.0f}, with a log Bayes factor of {row['log_bayes_factor']:.1f}."
            )
        if len(open_ := factors.index[factors.abs() <= _STRONG]):
            found.append(
                f"The data leave open whether the subgroups differ in {listing(open_, 20)}."
            )
        if len(alike := factors.index[factors < -_STRONG]):
            found.append(f"The data speak against a difference in {listing(alike, 20)}.")
        return found


def _score_factors(members: np.ndarray, values: np.ndarray) -> np.ndarray:
    """An analysis of variance on normal scores, so that skew and outliers do not pass for a gap."""
    y = stats.norm.ppf((stats.rankdata(values) - 0.5) / len(values))
    y, sizes = y - y.mean(), members.sum(axis=-2)
    shrink, sums = 1 / (sizes + EFFECT_SD**-2), y @ members
    ones = len(y) - np.sum(shrink * sizes**2, axis=-1)
    squares = (
        y @ y - np.sum(shrink * sums**2, axis=-1) - np.sum(shrink * sums * sizes, -1) ** 2 / ones
    )
    volume = np.log1p(EFFECT_SD**2 * sizes).sum(axis=-1) + np.log(ones / len(y))
    return -(volume + (len(y) - 1) * np.log(squares / (y @ y))) / 2


def _log_urn(counts: np.ndarray) -> np.ndarray:
    """Of a sequence that has these counts, under a uniform prior on the shares."""
    levels = counts.shape[-1]
    return (
        gammaln(counts + 1).sum(axis=-1) + gammaln(levels) - gammaln(levels + counts.sum(axis=-1))
    )


def _tested(labels: np.ndarray, clusters: int, column: pd.Series, rng: Stream) -> dict[str, Any]:
    """`labels` is (chain, draw, subject), of those who have the outcome."""
    members, level = np.eye(clusters, dtype=np.float32)[labels], ""
    if isinstance(column.dtype, pd.CategoricalDtype):
        counts = members.mT @ pd.get_dummies(column).to_numpy(float)
        logs = _log_urn(counts).sum(axis=-1) - _log_urn(counts.sum(axis=-2))
        shares = rng.standard_gamma(counts + 1)
        shares /= shares.sum(axis=-1, keepdims=True)
        ranges = np.ptp(shares.mean(axis=(0, 1)), axis=0)
        widest = 1 if len(ranges) == 2 else int(ranges.argmax())
        means, level = shares[..., widest], level_name(column.cat.categories[widest])
    else:
        values, sizes = column.to_numpy(float), members.sum(axis=-2)
        logs, centres = _score_factors(members, values), values @ members / np.maximum(sizes, 1)
        left = np.sum((values - np.take_along_axis(centres, labels, -1)) ** 2, axis=-1)
        variances = left / rng.chisquare(max(len(values) - clusters, 1), left.shape)
        means = rng.normal(centres, np.sqrt(variances[..., None] / np.maximum(sizes, 1)))
        means[sizes == 0] = np.nan
    typical = pd.DataFrame(np.concatenate(means)).mean()
    gaps = means[..., typical.idxmax()] - means[..., typical.idxmin()]
    found = (
        *log_mean(logs),
        *(np.nanmean(gaps), *np.nanquantile(gaps, [0.025, 0.975])),
        *(typical.idxmax() + 1, typical.idxmin() + 1, level, len(column)),
    )
    return dict(zip(_COLUMNS, found, strict=True))


def outcomes_of(
    labels: np.ndarray,
    subjects: Sequence[str],
    settings: dict[str, Any],
    checks: Diagnostics,
    table: Any,
    columns: Any,
    rng: Stream,
) -> Outcomes:
    frame, clusters, rows = read_outcomes(table, subjects, columns), int(labels.max()) + 1, {}
    if fitted := [
        name for name in frame if name in (settings.get("covariates") or {}).get("levels", ())
    ]:
        raise InputError(
            f"{listing(fitted)} is a covariate of this fit, so the subgroups have seen it. Read "
            "fit.effects, or fit without it."
        )
    for name, column in frame.items():
        if (known := column.notna().to_numpy()).sum() < _FEWEST or column.nunique() < 2:
            raise InputError(
                f"{name} needs different values, for {_FEWEST} subjects or more. Leave it out."
            )
        rows[name] = dict.fromkeys(_COLUMNS, np.nan) | {"level": "", "subjects": known.sum()}
        if clusters > 1:
            rows[name] = _tested(labels[..., known], clusters, column[known], rng)
    found = pd.DataFrame.from_dict(rows, "index").rename_axis("outcome")
    problems = problems_from_fit(checks)
    is_rough = (found["se"] > _MOST_SE) & (found["log_bayes_factor"] < 2 * _STRONG)
    if rough := listing(found.index[is_rough]):
        problems.append(f"The Bayes factor of {rough} rests on few draws. Fit with more draws.")
    warn_doubtful(problems)
    own = {"clusters": clusters, "fit": settings, "subjects": len(subjects)}
    return Outcomes.of(found, own, Diagnostics(not problems, np.nan, np.nan, problems))
