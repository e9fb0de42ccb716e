"""Subjects' covariates: matched by name, coded as numbers, centred and checked."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, naming, suggestion, unique_names
from groupbayes.core.labels import rows_of
from groupbayes.core.text import bare, level_name, levels_of
from groupbayes.io.design import read_design
from groupbayes.mixture.model.formula import CATEGORY, Formula, parse_formula
from groupbayes.tables.reading import read_table

type Levels = dict[str, list[str] | None]  # of each column; the first is the reference

_PLACEHOLDERS = {
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "?",
    "none",
    "null",
    "nil",
    "missing",
    "unknown",
}
_CODE = re.compile(r"-?9{2,}|-9")  # for a missing number
_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[^\W\d]{3})\1\d{2,4}([ T].*)?")


def _labels(name: str, levels: Levels) -> list[str]:
    known = levels[name]
    return [name] if known is None else [f"{name}[{level}]" for level in known[1:]]


@dataclass(frozen=True, eq=False)
class Covariates:
    """An interaction is the product of centred columns, so a main effect is an average one."""

    names: tuple[str, ...]
    design: np.ndarray  # (subject, covariate), centred
    centres: list[float]
    levels: Levels
    interactions: list[list[str]] = field(default_factory=list)

    @classmethod
    def of(cls, design: np.ndarray, coding: dict[str, Any] | None) -> "Covariates":
        """The inverse of `coding`."""
        if coding is None:
            return cls((), design, [], {})
        parts = coding["centres"], coding["levels"], coding.get("interactions", [])
        return cls(tuple(coding["names"]), design, *parts)

    @property
    def coding(self) -> dict[str, Any] | None:
        found = {"names": list(self.names), "centres": self.centres, "levels": self.levels}
        more = {"interactions": self.interactions} if self.interactions else {}
        return found | more if self.names else None

    def _products(self, term: Sequence[str]) -> list[tuple[str, ...]]:
        return list(product(*(_labels(name, self.levels) for name in term)))

    def columns_of(self, term: Any) -> list[int]:
        terms = [[name] for name in self.levels] + self.interactions
        for own in terms:
            if own == [term] or set(own) == {each.strip() for each in str(term).split(":")}:
                return [self.names.index(":".join(each)) for each in self._products(own)]
        names = [":".join(each) for each in terms]
        raise InputError(
            f"There is no term {term!r}. The fit has: {listing(names, 20) or 'none'}."
            + suggestion(term, names)
        )

    def slopes(self, name: str, row: np.ndarray) -> np.ndarray:
        """(own column, covariate): how a subject's `row` of the design changes with `name`."""
        own = _labels(name, self.levels)
        found, values = np.zeros((len(own), len(row))), dict(zip(self.names, row, strict=True))
        for term in [[name], *(each for each in self.interactions if name in each)]:
            for factors in self._products(term):
                label = factors[term.index(name)]
                others = np.prod([values[each] for each in factors if each != label])
                found[own.index(label), self.names.index(":".join(factors))] = others
        return found


def _refuse_codes(name: str, numbers: pd.Series) -> None:
    """Such as 999 among ages: far from all other values, and made of nines."""
    is_code = numbers.map(lambda each: bool(_CODE.fullmatch(level_name(each))))
    rest = numbers[~is_code]
    far = is_code & ((numbers - rest.median()).abs() > 2 * (rest.max() - rest.min()))
    if far.any():
        raise InputError(
            f"{name} of {listing(numbers.index[far])} is {numbers[far].iloc[0]:g}, which looks "
            f"like a code for a missing value. Repair it, or write I({name}) in the formula."
        )


def _refuse_non_categories(name: str, column: pd.Series) -> None:
    texts, insist = column.map(level_name), f"write C({name}) in the formula"
    if (odd := texts.str.casefold().isin(_PLACEHOLDERS)).any():
        raise InputError(
            f"{name} of {listing(texts.index[odd])} is {texts[odd].iloc[0]!r}, which looks like a "
            f"missing value. Fill it in, or leave the subject out. If it is a category, {insist}."
        )
    if 2 * texts.map(lambda each: bool(_DATE.fullmatch(each))).sum() > len(texts):
        raise InputError(
            f"{name} holds dates. Turn them into numbers, such as days, or choose other columns "
            f"with formula=. If they are categories, {insist}."
        )
    if texts.nunique() > max(len(texts) / 2, 4):
        raise InputError(
            f"{name} has {texts.nunique()} different values, like IDs or remarks. Choose other "
            f"columns with formula=. If they are categories, {insist}."
        )


def _levels(name: str, column: pd.Series, kind: str | None) -> list[str] | None:
    column = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels_of(name, column)
        return list(map(level_name, column.cat.remove_unused_categories().cat.categories))
    if kind == CATEGORY:
        return levels_of(name, column)
    numbers = pd.to_numeric(column.astype(str) if column.dtype.kind in "Mm" else column, "coerce")
    if numbers.notna().all():
        if kind is None:
            _refuse_codes(name, numbers.astype(float))
        return None
    if 2 * numbers.count() > len(column) or kind:
        odd = column[numbers.isna()]
        raise InputError(f"{name} of {odd.index[0]} is {odd.iloc[0]!r}, among numbers. Repair it.")
    _refuse_non_categories(name, column)
    return levels_of(name, column)


def _main_effects(frame: pd.DataFrame, levels: Levels) -> pd.DataFrame:
    columns = {}
    for name, known in levels.items():
        column = frame[_find(frame, name)]
        if known is None:
            columns[name] = pd.to_numeric(column, errors="coerce").astype(float)
            bad = ~np.isfinite(columns[name])
        else:
            labels = column.astype(object).map(level_name)
            columns |= {f"{name}[{level}]": labels.eq(level).astype(float) for level in known[1:]}
            bad = ~labels.isin(known)
        if bad.any():
            wanted = "a number" if known is None else f"one of {listing(known)}"
            raise InputError(
                f"{name} is missing for {listing(frame.index[bad])}. Give {wanted}, or leave the "
                "subject out with study.select (--exclude), or the column with formula=."
            )
    return pd.DataFrame(columns, frame.index)


def _coded(
    frame: pd.DataFrame, levels: Levels, interactions: list[list[str]], centres: Any = None
) -> pd.DataFrame:
    """Uncentred. `centres` are those of an earlier fit."""
    coded = _main_effects(frame, levels)
    centred = coded - (coded.mean() if centres is None else centres[: coded.shape[1]])
    for term in interactions:
        for factors in product(*(_labels(name, levels) for name in term)):
            coded[":".join(factors)] = centred[list(factors)].prod(axis=1)
    return coded


def _find(frame: pd.DataFrame, name: str) -> str:
    found = [name] if name in frame else [each for each in frame if bare(each) == bare(name)]
    if len(found) != 1:
        raise InputError(
            f"there is no column {name}. Add it, or choose among {listing(frame, 30)}."
            + suggestion(name, frame)
        )
    return found[0]


def _fresh(frame: pd.DataFrame, formula: Formula | None) -> Covariates:
    formula = formula or Formula([[str(name)] for name in frame], {})
    found = {name: _find(frame, name) for name in formula.columns}
    levels = {own: _levels(own, frame[own], formula.kinds.get(n)) for n, own in found.items()}
    interactions = [[found[name] for name in term] for term in formula.terms if len(term) > 1]
    coded = _coded(frame, levels, interactions)
    if not levels:
        raise InputError("the table has no column beside the subjects. Add one, or pass None.")
    if constant := [name for name in levels if frame[name].nunique() < 2]:
        raise InputError(
            f"{constant[0]} is the same for all. Remove it; the clusters hold the mean."
        )
    names, design = tuple(coded.columns), (coded - coded.mean()).to_numpy()
    if len(names) >= len(frame) - 1:
        raise InputError(
            f"{len(names)} covariates ({listing(names)}) are too many for {len(frame)} "
            "subjects. Choose fewer with formula=."
        )
    scaled = design / np.maximum(design.std(axis=0), 1e-300)
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    if sizes[-1] < 1e-3 * sizes[0]:  # loose enough for columns that were rounded
        tied = np.array(names)[np.abs(directions[-1]) > 0.01]
        raise InputError(f"{listing(tied)} are collinear. Remove one of them.")
    centres = coded.mean().tolist()
    return Covariates(names, np.ascontiguousarray(design), centres, levels, interactions)


def _as_before(frame: pd.DataFrame, coding: dict[str, Any]) -> Covariates:
    coded = _coded(frame, coding["levels"], coding.get("interactions", []), coding["centres"])
    return Covariates.of(coded.to_numpy() - coding["centres"], coding)


def _own_rows(given: Any, subjects: Sequence[str], is_file: bool) -> pd.DataFrame:
    if not isinstance(given, pd.DataFrame | pd.Series | dict):
        raise InputError("give a DataFrame indexed by the subjects' names, or the path of a table.")
    frame = pd.DataFrame(given).rename(columns=str)
    unique_names("the columns", frame.columns, frame.shape[1], "")
    return rows_of(frame, subjects, is_file)


def read_covariates(
    path: str | os.PathLike[str], subjects: Sequence[str], columns: Sequence[str] | None
) -> pd.DataFrame:
    """Faults in other than the `columns` do not matter."""
    if Path(path).suffix.lower() == ".mat":
        return naming(str(path), read_design, Path(path).expanduser(), subjects)
    table = read_table(path, columns=columns, mixed=True)
    return naming(str(path), _own_rows, table, subjects, True)


def formula_of(formula: Any, columns: str | Sequence[str] | None) -> Formula | None:
    if formula is not None and columns is not None:
        raise InputError("Give either formula or covariate_columns.")
    if columns is not None:
        names = [columns] if isinstance(columns, str) else dict.fromkeys(map(str, columns))
        return Formula([[name] for name in names], {})
    if not isinstance(formula, str | None):
        raise InputError(f'formula must be text, such as "group * age + sex"; got {formula!r}.')
    return None if formula is None else parse_formula(formula)


def make_covariates(
    given: Any,
    subjects: Sequence[str],
    coding: dict[str, Any] | None = None,
    formula: Formula | None = None,
) -> Covariates:
    """`coding` is an earlier fit's, for new subjects."""
    if given is None:
        if formula is not None:
            raise InputError("formula and covariate_columns need covariates. Give that table too.")
        return Covariates.of(np.zeros((len(subjects), 0)), None)
    if isinstance(given, str | os.PathLike):
        wanted = list(coding["levels"]) if coding else formula.columns if formula else None
        place, frame = str(given), read_covariates(given, subjects, wanted)
    else:
        place, frame = "Covariates", naming("Covariates", _own_rows, given, subjects, False)
    if coding is None:
        return naming(place, _fresh, frame, formula)
    return naming(place, _as_before, frame, coding)


def _outcomes(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    found = {}
    for given in names:
        kind = CATEGORY if given[:2] + given[-1:] == "C()" else None
        column = frame[name := _find(frame, given[2:-1] if kind else given)]
        levels = _levels(name, column, kind)
        levels = levels or (levels_of(name, column.dropna()) if column.nunique() == 2 else None)
        if levels is None:
            found[name] = pd.to_numeric(column).astype(float).replace([np.inf, -np.inf], np.nan)
        else:
            labels = column.astype(object).map(level_name, "ignore")
            found[name] = labels.astype(pd.CategoricalDtype(levels))
    return pd.DataFrame(found)


def read_outcomes(given: Any, subjects: Sequence[str], columns: Any) -> pd.DataFrame:
    """Numbers or categories, of which some may be missing. C(name) makes numbers categories."""
    names = None if columns is None else list(map(str, np.atleast_1d(columns)))
    if isinstance(given, str | os.PathLike):
        plain = names and [re.sub(r"^C\((.*)\)$", r"\1", name) for name in names]
        place, frame = str(given), read_covariates(given, subjects, plain)
    else:
        place, frame = "Outcomes", naming("Outcomes", _own_rows, given, subjects, False)
    return naming(place, _outcomes, frame, names or list(frame))
