"""Open a saved result as the class that wrote it."""

from pathlib import Path
from typing import Any

import groupbayes
from groupbayes.core.errors import InputError
from groupbayes.core.results import Result
from groupbayes.core.saved import read_tree


def load(path: str | Path) -> Any:
    """The result that `.save(path)` wrote."""
    tree = read_tree(Path(path))
    kind = str(tree.attrs.get("groupbayes_result"))
    found = getattr(groupbayes, kind) if kind in groupbayes.__all__ else None
    if not isinstance(found, type) or not issubclass(found, Result):
        raise InputError(f"{path} holds a result of the unknown kind {kind!r}. Upgrade groupbayes.")
    return found(tree)
