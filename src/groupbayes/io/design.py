"""The design matrix of SPM's PEB, wherever a MAT file keeps it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, unique_names, warn_user
from groupbayes.core.labels import are_invented
from groupbayes.io.mat import MOST_MAT_BYTES, dense, read_variables, texts
from groupbayes.tables.cells import existing_file

_LABELS = ("labels", "X_labels", "Xnames")


def _is_matrix(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
    return is_array and value.ndim in (1, 2) and value.size > 0


def _matrices(struct: Any, path: str, labels: list[str]) -> Iterator[tuple[str, Any, list[str]]]:
    """Those named X, or at the top any, with the labels that lie nearest to each."""
    labels = next((found for key in _LABELS if (found := texts(struct.get(key)))), labels)
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _matrices(value, f"{path}{name}.", labels)
        elif (name == "X" or not path) and _is_matrix(value := dense(value)):
            yield path + name, value.reshape(len(value), -1).astype(float), labels


def read_design(path: Path, subjects: Sequence[str]) -> pd.DataFrame:
    """Without the constant column. The file names no subjects, so its rows go by order."""
    found = list(_matrices(read_variables(existing_file(path, MOST_MAT_BYTES), None), "", []))
    found = [each for each in found if each[0].split(".")[-1] == "X"] or found
    if not found:
        raise InputError("it holds no design matrix X or M.X. Save one, or give a table.")
    if not (fitting := [each for each in found if len(each[1]) == len(subjects)]):
        raise InputError(
            f"{found[0][0]} has the shape {found[0][1].shape}, and the study has {len(subjects)} "
            "subjects. Its rows have no names, so give one for each subject, or a table with a "
            "column of subjects."
        )
    place, matrix, labels = fitting[0]
    if any(not np.array_equal(each[1], matrix, equal_nan=True) for each in fitting):
        raise InputError(f"it holds the matrices {listing(e[0] for e in fitting)}. Save one as X.")
    names = unique_names(f"the labels of {place}", labels or None, matrix.shape[1], "X")
    if not are_invented(subjects):
        warn_user(
            f"{path} names no subjects, so its rows are matched by order, from {subjects[0]} to "
            f"{subjects[-1]}."
        )
    return pd.DataFrame(matrix, list(subjects), list(names)).loc[:, np.ptp(matrix, axis=0) != 0]
