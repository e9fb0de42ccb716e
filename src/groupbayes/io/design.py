"""The design matrix of SPM's PEB, from a MAT file with X and its labels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, real_array, unique_names, warn_user
from groupbayes.io.mat import MOST_MAT_BYTES, field, read_variables, texts
from groupbayes.tables.cells import existing_file

_LABELS = ("labels", "X_labels", "Xnames", "M.Xnames")


def read_design(path: Path, subjects: Sequence[str]) -> pd.DataFrame:
    """Without the constant column. The file names no subjects, so its rows go by order."""
    variables = read_variables(existing_file(path, MOST_MAT_BYTES), None)
    given = field(variables, "X")
    if (given := field(variables, "M.X") if given is None else given) is None:
        raise InputError("it holds no design matrix X or M.X. Save one, or give a table.")
    matrix = real_array("X", given)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != len(subjects):
        raise InputError(
            f"X has the shape {matrix.shape}, and the study has {len(subjects)} subjects. Its rows "
            "have no names, so give one for each subject, or a table with a column of subjects."
        )
    labels = next((found for key in _LABELS if (found := texts(field(variables, key)))), None)
    names = unique_names("the labels of X", labels, matrix.shape[1], "X")
    warn_user(
        f"{path} names no subjects, so its rows are matched by order, from {subjects[0]} to "
        f"{subjects[-1]}."
    )
    return pd.DataFrame(matrix, list(subjects), list(names)).loc[:, np.ptp(matrix, axis=0) != 0]
