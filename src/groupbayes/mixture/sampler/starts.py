"""A population that roughly fits some points, for a chain to start from."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.special import softmax

from groupbayes.mixture.model.coordinates import (
    BEND_KNEE,
    BEND_UNIT,
    Parts,
    blank_position,
    correlation_unit,
    parts_of,
)
from groupbayes.mixture.model.state import Prior
from groupbayes.numerics.streams import Stream

_CLEAR = 3.0  # standard errors between the clusters' means
_CLEAR_BEND = 4.0  # and of a bend


def _with_clear_bends(z: np.ndarray, parts: Parts) -> np.ndarray:
    """Set the bends that a regression is sure of, and return what they leave of `z`."""
    (count, size), z = z.shape, z.copy()
    free = ~np.eye(size, dtype=bool)
    while free.any():
        squares = z**2 - np.mean(z**2, axis=0)
        own = squares - z * np.sum(squares * z, axis=0) / (np.sum(z**2, axis=0) + 1e-9)
        slopes = z.T @ own / (np.sum(own**2, axis=0) + 1e-9)
        shares = free * slopes**2 * own.var(axis=0) / (z.var(axis=0)[:, None] + 1e-9)
        j, k = np.unravel_index(shares.argmax(), shares.shape)
        if shares[j, k] * count < _CLEAR_BEND**2:
            break
        z[:, j] -= slopes[j, k] * squares[:, k]
        bend = slopes[j, k] / max(z[:, j].std(), 0.2)
        knee = np.log(2 * BEND_KNEE * size**2 / BEND_UNIT)
        parts.bends[j, k] = (bend / BEND_KNEE + np.sign(bend) * knee) / 2
        free[:, j] = free[k] = free[j] = False
    return z


def position_for(
    prior: Prior, x: np.ndarray, floor: np.ndarray, labels: np.ndarray, clusters: int, rng: Stream
) -> tuple[np.ndarray, np.ndarray]:
    """A population that roughly fits `x`, and which parameters differ. Spare clusters lie afar."""
    parts = parts_of(prior, position := blank_position(prior, clusters))
    (count, size), sizes = x.shape, np.bincount(labels, minlength=clusters)
    means = np.eye(clusters)[labels].T @ x / np.maximum(sizes, 1)[:, None]
    residuals, grand = x - means[labels], x.mean(axis=0)
    sds = np.sqrt(residuals.var(axis=0) + floor)
    signals = sizes @ (means - grand) ** 2 / sds**2 / max(np.count_nonzero(sizes) - 1, 1)
    differs = (signals >= min(_CLEAR**2, signals.max(initial=0))) | (not prior.is_sparse)
    differs &= clusters > 1
    for rank, k in enumerate(np.flatnonzero(sizes == 0)):
        widths = np.sqrt(sds**2 + prior.blur.diagonal() / max(differs.sum(), 1))
        means[k] = grand + (-1) ** rank * (rank + 6) * widths * rng.uniform(1, 1.2, size)
    parts.means[:] = np.where(differs, means, grand)
    parts.logits[:] = np.log(sizes + prior.concentration)
    parts.scale[:] = np.log(sds / prior.within_sd) * prior.learns_scale
    parts.hyper[:], parts.ties[:] = (-2.0, -2.0, 2.0), 3.0
    if prior.learns_shape and clusters == 1:
        residuals = _with_clear_bends(residuals / sds, parts) * sds
        sds = np.sqrt(residuals.var(axis=0) + floor)
        parts.scale[:] = np.log(sds / prior.within_sd)
    weight = prior.nu if prior.is_raman else 2 * size
    products = (residuals / sds).T @ (residuals / sds) + weight * prior.scale_correlation
    products /= count + weight
    root = np.linalg.cholesky(products + np.diag(1 - products.diagonal()))
    entries = (root / root.diagonal()[:, None])[np.tril_indices(size, -1)]
    parts.correlations[:] = entries / correlation_unit(prior, parts)
    return position, differs


def with_gaps(prior: Prior, position: np.ndarray, differs: np.ndarray) -> Iterator[np.ndarray]:
    """Copies whose clusters are narrower and further apart, so that the prior allows some.

    The points were shrunk towards one mean, and so were their clusters.
    """
    for narrowing, stretch in product(np.arange(0, 1.3, 0.3), (1.0, 1.15, 1.3, 1.5, 1.8)):
        parts = parts_of(prior, copy := position.copy())
        grand = softmax(parts.logits) @ parts.means
        parts.scale[:] -= narrowing * differs
        parts.means[:] = grand + stretch * (parts.means - grand)
        yield copy
