"""Results on disk, as netCDF."""

import os
import sys
import uuid
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from groupbayes.core.errors import InputError
from groupbayes.core.paths import refuse_placeholder
from groupbayes.core.provenance import FORMAT_VERSION

_WORTH_COMPRESSING, _WORTH_HALVING = 1000, 200_000  # values
_FINEST = 1e-3  # the least SD over a draw's size, and the least eigenvalue of a correlation matrix


def _fits_single_precision(draws: xr.DataArray) -> bool:
    """Whether seven digits are far finer than the spread, and keep a covariance's inverse."""
    if draws.dtype != float or draws.size < _WORTH_HALVING:
        return False
    values = np.ma.masked_invalid(draws.values)
    sds, sizes = values.std(axis=(0, 1)), np.abs(values).max(axis=(0, 1))
    if np.any((sds > 0) & (sds < _FINEST * sizes)) or sizes.max() > np.finfo("f4").max:
        return False
    if draws.name != "cluster_covariance":
        return True
    sds = np.sqrt(draws.values.diagonal(0, -2, -1))
    return np.linalg.eigvalsh(draws.values / sds[..., None] / sds[..., None, :]).min() > _FINEST


def _compression(tree: xr.DataTree) -> dict[str, dict[Any, dict[str, Any]]]:
    """For draws. Those of one entry are alike, so they share a chunk."""
    encodings: dict[str, dict[Any, dict[str, Any]]] = {}
    for node in tree.subtree:
        for name, variable in node.data_vars.items():
            if variable.dims[:2] == ("chain", "draw") and variable.size >= _WORTH_COMPRESSING:
                own: dict[str, Any] = {"zlib": True, "shuffle": True, "complevel": 4}
                chains, draws, *rest = variable.shape
                whole = [1] * len(rest) if chains * draws >= _WORTH_COMPRESSING else rest
                own["chunksizes"] = (chains, draws, *whole)
                if _fits_single_precision(variable):
                    own["dtype"] = "float32"
                encodings.setdefault(node.path, {})[name] = own
    return encodings


def _as_bytes(tree: xr.DataTree) -> memoryview:
    """HDF5 crashes the interpreter when the disk fills under it, so it writes to memory."""
    dask = sys.modules.get("dask")  # under its client, xarray would ask for a lock by a file's name
    with dask.config.set(scheduler="threads") if dask else nullcontext():
        return tree.to_netcdf(engine="h5netcdf", encoding=_compression(tree))


def write_tree(tree: xr.DataTree, path: Path, overwrite: bool) -> Path:
    """Write beside the target and rename, so that an interruption never leaves half a file."""
    path = path.expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name, such as {path / 'result.nc'}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(_as_bytes(tree))
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error}). Choose another place.") from error
    return path


def read_tree(path: Path) -> xr.DataTree:
    """The whole file in memory, so that it can be moved or replaced afterwards."""
    path = path.expanduser()
    refuse_placeholder(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is not a readable netCDF file ({error}). Give a file that .save() wrote."
        ) from error
    if "groupbayes_format" not in tree.attrs:
        raise InputError(f"{path} is not a groupbayes result. Give a file that .save() wrote.")
    if (found := int(tree.attrs["groupbayes_format"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {found}; this version reads up to {FORMAT_VERSION}. Upgrade "
            "groupbayes."
        )
    for node in tree.subtree:  # compiled code reads doubles
        for name, each in node.data_vars.items():
            if each.dtype == np.float32 and each.dims[:2] == ("chain", "draw"):
                node[str(name)] = each.astype(float)
    return tree
