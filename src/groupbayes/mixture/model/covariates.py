"""Subjects' covariates: matched by name, coded as numbers, centred and checked."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, naming, unique_names
from groupbayes.core.text import bare, level_name, levels_of, names_subjects
from groupbayes.io.design import read_design
from groupbayes.tables.reading import read_table


@dataclass(frozen=True, eq=False)
class Covariates:
    names: tuple[str, ...]
    design: np.ndarray  # (subject, covariate), centred
    centres: list[float]
    levels: dict[str, list[str] | None]  # of each given column; the first is the reference

    @classmethod
    def none(cls, subjects: int) -> "Covariates":
        return cls((), np.zeros((subjects, 0)), [], {})


def _matched(given: Any, subjects: Sequence[str]) -> pd.DataFrame:
    if not isinstance(given, pd.DataFrame | pd.Series | dict):
        raise InputError("give a DataFrame indexed by the subjects' names, or the path of a table.")
    frame = pd.DataFrame(given).rename(columns=str)
    unique_names("the columns", frame.columns, frame.shape[1], "")
    labels = [name for name in frame if names_subjects(name, frame[name])] or [
        name for name in frame if set(subjects) <= set(frame[name].map(level_name))
    ]
    frame = frame.set_index(labels[0]) if labels else frame
    frame = frame.drop(columns="", errors="ignore").set_axis(frame.index.map(level_name))
    if absent := [name for name in subjects if name not in frame.index]:
        raise InputError(
            f"there is no row for {listing(absent)}; the rows are {listing(frame.index, 3)}. Name "
            "the subjects as the study does, in the index or in a column called subject."
        )
    frame = frame[frame.index.isin(subjects)]
    if frame.index.has_duplicates:
        raise InputError(
            f"{listing(frame.index[frame.index.duplicated()])} has two rows. Keep one."
        )
    return frame.loc[list(subjects)]


def _levels(name: str, column: pd.Series) -> list[str] | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels_of(name, column.dropna())
        return list(map(level_name, column.cat.remove_unused_categories().cat.categories))
    numbers = pd.to_numeric(column, errors="coerce").notna()
    if numbers.sum() == column.count():
        return None
    if 2 * numbers.sum() > len(column):
        odd = column[~numbers & column.notna()]
        raise InputError(f"{name} of {odd.index[0]} is {odd.iloc[0]!r}, among numbers. Repair it.")
    return levels_of(name, column.dropna())


def _coded(frame: pd.DataFrame, levels: dict[str, list[str] | None]) -> pd.DataFrame:
    columns = {}
    for name, known in levels.items():
        if name not in frame:
            raise InputError(f"there is no column {name}, which the fit used. Add it.")
        if known is None:
            columns[name] = pd.to_numeric(frame[name], errors="coerce").astype(float)
            bad = ~np.isfinite(columns[name])
        else:
            labels = frame[name].astype(object).map(level_name)
            columns |= {f"{name}[{level}]": labels.eq(level).astype(float) for level in known[1:]}
            bad = ~labels.isin(known)
        if bad.any():
            wanted = "a number" if known is None else f"one of {listing(known)}"
            raise InputError(
                f"{name} is missing for {listing(frame.index[bad])}. Give {wanted}, or leave the "
                "subject out with study.select, or the column with covariate_columns."
            )
    return pd.DataFrame(columns, frame.index)


def _only(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    plain = {bare(name): name for name in frame}
    if absent := [name for name in columns if bare(name) not in plain]:
        raise InputError(f"there is no column {absent[0]}. Choose among {listing(frame, 20)}.")
    return frame[list(dict.fromkeys(n if n in frame else plain[bare(n)] for n in columns))]


def _fresh(given: Any, subjects: Sequence[str], columns: Sequence[str] | None) -> Covariates:
    frame = _matched(given, subjects)
    frame = frame if columns is None else _only(frame, columns)
    levels = {str(name): _levels(str(name), column) for name, column in frame.items()}
    coded = _coded(frame, levels)
    if not levels:
        raise InputError("the table has no column beside the subjects. Add one, or pass None.")
    for name in levels:
        if frame[name].nunique() < 2:
            raise InputError(f"{name} is the same for all. Remove it; the clusters hold the mean.")
    names, design = tuple(coded.columns), (coded - coded.mean()).to_numpy()
    if len(names) >= len(subjects) - 1:
        raise InputError(
            f"{len(names)} covariates ({listing(names)}) are too many for {len(subjects)} "
            "subjects. Use fewer."
        )
    _, sizes, directions = np.linalg.svd(design / design.std(axis=0), full_matrices=False)
    if sizes[-1] < 1e-3 * sizes[0]:  # loose enough for columns that were rounded
        tied = np.array(names)[np.abs(directions[-1]) > 0.01]
        raise InputError(f"{listing(tied)} are collinear. Remove one of them.")
    return Covariates(names, np.ascontiguousarray(design), coded.mean().tolist(), levels)


def _as_before(given: Any, subjects: Sequence[str], coding: dict[str, Any]) -> Covariates:
    coded = _coded(_matched(given, subjects), coding["levels"])
    return Covariates(
        tuple(coded.columns),
        coded.to_numpy() - coding["centres"],
        coding["centres"],
        coding["levels"],
    )


def read_covariates(
    path: str | os.PathLike[str], subjects: Sequence[str], columns: Sequence[str] | None
) -> pd.DataFrame:
    if Path(path).suffix.lower() == ".mat":
        return naming(str(path), read_design, Path(path).expanduser(), subjects)
    return read_table(path, columns=columns)


def make_covariates(
    given: Any,
    subjects: Sequence[str],
    coding: dict[str, Any] | None = None,
    columns: str | Sequence[str] | None = None,
) -> Covariates:
    """`coding` holds an earlier fit's levels and centres, for new subjects."""
    columns = [columns] if isinstance(columns, str) else columns
    if given is None:
        if columns is not None:
            raise InputError("covariate_columns needs covariates. Give that table too.")
        return Covariates.none(len(subjects))
    place = "Covariates"
    if isinstance(given, str | os.PathLike):
        wanted = list(coding["levels"]) if coding else columns
        place, given = str(given), read_covariates(given, subjects, wanted)
    if coding is None:
        return naming(place, _fresh, given, subjects, columns)
    return naming(place, _as_before, given, subjects, coding)
