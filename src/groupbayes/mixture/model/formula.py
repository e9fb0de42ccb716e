"""A formula such as "group * age + sex", as terms. It is only parsed, and never evaluated."""

import re
from itertools import combinations
from typing import NamedTuple

from groupbayes.core.errors import InputError

CATEGORY, NUMBER = "C", "I"
_INSISTING = re.compile(r"([CI])\((?:`([^`]+)`|([^\W\d][\w.]*))\)")


class Formula(NamedTuple):
    terms: list[list[str]]  # of columns; the main effects come first
    kinds: dict[str, str]  # of the columns that the user has vouched for

    @property
    def columns(self) -> list[str]:
        return [term[0] for term in self.terms if len(term) == 1]


def parse_formula(text: str) -> Formula:
    import formulaic

    try:
        parsed = formulaic.Formula(text.strip().removeprefix("~"))
    except Exception as error:  # the parser raises many types
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f'The formula {text!r} cannot be read ({cause}). Write it as "group * age + sex".'
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula) or "1" not in map(str, parsed):
        raise InputError(
            f"The formula {text!r} must list only covariates. The parameters are its left side, "
            "and the mean is always there."
        )
    terms, kinds = list[list[str]](), dict[str, str]()
    for term in (each for each in parsed if str(each) != "1"):
        names = []
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif match := _INSISTING.fullmatch(factor.expr):
                names.append(name := match[2] or match[3])
                kinds[name] = match[1]
            else:
                raise InputError(
                    f"{factor.expr} in the formula is no column. A formula computes nothing, so "
                    "add that column to the table. Put a name with spaces in `backticks`."
                )
        if set(names := list(dict.fromkeys(names))) not in map(set, terms):
            terms.append(names)
    for term in terms:
        for part in combinations(term, len(term) - 1):
            if part and set(part) not in map(set, terms):
                raise InputError(
                    f"The formula has {':'.join(term)} without {':'.join(part)}. Write "
                    f"{' * '.join(term)}, which includes it."
                )
    if not terms:
        raise InputError(f"The formula {text!r} names no covariate. Name one, or leave it out.")
    return Formula(terms, kinds)
