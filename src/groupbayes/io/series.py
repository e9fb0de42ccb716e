"""Tables with a row for each scan: the regions' series, and confounds."""

from pathlib import Path

import numpy as np

from groupbayes.core.errors import InputError, listing
from groupbayes.core.text import bare
from groupbayes.tables.numerals import is_numeral
from groupbayes.tables.reading import Table, has_numbered_header, matches, open_table

_DISPLACEMENT = "framewise_displacement"
_FMRIPREP = {"framewisedisplacement", "stddvars", "acompcor00", "tcompcor00", "globalsignal"}


def _headed(table: Table, names: list[str] | None, scans: int | None) -> Table:
    first = table.rows[0].cells
    words = any(cell and not is_numeral(cell) for cell in first)
    named = bool(names) and set(names or []) <= set(first)
    if named or (words and (len(first) == 1 or not any(map(is_numeral, first)))):
        return table.with_header()
    if scans == len(table.rows) or not has_numbered_header(table, scans):
        return table
    below = table.with_header()
    if first[0]:
        return Table(below.rows, table.decimal)
    return Table([row._replace(cells=row.cells[1:]) for row in below.rows], table.decimal)


def _values(table: Table, places: list[int]) -> np.ndarray:
    values = [[table.value(row.cells[place]) for place in places] for row in table.rows]
    for row, own in zip(table.rows, values, strict=True):
        if odd := [each for each in own if isinstance(each, str)]:
            raise InputError(f"line {row.line}: {odd[0]!r} is not a number. Repair that cell.")
    return np.array(values, float).reshape(len(values), len(places))


def _every_column(table: Table, names: list[str] | None) -> list[int]:
    if table.header:
        return [place for place, name in enumerate(table.header) if name]
    places = list(range(len(table.rows[0].cells)))
    if names and len(names) != len(places):
        raise InputError(
            f"it has {len(places)} columns and no header. Add one that names {listing(names)}."
        )
    return places


def read_series(path: Path, regions: list[str], **options: str) -> np.ndarray:
    """Scan x region. Missing values stay, for the recording's check to place them."""
    table = _headed(whole := open_table(path, regions, **options), regions, None)
    if not table.rows:
        raise InputError("it has a header and no scans. Check that it is the right file.")
    if lost := [line for line in whole.hollow if line < table.rows[-1].line]:
        scan = 1 + sum(row.line < lost[0] for row in table.rows)
        raise InputError(
            f"line {lost[0]} has only empty cells, so scan {scan} may be missing, and later scans "
            "would shift. Fill it in, or delete the line if it is no scan."
        )
    places = list(map(table.find, regions)) if table.header else _every_column(table, regions)
    return _values(table, places)


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def read_confounds(
    path: Path, names: list[str] | None, scans: int, **options: str
) -> tuple[np.ndarray, set[str]]:
    """Scan x confound, and those of `names` that match a column. A pattern need not."""
    table = _headed(open_table(path, names, **options), names, scans)
    header, found = table.header or [], dict[str, list[int]]()
    if not names and len(_FMRIPREP & set(map(bare, header))) > 1:
        raise InputError(
            f"these are all {len(header)} of fMRIPrep's confounds, which are not meant to be used "
            'together. Choose some, such as confound_columns = ["trans_?", "rot_?", "csf", '
            '"white_matter", "cosine*"].'
        )
    for name in names if names and header else []:
        fitting = [n for n, each in enumerate(header) if matches(each, name)]
        found[name] = fitting if is_pattern(name) else [table.find(name)]
    chosen = list(dict.fromkeys(place for places in found.values() for place in places))
    places = chosen if found else _every_column(table, names)
    values = _values(table, places)
    if len(values) != scans:
        raise InputError(
            f"it has {len(values)} rows for {scans} scans. Give one row for each scan."
        )
    if header and scans > 1:  # a difference has no first value; nilearn also takes the second
        values[0] = np.where(np.isnan(values[0]), values[1], values[0])
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"line {table.rows[row].line}, column "
            f"{header[places[column]] if header else column + 1}, has no value. Repair it, or "
            "leave that column out with confound_columns."
        )
    return values, {name for name in names or [] if found.get(name, True)}


def mean_displacement(path: Path, **options: str) -> float:
    """In mm, from fMRIPrep's column of a table of confounds; NaN without one."""
    table = open_table(path, [_DISPLACEMENT], **options)
    if bare(_DISPLACEMENT) not in map(bare, table.rows[0].cells):
        return np.nan
    table = table.with_header()
    values = [table.value(cell) for cell in table.column(table.find(_DISPLACEMENT))]
    known = [each for each in values if isinstance(each, float) and np.isfinite(each)]
    return float(np.mean(known)) if known else np.nan
