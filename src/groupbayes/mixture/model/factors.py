"""Correlations that all clusters share, as common factors in the inverse Wishart's scale.

With a diagonal scale every cluster learns its correlations anew, and slices of one long cloud can
beat a single cluster. So the sparse prior gives it the correlations of I + L' L. Each row
of the loadings L is a multivariate Student t: usually too short to matter, and long if the data
ask. All its entries share one spread, so a factor is cheap for many parameters and dear for a few.
"""

import math

import numpy as np

from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, inner

LOADING_FREEDOM, LOADING_SCALE = 2, 0.15


@inner
def log_loading_prior(row: np.ndarray) -> float:
    """Of one factor, up to a constant."""
    length = linalg.dot(row, row, len(row)) / (LOADING_FREEDOM * LOADING_SCALE**2)
    return -(LOADING_FREEDOM + len(row)) / 2 * math.log1p(length)


@compiled
def set_correlations(scale: np.ndarray, loadings: np.ndarray) -> None:
    """The diagonal stays. Without factors, so does all."""
    size = len(scale) if len(loadings) else 0
    own = np.empty(size)  # the SD that no factor explains
    for i in range(size):
        for j in range(i, -1, -1):
            shared = 0.0
            for row in loadings:
                shared += row[i] * row[j]
            if i == j:
                own[i] = math.sqrt(scale[i, i] / (1 + shared))
            else:
                scale[i, j] = scale[j, i] = own[i] * own[j] * shared


def scale_matrix(diagonal: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    set_correlations(scale := np.diag(diagonal), np.array(loadings, float, order="C"))
    return scale
