"""A factor on the likelihood that rules out unstable networks.

An unstable network can have exactly the spectra of a stable one. A sudden edge would stop every
trajectory in which any subject crosses it. So the factor falls smoothly over the last stretch,
about where SPM also limits the eigenvalues, and is zero from instability on.
"""

import numpy as np

SLOWEST = -0.05  # Hz: the real part of an eigenvalue from which the factor falls
_WIDTH = 0.0125  # it falls as a Gaussian with this SD
_STEP, _STEPS = 0.25, 1024  # of Euler's method, in seconds


def _is_surely_faster(rates: np.ndarray) -> np.ndarray:
    """The norm of a matrix's power bounds its eigenvalues, and costs far less than they do."""
    euler = (np.eye(rates.shape[1]) + _STEP * rates) / (1 + _STEP * SLOWEST)
    return np.sum(np.linalg.matrix_power(euler, _STEPS) ** 2, axis=(1, 2)) < 1


def log_stability(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each subject's rates, with its gradient."""
    values = np.where(np.isfinite(rates).all(axis=(1, 2)), 0.0, -np.inf)
    slopes = np.zeros(rates.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.flatnonzero(~_is_surely_faster(rates) & (values == 0))
    if len(rows):
        eigenvalues, right = np.linalg.eig(rates[rows])
        each, slowest = np.arange(len(rows)), eigenvalues.real.argmax(axis=1)
        growth = eigenvalues.real[each, slowest]
        excess = np.maximum(growth - SLOWEST, 0) / _WIDTH
        left = np.linalg.pinv(right)[each, slowest]
        values[rows] = np.where(growth < 0, -(excess**2) / 2, -np.inf)
        by_rates = (left[:, :, None] * right[each, None, :, slowest]).real
        slopes[rows] = -(excess / _WIDTH)[:, None, None] * by_rates
    return values, slopes
