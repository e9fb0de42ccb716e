"""What all results share. Each is a view of one DataTree, so a saved file holds all of it."""

import json
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from groupbayes.core.diagnostics import Diagnostics, from_json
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
