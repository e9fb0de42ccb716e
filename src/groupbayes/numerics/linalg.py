"""Linear algebra on one small matrix. At these sizes a LAPACK call costs more than its work."""

import math

import numpy as np
from numba import njit

from groupbayes.numerics.simd import helper, inner


@njit(_nrt=False, forceinline=True, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})
def dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    """Over the first `count` entries."""
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inner
def assign(out: np.ndarray, values: np.ndarray) -> None:
    """Numba's own slice assignment takes seconds to compile."""
    for i in range(len(out)):
        out[i] = values[i]


@inner
def subtract(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = a[i] - b[i]


@inner
def add_outer(matrix: np.ndarray, vector: np.ndarray, factor: float) -> None:
    for i in range(len(vector)):
        scaled = factor * vector[i]
        for j in range(len(vector)):
            matrix[i, j] += scaled * vector[j]


@helper
def cholesky(matrix: np.ndarray) -> np.ndarray:
    size = len(matrix)
    root = np.zeros((size, size))
    for j in range(size):
        root[j, j] = math.sqrt(matrix[j, j] - dot(root[j], root[j], j))
        for i in range(j + 1, size):
            root[i, j] = (matrix[i, j] - dot(root[i], root[j], j)) / root[j, j]
    return root


@inner
def half_log_determinant(root: np.ndarray) -> float:
    total = 0.0
    for i in range(len(root)):
        total += math.log(root[i, i])
    return total


@inner
def solve_lower(root: np.ndarray, vector: np.ndarray) -> None:
    """Overwrite `vector` with root^-1 vector."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - dot(root[i], vector, i)) / root[i, i]


@inner
def solve_upper(root: np.ndarray, vector: np.ndarray) -> None:
    """Overwrite `vector` with root'^-1 vector."""
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] = vector[i] / root[i, i]
        for j in range(i):
            vector[j] -= root[i, j] * value


@inner
def log_sum_exp(logs: np.ndarray) -> float:
    top, total = -np.inf, 0.0
    for value in logs:
        top = max(top, value)
    for value in logs:
        total += math.exp(value - top)
    return top + math.log(total)


@helper
def shuffled(count: int, rng: np.random.Generator) -> np.ndarray:
    order = np.zeros(count, dtype=np.int64)
    for i in range(count):
        j = int(rng.random() * (i + 1))
        order[i] = order[j]
        order[j] = i
    return order


@helper
def inverse(root: np.ndarray) -> np.ndarray:
    """Of the matrix that has this Cholesky factor."""
    found = np.zeros(root.shape)
    for i in range(len(root)):
        found[i, i] = 1.0
        solve_lower(root, found[i])
        solve_upper(root, found[i])
    return found


@helper
def transformed(matrix: np.ndarray, symmetric: np.ndarray) -> np.ndarray:
    """matrix symmetric matrix'."""
    size = len(matrix)
    found, row = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            row[j] = dot(matrix[i], symmetric[j], size)
        for j in range(size):
            found[i, j] = dot(row, matrix[j], size)
    return found
