"""The design matrix of a GLM, from an array, a DataFrame or a file."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, naming, real_array, unique_names
from groupbayes.core.labels import subject_column
from groupbayes.core.text import is_remark, level_name, levels_of, names_subjects
from groupbayes.images.grids import Source
from groupbayes.maps.names import matched_rows
from groupbayes.tables.reading import read_table


def _labels(frame: pd.DataFrame) -> pd.Series | None:
    """The column or the index that says whose each row is."""
    if (name := subject_column(frame)) is not None:
        return frame[name]
    if "" in frame and not frame[""].map(level_name).str.isdecimal().all():
        return frame[""].rename("1")
    index = frame.index
    if not pd.api.types.is_numeric_dtype(index) or names_subjects(index.name, index):
        return pd.Series(index.get_level_values(0), name=index.names[0] or "index")
    return None


def design_matrix(
    design: Any, factors: Sequence[str] | str, sources: Sequence[Source]
) -> tuple[pd.DataFrame, str]:
    """A row for each volume, and a note on how they were matched.

    Text columns and `factors` become one indicator for each level, named like bin[3].
    """
    place = f"The design {design}" if isinstance(design, str | os.PathLike) else "The design"
    volumes = sum(each.volumes for each in sources)
    if isinstance(design, str | os.PathLike):
        design = read_table(design, unnamed=("x", volumes))
    elif not isinstance(design, pd.DataFrame | pd.Series | dict):
        values = real_array(place, design)
        if values.ndim not in (1, 2):
            raise InputError(
                f"{place} must be a table, image x regressor; got shape {values.shape}."
            )
        design = pd.DataFrame(values).rename(columns=lambda index: f"x{index + 1}")
    frame = pd.DataFrame(design).rename(columns=str)
    factors = [factors] if isinstance(factors, str) else list(factors)
    labels = naming(place, _labels, frame)
    needed = labels is not None and labels.name in factors
    rows, note = naming(place, matched_rows, frame, labels, sources, needed)
    lines = np.arange(len(frame)) if rows is None else np.array(rows)
    if len(frame := frame.iloc[lines]) != volumes:
        raise InputError(
            f"{place} has {len(frame)} rows, but there are {volumes} images. Give one row for "
            "each, in their order."
        )
    if unknown := [name for name in factors if name not in frame]:
        raise InputError(f"{place} has no column {unknown[0]}. Choose among {listing(frame, 20)}.")
    names, columns = [], []
    for name, column in frame.items():
        if name not in factors and (not name or names_subjects(name, column)):
            continue  # labels of the rows
        numeric = pd.api.types.is_numeric_dtype(column)
        if name not in factors and is_remark(name) and (not numeric or column.isna().all()):
            continue
        if (bad := column.isna() | (numeric and np.isinf(column.astype(float)))).any():
            raise InputError(
                f"{place} has no value for {name} in row {lines[bad.argmax()] + 1}. Fill it in."
            )
        if numeric and name not in factors:
            if not column.any():
                raise InputError(f"{place}: column {name} is zero throughout. Remove it.")
            names.append(name)
            columns.append(column.to_numpy(float))
        else:
            levels = naming(place, levels_of, name, column)
            if len(levels) == 1 and name not in factors:
                raise InputError(
                    f"{place}: {name} is the same text in every row. Remove the column, or list it "
                    "in factors to make it a constant regressor."
                )
            for level in levels:
                names.append(f"{name}[{level}]")
                columns.append(column.map(level_name).eq(level).to_numpy(float))
    matrix = np.reshape(columns, (-1, volumes)).T
    return pd.DataFrame(matrix, columns=list(unique_names(place, names, len(names), ""))), note


def require_constant(matrix: np.ndarray) -> None:
    """Without one, the images' mean would pass for an effect."""
    fitted = matrix @ np.linalg.lstsq(matrix, np.ones(len(matrix)))[0]
    if not np.allclose(fitted, 1, atol=1e-4):
        raise InputError(
            "The design has no constant, so the images' mean would count as an effect. Add a "
            "column of ones, or pass constant=False (--no-constant) to go without."
        )
