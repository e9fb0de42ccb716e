"""Who is who: subjects, regions and parameters are matched by label, here and nowhere else.

Position counts only where one side has no labels and the lengths agree.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_string_dtype

from groupbayes.core.errors import InputError, Invented, listing, unique_names
from groupbayes.core.text import level_name, names_subjects

BIDS_SUBJECT = re.compile(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]+")


def are_invented(names: Sequence[str]) -> bool:
    return any(isinstance(name, Invented) for name in names)


def has_labels(index: pd.Index) -> bool:
    """pandas numbers the rows and columns that nobody has named."""
    return not (index.equals(pd.RangeIndex(len(index))) and index.name is None)


def in_order_of(table: Any, names: Sequence[str], what: str, axis: int = 0) -> Any:
    """A Series or DataFrame with `names` along `axis`. Whatever has no labels stays as it is."""
    if not isinstance(table, pd.Series | pd.DataFrame) or not has_labels(table.axes[axis]):
        return table
    labels = list(unique_names(what, map(level_name, table.axes[axis]), table.shape[axis], ""))
    if set(labels) == set(names):
        return table.take([labels.index(name) for name in names], axis=axis)
    if are_invented(names) and not set(labels) & set(names):
        return table
    raise InputError(f"{what} are {listing(labels)}, but should be {listing(names)}. Rename them.")


def subject_column(frame: pd.DataFrame) -> Any:
    """The one column whose heading says that it names the subjects; None if there is none."""
    found = [name for name, column in frame.items() if names_subjects(name, column)]
    if len(found) > 1 and any(not frame[name].equals(frame[found[0]]) for name in found):
        raise InputError(
            f"the columns {listing(found)} could each name the subjects. Keep one, or rename the "
            "others."
        )
    return found[0] if found else None


def _candidates(frame: pd.DataFrame, subjects: Sequence[str]) -> dict[Any, list[str]]:
    """The columns that may name the rows, and under None the index."""
    found = {None: list(map(level_name, frame.index))} if has_labels(frame.index) else {}
    headed, unheaded = {}, {}
    for name, column in frame.items():
        cells = list(map(level_name, column))
        is_counter = name in ("", "Unnamed: 0") and all(map(str.isdecimal, cells))
        if names_subjects(name, column):
            headed[name] = cells
        elif set(subjects) <= set(cells) or (
            is_string_dtype(column.dtype) and len(set(cells)) == len(cells) > 2 and not is_counter
        ):
            unheaded[name] = cells
    return headed | found | unheaded


def rows_of(frame: pd.DataFrame, subjects: Sequence[str], is_file: bool = False) -> pd.DataFrame:
    """Each subject's row, without the columns that name the rows. Further rows are left out.

    Invented names match only a table that the user has made from them, in memory and with no more.
    """
    candidates = _candidates(frame, subjects)
    fitting = {key: cells for key, cells in candidates.items() if set(subjects) <= set(cells)}
    if not candidates and len(frame) == len(subjects):
        return frame.drop(columns="", errors="ignore").set_axis(list(subjects))
    if not candidates:
        raise InputError(
            f"it names no subjects, and has {len(frame)} rows for {len(subjects)} subjects. Name "
            "them in a column called subject."
        )
    first = next(iter((fitting or candidates).values()))
    own = subjects[0]
    if isinstance(own, Invented) and (
        is_file or len(set(first)) > own.among or not set(first) & set(subjects)
    ):
        raise InputError(
            f"it names its subjects ({listing(first, 3)}), but the study's are only numbered. Give "
            "their names, in the study's order, with subjects= (--subjects)."
        )
    if not fitting:
        raise InputError(
            f"there is no row for {listing(name for name in subjects if name not in first)}; the "
            f"rows are {listing(first, 3)}. Name the subjects as the study does, in the index or "
            "in a column called subject."
        )
    if twice := [name for name in subjects if first.count(name) > 1]:
        raise InputError(f"{listing(twice)} has two rows. Keep one.")
    rows = [[cells.index(name) for name in subjects] for cells in fitting.values()]
    if any(each != rows[0] for each in rows):
        raise InputError(
            f"{listing('the index' if key is None else key for key in fitting)} both hold the "
            "subjects' names, in different orders. Keep one."
        )
    naming = [n for n, each in frame.items() if not n or n in fitting or names_subjects(n, each)]
    return frame.drop(columns=naming).iloc[rows[0]].set_axis(list(subjects))


def check_joinable(groups: dict[str, Sequence[str]], what: str) -> None:
    """Numbered subjects go by position, so all of `groups` must then have the same."""
    for label, names in groups.items():
        if are_invented(names) and any(set(each) != set(names) for each in groups.values()):
            raise InputError(
                f"The subjects of {label} are only numbered, and another {what} has other "
                "subjects. Give a subject the same name in each, with subjects=."
            )


def check_distinct(places: Sequence[str], data: Sequence[np.ndarray], what: str) -> None:
    seen: dict[bytes, int] = {}
    for index, values in enumerate(data):
        if (first := seen.setdefault(values.tobytes(), index)) != index:
            raise InputError(
                f"{places[index]}: its {what} are those of {places[first]}. List each subject once."
            )
