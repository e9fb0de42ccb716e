"""A folder that keeps the finished pieces of a long run."""

import json
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from groupbayes.core.calls import CLEANUP
from groupbayes.core.errors import InputError, listing
from groupbayes.core.provenance import FORMAT_VERSION, provenance
from groupbayes.core.saved import read_tree, write_tree

_MANIFEST, _LOCK = "run.nc", ".lock"


def digest(value: Any) -> str:
    """A fingerprint of arrays, numbers and text, in any nesting of containers and dataclasses."""
    if is_dataclass(value):
        value = [getattr(value, each.name) for each in fields(value)]
    if isinstance(value, np.ndarray):
        content = str(value.shape).encode() + np.ascontiguousarray(value, float).tobytes()
    elif isinstance(value, list | tuple | dict):
        content = " ".join(
            map(digest, value.items() if isinstance(value, dict) else value)
        ).encode()
    else:
        content = repr(value).encode()
    return sha256(content).hexdigest()


def seed_to_resume(folder: Any, random_seed: Any) -> Any:
    """A run that was given no seed continues with the one that it drew."""
    if (
        folder is not None
        and random_seed is None
        and (Path(folder) / _MANIFEST).expanduser().is_file()
    ):
        return json.loads(read_tree(Path(folder) / _MANIFEST).attrs["settings"]).get("random_seed")
    return random_seed


def _claim(folder: Path) -> None:
    """Until the public call ends. The system frees the lock if the process dies."""
    try:
        CLEANUP.get().enter_context(FileLock(folder / _LOCK).acquire(timeout=0))
    except Timeout:
        raise InputError(
            f"Another run is using {folder}. Wait for it, or give another folder as checkpoint."
        ) from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error}). Choose another place.") from error


class Checkpoint:
    """Without a folder it keeps nothing. `settings` is all that decides the pieces."""

    def __init__(self, folder: Any = None, settings: Callable[[], dict[str, Any]] = dict) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()
        if self.folder is None:
            return
        _claim(self.folder)
        now = provenance("Checkpoint", settings())
        if not (self.folder / _MANIFEST).exists():
            if self.folder.is_dir() and any(self.folder.glob("*.nc")):
                raise InputError(
                    f"{folder} holds other results. Give an empty folder as checkpoint."
                )
            write_tree(xr.DataTree(xr.Dataset(attrs=now)), self.folder / _MANIFEST, False)
            return
        before = read_tree(self.folder / _MANIFEST).attrs
        old, new = (
            json.loads(each["settings"]) | {"package versions": each["versions"]}
            for each in (before, now)
        )
        if changed := [name for name in old | new if old.get(name) != new.get(name)]:
            raise InputError(
                f"{folder} holds a run with other {listing(changed)}. Resume with what that run "
                "had, or give another folder as checkpoint."
            )

    def has(self, name: str) -> bool:
        return self.folder is not None and (self.folder / f"{name}.nc").exists()

    def get(self, name: str) -> xr.DataTree | None:
        if self.folder is None or not self.has(name):
            return None
        tree = read_tree(self.folder / f"{name}.nc")
        del tree.attrs["groupbayes_format"]
        return tree

    def put(self, name: str, tree: xr.DataTree) -> xr.DataTree:
        if self.folder is not None:
            marked = tree.copy()
            marked.attrs = tree.attrs | {"groupbayes_format": FORMAT_VERSION}
            write_tree(marked, self.folder / f"{name}.nc", True)
        return tree
