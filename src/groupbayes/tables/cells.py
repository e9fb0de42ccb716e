"""The cells of a text file or a workbook, before anything is known about their meaning."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from bs4.dammit import UnicodeDammit

from groupbayes.core.errors import InputError, listing
from groupbayes.core.paths import refuse_placeholder
from groupbayes.tables.numerals import is_numeral

MOST_BYTES = 100_000_000
MOST_CELLS = 10_000_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_ENCODINGS = ["utf-8", "cp1252"]  # in this order, where there is no byte-order mark


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed; a workbook's numbers are `Stored`


class Stored(str):
    """A number that a workbook stores as one, so that no decimal mark needs guessing."""


def existing_file(path: Any, most_bytes: int = MOST_BYTES) -> Path:
    try:
        found = Path(path).expanduser()
    except TypeError:
        raise InputError(f"Give the path of a file; got {type(path).__name__}.") from None
    refuse_placeholder(found)
    if not found.is_file():
        raise InputError(f"{found} is not a file. Check the path and the working folder.")
    if (size := found.stat().st_size) > most_bytes:
        raise InputError(
            f"{found} has {size / 1e6:.0f} MB, and the limit is {most_bytes / 1e6:.0f} MB. Check "
            "that it is the right file, or split it."
        )
    return found


def read_text(path: Path, encoding: str | None = None) -> str:
    try:
        raw = path.read_bytes()
        text = (
            raw.decode(encoding)
            if encoding
            else UnicodeDammit(raw, user_encodings=_ENCODINGS).unicode_markup
        )
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check its permissions.") from None
    except (LookupError, UnicodeError) as error:
        raise InputError(f"cannot be read as {encoding} ({error}). Give its encoding.") from None
    if text is None or "\0" in text:
        raise InputError(
            "it is not text. Save it as UTF-8, or a table as xlsx, or give its encoding."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str, separator: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield Row(reader.line_num, [cell.strip() for cell in cells])


def _refuse_open_quotes(rows: list[Row], separator: str) -> None:
    """A cell may run over several lines, but not over lines that are rows themselves."""
    for row in rows:
        for cell in (each for each in row.cells if "\n" in each):
            if cell.count(separator) >= max(len(row.cells) - 1, 1):
                raise InputError(
                    f"a quotation mark near line {row.line - cell.count(chr(10))} is not closed, "
                    "so the next lines would be lost. Remove it, or close it."
                )


def _fitness(text: str, separator: str) -> tuple[bool, float]:
    """Whether most rows have several cells, and the share of numbers among the last ones."""
    try:
        rows = list(islice((row.cells for row in _split(text, separator) if any(row.cells)), 200))
    except csv.Error:
        return False, 0.0
    rows = rows[len(rows) // 2 :]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    cells = [cell for row in rows for cell in row if cell]
    # Spaces also occur inside cells, so they must do clearly better than a proper separator.
    handicap = 0.3 if separator == " " else 0.0
    # A split at decimal commas finds many numbers too, but leaves the true separator in the cells.
    unsplit = sum(any(mark in cell for mark in "\t;|") for cell in cells)
    return width > 1, (sum(map(is_numeral, cells)) - 0.9 * unsplit) / max(len(cells), 1) - handicap


def _text_rows(path: Path, encoding: str | None) -> tuple[list[Row], str]:
    text = read_text(path, encoding)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = max(_SEPARATORS, key=lambda each: _fitness(text[:1_000_000], each))
    if separator != " " and text.count(separator) + text.count("\n") > MOST_CELLS:
        raise _too_many()
    try:
        rows = _limited(_split(text, separator))
    except csv.Error as error:
        raise InputError(f"cannot be read as a table ({error}). Close any open quote.") from None
    _refuse_open_quotes(rows, separator)
    return rows, separator


def _too_many() -> InputError:
    return InputError(f"it has more than {MOST_CELLS:,} cells. Keep only the table, or split it.")


def _limited(rows: Iterable[Row]) -> list[Row]:
    kept, count = [], 0
    for row in rows:
        if (count := count + len(row.cells) + 1) > MOST_CELLS:
            raise _too_many()
        if row.cells:
            kept.append(row)
    return kept if any(any(row.cells) for row in kept) else []


def _cell_text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else str(value).strip()


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs declare a smaller range than they fill
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    return _limited(Row(line, list(map(_cell_text, cells))) for line, cells in rows)


def _workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not needed
            if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > 5 * MOST_BYTES:
                raise _too_many()
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            wanted = [each for each in book.worksheets if sheet in (None, each.title)]
            filled = {each.title: rows for each in wanted if (rows := _sheet_rows(each))}
    except InputError:
        raise
    except Exception as error:  # the parser raises many types for a damaged file
        raise InputError(f"cannot be read as xlsx ({error}). Save it again, or as CSV.") from error
    if not wanted or len(filled) > 1:
        raise InputError(
            f"choose one of its sheets with the option sheet: {listing(book.sheetnames)}."
        )
    return next(iter(filled.values()), [])


def read_rows(path: Path, sheet: str | None, encoding: str | None) -> tuple[list[Row], str]:
    """The rows that have cells, if only empty ones, and the separator. A workbook has none."""
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path.suffix} files are not read. Save the sheet as xlsx or CSV.")
    if path.suffix.lower() == ".mat":
        raise InputError("a MAT file names no rows or columns. Save the table, with names, as CSV.")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _workbook_rows(path, sheet), ""
    if sheet is not None:
        raise InputError("only xlsx files have sheets. Leave the option sheet out.")
    return _text_rows(path, encoding)
