"""TOML files, and the checks of their keys."""

import re
import tomllib
from pathlib import Path
from typing import Any

from groupbayes.core.errors import InputError, listing, suggestion
from groupbayes.core.paths import refuse_placeholder
from groupbayes.tables.cells import read_text

_MOST_BYTES = 10_000_000
_MOST_DOTS = 8  # the parser's memory grows with the square of a key's depth
_TEXT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+(?:""")?|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+(?:''')?|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MOST_DOTS + 1}}}")
_SLIPS = {
    r"[\u201c\u201d\u201e\u2018\u2019]": 'Use straight quotes ("), not typographic ones.',
    r"[\u00a0\u200b\u3000]": "Replace its non-breaking or invisible spaces with plain ones.",
    r"\\": "Write paths with /, or in single quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point.",
    r"=\s*[-+]?\.\d": "Write a zero before the decimal point.",
    r"=\s*(?!true|false)[^\W\d]": "Put text in quotes.",
}


def _parsed(text: str) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", text)
    if _DEEP_KEY.search(_TEXT.sub("_", text)):
        raise InputError(f"a key has more than {_MOST_DOTS} dots. Check that it is the right file.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[: int(place[1]) if place else None][-1]
        cure = next((cure for slip, cure in _SLIPS.items() if re.search(slip, line)), None)
        raise InputError(f"cannot be read as TOML: {error}. {cure or 'Repair the file.'}") from None


def read_toml(path: Path) -> dict[str, Any]:
    refuse_placeholder(path)
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError("it has over 10 MB. Check that it is the right file.")
        return _parsed(read_text(path))
    except (OSError, RecursionError) as error:
        raise InputError(f"cannot be read as TOML: {error}. Repair the file.") from None


def with_keys(where: str, table: Any, required: set[str], optional: set[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table; got {table!r}.")
    if unknown := sorted(table.keys() - required - optional):
        raise InputError(
            f"{where} has the unknown key {unknown[0]!r}. Use "
            f"{', '.join(sorted(required | optional))}."
            + suggestion(unknown[0], required | optional)
        )
    if missing := sorted(required - table.keys()):
        raise InputError(f"{where} lacks {listing(missing)}. Add what is missing.")
    return table


def filled(name: str, value: Any, kind: type, example: str) -> Any:
    if not isinstance(value, kind) or (kind is not bool and not value):
        raise InputError(f"{name} must be written as {example}; got {value!r}.")
    return value


def words(name: str, value: Any, example: str) -> list[str]:
    return [filled(name, each, str, example) for each in filled(name, value, list, example)]
