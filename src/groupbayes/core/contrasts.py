"""Linear hypotheses, contrast @ parameters = null, from the ways in which people write them."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, real_array


def _row(item: Any, names: Sequence[str]) -> np.ndarray:
    if isinstance(item, str):
        item = {item: 1.0}
    if not isinstance(item, Mapping | pd.Series):
        row = real_array("The contrast", item)
        if row.shape != (len(names),):
            raise InputError(
                f"A row of the contrast has {row.size} weights, but there are {len(names)} "
                f"parameters: {listing(names, 20)}. Give one weight each, or use their names."
            )
        return row
    row = np.zeros(len(names))
    for name, weight in item.items():
        if str(name) not in names:
            raise InputError(f"The contrast names {name!r}. Choose among {listing(names, 40)}.")
        row[list(names).index(str(name))] = real_array("The contrast", weight)
    return row


def contrast_matrix(contrast: Any, names: Sequence[str]) -> np.ndarray:
    """A row is a name, a mapping from names to weights, or a weight for every parameter."""
    if isinstance(contrast, pd.DataFrame):
        contrast = contrast.to_dict("records")
    if isinstance(contrast, Real):
        contrast = [contrast]
    several = isinstance(contrast, list | tuple | np.ndarray) and all(map(np.iterable, contrast))
    rows = contrast if several else [contrast]
    matrix = np.array([_row(item, names) for item in rows])
    if not np.isfinite(matrix).all() or not matrix.any():
        raise InputError("The contrast needs finite weights, and at least one that is not zero.")
    return matrix


def hypothesis(contrast: Any, null: Any, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The contrast and its null values, without rows that the earlier ones imply."""
    matrix = np.eye(len(names)) if contrast is None else contrast_matrix(contrast, names)
    values = real_array("null", null)
    if values.shape not in [(), (len(matrix),)] or not np.isfinite(values).all():
        raise InputError(
            f"null must be one finite number, or one for each of {len(matrix)} tested values; got "
            f"{null!r}."
        )
    values, kept = np.broadcast_to(values, len(matrix)), list[int]()
    for index in range(len(matrix)):
        if np.linalg.matrix_rank(matrix[[*kept, index]]) > len(kept):
            kept.append(index)
    if not np.allclose(matrix @ np.linalg.pinv(matrix[kept]) @ values[kept], values):
        raise InputError("The null values contradict each other. Remove the dependent rows.")
    return matrix[kept], values[kept]


def describe(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    """Each row as a sum, such as "a - 0.5 b"."""

    def term(weight: float, name: str) -> str:
        size = "" if abs(weight) == 1 else f"{abs(weight):.3g} "
        return f"{'-' if weight < 0 else '+'} {size}{name}"

    return [
        " ".join(term(*pair) for pair in zip(row, names, strict=True) if pair[0]).removeprefix("+ ")
        for row in matrix
    ]
