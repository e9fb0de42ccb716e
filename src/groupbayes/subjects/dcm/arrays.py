"""Arguments that hold one value for all subjects, or one for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, unique_names


def axes(value: Any) -> int:
    """The number of axes, also for lists of tables of unequal length."""
    if isinstance(value, list | tuple):
        return 1 + max(map(axes, value), default=0)
    return np.ndim(value)


def for_each(name: str, value: Any, depth: int, count: int) -> list[Any]:
    """One value for each subject, where a single value has at most `depth` axes."""
    # A list of series, one for each subject, is not a table with a row for each.
    listed = depth == 2 and isinstance(value, list | tuple) and len(value) == count
    if axes(value) <= depth and not listed:
        return [value] * count
    if len(value) != count:
        raise InputError(
            f"{name}: give one for all, or one for each of {count} subjects; got {len(value)}."
        )
    return list(value)


def column_names(
    what: str,
    given: Sequence[str] | None,
    tables: list[Any],
    subjects: Sequence[str],
    count: int | None,
    stem: str,
) -> tuple[str, ...]:
    """The names given, or those of DataFrames, which must agree: columns are taken by position."""
    framed = [
        (name, list(t.columns))
        for name, t in zip(subjects, tables, strict=True)
        if isinstance(t, pd.DataFrame)
    ]
    for subject, columns in framed:
        reordered = given is not None and set(given) == set(columns) and list(given) != columns
        expected = list(given or []) if reordered else framed[0][1]
        if columns != expected:
            raise InputError(
                f"{subject}: the {what} are {listing(columns)}, but should be {listing(expected)}. "
                f"Give every subject the same {what} in the same order."
            )
    if count is None:
        count = np.shape(tables[0])[1] if axes(tables[0]) == 2 else 1
    return unique_names(what, framed[0][1] if given is None and framed else given, count, stem)
