"""The one reader of tables: CSV, TSV, other separated text, and xlsx."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd

from groupbayes.core.errors import InputError, listing, naming, suggestion
from groupbayes.core.text import bare, is_subject_word, names_subjects
from groupbayes.tables.cells import Row, Stored, existing_file, read_rows
from groupbayes.tables.numerals import is_numeral, parse_number

_RULE = re.compile(r"[-=_:+ ]{3,}")


@dataclass(frozen=True)
class Table:
    """Rows of equal length, without titles, comments and empty columns."""

    rows: list[Row]
    decimal: str
    header: list[str] | None = None
    hollow: tuple[int, ...] = ()  # the lines below the first row that hold only empty cells

    def with_header(self) -> "Table":
        """The first row becomes the header."""
        return replace(self, rows=self.rows[1:], header=self.rows[0].cells)

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]

    def value(self, cell: str) -> float | str:
        """The number in a cell, NaN if it is missing, or else its text."""
        number = float(cell) if isinstance(cell, Stored) else parse_number(cell, self.decimal)
        return cell if number is None else number

    def find(self, name: Any) -> int:
        """The place of a column, by its name in any case and spacing."""
        header = self.header or []
        found = [index for index, each in enumerate(header) if each == str(name)] or [
            index for index, each in enumerate(header) if bare(each) == bare(name)
        ]
        if len(found) != 1:
            raise InputError(
                f"it has {len(found) or 'no'} columns named {name}. Use one of "
                f"{listing(header, 20) or 'the names in a header row'}, and name each once."
                + suggestion(name, [] if found else header)
            )
        return found[0]

    def numbers(self, index: int) -> list[float]:
        """A column that must hold a finite number in every row."""
        values = [self.value(cell) for cell in self.column(index)]
        for row, value in zip(self.rows, values, strict=True):
            if isinstance(value, str) or not abs(value) < float("inf"):
                name = self.header[index] if self.header else index + 1
                raise InputError(
                    f"line {row.line}, column {name}: {row.cells[index]!r} is not a finite number. "
                    "Repair that cell."
                )
        return list(map(float, values))


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_wordy(row: Row) -> bool:
    return not any(map(is_numeral, row.cells))


def _is_remark(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%", "//"))


def _is_title(row: Row, below: Row, width: int) -> bool:
    if (
        any(map(is_subject_word, row.cells))
        and _filled(row) >= max(width - 1, 2)
        and not _is_remark(row)
    ):
        return False
    if not _is_wordy(row) and not (_is_remark(row) and len(row.cells) != width):
        return False
    if (
        not row.cells[0]
        and _filled(row) == len(row.cells) - 1 == width - 1
        and below.cells[0].isdecimal()
    ):
        return False  # pandas writes no name above its row numbers
    lone = bool(row.cells[0]) and _filled(row) == 1 and width > 1
    above_header = _is_wordy(below) and (
        _is_remark(row) or _filled(row) < _filled(below) or len(row.cells) > width
    )
    return lone or above_header or not _is_wordy(row)


def _body(rows: list[Row], separator: str) -> list[Row]:
    rows = [row for row in rows if not all(_RULE.fullmatch(cell) for cell in row.cells if cell)]
    if not rows:
        raise InputError("it is empty. Check that it is the right file.")
    width = Counter(len(row.cells) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    if separator == " " and rows[0].cells[0] == "#" and len(rows[0].cells) == width + 1:
        del rows[0].cells[0]  # as numpy.savetxt writes a header
    start = 0
    while start + 1 < len(rows) and _is_title(rows[start], rows[start + 1], width):
        start += 1
    first, *rest = rows[start:]
    first.cells[0] = first.cells[0].removeprefix("# ")
    rest = [row for row in rest if not (_is_remark(row) and _filled(row) == 1)]
    one_short = len(first.cells) + 1 == width and any(row.cells[-1] for row in rest)
    if separator and one_short and _is_wordy(first):
        first.cells.insert(0, "")  # R writes no name above its row names
    return [first, *rest]


def _rectangle(rows: list[Row], separator: str) -> list[Row]:
    width = max(len(row.cells) for row in rows)
    padded = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
    used = [index for index in range(width) if any(row.cells[index] for row in padded)]
    # In a workbook a short row is one whose last cells are empty.
    for row in rows if separator else []:
        if len(row.cells) <= used[-1]:
            long = next(each for each in padded if each.cells[used[-1]])
            raise InputError(
                f"line {row.line} ({row.cells[0]}) has {len(row.cells)} cells, but line "
                f"{long.line} has {used[-1] + 1}. Give every row the same cells, and quote any "
                f"that hold {separator!r}."
            )
    return [Row(row.line, [row.cells[index] for index in used]) for row in padded]


def _decimal_mark(rows: list[Row], separator: str) -> str:
    """The mark that some cell settles. Without one, 1,234 may mean two things."""
    if separator != ";" and not any("," in cell for row in rows for cell in row.cells):
        return "."
    witnesses: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for row in rows:
        for cell in row.cells:
            if not isinstance(cell, Stored) and ("," in cell or "." in cell):
                marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(marks) == 1:
                    witnesses.setdefault(marks[0], f"{cell} in line {row.line}")
                elif marks:
                    doubtful.setdefault("," if "," in cell else ".", f"{cell} in line {row.line}")
    if len(witnesses) == 2:
        raise InputError(
            f"it mixes decimal marks: {' and '.join(witnesses.values())}. Use one, or say which "
            "with the option decimal."
        )
    usual = "," if separator == ";" else "."
    if not witnesses and (odd := [text for mark, text in doubtful.items() if mark != usual]):
        raise InputError(
            f"{odd[0]} may have decimals or thousands. Give the option decimal, as '.' or ','."
        )
    return next(iter(witnesses), usual)


def open_table(
    path: Path,
    used: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """The table in a file. Whether its first row is a header is the caller's to decide.

    `used` has the names or patterns of the columns that matter. The others have no say.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ','; got {decimal!r}.")
    every, separator = read_rows(path, sheet, encoding)
    rows = _rectangle(_body([row for row in every if any(row.cells)], separator), separator)
    places = [
        place
        for place, name in enumerate(rows[0].cells)
        if any(bare(name) == bare(each) or matches(name, each) for each in used or [])
    ]
    witnesses = [row._replace(cells=[row.cells[n] for n in places]) for row in rows]
    decimal = decimal or _decimal_mark(witnesses if places else rows, separator)
    least = min(len(rows[0].cells), 2)
    hollow = [
        e.line
        for e in every
        if not any(e.cells) and len(e.cells) >= least and e.line > rows[0].line
    ]
    return Table(rows, decimal, hollow=tuple(hollow))


def matches(name: str, pattern: str) -> bool:
    """Whatever the case, and whatever joins the words."""
    return fnmatchcase(
        *("_".join(each.lower().replace("-", " ").split()) for each in (name, pattern))
    )


def has_numbered_header(table: Table, rows: int | None = None) -> bool:
    """Whether a first row of numbers names the columns, as pandas' 0,1 or an atlas's labels do.

    `rows` is how many the values should fill, where that is known.
    """
    first, *rest = (row.cells for row in table.rows)
    names = first if first[0] else first[1:]
    if not names or not all(map(str.isdecimal, names)) or len(set(names)) < len(names):
        return False
    if rows is not None:
        return len(rest) == rows
    below = [cell for cells in rest[:200] for cell in cells[-len(names) :]]
    mostly_whole = 2 * sum(cell.lstrip("-").isdecimal() for cell in below) >= len(below)
    from_zero = names == list(map(str, range(len(names))))
    if from_zero and (not first[0] or (len(names) > 1 and not mostly_whole)):
        return True
    # A workbook, or a program that drops a trailing .0, may well begin with whole values.
    if from_zero or (len(names) > 1 and not mostly_whole):
        raise InputError(
            f"line {table.rows[0].line} ({listing(first)}) is ambiguous: it may be a header or "
            "the first values. Give the table a header that names its columns with words."
        )
    return False


def _wanted(table: Table, columns: Sequence[str] | None) -> list[int]:
    """The named columns, and all that may label the rows."""
    header = table.header or []
    if columns is None:
        return list(range(len(header)))
    labels = [n for n, name in enumerate(header) if names_subjects(name, table.column(n))]
    return sorted({*(labels or [0]), *map(table.find, columns)})


def _frame(
    table: Table,
    text: Iterable[str],
    unnamed: tuple[str, int] | None,
    only: Sequence[str] | None,
    mixed: bool,
) -> pd.DataFrame:
    if unnamed is not None and not _is_wordy(table.rows[0]):
        (stem, rows), places = unnamed, range(len(table.rows[0].cells))
        if has_numbered_header(table, rows):
            table, places = table.with_header(), places[not table.rows[0].cells[0] :]
        return pd.DataFrame({f"{stem}{n}": table.numbers(at) for n, at in enumerate(places, 1)})
    heads = table.rows[0].cells
    if len(table.rows) < 2 or not (_is_wordy(table.rows[0]) or any(map(is_subject_word, heads))):
        raise InputError("it needs a header row that names the columns, and rows below it.")
    table, columns = table.with_header(), {}
    for index in _wanted(table, only):
        if (name := (table.header or [])[index]) in columns:
            raise InputError(f"two columns are named {name!r}. Give each its own name.")
        cells = table.column(index)
        values = [table.value(cell) for cell in cells]
        if not name or names_subjects(name, cells) or bare(name) in text:
            values = list(map(str, cells))
        elif not mixed and (
            0
            < (words := sum(isinstance(each, str) for each in values))
            < sum(isinstance(each, float) and each == each for each in values)
        ):
            row = next(
                row for row, each in zip(table.rows, values, strict=True) if isinstance(each, str)
            )
            raise InputError(
                f"line {row.line}, column {name}: {row.cells[index]!r} is text among numbers "
                f"({words} such cells). Repair it, or name every category with a word."
            )
        columns[name] = values
    return pd.DataFrame(columns)


def read_table(
    path: Any,
    *,
    text: Iterable[str] = (),
    unnamed: tuple[str, int] | None = None,
    columns: Sequence[str] | None = None,
    mixed: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Columns of subjects, nameless ones and those in `text` stay text.

    With `unnamed`, a stem for names and the expected rows, a table of numbers needs no header.
    With `columns`, faults in the others do not matter. `mixed` leaves text among numbers to the
    caller, who may not need those rows.
    """
    path = existing_file(path)
    table = naming(str(path), open_table, path, columns, **options)
    return naming(str(path), _frame, table, tuple(text), unnamed, columns, mixed)
