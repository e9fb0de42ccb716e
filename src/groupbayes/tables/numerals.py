"""Numbers as people write them: with either decimal mark, grouped digits or a typographic minus."""

import math
import re

_MISSING = {"", "na", "n/a", "nan", "-nan", "#n/a", "<na>"}
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-") | dict.fromkeys("\xa0\u202f\u2009\u2019'", " ")
)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(([{other}]\d{{3}})+|( \d{{3}})+))"
    return re.compile(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?", re.IGNORECASE)


_OTHER = {".": ",", ",": "."}
_PATTERNS = {mark: _pattern(mark, other) for mark, other in _OTHER.items()}


def parse_number(text: str, decimal: str) -> float | None:
    """NaN for a missing value, and None for text."""
    text = text if text.isascii() and "'" not in text else text.translate(_PLAIN).strip()
    if _PATTERNS[decimal].fullmatch(text):
        return float(text.replace(_OTHER[decimal], "").replace(" ", "").replace(",", "."))
    if _INFINITE.fullmatch(text):
        return -math.inf if text[0] == "-" else math.inf
    return math.nan if text.casefold() in _MISSING else None


def is_numeral(text: str) -> bool:
    """Whether a filled cell is a number, or a word for a missing one, under either mark."""
    return bool(text) and any(parse_number(text, mark) is not None for mark in _PATTERNS)
