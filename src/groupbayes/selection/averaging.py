"""Average parameters over models, by each subject's attributions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, real_array


def _aligned(what: str, model: Any, table: Any, weights: pd.Series) -> pd.DataFrame:
    """One model's table, with the subjects in the order of the attributions."""
    place = f"The {what} of model {model}"
    frame = pd.DataFrame(table)
    if not isinstance(table, pd.DataFrame | pd.Series) and len(frame) == len(weights):
        frame.index = weights.index
    frame.index, subjects = frame.index.map(str), weights.index.map(str)
    if frame.index.has_duplicates or frame.columns.has_duplicates:
        raise InputError(f"{place} name a subject or a parameter twice. Name each once.")
    if len(absent := subjects[weights > 0].difference(frame.index)):
        raise InputError(
            f"{place} lack subject {listing(absent)}. Give a table of subject x parameter, "
            "indexed by the subjects' names."
        )
    values = real_array(place, frame.reindex(subjects))
    values[weights == 0] = 0.0  # a model that is ruled out may have no estimates
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{place} have no finite value for subject {subjects[row]}, parameter "
            f"{frame.columns[column]}. Leave out the column if the model lacks that parameter."
        )
    return pd.DataFrame(values, weights.index, frame.columns)


def model_tables(what: str, tables: Any, weights: pd.DataFrame) -> list[pd.DataFrame]:
    """A table for each column of `weights`, all with the same parameters. Absent ones are 0."""
    named = (
        {str(name): each for name, each in tables.items()} if isinstance(tables, Mapping) else {}
    )
    if absent := [model for model in weights if str(model) not in named]:
        raise InputError(
            f"The {what} lack model {listing(absent)}. Map each model's name to its table of "
            "subject x parameter."
        )
    frames = [_aligned(what, model, named[str(model)], weights[model]) for model in weights]
    names = pd.Index(
        list(dict.fromkeys(name for each in frames for name in each)), name="parameter"
    )
    return [frame.reindex(columns=names, fill_value=0.0) for frame in frames]


def weighted_mean(tables: list[pd.DataFrame], weights: pd.DataFrame) -> pd.DataFrame:
    mean = np.einsum("msp,sm->sp", np.array(tables), weights.to_numpy())
    return pd.DataFrame(mean, tables[0].index, tables[0].columns)
