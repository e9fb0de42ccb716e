"""Predict each subject's covariate from a group that has not seen it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.core.diagnostics import Diagnostics, as_json, problems_from_fit
from groupbayes.core.errors import InputError, listing, naming, suggestion, warn_doubtful
from groupbayes.core.provenance import provenance
from groupbayes.core.results import Result
from groupbayes.mixture.model.blocks import blocks_of
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.reduction import left_out
from groupbayes.mixture.reduction.candidates import Guess, guess_category, guess_number
from groupbayes.mixture.reduction.group import Group
from groupbayes.mixture.reduction.spaces import select
from groupbayes.numerics.streams import kernel_stream

REWEIGHTED, REFITTED, APPROXIMATED = "reweighted", "refitted", "approximated"
_LARGEST_K = 0.4  # of Pareto; beyond 0.5 there is no variance, and its estimate errs by 0.1
_FEWEST_EFFECTIVE_DRAWS = 100
_LARGEST_SE = 0.25  # of the predictive SD, which is at most 0.5 for a category
_FEWEST_SUBJECTS = 5


class Prediction(Result):
    """Each subject's covariate, predicted from its data and the others. See `Fit.predict`."""

    @property
    def categories(self) -> list[str]:
        """Empty for a number."""
        return self.settings["categories"]

    @property
    def table(self) -> pd.DataFrame:
        """By subject: observed, and the prediction's mean, sd and 95% interval, lower to upper.

        For a category it has predicted, and probability[CATEGORY] for each. se is the Monte Carlo
        error. method says whether the fit's draws were reweighted or the group was sampled again.
        """
        group = self._tree["subjects"].to_dataset()
        table = group.drop_dims("category", errors="ignore").to_dataframe()
        for place, name in enumerate(self.categories):
            table.insert(2 + place, f"probability[{name}]", group["probability"].values[:, place])
        return table

    @property
    def probabilities(self) -> pd.DataFrame:
        """Subject x category."""
        if not self.categories:
            raise InputError(f"{self.settings['covariate']} is a number. Read table instead.")
        return self._tree["subjects"]["probability"].to_pandas().copy()

    @property
    def correlation(self) -> float:
        """Pearson's, of observed with mean. Of two categories, the second's probability counts."""
        table, names = self.table, self.categories
        if len(names) > 2:
            return float("nan")
        if names:
            pair = table["observed"] == names[1], self.probabilities[names[1]]
        else:
            pair = table["observed"], table["mean"]
        return float(np.corrcoef(*pair)[0, 1])

    @property
    def balanced_accuracy(self) -> float:
        """The share of each category that is predicted rightly, averaged. NaN for a number."""
        if not self.categories:
            return float("nan")
        table = self.table
        return float(
            (table["observed"] == table["predicted"]).groupby(table["observed"]).mean().mean()
        )

    @property
    def coverage(self) -> float:
        """The share of the observed values that lie in their intervals. NaN for a category."""
        if self.categories:
            return float("nan")
        table = self.table
        return float(table["observed"].between(table["lower"], table["upper"]).mean())

    def plot(self, *, ax: Any = None) -> Any:
        """The predictions against the observed values."""
        from groupbayes.plots.effect_plots import plot_prediction

        return plot_prediction(self, ax)

    def _summary(self) -> list[str | pd.DataFrame]:
        head = f"{self.settings['covariate']} of {len(self.table)} subjects, each left out in turn."
        if self.categories:
            head += f" The balanced accuracy is {self.balanced_accuracy:.0%}, where guessing gives "
            head += f"{1 / len(self.categories):.0%}."
        else:
            head += f" The correlation with the predictions is {self.correlation:.2f}, and the 95% "
            head += f"intervals cover {self.coverage:.0%} of the subjects."
        return [head, "The first rows of table:", self.table.head().round(3), str(self.diagnostics)]


class _Covariate(NamedTuple):
    values: np.ndarray  # each subject's number, or the index of its category
    categories: list[str]
    codes: np.ndarray  # (category, column)

    def guesser(self, subject: int) -> Callable[[left_out.Terms], Guess]:
        own = self.values[subject]
        if self.categories:
            return lambda terms: guess_category(terms, self.codes - self.codes[own])
        return lambda terms: guess_number(terms, own, np.delete(self.values, subject))


def _covariate(hierarchy: Hierarchy, name: Any) -> _Covariate:
    """A number that has only two values is a category."""
    given, subjects = hierarchy.covariates, hierarchy.subjects.names
    if not isinstance(name, str) or name not in given.levels:
        raise InputError(
            f"There is no covariate {name!r}. The fit has: {listing(given.levels, 20) or 'none'}."
            + suggestion(name, given.levels)
        )
    if len(subjects) < _FEWEST_SUBJECTS:
        raise InputError(f"Prediction needs {_FEWEST_SUBJECTS} subjects; got {len(subjects)}.")
    for n in range(len(subjects)):
        coded = np.delete(given.design, n, axis=0)
        if np.linalg.matrix_rank((coded - coded.mean(0)) / given.design.std(0), 1e-8) < len(
            coded.T
        ):
            raise InputError(
                f"Only {subjects[n]} has its value of a covariate, so the others cannot predict "
                "it. Merge rare categories, or leave that subject or covariate out of the fit."
            )
    levels = given.levels[name]
    coded = (given.design + given.centres)[:, given.columns_of(name)]
    if levels is not None:
        codes = np.eye(len(levels))[:, 1:]
        return _Covariate(np.rint(coded @ np.arange(1, len(levels))).astype(int), levels, codes)
    distinct, places = np.unique(coded[:, 0], return_inverse=True)
    if len(distinct) == 2:
        names = [f"{round(each, 10) + 0:g}" for each in distinct]
        names = names if names[0] != names[1] else list(map(str, distinct))
        return _Covariate(places, names, distinct[:, None])
    return _Covariate(coded[:, 0], [], np.zeros((0, 1)))


def _is_reliable(guess: Guess) -> bool:
    return guess.effective_draws >= _FEWEST_EFFECTIVE_DRAWS and guess.pareto_k <= _LARGEST_K


def _guesses(
    group: Group, name: str, covariate: _Covariate, mask: np.ndarray, seed: int
) -> list[tuple[Guess, str]]:
    stack, found = left_out.fit_stack(group), []
    # The fit's draws know more of a subject than its site, so weights cannot make them forget it.
    log_weights = (
        left_out.log_weights(group, stack, kernel_stream(seed, 4)) if group.is_exact else None
    )
    used = group.sites if mask.all() else left_out.narrowed_sites(group, mask)
    for n, row in enumerate(group.hierarchy.covariates.design):
        slopes = group.hierarchy.covariates.slopes(name, row)
        guess = covariate.guesser(n)
        if log_weights is not None:
            own = guess(
                left_out.site_terms(stack, used, n, row, slopes).weighted(log_weights[:, n])
            )
            if _is_reliable(own):
                found.append((own, REWEIGHTED))
                continue
        others, centre = left_out.refitted(group, n, kernel_stream(seed, 3, n))
        own = guess(left_out.site_terms(others, used, n, row - centre, slopes))
        found.append((own, REFITTED if group.is_exact else APPROXIMATED))
    return found


def _checks(group: Group, table: xr.Dataset) -> Diagnostics:
    names, checks = table["subject"].values, group.checks
    problems = problems_from_fit(checks)
    converged = not problems
    if (rough := table["se"].values > _LARGEST_SE * np.asarray(table.get("sd", 0.5))).any():
        problems.append(
            f"The predictions for {listing(names[rough])} rest on few draws, as the subjects are "
            "unlike the others. See se, and check their data."
        )
    return Diagnostics(converged, checks.max_rhat, checks.min_ess, problems)


def what_to_predict(
    hierarchy: Hierarchy, settings: dict[str, Any], name: Any, parameters: Any
) -> tuple[_Covariate, np.ndarray]:
    """The covariate, and a mask of the parameters to predict it from."""
    covariate, patterns = _covariate(hierarchy, name), "*" if parameters is None else parameters
    if not (chosen := naming("parameters", select, patterns, blocks_of(settings), settings)).any():
        raise InputError("parameters is empty. Name some, or leave it out to use all.")
    return covariate, chosen


def predict(group: Group, name: Any, parameters: Any, seed: int) -> Prediction:
    covariate, chosen = what_to_predict(group.hierarchy, group.settings, name, parameters)
    blocks = blocks_of(group.settings)
    with threadpool_limits(1):
        found = _guesses(group, name, covariate, np.tile(chosen, blocks.sessions), seed)
    summaries = np.array([guess.summary for guess, _ in found])
    if covariate.categories:
        labels = np.array(covariate.categories)
        columns = {"observed": labels[covariate.values], "predicted": labels[summaries.argmax(1)]}
    else:
        columns = {"observed": covariate.values}
        columns |= zip(("mean", "sd", "lower", "upper"), summaries.T, strict=True)
    columns["se"] = np.array([guess.se for guess, _ in found])
    columns["method"] = np.array([method for _, method in found])
    table = xr.Dataset(
        {key: ("subject", each) for key, each in columns.items()},
        {"subject": list(group.hierarchy.subjects.names)},
    )
    if covariate.categories:
        table = table.assign_coords(category=covariate.categories)
        table["probability"] = ("subject", "category"), summaries
    checks = _checks(group, table)
    settings = {
        "fit": group.settings,
        "subjects": len(found),
        "covariate": name,
        "categories": covariate.categories,
        "parameters": np.array(blocks.parameters)[chosen].tolist(),
        "random_seed": seed,
    }
    tree = xr.DataTree.from_dict({"subjects": table})
    tree.attrs = provenance("Prediction", settings) | {"diagnostics": as_json(checks)}
    warn_doubtful(checks.problems)
    return Prediction(tree)
