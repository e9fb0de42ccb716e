"""Turn paths and patterns into files."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from groupbayes.core.errors import InputError


def natural_order(text: str) -> list[Any]:
    """Puts con_2 before con_10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", text))]


def refuse_placeholder(path: Path) -> None:
    """Data sets under version control leave a stand-in until the content is fetched."""
    fetch = f"Fetch its content with `datalad get {path}` or `git annex get`."
    if os.path.islink(path) and not os.path.exists(path):
        if "annex" in (target := os.readlink(path)):
            raise InputError(f"{path} is a dangling DataLad (git-annex) link. {fetch}")
        raise InputError(
            f"{path} is a dangling link to {target}. Restore that file, or in a DataLad data set "
            "run `datalad get`."
        )
    try:
        start = path.read_bytes() if path.is_file() and path.stat().st_size < 1024 else b""
    except OSError:
        return  # the reader says why
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer. Fetch its content with `git lfs pull`.")
    if re.match(rb"/annex/objects/|(\.\./)*\.git/annex/objects/", start):
        raise InputError(f"{path} is a DataLad (git-annex) pointer. {fetch}")


def find_files(files: Any, example: str) -> list[Path]:
    """`example` is the kind of name to suggest where a folder was given."""
    items = list(files) if isinstance(files, Iterable) and not isinstance(files, str) else [files]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(f"Give a path, a pattern or a list of paths; got {files!r:.100}.")
    paths: list[Path] = []
    for item in (os.path.expanduser(each) for each in items):
        if os.path.isdir(item):
            raise InputError(
                f"{item} is a folder. Give a pattern, such as {Path(item, '*', example)}."
            )
        found = [item] if os.path.lexists(item) else glob.glob(item, recursive=True)
        if not found:
            raise InputError(f"No file matches {item}. Check the path and the working folder.")
        paths += map(Path, sorted(found, key=natural_order))
    for path in paths:
        refuse_placeholder(path)
    return paths


def without_shared_folder(names: Sequence[str]) -> list[str]:
    """For a saved result. The folders above a study often hold people's names."""
    paths = [Path(os.path.abspath(name)) for name in names]
    shared = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(shared).as_posix() for path in paths]
