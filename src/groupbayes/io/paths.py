"""Turn paths and patterns into files."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from groupbayes.errors import InputError


def natural_order(text: str) -> list[Any]:
    """Puts con_2 before con_10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", text))]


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
        found = [item] if os.path.exists(item) else glob.glob(item, recursive=True)
        if not found:
            raise InputError(f"No file matches {item}. Check the path and the working folder.")
        paths += map(Path, sorted(found, key=natural_order))
    return paths
