"""The functions of `shape` as PyTensor graphs, and the distribution of x that they define."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from groupbayes.mixture.model.shape import (
    LEAN,
    LEAST_TAIL,
    NODE_WEIGHTS,
    NODES,
    bend,
    centred_square,
    warp,
)


def _unwarp(z: Any, skew: Any, tail: Any) -> tuple[Any, Any]:
    """y, and dy/dz."""
    is_flat = tail < 0
    c = pt.sqrt(pt.maximum(pt.abs(tail), LEAST_TAIL) / (1 + is_flat))
    nodes = c * NODES[:, None]
    v = pt.switch(is_flat, pt.arcsinh(pt.arcsinh(nodes)), pt.sinh(nodes)) / c
    even = LEAN * skew * v**2 / (1 + pt.sqrt(1 + (skew * v) ** 2))
    mean = pt.sum(NODE_WEIGHTS[:, None] * even, axis=0)
    sd = pt.sqrt(pt.sum(NODE_WEIGHTS[:, None] * (v**2 + even**2), axis=0) - mean**2)
    u = z * sd + mean
    p = skew * u + LEAN
    q = pt.sqrt(p**2 + 1 - LEAN**2)
    scaled = c * u * (1 - LEAN * (p + LEAN) / (q + 1)) / (1 - LEAN**2)
    first = pt.clip(scaled, -20, 20)
    second = pt.clip(pt.sinh(first), -20, 20)
    y = pt.switch(is_flat, pt.sinh(second), pt.arcsinh(scaled)) / c
    slope = pt.switch(is_flat, pt.cosh(first) * pt.cosh(second), (1 + scaled**2) ** -0.5)
    return y, slope * (1 - LEAN * p / q) * sd / (1 - LEAN**2)


def log_mixture(x: Any, weights: Any, means: Any, sds: Any, whiteners: Any, *shape: Any) -> Any:
    """Of each row of x. The next three are (cluster, subject, ...), and may broadcast.

    `whiteners` are the inverse roots of the correlations. `shape` is empty, or the skew, the tail,
    the bends, each subject's chance of being an outlier, and each cluster's SDs of outliers.
    """
    y, slopes = (x - means) / sds, 1 / sds
    if shape:
        skew, tail, bends, chances, wide = shape
        for part in (pt.triu(bends, 1), pt.tril(bends, -1)):
            y = y - centred_square(y) @ part.T
        y, by_z = _unwarp(y, skew, tail)
        slopes = slopes * by_z
    log_roots = pt.log(pt.diagonal(whiteners, axis1=1, axis2=2)).sum(axis=1)[:, None]
    own = pt.log(slopes) - ((y @ whiteners.mT) ** 2 + np.log(2 * np.pi)) / 2
    logs = pt.log(weights) + log_roots + own.sum(axis=-1)
    if shape:
        plain = (
            -pt.log(wide[:, None]) - (((x - means) / wide[:, None]) ** 2 + np.log(2 * np.pi)) / 2
        )
        logs = pt.concatenate(
            [logs + pt.log1p(-chances), pt.log(weights * chances) + plain.sum(axis=-1)]
        )
    return pt.logsumexp(logs, axis=0)


def draw_mixture(
    weights: np.ndarray,
    means: np.ndarray,
    sds: np.ndarray,
    whiteners: np.ndarray,
    *shape: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(subject, parameter), with the arguments of `log_mixture`."""
    with np.errstate(divide="ignore"):
        labels = np.argmax(np.log(weights) + rng.gumbel(size=weights.shape), axis=0)
    z = np.linalg.solve(whiteners[labels], rng.normal(size=(*means.shape[1:], 1)))[..., 0]
    own = labels, np.arange(len(labels))
    if not shape:
        return means[own] + sds[own] * z
    skew, tail, bends, chances, wide = shape
    regular = sds[own] * bend(warp(z, skew, tail).T, bends).T
    is_outlier = rng.random(len(z)) < chances
    return means[own] + np.where(
        is_outlier[:, None], wide[labels] * rng.normal(size=z.shape), regular
    )
