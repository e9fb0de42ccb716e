"""The prior of each region's noise, and the tables that integrate the noise out.

The noise is stationary AR(1) with the correlation matrix R(rho); white noise has rho = 0. Given
rho, the confounds X and the Gamma precision integrate out, and a region's residuals r have

    log p = constant - log(|R| |X' R^-1 X|) / 2 - shape' log(rate + RSS / 2),

where RSS is what generalised least squares leaves of r, and shape' = shape + freedom / 2. rho is
summed out on a grid of its arcsine, in which its posterior SD is 1 / sqrt(scans) everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from groupbayes.core.errors import InputError, positive_number
from groupbayes.numerics.simd import to_blocks
from groupbayes.subjects.dcm.recording import Recording
from groupbayes.subjects.dcm.schedule import stack_padded
from groupbayes.subjects.noise import AutoregressiveNoise, NoiseModel, WhiteNoise

_SPACING = 1.0  # posterior SDs; the sum's relative error is then about 2 exp(-2 pi^2)
_NO_WEIGHT = -1e30  # finite in single precision too, for the kernel's arithmetic


@dataclass(frozen=True, kw_only=True)
class NoisePrior:
    """The noise of each subject and region: a Gamma prior on its precision, with mean 1 / sd^2.

    Parameters
    ----------
    sd : float
        The typical noise SD.
    shape : float
        The prior's weight: it counts as 2 x shape scans.
    relative : bool
        Whether `sd` is a fraction of the region's SD after confounds, or in the data's units.
    autocorrelated : bool
        Learn the correlation rho of successive scans, with (1 + rho) / 2 ~ Beta(2, 2). False
        takes the noise as white.
    """

    sd: float = 0.1
    shape: float = 0.1
    relative: bool = True
    autocorrelated: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "sd", positive_number("The noise prior's sd", self.sd))
        object.__setattr__(self, "shape", positive_number("The noise prior's shape", self.shape))
        if not isinstance(self.autocorrelated, bool):
            raise InputError(f"autocorrelated must be True or False; got {self.autocorrelated!r}.")


def noise_model(prior: NoisePrior, coefficients: np.ndarray, scans: int) -> NoiseModel:
    """`coefficients` is (..., region)."""
    if prior.autocorrelated:
        return AutoregressiveNoise.regular(coefficients, scans)
    return WhiteNoise()


class NoiseTable(NamedTuple):
    """The shapes are one subject's. A batch leads with subject, or is in blocks.

    With Q = (1 - rho^2) R^-1, the inverse of X' Q X is diag(diagonals) + corrections' corrections.
    """

    observed: np.ndarray  # (scan, region), with the confounds projected out
    scanned: np.ndarray  # (scan,): 1, and 0 in the padding
    ends: np.ndarray  # (scan,): 1 at the first and the last scan
    confounds: np.ndarray  # X', as (column, scan): orthonormal, and turned to make X' D X diagonal
    neighbours: np.ndarray  # (D X)', where D adds the scans before and after
    edges: np.ndarray  # (2, column): the first and the last row of X
    shape: np.ndarray  # (), after seeing the data
    rate: np.ndarray  # (region,), before seeing the data
    coefficients: np.ndarray  # (node,): rho
    log_weights: np.ndarray  # (node,): the prior of rho, and every term that is free of r
    diagonals: np.ndarray  # (node, column)
    corrections: np.ndarray  # (node, 2, column)
    constant: np.ndarray  # ()

    def take(self, rows: np.ndarray, scans: int) -> "NoiseTable":
        """Some subjects of a batch, who have at most `scans` scans."""
        trimmed = self._replace(
            observed=self.observed[:, :scans],
            scanned=self.scanned[:, :scans],
            ends=self.ends[:, :scans],
            confounds=self.confounds[..., :scans],
            neighbours=self.neighbours[..., :scans],
        )
        return NoiseTable._make(each[rows] for each in trimmed)


def _grid(prior: NoisePrior, scans: int, fineness: int) -> tuple[np.ndarray, np.ndarray]:
    """The midpoints of equal steps in arcsin(rho), and their log prior probabilities."""
    count = fineness * int(np.pi * np.sqrt(scans) / _SPACING + 4) if prior.autocorrelated else 1
    angles = np.pi * ((np.arange(count) + 0.5) / count - 0.5)
    heights = 3 * np.log(np.cos(angles))
    return np.sin(angles), heights - logsumexp(heights)


def _one_table(prior: NoisePrior, recording: Recording, fineness: int) -> NoiseTable:
    scans, columns = recording.confounds.shape
    padded = np.pad(recording.confounds, ((1, 1), (0, 0)))
    neighbours = padded[2:] + padded[:-2]
    smoothness, turn = np.linalg.eigh(recording.confounds.T @ neighbours)
    confounds = recording.confounds @ turn
    rho, log_prior = _grid(prior, scans, fineness)
    # X' Q X is diagonal but for the two ends of the series, so Woodbury's identity inverts it.
    diagonals = 1 / (1 + rho[:, None] * (rho[:, None] - smoothness))
    edges = rho[:, None, None] * confounds[[0, -1]]
    roots = np.linalg.cholesky(np.eye(2) - (edges * diagonals[:, None]) @ edges.mT)
    model = noise_model(prior, rho, scans)
    log_determinants = (
        np.broadcast_to(model.log_determinants(), (scans, len(rho))).sum(axis=0)
        - np.log(diagonals * (1 - rho[:, None] ** 2)).sum(axis=1)
        + 2 * np.log(roots[:, 0, 0] * roots[:, 1, 1])
    )
    observed, freedom = recording.adjusted(recording.bold), scans - columns
    variance = np.sum(observed**2, axis=0) / freedom
    rate = prior.shape * prior.sd**2 * (variance if prior.relative else np.ones_like(variance))
    shape = prior.shape + freedom / 2
    constants = prior.shape * np.log(rate) - gammaln(prior.shape) + gammaln(shape)
    return NoiseTable(
        observed=observed,
        scanned=np.ones(scans),
        ends=np.isin(np.arange(scans), (0, scans - 1)).astype(float),
        confounds=confounds.T,
        neighbours=(neighbours @ turn).T,
        edges=confounds[[0, -1]],
        shape=np.array(shape),
        rate=rate,
        coefficients=rho,
        log_weights=log_prior - log_determinants / 2,
        diagonals=diagonals,
        corrections=np.linalg.solve(roots, edges * diagonals[:, None]),
        constant=np.sum(constants - freedom / 2 * np.log(2 * np.pi)),
    )


def noise_table(
    prior: NoisePrior, recordings: Sequence[Recording], fineness: int = 1
) -> NoiseTable:
    """For a batch. `fineness` multiplies the nodes of rho."""
    tables = [_one_table(prior, each, fineness) for each in recordings]
    parts = zip(NoiseTable._fields, *tables, strict=True)
    return NoiseTable._make(
        stack_padded(arrays, _NO_WEIGHT if name == "log_weights" else 0)
        if arrays[0].ndim
        else np.array(arrays)
        for name, *arrays in parts
    )


def in_blocks(table: NoiseTable, precision: Any = np.float64) -> NoiseTable:
    return NoiseTable._make(
        to_blocks(each.astype(precision, copy=False), precision) for each in table
    )
