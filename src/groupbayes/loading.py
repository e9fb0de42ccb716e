"""Open a saved result as the class that wrote it."""

from pathlib import Path
from typing import Any

import groupbayes
from groupbayes.errors import InputError
from groupbayes.io.saved import read_tree

_KINDS = ("Fit", "ClusterComparison", "ModelComparison", "GroupComparison", "ConditionComparison")


def load(path: str | Path) -> Any:
    """The result that `.save(path)` wrote."""
    tree = read_tree(Path(path))
    if (kind := tree.attrs.get("groupbayes_result")) not in _KINDS:
        raise InputError(f"{path} holds a result of the unknown kind {kind!r}. Upgrade groupbayes.")
    return getattr(groupbayes, kind)(tree)
