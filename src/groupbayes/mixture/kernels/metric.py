"""A Gaussian's covariance, learned from draws and the log density's gradients at them.

The estimate is the geometric mean of the draws' covariance and the gradients' inverse covariance.
For a Gaussian it is exact from few draws, because the two err alike (as in
nutpie). Each estimate corrects the one before, so a poor first guess does no lasting harm.
"""

from typing import NamedTuple

import numpy as np

_MOST_DENSE = 200  # coordinates
_FEW = 3.0  # draws that stand for the earlier estimate
_WORTH_CORRECTING = 1.2  # a factor on a width


def symmetric_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** power @ vectors.T


class Root(NamedTuple):
    """Of a covariance: a full matrix for the leading coordinates, and an SD for each other."""

    dense: np.ndarray
    sds: np.ndarray

    @classmethod
    def diagonal(cls, sds: np.ndarray, dense: int) -> "Root":
        dense = min(dense, _MOST_DENSE)
        return cls(np.diag(sds[:dense]), sds[dense:].copy())

    def times(self, white: np.ndarray) -> np.ndarray:
        size = len(self.dense)
        return np.concatenate([white[..., :size] @ self.dense.T, white[..., size:] * self.sds], -1)

    def transposed(self) -> "Root":
        return Root(self.dense.T, self.sds)

    def inverse(self) -> "Root":
        return Root(np.linalg.inv(self.dense), 1 / self.sds)

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.dense)[1] + np.log(self.sds).sum())

    def corrected(self, draws: np.ndarray, gradients: np.ndarray) -> "Root":
        count, size = len(draws), len(self.dense)
        draws = self.inverse().times(draws - draws.mean(axis=0))
        gradients = self.transposed().times(gradients - gradients.mean(axis=0))
        ratios = (draws.var(axis=0) + 1e-6) / (gradients.var(axis=0) + 1e-6)
        factors = np.clip(ratios ** (count / (count + _FEW) / 4), 0.05, 5.0)
        pair = (draws / factors)[:, :size], (gradients * factors)[:, :size]
        noise = max(0.5 * size / count, 0.02) * np.eye(size)
        spread, pull = (each.T @ each / count + noise for each in pair)
        root, inverse = symmetric_power(pull, 0.5), symmetric_power(pull, -0.5)
        values, axes = np.linalg.eigh(
            inverse @ symmetric_power(root @ spread @ root, 0.5) @ inverse
        )
        widths = np.sqrt(np.clip(values, 1e-4, 1e2))
        widths[np.abs(np.log(widths)) < np.log(_WORTH_CORRECTING)] = 1.0
        dense = (self.dense * factors[:size]) @ (axes * widths) @ axes.T
        return Root(dense, self.sds * factors[size:])
