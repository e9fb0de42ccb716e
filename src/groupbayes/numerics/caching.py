"""Keep compiled kernels on disk for as long as all the source that they depend on is unchanged.

Numba looks at a kernel's own file only, but its callees are compiled into it.
"""

import re
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile

from groupbayes.core.errors import warn_user

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from groupbayes([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _imported(file: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(file.read_text("utf-8")):
        place = _PACKAGE.joinpath(*module.split("."))
        found += [place, *(place / name for name in re.findall(r"\w+", names))]
    return [path for each in found if (path := each.with_suffix(".py")).is_file()]


@cache
def source_version(*files: str) -> int:
    """A fingerprint of these files, and of all that they import from the package."""
    seen, waiting = set(), [Path(file) for file in files]
    while waiting:
        if (file := waiting.pop()) not in seen:
            seen.add(file)
            waiting += _imported(file)
    text = b"".join(file.read_bytes() for file in sorted(seen))
    return int(sha256(text).hexdigest()[:12], 16)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        version = source_version(function.__code__.co_filename)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, version)


@cache
def _say_uncached() -> None:
    warn_user(
        "Neither the installation nor the home folder can be written, so compiled code is not "
        "kept and every run compiles for some minutes. Set NUMBA_CACHE_DIR to a writable folder."
    )


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        kernel = njit(**options)(function)
        try:
            kernel._cache = _Cache(function)
        except RuntimeError:  # Numba found no folder that it may write
            _say_uncached()
        return kernel

    return decorate
