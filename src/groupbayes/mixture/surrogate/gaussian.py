"""Gaussian stand-ins for the subjects' likelihoods.

They shape proposals and mark the midpoint of the evidence path. Their quality decides the speed,
never the answer.
"""

from typing import NamedTuple

import numpy as np

from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, to_blocks
from groupbayes.subjects.protocol import Expansion, Parameters, Subjects

_CENTRE_SHARE = 0.6
_KEPT = 0.25
_START_WEIGHT = 0.5  # draws for each parameter


class Gaussians(NamedTuple):
    """Each subject's Gaussian likelihood of x, the other parameters integrated out.

    log g(x) = value + gradient . (x - anchor) - (x - anchor)' precision (x - anchor) / 2
    """

    anchor: np.ndarray  # (N, d)
    value: np.ndarray  # (N,)
    gradient: np.ndarray  # (N, d)
    precision: np.ndarray  # (N, d, d)
    # The last three as (block, ..., lane).
    block_value: np.ndarray
    block_gradient: np.ndarray
    block_precision: np.ndarray


def make_gaussians(*parts: np.ndarray) -> Gaussians:
    return Gaussians(*map(_fresh, parts), *map(to_blocks, parts[1:]))


class Others(NamedTuple):
    """The h unclustered parameters given x: mean + follow (x - anchor) + root e, e ~ N(0, I)."""

    clustered: np.ndarray  # (d,) positions of x in theta
    positions: np.ndarray  # (h,) positions of the others
    mean: np.ndarray  # (N, h)
    follow: np.ndarray  # (N, h, d)
    root: np.ndarray  # (N, h, h)


class Surrogate(NamedTuple):
    gaussians: Gaussians
    others: Others

    def split(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and e that give `theta`."""
        others = self.others
        x = np.ascontiguousarray(theta[:, others.clustered])
        expected = others.mean + times(others.follow, x - self.gaussians.anchor)
        return x, solve_each(others.root, theta[:, others.positions] - expected)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def solve_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.linalg.solve(matrices, vectors[..., None])[..., 0])


def data_precision(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of flattened coefficients, which subject n sees through `rows[n]` and `weights[n]`."""
    blocks = np.tensordot(rows[:, :, None] * rows[:, None], weights, (0, 0))
    total = rows.shape[1] * weights.shape[-1]
    return blocks.swapaxes(1, 2).reshape(total, total)


@compiled
def assemble(others: Others, anchor: np.ndarray, x: np.ndarray, e: np.ndarray) -> np.ndarray:
    """The subjects' full parameters."""
    size, extra = x.shape[1], e.shape[1]
    theta, offset = np.empty((len(x), size + extra)), np.empty(size)
    for n in range(len(x)):
        linalg.subtract(x[n], anchor[n], offset)
        for i in range(size):
            theta[n, others.clustered[i]] = x[n, i]
        for i in range(extra):
            other = others.mean[n, i] + linalg.dot(others.follow[n, i], offset, size)
            theta[n, others.positions[i]] = other + linalg.dot(others.root[n, i], e[n], extra)
    return theta


def make_surrogate(expansion: Expansion, parameters: Parameters) -> Surrogate:
    """Integrate the unclustered parameters out against their fixed priors."""
    anchor, value, gradient, precision = expansion
    inside, outside = np.flatnonzero(parameters.clustered), np.flatnonzero(~parameters.clustered)
    mean, variance = parameters.mean[outside], parameters.variance[outside]
    cross = precision[:, outside][:, :, inside]
    inverse_root = np.linalg.cholesky(precision[:, outside][:, :, outside] + np.diag(1 / variance))
    root = np.linalg.inv(inverse_root).mT
    offset = mean - anchor[:, outside]
    pull = times(root.mT, gradient[:, outside] + offset / variance)
    link = root.mT @ cross
    log_shrinkage = np.log(np.diagonal(inverse_root, axis1=1, axis2=2) * np.sqrt(variance)).sum(
        axis=1
    )
    marginal = [
        anchor[:, inside],
        value - log_shrinkage + np.sum(pull**2 - offset**2 / variance, axis=1) / 2,
        gradient[:, inside] - times(link.mT, pull),
        precision[:, inside][:, :, inside] - link.mT @ link,
    ]
    others = [anchor[:, outside] + times(root, pull), -root @ link, root]
    return Surrogate(
        make_gaussians(*marginal),
        Others(inside, outside, *map(_fresh, others)),
    )


def _fresh(array: np.ndarray) -> np.ndarray:
    """Writable and C-ordered, so that Numba compiles one version of each kernel."""
    return np.array(array, order="C")


def average_expansion(subjects: Subjects, draws: np.ndarray) -> Expansion:
    """The Gaussian that has the likelihood's mean value and gradient over `draws`.

    Along a curved ridge the mean curvature is stiff in every direction, and the curvature at the
    centre is too soft for the ends, so it takes a mix of the two.
    """
    if subjects.is_gaussian or len(draws) == 1:
        return subjects.expand(draws[0])
    anchor = draws.mean(axis=0)
    value, gradient, precision = (
        np.mean(each, axis=0)
        for each in zip(*(subjects.expand(theta)[1:] for theta in draws), strict=True)
    )
    centre = subjects.expand(anchor)
    share = _CENTRE_SHARE * np.isfinite(centre.value)[:, None, None]
    precision = precision + share * (np.nan_to_num(centre.precision) - precision)
    spread = np.einsum("snp,npq,snq->n", draws - anchor, precision, draws - anchor, optimize=True)
    return Expansion(anchor, value + spread / (2 * len(draws)), gradient, precision)


def matched_expansion(
    subjects: Subjects, draws: np.ndarray, distinct: np.ndarray, start: Expansion
) -> Expansion:
    """The Gaussian whose gradients are nearest the likelihood's over `draws` (Hyvarinen 2005).

    Gauss-Newton leaves out the curvature that residuals bring, and sees none of a long ridge. This
    regression sees both. It is drawn towards `start`, the more so for a subject with few `distinct`
    draws. It keeps a part of that curvature: a slope without any would have no finite evidence.
    """
    values, gradients = map(np.array, zip(*map(subjects.rough_gradient, draws), strict=True))
    anchor, size = draws.mean(axis=0), draws.shape[2]
    offsets, variances = draws - anchor, draws.var(axis=0)
    usable = (distinct > size) & np.isfinite(gradients).all(axis=(0, 2)) & variances.all(axis=1)
    usable &= np.isfinite(values).all(axis=0)
    if not usable.any():
        return start
    values, gradients, offsets = (each[:, usable] for each in (values, gradients, offsets))
    before = start.precision[usable]
    root = np.linalg.cholesky(before + np.eye(size) / variances[usable, None])  # of about 1 / cov
    inverse, white = np.linalg.inv(root), offsets.swapaxes(0, 1) @ root
    errors = (gradients + times(before, offsets)).swapaxes(0, 1) @ inverse.mT
    spreads, axes = np.linalg.eigh(white.mT @ white / len(draws))
    spreads += _START_WEIGHT * size / distinct[usable, None]
    cross = (errors @ axes).mT @ (white @ axes) / len(draws)
    change = -axes @ ((cross + cross.mT) / (spreads[:, None] + spreads[..., None])) @ axes.mT
    curvatures, axes = np.linalg.eigh((1 - _KEPT) * inverse @ before @ inverse.mT + change)
    precision = (root @ axes * np.maximum(curvatures, 0)[:, None]) @ (root @ axes).mT
    precision += _KEPT * before
    heights = values + np.sum(offsets * times(precision, offsets), axis=2) / 2
    found = Expansion._make(each.copy() for each in start)
    parts = anchor[usable], heights.mean(axis=0), gradients.mean(axis=0), precision
    for whole, part in zip(found, parts, strict=True):
        whole[usable] = part
    return found
