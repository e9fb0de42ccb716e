"""Do subjects keep their model from one condition to the next?"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.calls import public_call
from groupbayes.core.errors import InputError, warn_doubtful
from groupbayes.selection.matching import matched_tables
from groupbayes.selection.models import ModelComparison
from groupbayes.selection.options import make_options
from groupbayes.selection.packing import infer
from groupbayes.selection.space import MOST_MODELS, make_space

_MOST_CELLS = 2_000_000  # subjects x tuples


class ConditionComparison(ModelComparison):
    """A comparison of tuples, one model for each condition, in the families same and different."""

    @property
    def probability_different(self) -> float:
        """The protected probability that most subjects change their model, or family."""
        return float(self.table.at["different", "protected_exceedance"])

    @property
    def probability_different_se(self) -> float:
        """The Monte Carlo error of `probability_different`."""
        return float(self.table.at["different", "protected_exceedance_se"])

    def _headline(self) -> str:
        settings = self.settings
        families = f" in {len(settings['families'])} families" if settings["families"] else ""
        return (
            f"{len(settings['conditions'])} conditions ({', '.join(settings['conditions'])}), "
            f"{len(self.attributions)} subjects and {len(settings['models'])} models{families}"
        )


@public_call
def compare_conditions(
    conditions: Mapping[str, Any],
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
) -> ConditionComparison:
    """Compare the same subjects under several conditions (Rigoux et al. 2014).

    Every tuple of one model for each condition is a model. The tuples form two families: "same",
    where all conditions have one model, and "different". There may be up to 4096 tuples.

    Parameters
    ----------
    conditions : mapping from two or more names to tables, subject x model
        Subjects and models are matched by name.
    families : mapping from names to lists of models, optional
        Then "same" means that all conditions' models are of one family.
    prior : number or mapping
        The Dirichlet count of "same" and of "different", each split evenly among its tuples.
    method, criterion, draws, tune, chains, cores, random_seed, progressbar
        As in `compare_models`.

    Returns
    -------
    ConditionComparison

    Examples
    --------
    >>> tables = {"drug": [[0, -9]] * 8, "placebo": [[-9, 0]] * 8}
    >>> round(compare_conditions(tables, method="exact").probability_different, 2)
    0.98
    """
    options = make_options(method, draws, tune, chains, cores, random_seed, progressbar)
    tables = matched_tables("condition", conditions, criterion, ("columns", "index"))
    first = next(iter(tables.values()))
    subjects, models = first.shape
    if (count := models ** len(tables)) > min(MOST_MODELS, _MOST_CELLS / subjects):
        raise InputError(
            f"{models} models under {len(tables)} conditions make {models}^{len(tables)} tuples. "
            f"For {subjects} subjects the limit is {min(MOST_MODELS, _MOST_CELLS // subjects)}. "
            "Compare fewer models, or the conditions in pairs."
        )
    singles = make_space(first.columns, families, 1.0)
    tuples = np.indices((models,) * len(tables)).reshape(-1, count)
    values = sum(
        table.to_numpy()[:, picks] for table, picks in zip(tables.values(), tuples, strict=True)
    )
    names = pd.Index([" | ".join(map(str, first.columns[each])) for each in tuples.T], name="model")
    if names.has_duplicates:
        raise InputError('" | " joins the names of tuples. Take it out of the models\' names.')
    same = np.ptp(singles.homes[tuples], axis=0) == 0
    table = pd.DataFrame(values, first.index, names)
    table.attrs = first.attrs
    tree = infer(
        table,
        make_space(names, {"same": names[same], "different": names[~same]}, prior),
        options,
        "ConditionComparison",
        conditions=list(tables),
        models=first.columns.tolist(),
        families=families
        and {
            name: first.columns[singles.homes == home].tolist()
            for home, name in enumerate(singles.candidates)
        },
    )
    result = ConditionComparison(tree)
    warn_doubtful(result.diagnostics.problems)
    return result
