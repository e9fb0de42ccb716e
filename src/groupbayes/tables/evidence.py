"""Tables of log evidence, subject x model: their checks, and conversion from other scores."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, unique_names, warn_user
from groupbayes.core.labels import subject_column
from groupbayes.core.text import bare

# What a score is multiplied by to become a log evidence.
CRITERIA = {"log_evidence": 1.0, "negative": -1.0, "bic": -0.5, "aic": -0.5}
_LOWER_IS_BETTER = re.compile(
    r"(?<![a-z])(i?bic|aicc?|dic|waic|looic|nll|nlogl|deviance|neg(ative)?[ _.-]?l(l|og[a-z]*))s?"
    r"(?![a-z])",
    re.IGNORECASE,
)
_CAMEL_HUMP = re.compile(
    r"(?<=[a-z]{3})(?=[A-Z])|(?<=[A-Z]{3})(?=[A-Z][a-z])|(?<=^[AB]IC)(?=[A-Z]{2})"
)
_NOT_MODELS = {"age", "sex", "gender", "group", "iq", "handedness", "education", "session", "site"}
_NOT_MODELS |= {"n", "ntrials", "trials", "nscans", "accuracy", "rt", "score", "index"}
_FAR_FROM_ZERO = 20


def suggests_criterion(name: Any) -> bool:
    return bool(_LOWER_IS_BETTER.search(_CAMEL_HUMP.sub(" ", str(name))))


def require_criterion(names: Any, criterion: str | None) -> None:
    """Refuse to guess the sign of scores whose names say that lower is better."""
    # A model may well be named after a region such as the AIC, so one part of one name is no sign.
    plain = [name for name in names if _LOWER_IS_BETTER.fullmatch(str(name).strip())]
    if criterion is None and (plain or all(map(suggests_criterion, names))):
        names = plain or names
        raise InputError(
            f"The names {listing(names, 3)} suggest scores where lower is better. Say what the "
            f"values are with the option criterion: {', '.join(CRITERIA)}."
        )


def _labels(what: str, index: pd.Index) -> pd.Index:
    """Whole numbers stay as they are, and all else becomes text."""
    texts = unique_names(f"The {what}s", index, len(index), "")
    whole = pd.api.types.is_integer_dtype(index)
    return pd.Index(index.to_numpy(np.int64) if whole else list(texts), name=what)


def _frame(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame | dict):
        if np.ma.isMaskedArray(table):
            table = np.ma.filled(table.astype(object), np.nan)
        if not isinstance(table, np.ndarray):
            table = np.array(table, dtype=object)
        if table.ndim != 2:
            raise InputError(
                "The log evidences must be a table with a row for each subject and a column for "
                "each model, all rows of one length. For a file, use read_evidence."
            )
    try:
        frame = pd.DataFrame(table)
    except ValueError as error:
        raise InputError(f"Give each model one value for every subject ({error}).") from error
    named = subject_column(frame)
    return frame if named is None else frame.set_index(named)


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    """NaN for every cell that is not a real number."""
    if all(isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in frame.dtypes):
        return frame.to_numpy(float)

    def number(cell: Any) -> float:
        if isinstance(cell, complex | np.complexfloating) and cell.imag == 0:
            cell = cell.real  # one complex cell makes its whole column complex
        return float(cell) if isinstance(cell, Real) and not isinstance(cell, bool) else np.nan

    return np.vectorize(number, otypes=[float])(frame.to_numpy(object))


def _strangers(table: pd.DataFrame) -> list[str]:
    """Columns that describe the subjects, by their name or by winning on another scale."""
    found = [name for name in table if bare(name) in _NOT_MODELS]
    values = table.to_numpy()
    best = int(np.median(values, axis=0).argmax())
    own, rival = values[:, best], np.delete(values, best, axis=1).max(axis=1)
    # A column of zeros is the model that the others are given relative to.
    apart = len(table) > 2 and np.isfinite(rival).all() and rival.max() < -_FAR_FROM_ZERO
    if apart and own.any() and np.all(own > rival / 2):
        found.append(table.columns[best])
    return list(dict.fromkeys(found))


def evidence_table(table: Any, criterion: str | None = None, chosen: bool = False) -> pd.DataFrame:
    """A checked copy, in log evidence. `attrs["criterion"]` records what the values were.

    `chosen` says that the user has named the columns, so that none is questioned.
    """
    if criterion is not None and (criterion := str(criterion).lower()) not in CRITERIA:
        raise InputError(f"criterion must be one of {', '.join(CRITERIA)}; got {criterion!r}.")
    earlier = table.attrs.get("criterion") if isinstance(table, pd.DataFrame) else None
    if earlier not in (None, "log_evidence") and criterion not in (None, "log_evidence"):
        raise InputError(f"This table was already converted from {earlier}. Leave criterion out.")
    frame = _frame(table)
    if len(frame) < 1 or frame.shape[1] < 2:
        raise InputError(
            f"The table has {len(frame)} subjects (rows) and {frame.shape[1]} models (columns). "
            "It needs at least one subject and two models."
        )
    require_criterion(frame.columns, criterion or earlier)
    subjects, models = _labels("subject", frame.index), _labels("model", frame.columns)
    factor = CRITERIA[criterion or "log_evidence"]
    values = factor * _numbers(frame)
    if (bad := ~(values < np.inf)).any():
        row, column = np.argwhere(bad)[0]
        cell = frame.iat[row, column]
        shown = (repr(cell) if cell else "an empty cell") if isinstance(cell, str) else cell
        others = f" ({bad.sum() - 1} more cells are like it)" if bad.sum() > 1 else ""
        raise InputError(
            f"Subject {subjects[row]}, model {models[column]}: {shown} is not a usable "
            f"number{others}. Fit that model again, remove the subject, or write "
            f"{-np.inf * factor} to rule the model out for this subject."
        )
    if (lost := np.isneginf(values).all(axis=1)).any():
        raise InputError(
            f"Subject {listing(subjects[lost])}: every model ({listing(models)}) is ruled out. "
            "Fit the models again, or remove the subject."
        )
    checked = pd.DataFrame(values, subjects, models)
    given = criterion if factor != 1 else earlier or criterion
    checked.attrs = {"criterion": given} if given else {}
    attrs = table.attrs if isinstance(table, pd.DataFrame) else {}
    checked.attrs |= {name: attrs[name] for name in ("problems", "se") if attrs.get(name)}
    strangers = _strangers(checked)
    if not chosen and (unvouched := [n for n in strangers if n not in attrs.get("vouched", [])]):
        if named := [name for name in unvouched if bare(name) in _NOT_MODELS]:
            raise InputError(
                f"The column {listing(named)} would count as a model. Remove it, or name the "
                "models with the option models of read_evidence."
            )
        warn_user(
            f"The column {listing(unvouched)} counts as a model, but does not look like log "
            "evidence. If it is none, remove it, or name the models with the option models."
        )
    checked.attrs |= {"vouched": strangers} if strangers else {}
    return checked
