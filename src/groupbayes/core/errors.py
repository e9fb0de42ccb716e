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


# Problems are saved as plain text, so their words tell their kind. The rest are about sampling.
_KINDS: dict[str, type[ConvergenceWarning]] = {
    "The model explains less than": ExplainedVarianceWarning,
    "The integration error exceeds": IntegrationWarning,
    "With a cluster prior": PriorWarning,
    "has collapsed towards zero": PriorWarning,
    "A sparse prior already allows": PriorWarning,
    "Raise max_clusters": PriorWarning,
    "no evidence of subgroups": PriorWarning,
    "too small to be subgroups": PriorWarning,
}
ON_READING = "On reading:"  # begins a problem of which the user was warned then
WARNED: ContextVar[set[str] | None] = ContextVar("warned", default=None)  # in this public call


def problem_kind(text: str) -> type[ConvergenceWarning]:
    return next((kind for words, kind in _KINDS.items() if words in text), SamplingWarning)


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
    kinds = {text: problem_kind(text) for text in problems if ON_READING not in text}
    for kind in dict.fromkeys(kinds.values()):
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
