"""The words by which people head the columns of their tables."""

import re
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

from groupbayes.core.errors import InputError
from groupbayes.core.paths import natural_order

_SUBJECT = re.compile(
    r"(subjects?|subj|sub|participants?|patients?)(id|name|number|num|no|nr|code|label)?|p?id|sid"
)


def bare(name: Any) -> str:
    """A heading without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def is_subject_word(name: Any) -> bool:
    return _SUBJECT.fullmatch(bare(name)) is not None


def is_remark(name: Any) -> bool:
    return bare(name).removesuffix("s") in ("remark", "note", "comment")


def names_subjects(name: Any, values: Any) -> bool:
    """Whether a column labels the rows. One headed "patient" may say who is one instead."""
    is_indicator = bare(name) in ("patient", "patients") and len(set(values)) <= 2 < len(values)
    return is_subject_word(name) and not is_indicator


def level_name(value: Any) -> str:
    """A category as text, the same whether it was read as 3, 3.0 or "3"."""
    return (
        str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
    )


def levels_of(name: str, values: Iterable[Any]) -> list[str]:
    """A column's categories, in order. Two that differ only in case or spacing are a slip."""
    levels, seen = (
        sorted(
            set(map(level_name, values)), key=lambda level: natural_order(normalize("NFC", level))
        ),
        dict[str, str](),
    )
    for level in levels:
        # A sign may be the whole difference, as in CS+ and CS-.
        plain = re.sub(r"[\s_.]+(?!\d)|\s+|(?<=\w)-(?=[^\W\d])", "", normalize("NFKC", level))
        if (first := seen.setdefault(plain.casefold(), level)) != level:
            raise InputError(
                f"the categories {first!r} and {level!r} of {name} differ by case or punctuation "
                "alone. Use one spelling."
            )
    return levels
