"""Do groups of subjects differ in how often they use each model?"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from groupbayes.core.calls import public_call
from groupbayes.core.diagnostics import as_json, joined
from groupbayes.core.errors import warn_doubtful
from groupbayes.core.provenance import provenance
from groupbayes.core.results import Result
from groupbayes.core.seeds import stream
from groupbayes.evidence.bridge import Estimate
from groupbayes.selection.exact import exact_common_totals, exact_posterior
from groupbayes.selection.matching import matched_tables
from groupbayes.selection.models import ModelComparison, describe_method
from groupbayes.selection.options import Options, make_options
from groupbayes.selection.packing import infer, with_evidence_check
from groupbayes.selection.space import Space, make_space
from groupbayes.selection.urn import family_urn, plain_urn
from groupbayes.selection.variational import variational_posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from groupbayes.plots.figures import Place


class GroupComparison(Result):
    """Whether the groups have the same frequencies of models, or of families."""

    @cached_property
    def groups(self) -> dict[str, ModelComparison]:
        """Each group's own comparison."""
        return {
            name: ModelComparison(self._tree.children[f"group{index}"].copy())
            for index, name in enumerate(self.settings["groups"])
        }

    @property
    def log_bayes_factor(self) -> float:
        """Each group has its own frequencies, over all have the same."""
        return float(self._tree.attrs["log_bayes_factor"])

    @property
    def log_bayes_factor_se(self) -> float:
        """The Monte Carlo error of `log_bayes_factor`."""
        return float(self._tree.attrs["log_bayes_factor_se"])

    @property
    def probability_different(self) -> float:
        """The posterior probability that the groups differ, from even prior odds."""
        return float(expit(self.log_bayes_factor))

    @property
    def probability_different_se(self) -> float:
        """The Monte Carlo error of `probability_different`."""
        slope = self.probability_different * float(expit(-self.log_bayes_factor))
        return slope * self.log_bayes_factor_se

    @property
    def table(self) -> pd.DataFrame:
        """The groups' tables, indexed by group and candidate."""
        return pd.concat({name: each.table for name, each in self.groups.items()}, names=["group"])

    def plot(self, *, ax: "Place" = None) -> "Figure":
        """Each group's frequencies, with 95% intervals."""
        from groupbayes.plots.selection_plots import plot_groups

        return plot_groups(self, ax)

    def _summary(self) -> list[str | pd.DataFrame]:
        sizes = "; ".join(f"{name}: {each._headline()}" for name, each in self.groups.items())
        sampled = self.settings["method"] == "sampled"
        error = f" ± {self.log_bayes_factor_se:.1g}" if sampled else ""
        parts: list[str | pd.DataFrame] = [
            f"Comparison of {len(self.groups)} groups ({sizes}), {describe_method(self.settings)}",
            self.table.iloc[:, :5].round(3),
            f"The groups differ with probability {self.probability_different:.3g} (log Bayes "
            f"factor {self.log_bayes_factor:.3f}{error}).",
        ]
        return [*parts, str(self.diagnostics)] if sampled or self.diagnostics.problems else parts


def _common_evidence(
    tables: list[np.ndarray], space: Space, options: Options
) -> tuple[Estimate, list[str]]:
    """The log evidence that the groups are alike, and any problems."""
    best = [table.max(axis=1, keepdims=True) for table in tables]
    groups = [table - top for table, top in zip(tables, best, strict=True)]
    pooled, problems = np.concatenate(groups), []
    if options.method == "sampled":
        from groupbayes.selection.evidence import estimate_evidence

        urn = (
            family_urn(groups, space, False)
            if space.has_families
            else plain_urn(pooled, space.prior)
        )
        value, se = estimate_evidence(urn, stream(options.seed, 0))
    elif options.method == "exact" and space.has_families:
        value, se = exact_common_totals(groups, space), 0.0
    else:
        method = exact_posterior if options.method == "exact" else variational_posterior
        found = method(pooled, space, options)
        (value, se), problems = found.log_evidence, found.diagnostics.problems
    return Estimate(value + np.concatenate(best).sum(), se), problems


@public_call
def compare_groups(
    groups: Mapping[str, Any],
    *,
    families: Mapping[str, Sequence[Any]] | None = None,
    prior: Any = 1.0,
    method: str = "sampled",
    criterion: str | None = None,
    draws: int = 1000,
    tune: int = 200,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> GroupComparison:
    """Weigh "each group has its own frequencies" against "all have the same" (Rigoux et al. 2014).

    Parameters
    ----------
    groups : mapping from two or more names to tables, subject x model
        Models are matched by name.
    families : mapping from names to lists of models, optional
        Then only the families' frequencies are compared: under both hypotheses, each group has its
        own shares within a family. The method "variational" pools those too, as VBA does.
    prior, method, criterion, draws, tune, chains, cores, random_seed, progressbar
        As in `compare_models`.

    Returns
    -------
    GroupComparison

    Examples
    --------
    >>> tables = {"patients": [[0, -9]] * 5, "controls": [[-9, 0]] * 5}
    >>> round(compare_groups(tables, method="exact").probability_different, 2)
    0.99
    """
    options = make_options(method, draws, tune, chains, cores, random_seed, progressbar)
    tables = matched_tables("group", groups, criterion, ("columns",))
    space = make_space(next(iter(tables.values())).columns, families, prior)
    common, problems = _common_evidence(
        [each.to_numpy() for each in tables.values()], space, options
    )
    own = {
        name: ModelComparison(infer(table, space, options.for_part(index), "ModelComparison"))
        for index, (name, table) in enumerate(tables.items())
    }
    se = float(np.linalg.norm([common.se, *(each.log_evidence_se for each in own.values())]))
    checks = joined({f"Group {name}": each.diagnostics for name, each in own.items()}, problems)
    tree = xr.DataTree.from_dict(
        {f"group{index}": each.idata for index, each in enumerate(own.values())}
    )
    settings = next(iter(own.values())).settings | options.settings() | {"groups": list(tables)}
    tree.attrs = provenance("GroupComparison", settings) | {
        "log_bayes_factor": sum(each.log_evidence for each in own.values()) - common.value,
        "log_bayes_factor_se": se,
        "diagnostics": as_json(with_evidence_check(checks, se, "the difference")),
    }
    result = GroupComparison(tree)
    warn_doubtful(result.diagnostics.problems)
    return result
