"""MAT files of any version, as dictionaries, lists and arrays."""

import warnings
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from scipy import sparse

from groupbayes.core.errors import InputError

MOST_MAT_BYTES = 8_000_000_000


def read_variables(path: Path, names: list[str] | None) -> dict[str, Any]:
    """Those of the named variables that the file holds. Axes of length one are dropped."""
    from h5py import is_hdf5
    from pymatreader import read_mat

    from groupbayes.io.hdf import read_hdf

    try:
        if (size := path.stat().st_size) > MOST_MAT_BYTES:
            raise InputError(f"it has {size / 1e9:.1f} GB; the limit is {MOST_MAT_BYTES / 1e9:g}")
        if is_hdf5(path):
            return read_hdf(path, names)
        with warnings.catch_warnings():
            # Function handles and objects, which estimated DCMs hold, are not needed.
            warnings.simplefilter("ignore")
            variables = read_mat(path, variable_names=names)
    except Exception as error:  # the parsers raise many types for a damaged file
        raise InputError(
            f"cannot be read as a MAT file ({error}). Copy it again, or save it again from MATLAB."
        ) from error
    return {name: variables[name] for name in names or variables if name in variables}


def dense(value: Any) -> Any:
    return value.toarray() if sparse.issparse(value) else value


def is_empty(value: Any) -> bool:
    return value is None or (not isinstance(value, dict | list) and 0 in np.shape(value))


def texts(value: Any) -> list[str]:
    """The strings in a cell array, however it is nested."""
    if isinstance(value, str):
        return [value.strip()]
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim):
        return [text for item in value for text in texts(item)]
    return []


def field(struct: Any, path: str) -> Any:
    """The value at a dotted path; None if it is absent or empty."""
    for name in path.split("."):
        struct = struct.get(name) if isinstance(struct, dict) else None
    return None if is_empty(struct) else dense(struct)


def as_cells(value: Any) -> Any:
    """A struct array is read as a struct of lists. This makes it a list of structs, like cells."""
    if not isinstance(value, dict) or not value:
        return value
    lengths = {len(each) if isinstance(each, list) else 0 for each in value.values()}
    if len(lengths) > 1 or 0 in lengths:
        return value
    return [
        as_cells(dict(zip(value, own, strict=True))) for own in zip(*value.values(), strict=True)
    ]


def cell_rows(value: Any) -> list[list[Any]]:
    """Of a cell array or a struct array. A vector counts as a column."""
    rows = cells if isinstance(cells := as_cells(value), list) else [cells]
    return [row if isinstance(row, list) else [row] for row in rows]


def listed_file(name: str, gcm: Path) -> Path:
    """A file that a GCM names. Studies move between machines, so look beside the GCM too."""
    parts = PureWindowsPath(name).parts
    # At least the last folder must match: every subject's file may have the same name.
    tails = [gcm.parent.joinpath(*parts[start:]) for start in range(max(len(parts) - 1, 1))]
    for candidate in [*tails[:1], Path(name), *tails[1:]]:
        if candidate.is_file() or candidate.is_symlink():
            return candidate
    raise InputError(
        f"it lists {name}, which is neither there nor beside the GCM. Pass the DCM files "
        "themselves."
    )
