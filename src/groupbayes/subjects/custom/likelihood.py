"""Subjects with a log-likelihood that the user wrote."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from groupbayes.core.errors import InputError
from groupbayes.core.text import bare
from groupbayes.subjects.custom.data import (
    LongTable,
    difference_scales,
    make_parameters,
    record_type,
)
from groupbayes.subjects.custom.functions import UserFunction, names_used, raise_held
from groupbayes.subjects.custom.solver import evaluate
from groupbayes.subjects.protocol import Expansion, Parameters, Report

_SECONDS_A_ROW = 3e-8
_PLAIN_PYTHON = 200  # times slower
_FURTHEST_PEAK = 3.0  # prior SDs along each axis


class LikelihoodSubjects:
    """Implements `Subjects`. Derivatives are central differences."""

    is_gaussian = False

    def __init__(
        self,
        names: Sequence[str],
        parameters: Parameters,
        function: UserFunction,
        tables: list[np.ndarray],
    ) -> None:
        self.names, self.parameters = tuple(names), parameters
        self._function, self._rows = function, np.concatenate(tables)
        self._starts = np.cumsum([0, *map(len, tables)])
        self._scales = difference_scales(parameters)
        self.cost = _SECONDS_A_ROW * len(self._rows) / len(names) * max(len(self._scales) / 2, 1)
        self.cost = 1e-6 + self.cost * (1 if function.compiled else _PLAIN_PYTHON)

    def take(self, indices: np.ndarray) -> "LikelihoodSubjects":
        tables = [self._rows[self._starts[n] : self._starts[n + 1]] for n in indices]
        names = [self.names[n] for n in indices]
        return LikelihoodSubjects(names, self.parameters, self._function, tables)

    def _values(self, thetas: np.ndarray) -> np.ndarray:
        built, rows = self._function.built(), self._rows
        thetas = np.array(thetas, float, order="C")
        found = evaluate(built.address, rows.ctypes.data, rows.itemsize, self._starts, thetas)
        raise_held()
        return found

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        return self._values(theta[None])[0]

    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = np.diag(1e-5 * self._scales)
        values = self._values(theta + np.vstack([0 * steps[0], steps, -steps])[:, None])
        above, below = np.split(values[1:], 2)
        with np.errstate(invalid="ignore"):
            slopes = (above - below).T / (2 * np.diag(steps))
        return values[0], np.where(np.isfinite(slopes), slopes, 0.0)

    def rough_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = np.diag(1e-7 * self._scales)
        values = self._values(theta + np.vstack([0 * steps[0], steps])[:, None])
        with np.errstate(invalid="ignore"):
            slopes = (values[1:] - values[0]).T / np.diag(steps)
        return values[0], np.where(np.isfinite(slopes), slopes, 0.0)

    def expand(self, theta: np.ndarray) -> Expansion:
        """The Hessian, raised where the likelihood is flat or convex, so that there is a peak.

        A surrogate that rises for ever has no integral under the clusters' heavy-tailed prior.
        """
        steps, size = np.diag(1e-3 * self._scales), len(self._scales)
        curvature = np.zeros((len(theta), size, size))
        for i, j in combinations_with_replacement(range(size), 2):
            corners = [a * steps[i] + b * steps[j] for a in (1, -1) for b in (1, -1)]
            with np.errstate(invalid="ignore"):
                found = [-1, 1, 1, -1] @ self._values(theta + np.array(corners)[:, None]) / 4e-6
            curvature[:, i, j] = curvature[:, j, i] = np.where(np.isfinite(found), found, 0.0)
        gains, axes = np.linalg.eigh(curvature)
        value, gradient = self.gradient(theta)
        directions = axes * self._scales[:, None]
        slopes = np.abs(np.sum(gradient[..., None] * directions, axis=1))
        lengths = np.sqrt(np.sum(directions**2 / self.parameters.variance[:, None], axis=1))
        gains = np.maximum(gains, slopes * lengths / _FURTHEST_PEAK)
        roots = axes * np.sqrt(gains)[:, None] / self._scales[:, None]
        return Expansion(theta.copy(), value, gradient, roots @ roots.mT)

    def observe(self, theta: Any) -> None:
        from groupbayes.subjects.op import add_likelihood

        add_likelihood(self, theta)

    def report(self, draws: np.ndarray, rng: np.random.Generator) -> Report:
        return Report({}, np.full(len(self.names), np.nan), [])

    def describe(self) -> dict[str, Any]:
        return {"kind": "the user's likelihood"}


def _records(table: LongTable, function: Any) -> np.ndarray:
    """The numeric columns. Whole numbers stay whole, so that they can index."""
    frame = table.frame.drop(columns=[table.subject, ""], errors="ignore")
    columns = {}
    for name in frame.infer_objects().select_dtypes(["number", "bool"]):
        values = table.numbers(name, may_be_missing=True)
        whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
        columns[name] = values.astype(np.int64) if whole else values
    if not columns:
        raise InputError("data has no numeric columns. Code the responses as numbers.")
    used = set(names_used(function.__code__)) if hasattr(function, "__code__") else set()
    for name in sorted(used - set(columns)):  # a heading may be in another case than the code
        if (
            len(
                alike := [each for each in columns if bare(each) == bare(name) and each not in used]
            )
            == 1
        ):
            columns = {
                name if each == alike[0] else each: values for each, values in columns.items()
            }
    if hidden := [name for name in columns if name in used and hasattr(np.recarray, name)]:
        raise InputError(f'data.{hidden[0]} is an attribute of arrays. Write data["{hidden[0]}"].')
    return np.asarray(np.rec.fromarrays(list(columns.values()), names=list(columns))).view(
        [(name, values.dtype) for name, values in columns.items()]
    )


def likelihood_subjects(
    data: Any, log_likelihood: Any, priors: Any, subject: str | None, compiled: bool
) -> LikelihoodSubjects:
    table, parameters = LongTable(data, subject), make_parameters(priors)
    records = _records(table, log_likelihood)
    kinds = record_type(parameters.names), records.dtype
    function = UserFunction("log_likelihood", log_likelihood, kinds, compiled)
    tables, plain = [records[rows] for rows in table.split()], []
    for name, rows in zip(table.names, tables, strict=True):
        plain.append(function.try_out(f"Subject {name}", [], 0.0, parameters.mean, rows))
        if plain[-1].size != 1 or not plain[-1][0] < np.inf:
            raise InputError(
                f"Subject {name}: log_likelihood gives {plain[-1]} at the prior mean. Return one "
                "number, the sum over the rows, and skip or drop rows with missing values."
            )
    subjects = LikelihoodSubjects(table.names, parameters, function, tables)
    found = subjects.log_likelihood(np.tile(parameters.mean, (len(tables), 1)))
    if not np.allclose(found, np.ravel(plain), rtol=1e-7):
        raise InputError(
            "log_likelihood gives other values on a second call. It must draw no random numbers "
            "and keep no state. If it does neither, pass compiled=False."
        )
    return subjects
