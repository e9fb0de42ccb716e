"""Read a table of log evidence, in whichever layout it has."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, naming, unique_names
from groupbayes.core.text import bare, is_remark, is_subject_word
from groupbayes.io.mat import cell_rows, field, listed_file, read_variables, texts
from groupbayes.tables.cells import existing_file
from groupbayes.tables.evidence import evidence_table, require_criterion, suggests_criterion
from groupbayes.tables.numerals import is_numeral
from groupbayes.tables.reading import Table, open_table

_MODEL_WORDS = {"model", "models", "modelname", "modelid", "modelnumber"}
_VALUE_WORDS = {"logevidence", "logmodelevidence", "lme", "evidence", "freeenergy", "f", "elbo"}
_SUMMARY_WORDS = {"total", "totals", "grandtotal", "sum", "mean", "average", "median", "sd", "std"}


def _numbered(subjects: int, models: int) -> tuple[list[str], list[str]]:
    return list(unique_names("", None, subjects, "s")), [f"m{k + 1}" for k in range(models)]


def _free_energy(cell: Any, gcm: Path) -> float:
    if len(names := texts(cell)) == 1:
        cell = read_variables(listed_file(names[0], gcm), ["DCM"]).get("DCM")
    if (energy := field(cell, "F")) is None or np.size(energy) != 1:
        raise InputError(
            "this is no estimated DCM, as it has no free energy F. Estimate it in SPM."
        )
    return float(np.ravel(energy)[0])


def _free_energies(value: Any, path: Path) -> np.ndarray | None:
    """Of a GCM, which holds DCMs or their files' names as subjects x models."""
    rows = cell_rows(value)
    first = rows[0][0] if rows and rows[0] else None
    is_file = isinstance(first, str) and first.lower().endswith(".mat")
    if not (is_file or any(field(first, key) is not None for key in ("a", "Ep"))):
        return None
    return np.array(
        [
            [
                naming(f"subject {n}, model {m}", _free_energy, cell, path)
                for m, cell in enumerate(row, 1)
            ]
            for n, row in enumerate(rows, 1)
        ]
    )


def _mat_frame(path: Path, variable: str | None, criterion: str | None) -> pd.DataFrame:
    variables = read_variables(path, None if variable is None else [variable])
    found: dict[str, Any] = {}
    for name, value in variables.items():
        if (energies := _free_energies(value, path)) is not None:
            found[name] = energies
        # SPM keeps the same matrix under both kinds of analysis.
        results = [field(value, f"DCM.{kind}.F") for kind in ("ffx", "rfx")]
        for each in (value, *(np.atleast_2d(each) for each in results if each is not None)):
            if isinstance(each, np.ndarray) and each.ndim == 2 and each.dtype.kind in "fiuc":
                found[name] = each
    if len(found) > 1:
        raise InputError(
            f"it holds the matrices {listing(found)}. Choose with the option variable."
        )
    if not found:
        raise InputError(
            f"it holds no {variable or 'variable'} that is a matrix of subjects x models, a GCM "
            "or SPM's BMS. Save the log evidences as such a matrix."
        )
    require_criterion(list(found), criterion)
    (matrix,) = found.values()
    return pd.DataFrame(matrix, *_numbered(*matrix.shape))


def _is_counter(cells: Sequence[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def _counts_up(cells: Sequence[str]) -> bool:
    numbers = list(map(int, cells))
    return numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(cells)))


def _is_text(cells: Sequence[str]) -> bool:
    return 2 * sum(bool(cell) and not is_numeral(cell) for cell in cells) > len(cells)


def _names_or_values(table: Table) -> InputError:
    line, cells = table.rows[0]
    return InputError(
        f"line {line} ({listing(cells)}) may hold names or values. Say which with the option "
        "header."
    )


def _has_header(table: Table) -> bool:
    first, *rest = (row.cells for row in table.rows)
    if is_subject_word(first[0]) or bare(first[0]) in _MODEL_WORDS:
        return True
    if not any(map(is_numeral, first[1:])):
        if is_numeral(first[0]) and any(first[1:]):
            raise _names_or_values(table)
        return any(first[1:])
    names = first if first[0].isdecimal() else first[1:]
    if not _is_counter(names) or not rest:
        return False
    unlike_rest = not all(cell.isdecimal() for cells in rest for cell in cells[1:])
    if not first[0] or (_counts_up(names) and unlike_rest):
        return True
    if _counts_up(names) or unlike_rest:
        raise _names_or_values(table)
    return False


def _subject_column(table: Table, subject: Any) -> int | None:
    if isinstance(subject, bool):
        return 0 if subject else None
    if subject is not None:
        return table.find(subject)
    header, first = table.header or [], table.column(0)
    if named := [index for index, name in enumerate(header) if is_subject_word(name)]:
        if any(table.column(each) != table.column(named[0]) for each in named):
            raise InputError(
                f"the columns {listing(header[each] for each in named)} could each name the "
                "subjects. Choose one with the option subject."
            )
        return named[0]
    if header[:1] == [""] or _is_text(first):
        return 0
    if len(first) < 2 or not _is_counter(first):
        return None
    unlike_rest = not all(cell.isdecimal() for row in table.rows for cell in row.cells[1:])
    if _counts_up(first) and unlike_rest and len(first) > 3:
        return 0
    if _counts_up(first) or unlike_rest:
        raise InputError(
            f"the first column ({listing(first, 3)}) may hold subjects or values. Say which with "
            "the option subject."
        )
    return None


def _labels(table: Table, index: int, what: str) -> list[str]:
    for row in table.rows:
        if not (cell := row.cells[index]):
            raise InputError(f"line {row.line} names no {what}. Name it, or remove the line.")
        if bare(cell) in _SUMMARY_WORDS and what == "subject":
            raise InputError(f"line {row.line}, {cell}, is not a subject. Remove that line.")
    return list(map(str, table.column(index)))


def _value_column(table: Table, taken: tuple[int, int], value: str | None) -> int:
    if value is not None:
        return table.find(value)
    header = table.header or []
    left = [
        index
        for index, name in enumerate(header)
        if index not in taken and name and not _is_text(table.column(index))
    ]
    left = [index for index in left if bare(header[index]) in _VALUE_WORDS] or left
    if len(left) != 1:
        raise InputError(
            f"which of the columns {listing(header)} holds the values? Name it with the option "
            "value."
        )
    return left[0]


def _long_frame(table: Table, subject: int, model: int, value: int) -> pd.DataFrame:
    subjects, models = _labels(table, subject, "subject"), _labels(table, model, "model")
    cells: dict[tuple[str, str], Any] = {}
    for row, pair in zip(table.rows, zip(subjects, models, strict=True), strict=True):
        if pair in cells:
            raise InputError(
                f"line {row.line} gives subject {pair[0]}, model {pair[1]} a second value. Keep "
                "one, and put each condition in a file of its own."
            )
        cells[pair] = _entry(table, row.cells[value])
    subjects, models = list(dict.fromkeys(subjects)), list(dict.fromkeys(models))
    if len(subjects) * len(models) > 2 * len(cells):
        raise InputError(
            f"its {len(cells)} lines name {len(subjects)} subjects and {len(models)} models. Give "
            "every subject a line for each model."
        )
    rows = [[cells.get((name, each), "") for each in models] for name in subjects]
    return pd.DataFrame(rows, subjects, models)


def _entry(table: Table, cell: str) -> float | str:
    """Missing values keep their text, for the message about them."""
    value = table.value(cell)
    return value if value == value else cell


def _is_long(table: Table) -> bool:
    """Three columns, where the first two are names that each recur."""
    if len(table.rows[0].cells) != 3:
        return False
    columns = table.column(0), table.column(1)
    named = all(_is_text(cells) or all(map(str.isdecimal, cells)) for cells in columns)
    crossed = 2 * len(set(zip(*columns, strict=True))) > len(table.rows)
    return (
        named
        and crossed
        and all(1 < len(set(cells)) <= len(cells) / 2 + 1 < len(cells) for cells in columns)
    )


def _wide_frame(table: Table, subject: int | None, models: Sequence[str] | None) -> pd.DataFrame:
    header = table.header
    places = [index for index in range(len(table.rows[0].cells)) if index != subject]
    if header and subject is not None:
        places = [index for index in places if not is_subject_word(header[index])]
    if header and subject and not header[0]:
        del places[0]  # pandas and R write their row numbers first
    if header:
        places = [
            n for n in places if not is_remark(header[n]) or any(map(is_numeral, table.column(n)))
        ]
    if header and models is not None:
        places = [table.find(name) for name in models]
    subjects, names = _numbered(len(table.rows), len(places))
    if header:
        names = [str(header[index]) for index in places]
        for index, name in zip(places, names, strict=True):
            words = len(table.rows) > 1 and _is_text(table.column(index))
            if models is None and (words or not name or bare(name) in _SUMMARY_WORDS):
                raise InputError(
                    f"column {index + 1} ({name or 'no name'}) does not look like a model's "
                    "values. Remove it, or name the columns to use with the option models."
                )
    if subject is not None:
        subjects = _labels(table, subject, "subject")
    rows = [[_entry(table, row.cells[index]) for index in places] for row in table.rows]
    return pd.DataFrame(rows, subjects, names)


def _table_frame(
    table: Table, header: Any, subject: Any, models: Any, value: Any, criterion: Any
) -> pd.DataFrame:
    if _has_header(table) if header is None else header:
        table = table.with_header()
    if not table.rows:
        raise InputError("it has a header and no values. Check that it is the right file.")
    names = table.header or []
    model = next((index for index, name in enumerate(names) if bare(name) in _MODEL_WORDS), None)
    if model is not None:
        named = subject is not None or any(map(is_subject_word, names))
        if not named and len(set(table.column(model))) == len(table.rows):
            return _wide_frame(table, model, None).T  # the header says that the rows are models
        others = [index for index, name in enumerate(names) if index != model and name]
        found = _subject_column(table, subject) if named else next(iter(others), None)
        if found is None:
            raise InputError("a long table needs a column of subjects. Add one, named subject.")
        values = _value_column(table, (found, model), value)
        require_criterion([names[values]], criterion)
        return _long_frame(table, found, model, values)
    if subject is None and _is_long(table):
        require_criterion(names[2:] or [""], criterion)
        return _long_frame(table, 0, 1, 2)
    if value is not None:
        raise InputError("value is for long tables. Name their column of models model.")
    return _wide_frame(table, _subject_column(table, subject), models)


def read_evidence(
    path: str | Path,
    *,
    criterion: str | None = None,
    transpose: bool = False,
    models: Sequence[str] | None = None,
    header: bool | None = None,
    subject: str | bool | None = None,
    value: str | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read log evidences from CSV, TSV, xlsx or MAT (a matrix, SPM's GCM, or its BMS.mat).

    A wide table has a row for each subject. A long one has the columns subject, model and value.
    Without names, the subjects are s1, s2, ... and the models m1, m2, ... The layout is detected,
    and an ambiguous file gets an error that names the option to give.

    Parameters
    ----------
    path : str or Path
    criterion : {"log_evidence", "bic", "aic", "negative"}, optional
        What the values are. They are converted to log evidence, and results record that.
    transpose : bool
        The file has a row for each model.
    models : list of str, optional
        Keep only these.
    header : bool, optional
        Whether the first row holds names.
    subject : str or bool, optional
        The column of subjects; True for the first, and False for none.
    value : str, optional
        The column of values in a long table.
    sheet, variable : str, optional
        Where a workbook or a MAT file holds several tables.
    decimal : {".", ","}, optional
    encoding : str, optional

    Returns
    -------
    DataFrame, subject x model

    Examples
    --------
    >>> table = read_evidence("lme.csv")  # doctest: +SKIP
    """
    path = existing_file(path)
    models = [models] if isinstance(models, str) else models

    def read() -> pd.DataFrame:
        if path.suffix.lower() == ".mat":
            frame = _mat_frame(path, variable, criterion)
        else:
            columns = None if transpose else models
            used = [value] if value else columns
            table = open_table(path, used, sheet=sheet, encoding=encoding, decimal=decimal)
            frame = _table_frame(table, header, subject, columns, value, criterion)
        if transpose:
            subjects, names = _numbered(*frame.shape)
            new_subjects, new_names = _numbered(*frame.T.shape)
            frame = frame.T
            frame.index = new_subjects if list(frame.index) == names else frame.index
            frame.columns = new_names if list(frame.columns) == subjects else frame.columns
        if models is not None:
            kept = Table([], ".", list(frame.columns))
            frame = frame.iloc[:, [kept.find(name) for name in models]]
        if criterion is None and (hints := list(filter(suggests_criterion, [path.stem, sheet]))):
            raise InputError(
                f"the name {hints[0]} suggests scores where lower is better. Say what the values "
                "are with the option criterion, such as bic or log_evidence."
            )
        return evidence_table(frame, criterion, chosen=models is not None)

    return naming(str(path), read)
