"""MAT files of version 7.3, which are HDF5, in the shapes that older versions are read in.

pymatreader reads these too, but loses the order of fields, on which SPM's covariances depend, and
the shape of cell arrays.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from groupbayes.core.errors import InputError

_MOST_VALUES = 500_000_000  # in one array, which may be compressed to almost nothing
_CONTAINERS = ("cell", "struct", "")


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _sparse(group: h5py.Group) -> Any:
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    if "data" not in group:
        return sparse.csc_array(shape)
    return sparse.csc_array((group["data"][()], group["ir"][()], group["jc"][()]), shape)


def _struct(group: h5py.Group) -> dict[str, Any]:
    ordered = [b"".join(letters).decode() for letters in group.attrs.get("MATLAB_fields", [])]
    return {name: _value(group[name]) for name in ordered or group}


def _cells(file: h5py.File, references: Any) -> Any:
    if isinstance(references, np.ndarray):
        return [_cells(file, each) for each in references]
    return _value(file[references])


def _value(node: Any) -> Any:
    kind = _matlab_class(node)
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            return _sparse(node)
        return _struct(node) if kind in _CONTAINERS else None
    if node.attrs.get("MATLAB_empty"):
        return "" if kind == "char" else np.zeros(0)
    if node.size > _MOST_VALUES:
        raise InputError(f"{node.name} has {node.size:,} values; the limit is {_MOST_VALUES:,}")
    values = np.asarray(node[()]).T
    if kind == "char":
        rows = [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(values)]
        return rows[0] if len(rows) == 1 else rows
    if node.attrs.get("MATLAB_object_decode", 0) > 1:
        return None  # an object, such as a table or a string array
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    values = values.squeeze()[()] if values.dtype != object else values.squeeze()
    if values.dtype == object:
        return _cells(node.file, values[()])
    return values.item() if values.ndim == 0 else values


def read_hdf(path: Path, names: list[str] | None) -> dict[str, Any]:
    with h5py.File(path) as file:
        wanted = [name for name in names or file if name in file and not name.startswith("#")]
        return {name: _value(file[name]) for name in wanted}
