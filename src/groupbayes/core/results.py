"""What all results share. Each is a view of one DataTree, so a saved file holds all of it."""

import json
from html import escape
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.diagnostics import Diagnostics, as_json, from_json
from groupbayes.core.provenance import provenance
from groupbayes.core.saved import write_tree


class Result:
    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree

    @property
    def diagnostics(self) -> Diagnostics:
        """`converged`, `max_rhat`, `min_ess` and `problems`."""
        return from_json(self._tree.attrs["diagnostics"])

    @property
    def settings(self) -> dict[str, Any]:
        """The options and priors in force, defaults and seed included."""
        return json.loads(self._tree.attrs["settings"])

    def save(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write a netCDF file that `load` and ArviZ open. An existing file needs `overwrite`."""
        return write_tree(self._tree, Path(path), overwrite)

    def _summary(self) -> list[str | pd.DataFrame]:
        """The paragraphs and tables that stand for the result, in a terminal or a notebook."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(
            part if isinstance(part, str) else part.to_string() for part in self._summary()
        )

    def _repr_html_(self) -> str:
        return "".join(
            f'<p style="white-space: pre-line">{escape(part)}</p>'
            if isinstance(part, str)
            else part.to_html()
            for part in self._summary()
        )


class TableResult(Result, pd.DataFrame):
    """A result that is one table, and so also a DataFrame. A part of it is a plain one."""

    _metadata = ["_tree"]  # noqa: RUF012

    def __init__(self, tree: xr.DataTree) -> None:
        pd.DataFrame.__init__(self, _table_in(tree))
        Result.__init__(self, tree)

    @classmethod
    def of(
        cls, table: pd.DataFrame, settings: dict[str, Any], checks: Diagnostics | None = None
    ) -> Self:
        rows = xr.Dataset.from_dataframe(table.reset_index().rename_axis("row"))
        layout = {"index": list(table.index.names), "columns": list(table)}
        tree = xr.DataTree.from_dict({"table": rows.assign_attrs(layout=json.dumps(layout))})
        checks = checks or Diagnostics(True, np.nan, np.nan, [])
        tree.attrs = provenance(cls.__name__, settings) | {"diagnostics": as_json(checks)}
        return cls(tree)

    @property
    def table(self) -> pd.DataFrame:
        """As a plain DataFrame."""
        return _table_in(self._tree)

    def _findings(self) -> list[str]:
        raise NotImplementedError

    def _summary(self) -> list[str | pd.DataFrame]:
        return [*self._findings(), self.table.round(3), *self.diagnostics.problems]


def _table_in(tree: xr.DataTree) -> pd.DataFrame:
    layout, rows = json.loads(tree["table"].attrs["layout"]), tree["table"].to_dataset()
    return rows.to_dataframe().set_index(layout["index"])[layout["columns"]]
