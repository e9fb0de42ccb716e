"""Longer steps along the few directions in which the population reaches beyond its surrogates.

Where likelihoods bend, the means, the effects and the scale slide along ridges several times longer
than `preconditioner` expects. Tuning records positions and gradients in coordinates that do not
depend on the labels. The geometric mean of the positions' covariance and the gradients' inverse
covariance then gives the widths (as in nutpie's low-rank adaptation), and
its noise largely cancels.
"""

import numpy as np

_FEWEST, _MEMORY = 20, 120  # trajectories
_PRIOR_WEIGHT = 5.0  # trajectories that show a standard Normal
_RIDGE, _LONGEST = 1.2, 3.0  # widths


def symmetric_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** power @ vectors.T


class Ridges:
    """`directions` has an orthonormal column for each of the `widths`, or is None."""

    def __init__(self) -> None:
        self.directions: np.ndarray | None = None
        self.widths = np.zeros(0)
        self._seen = self._centred = 0
        self._means: np.ndarray | float = 0.0
        self._covariances: np.ndarray | float = 0.0

    def recentre(self) -> None:
        """A new surrogate moves the origin."""
        self._centred = 0

    def observe(self, points: np.ndarray) -> None:
        """One trajectory's positions and gradients, as (2, point, coordinate)."""
        self._seen, self._centred = self._seen + 1, self._centred + 1
        self._means += (points.mean(axis=1, keepdims=True) - self._means) / self._centred
        offsets = points - self._means
        scatter = offsets.mT @ offsets / points.shape[1]
        self._covariances += (scatter - self._covariances) / min(self._seen, _MEMORY)
        if self._seen >= _FEWEST and self._seen % (_FEWEST // 2) == 0:
            self._estimate(points.shape[2])

    def _estimate(self, size: int) -> None:
        shrinkage = _PRIOR_WEIGHT / min(self._seen, _MEMORY)
        positions, gradients = self._covariances + shrinkage * np.eye(size)
        root, inverse = symmetric_power(gradients, 0.5), symmetric_power(gradients, -0.5)
        middle = inverse @ symmetric_power(root @ positions @ root, 0.5) @ inverse
        variances, directions = np.linalg.eigh(middle)
        kept = variances > _RIDGE**2
        self.directions = directions[:, kept]
        self.widths = np.minimum(np.sqrt(variances[kept]), _LONGEST)
