"""A long table of all subjects' rows, and the priors of a user's model."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, naming, unique_names
from groupbayes.core.labels import subject_column
from groupbayes.core.text import bare, level_name
from groupbayes.subjects.protocol import Parameters, prior_moments
from groupbayes.subjects.units import Scale
from groupbayes.tables.reading import read_table


def _prior(name: str, given: Any) -> Any:
    if not hasattr(given, "owner"):
        return given
    from groupbayes.subjects.custom.distributions import prior_of  # imports PyMC

    if given.ndim:
        raise InputError(f"The prior of {name} is an array. Give each parameter a name of its own.")
    return prior_of(name, given)


def make_priors(priors: Any) -> tuple[Parameters, dict[str, Scale]]:
    """The Normal priors of what is sampled, and the scales of those that are normal scores."""
    if not isinstance(priors, Mapping) or not priors or "" in priors:
        raise InputError(
            "priors must map names to (mean, sd) or to PyMC distributions, as in "
            '{"bias": (0, 1), "rate": pm.Beta.dist(2, 2)}.'
        )
    names = unique_names("priors", priors, len(priors), "")
    found = {name: _prior(name, each) for name, each in zip(names, priors.values(), strict=True)}
    scales = {name: each for name, each in found.items() if isinstance(each, Scale)}
    moments = [(0.0, 1.0) if name in scales else prior_moments(name, found[name]) for name in names]
    mean, variance = np.array(moments).T.copy()
    return Parameters(names, mean, variance, np.ones(len(names), bool)), scales


def named_values(names: Sequence[str], point: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point, strict=True))


def record_type(names: Sequence[str]) -> np.dtype:
    return np.dtype([(name, float) for name in names])


def difference_scales(parameters: Parameters) -> np.ndarray:
    """Each parameter's size, for finite differences. A vague prior says nothing about it."""
    return np.minimum(np.sqrt(parameters.variance), np.maximum(np.abs(parameters.mean), 1))


class LongTable:
    """Subjects come in the order of their first rows."""

    def __init__(self, data: Any, subject: str | None) -> None:
        self._place = str(data) if isinstance(data, str | os.PathLike) else "data"
        if isinstance(data, str | os.PathLike):
            data = read_table(data, text=[] if subject is None else [bare(subject)])
        if not isinstance(data, pd.DataFrame | dict):
            raise InputError("data must be a DataFrame, or the path of a table.")
        self.frame = pd.DataFrame(data).rename(columns=str).reset_index(drop=True)
        naming(self._place, unique_names, "the columns", self.frame, self.frame.shape[1], "")
        subject = subject or naming(self._place, subject_column, self.frame)
        self.subject = self.find(subject or "subject")
        labels = self.frame[self.subject].map(level_name)
        if (absent := self.frame[self.subject].isna() | labels.eq("")).any() or labels.empty:
            where = f"row {absent.argmax() + 1} names no subject" if len(labels) else "it is empty"
            raise InputError(f"{self._place}: {where}. Give every row its subject.")
        self._codes, names = pd.factorize(labels)
        self.names = tuple(names)
        if bare(names[-1]) in ("total", "sum", "mean", "average"):
            raise InputError(f"{self._place}: the row {names[-1]} is no subject. Remove it.")

    def find(self, name: str) -> str:
        found = [each for each in self.frame.columns if each == name] or [
            each for each in self.frame.columns if bare(each) == bare(name)
        ]
        if len(found) != 1:
            raise InputError(
                f"{self._place} has {len(found) or 'no'} columns named {name}. Choose among "
                f"{listing(self.frame, 20)}."
            )
        return found[0]

    def complain(self, row: int, text: str) -> InputError:
        return InputError(f"{self._place}: subject {self.names[self._codes[row]]} {text}")

    def numbers(self, name: str, may_be_missing: bool = False) -> np.ndarray:
        column = self.frame[self.find(name)]
        if column.dtype.kind in "Mmc":
            raise InputError(f"{self._place}: {name} holds {column.dtype}. Give real numbers.")
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        bad = ~np.isfinite(values) & ~(may_be_missing & column.isna().to_numpy())
        for row in np.flatnonzero(bad)[:1]:
            raise self.complain(
                row, f"has {name} = {column[row]} in row {row + 1}. Give a number, or drop the row."
            )
        return values

    def split(self, order: np.ndarray | None = None) -> list[np.ndarray]:
        """Each subject's row numbers, as they come or sorted by `order`."""
        rows = np.lexsort([self._codes] if order is None else [order, self._codes])
        return np.split(rows, np.cumsum(np.bincount(self._codes))[:-1])
