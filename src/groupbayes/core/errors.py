"""The package's exception and warning, and the checks that options share."""

import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np


class InputError(ValueError):
    """The data or an option cannot be used. The message gives the place and the cure."""


class ConvergenceWarning(UserWarning):
    """A result is doubtful. The same text is kept in the result's diagnostics."""


class SamplingWarning(ConvergenceWarning):
    """The draws fall short: R-hat, ESS, or a Monte Carlo error that is too large."""


class ExplainedVarianceWarning(ConvergenceWarning):
    """The model explains little of some subjects' data."""


class IntegrationWarning(ConvergenceWarning):
    """The ODE solver's error is not small beside the noise."""


class PriorWarning(ConvergenceWarning):
    """The answer depends on the prior more than one would expect."""


class Problem(str):
    """A doubt of another kind than sampling. The kind None says that the user was warned before."""

    kind: type[ConvergenceWarning] | None

    def __new__(cls, text: str, kind: type[ConvergenceWarning] | None = None) -> "Problem":
        problem = super().__new__(cls, text)
        problem.kind = kind
        return problem


WARNED: ContextVar[set[str] | None] = ContextVar("warned", default=None)  # in this public call


def problem_kind(text: str) -> type[ConvergenceWarning] | None:
    return text.kind if isinstance(text, Problem) else SamplingWarning


def introduced(lead: str, problem: str) -> str:
    return Problem(f"{lead} {problem}", problem_kind(problem))


def on_reading(doubts: Iterable[str]) -> list[str]:
    return [Problem(f"On reading: {each}") for each in doubts]


def naming[T](place: str, function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call `function`, putting the file or subject in front of any complaint."""
    try:
        return function(*args, **kwargs)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def warn_user(text: str, category: type[Warning] = UserWarning) -> None:
    """The warning points at the user's line."""
    if (shown := WARNED.get()) is not None:
        if text in shown:
            return
        shown.add(text)
    warnings.warn(text, category, skip_file_prefixes=(str(Path(__file__).parents[1]),))


def warn_doubtful(problems: Iterable[str]) -> None:
    """Raise one warning for each kind of problem."""
    kinds = {text: problem_kind(text) for text in problems}
    for kind in filter(None, dict.fromkeys(kinds.values())):
        warn_user("\n".join(text for text in kinds if kinds[text] is kind), kind)


def whole_number(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive, finite number; got {value!r}.")
    return float(value)


def real_array(name: str, values: Any) -> np.ndarray:
    """A float copy of `values`; text, complex numbers and ragged rows are refused."""
    try:
        if not np.iscomplexobj(values):
            return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be real numbers, in rows of equal length.")


class Invented(str):
    """A running number in place of a name. It looks like one, so it says what it is."""

    among: int


def _invented(stem: str, number: int, count: int) -> Invented:
    name = Invented(f"{stem}{number:0{len(str(count))}d}")
    name.among = count
    return name


def unique_names(what: str, names: Iterable[Any] | None, count: int, stem: str) -> tuple[str, ...]:
    """`count` distinct names: those given, or `stem` with a running number."""
    if names is None:
        return tuple(_invented(stem, index + 1, count) for index in range(count))
    texts = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(texts) != count:
        raise InputError(f"{what}: got {len(texts)} names for {count}. Give one name each.")
    if len(set(texts)) < count:
        repeated = next(name for name in texts if texts.count(name) > 1)
        raise InputError(f"{what}: the name {repeated!r} occurs twice. Give each its own name.")
    return texts


def listing(names: Iterable[Any], limit: int = 6) -> str:
    """The first few names, and how many were left out."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more


def suggestion(name: Any, choices: Iterable[str]) -> str:
    """A sentence, with a space before it, if one of the choices is nearly `name`."""
    plain = {each.casefold(): each for each in choices}
    near = get_close_matches(str(name).casefold(), plain, 1, 0.7)
    return f" Did you mean {plain[near[0]]}?" if near else ""
