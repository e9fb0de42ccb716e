"""A subject's trials as records, and new responses from the user's `simulate`."""

from collections.abc import Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from groupbayes.core.errors import InputError, listing
from groupbayes.core.text import bare
from groupbayes.subjects.custom.data import LongTable, named_values
from groupbayes.subjects.custom.functions import Named, names_used
from groupbayes.subjects.units import Units

_PREDICTIVE_DRAWS = 25  # a chain


def trial_records(table: LongTable, *functions: Any) -> list[np.ndarray]:
    """Each subject's numeric columns. Whole numbers stay whole, so that they can index."""
    frame = table.frame.drop(columns=[table.subject, ""], errors="ignore")
    columns = {}
    for name in frame.infer_objects().select_dtypes(["number", "bool"]):
        values = table.numbers(name, may_be_missing=True)
        whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
        columns[name] = values.astype(np.int64) if whole else values
    if not columns:
        raise InputError("data has no numeric columns. Code the responses as numbers.")
    codes = [each.__code__ for each in functions if hasattr(each, "__code__")]
    used = {name for code in codes for name in names_used(code)}
    for name in sorted(used - set(columns)):  # a heading may be in another case than the code
        alike = [each for each in columns if bare(each) == bare(name) and each not in used]
        if len(alike) == 1:
            columns = {name if key == alike[0] else key: each for key, each in columns.items()}
    if hidden := [name for name in columns if name in used and hasattr(np.recarray, name)]:
        raise InputError(f'data.{hidden[0]} is an attribute of arrays. Write data["{hidden[0]}"].')
    records = np.empty(len(frame), [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return [records[rows] for rows in table.split()]


def _padded(tables: Sequence[np.ndarray], column: str) -> np.ndarray:
    found = np.full((len(tables), max(map(len, tables))), np.nan, np.float32)
    for row, table in zip(found, tables, strict=True):
        row[: len(table)] = table[column]
    return found


class Simulator:
    """`simulate(p, data, rng)` gives the columns that are responses. It runs as plain Python."""

    def __init__(self, simulate: Any, parameters: Sequence[str]) -> None:
        if not callable(simulate):
            raise InputError("simulate must be a function of (p, data, rng).")
        # A snapshot, so that later changes to the notebook's variables change no result.
        self._pickled, self._parameters = cloudpickle.dumps(simulate), parameters

    def responses(
        self, name: str, table: np.ndarray, point: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        place = f"Subject {name}, at {named_values(self._parameters, point)}: simulate"
        p, columns = Named(**dict(zip(self._parameters, point, strict=True))), table.dtype.names
        try:
            found = cloudpickle.loads(self._pickled)(p, table.copy().view(np.recarray), rng)
        except Exception as error:
            raise InputError(f"{place} fails ({type(error).__name__}: {error}).") from error
        if not isinstance(found, Mapping) or not found or not set(found) <= set(columns or ()):
            raise InputError(
                f"{place} must return a dict whose keys are among {listing(columns or (), 20)}."
            )
        for column, values in found.items():
            if np.shape(values) != table.shape:
                raise InputError(
                    f"{place} gives {column} the shape {np.shape(values)}. Return one value for "
                    f"each of the {len(table)} trials."
                )
            if table[column].dtype.kind == "i" and np.any(np.mod(values, 1)):
                raise InputError(
                    f"{place} gives fractions for {column}, which has whole numbers in the data. "
                    "Round them as the data are rounded."
                )
        return dict(found)

    def tables(
        self,
        names: Sequence[str],
        tables: Sequence[np.ndarray],
        points: np.ndarray,
        rng: np.random.Generator,
    ) -> list[np.ndarray]:
        """With new responses."""
        copies = [table.copy() for table in tables]
        for name, table, point in zip(names, copies, points, strict=True):
            for column, values in self.responses(name, table, point, rng).items():
                table[column] = values
        return copies

    def predictive_groups(
        self,
        names: Sequence[str],
        tables: Sequence[np.ndarray],
        draws: np.ndarray,
        units: Units,
        rng: np.random.Generator,
    ) -> dict[str, xr.Dataset]:
        """The observed responses, and those that some of the draws generate."""
        kept = np.unique(np.linspace(0, draws.shape[1] - 1, _PREDICTIVE_DRAWS).astype(int))
        points = units.values(draws[:, kept])
        replicas = [[self.tables(names, tables, each, rng) for each in chain] for chain in points]
        coords = {"subject": list(names), "trial": 1 + np.arange(max(map(len, tables)))}
        sampled = {"chain": np.arange(len(draws)), "draw": kept, **coords}
        observed, predicted = xr.Dataset(coords=coords), xr.Dataset(coords=sampled)
        for column in self.responses(names[0], tables[0], points[0, 0, 0], rng):
            name = f"{column}_response" if column in sampled else column
            observed[name] = list(coords), _padded(tables, column)
            values = [[_padded(each, column) for each in chain] for chain in replicas]
            predicted[name] = list(sampled), np.array(values)
        return {"observed_data": observed, "posterior_predictive": predicted}
