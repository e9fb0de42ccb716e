"""A BIDS events table, as inputs on a grid of bins."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from unicodedata import normalize

import numpy as np

from groupbayes.core.errors import InputError, listing, warn_user
from groupbayes.core.text import bare
from groupbayes.tables.numerals import is_numeral
from groupbayes.tables.reading import Table, open_table

_TYPE_WORDS = re.compile("type|cond|categ|kind", re.IGNORECASE)
_NUMBERS = ("onset", "duration", "amplitude", "modulation")
_LEADING_SCANS = 2
_LONG = 100.0  # seconds; events of one kind that last so long and overlap are in milliseconds


def _has(table: Table, name: str) -> bool:
    return bare(name) in map(bare, table.header or [])


def _is_missing(table: Table, cell: str) -> bool:
    return table.value(cell) != table.value(cell)


def _heights(events: Table) -> list[float]:
    """BIDS leaves a column n/a for the kinds of event that it does not apply to."""
    for name in ("amplitude", "modulation"):
        if _has(events, name):
            place = events.find(name)
            if not all(_is_missing(events, cell) for cell in events.column(place)):
                return events.numbers(place)
    return [1.0] * len(events.rows)


def _binned(events: Table, bins: int, dt: float) -> np.ndarray:
    """The share of each bin that the events of one kind cover, so that no brief one is lost."""
    for row in events.rows:
        if _is_missing(events, row.cells[events.find("duration")]):
            raise InputError(
                f"line {row.line}, column duration, has no value. Give seconds; 0 is an impulse."
            )
    onsets, durations = (events.numbers(events.find(name)) for name in ("onset", "duration"))
    heights = _heights(events)
    values = np.zeros(bins)
    for row, onset, duration, height in zip(events.rows, onsets, durations, heights, strict=True):
        if duration < 0:
            raise InputError(f"line {row.line}: the duration is negative. Repair it.")
        start, end = onset / dt, (onset + duration) / dt
        if duration == 0 and 0 <= start + 1e-9 < bins:
            values[int(start + 1e-9)] += height / dt  # an impulse of area 1
        covered = np.arange(int(np.clip(start, 0, bins)), int(np.clip(end + 1, 0, bins)))
        shares = np.minimum(covered + 1, end) - np.maximum(covered, start)
        values[covered] += height * np.round(np.maximum(shares, 0), 9)
    return values


def _check_units(events: Table, seconds: float, tr: float) -> None:
    """Of one kind of event. SPM too cuts off what lies just before the first scan."""
    onsets, durations = (np.array(events.numbers(events.find(n))) for n in ("onset", "duration"))
    order = onsets.argsort()
    overlaps = np.diff(onsets[order]) < durations[order][:-1]
    is_piled = len(overlaps) > 1 and overlaps.mean() > 0.5 and np.median(durations) >= _LONG
    for row, onset, duration in zip(events.rows, onsets, durations, strict=True):
        if onset < -_LEADING_SCANS * tr:
            raise InputError(
                f"line {row.line}: the event begins {-onset:g} s before the first scan. Count the "
                "onsets from the start of the first scan that the series has."
            )
        if onset < seconds and (duration > 1.5 * seconds or is_piled):
            raise InputError(
                f"line {row.line}: the event lasts {duration:g} s, in a run of {seconds:g} s. Give "
                "durations in seconds, not milliseconds."
            )


def _check_timing(events: Table, seconds: float, path: Path) -> None:
    late = sum(onset >= seconds for onset in events.numbers(events.find("onset")))
    text = f"{late} of {len(events.rows)} events start after the scans end, at {seconds:g} s."
    if 2 * late > len(events.rows):
        raise InputError(f"{text} Give onsets in seconds, and check tr.")
    if late:
        warn_user(f"{path}: {text} They are left out.")


def _same_word(text: str) -> str:
    return " ".join(text.casefold().split())


def _refuse_near_misses(types: list[str], wanted: set[str]) -> None:
    """Other trial types are ignored, so a mistyped one would lose its events unseen."""
    plain = {bare(normalize("NFKC", each)): each for each in wanted}
    for odd in sorted(set(types) - wanted):
        # A sign may be the whole difference, as in CS+ and CS-.
        meant = plain.get(bare(normalize("NFKC", odd)))
        if meant and not {"+", "-"} & {odd[-1:], meant[-1:]}:
            raise InputError(
                f"the trial type {odd!r} is nearly {meant!r}. Spell them alike, or clearly apart."
            )


def _question_kinds(table: Table, wanted: set[str]) -> None:
    """Without a column of types, every row becomes the one input. That may not be meant."""
    for place, name in enumerate(table.header or []):
        cells = list(map(_same_word, table.column(place)))
        kinds = sorted({cell for cell in cells if not _is_missing(table, cell)})
        typed = bool(_TYPE_WORDS.search(name))
        worded = not any(map(is_numeral, kinds)) and 2 * len(kinds) <= len(cells)
        if len(kinds) > 1 and (typed or worded or wanted & set(kinds)):
            raise InputError(
                f"column {name} holds several kinds of event ({listing(kinds, 4)}). To choose "
                f'among them, set trial_type_column = "{name}". If every row is the input, set it '
                "to false."
            )


def _by_kind(table: Table, wanted: set[str], column: str | bool) -> dict[str, Table]:
    if not _has(table, str(column)):
        raise InputError(
            f"it has no columns named {column}. Set trial_type_column to the one that holds the "
            f"kinds of event: {listing(table.header or [], 20)}."
        )
    types = list(map(_same_word, table.column(table.find(column))))
    _refuse_near_misses([each for each in types if not _is_missing(table, each)], wanted)
    rows = list(zip(table.rows, types, strict=True))
    return {kind: replace(table, rows=[r for r, own in rows if own == kind]) for kind in wanted}


def read_events(
    path: Path,
    inputs: Mapping[str, Sequence[str]],
    bins: int,
    dt: float,
    tr: float,
    column: str | bool | None,
    **options: str,
) -> np.ndarray:
    """Bin x input. `inputs` lists the trial types that make up each input.

    `column` holds those types. False means that every row is the one input.
    """
    table = open_table(path, _NUMBERS, **options).with_header()
    listed = [sorted(set(map(_same_word, types))) for types in inputs.values()]
    if len(listed) == 1 and not column and (column is False or not _has(table, "trial_type")):
        if column is None:
            _question_kinds(table, set(listed[0]))
        listed, kinds = [[""]], {"": table}
    else:
        kinds = _by_kind(table, {each for own in listed for each in own}, column or "trial_type")
    if not (used := [row for own in kinds.values() for row in own.rows]):
        raise InputError(f"it has no events of {', '.join(inputs)}. Check the trial types.")
    _check_timing(replace(table, rows=sorted(used)), bins * dt, path)
    binned = {kind: _binned(own, bins, dt) for kind, own in sorted(kinds.items())}
    for own in kinds.values():
        _check_units(own, bins * dt, tr)
    return np.column_stack([np.sum([binned[kind] for kind in own], axis=0) for own in listed])
