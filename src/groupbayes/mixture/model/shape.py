"""The shape within a cluster, which all clusters share.

Each parameter is a monotone *warp* of a standard Normal y, with mean 0 and SD 1. First the tails
are changed, as by Jones and Pewsey (2009), and then one side is stretched and the other compressed:

    v = sinh(c y) / c  if tail = c^2,  or  asinh(asinh(c y)) / c  if tail = -2 c^2
    u = v + LEAN (sqrt(1 + skew^2 v^2) - 1) / skew

Near tail = -2 that is nearly uniform. A single asinh would round the edges too much for that.

A *bend* adds about bends[j, k] (z[k]^2 - 1) to z[j], which curves the cloud and keeps its volume.
The square levels off beyond 4 SDs, or else bends would serve to explain single outliers.

Subjects who are unusual in all parameters at once have a larger *spread*, which is log-Normal.
It reaches no further than a new cluster could, and nor does a cluster's own width.
Without that limit, subjects slide far along the ridges of their likelihoods, to values that the
study's priors rule out.

An *outlier* has an infinite spread, and no warp, bend or correlations. So a wild subject costs the
same whatever the others are like, and neither bends the shape nor earns a cluster (as in Fraley and
Raftery 1998).
"""

import math
from typing import Any

import numpy as np

from groupbayes.numerics import simd
from groupbayes.numerics.simd import (
    WIDTH,
    LaneArray,
    Lanes,
    as_lanes,
    helper,
    inlined,
    inner,
    lane_sum,
)

LEAN = 0.9  # the long side is then at most 19 times as wide as the short one
MOST_SKEW = 3.0
FLATTEST = 3.0  # tail; a flatter warp would have two clear peaks
HEAVIEST = 1.0  # tail; with an equal skew, that is nearly log-Normal with a sigma of 1
MOST_SCATTER = 0.5  # of the log spreads; more would compete with the outliers, in separate modes
OUTLIER_CHANCE = 0.01
LARGEST_SQUARE = 16.0
LEAST_TAIL = 1e-6  # in size, so that one formula serves
_STEP = 1e-5

_nodes, _weights = np.polynomial.hermite_e.hermegauss(2 * WIDTH)
NODES, NODE_WEIGHTS = _nodes[WIDTH:].copy(), _weights[WIDTH:] / _weights[WIDTH:].sum()
MEAN_SQUARE = float(NODE_WEIGHTS @ (NODES**-4 + LARGEST_SQUARE**-2) ** -0.5)


def centred_square(z: Any) -> Any:
    return z**2 / (1 + (z**2 / LARGEST_SQUARE) ** 2) ** 0.5 - MEAN_SQUARE


@inlined
def _levelling(z: Lanes) -> Lanes:
    share = z * z * (1 / LARGEST_SQUARE)
    return 1.0 / simd.sqrt(1.0 + share * share)


@inlined
def _stage(value: Lanes, tail: float) -> tuple[Lanes, Lanes]:
    """A scaled sinh or asinh, and its slope. The opposite tail gives its inverse."""
    c = math.sqrt(abs(tail))
    if tail > 0:
        grown = simd.exp(simd.minimum(simd.maximum(c * value, -20.0), 20.0))
        shrunk = 1.0 / grown
        return (grown - shrunk) * (0.5 / c), (grown + shrunk) * 0.5
    size = c * simd.absolute(value)
    root = simd.sqrt(1.0 + size * size)
    squeezed = simd.log(size + root) * (1 / c)
    return simd.where_less(value, 0.0, 0.0 - squeezed, squeezed), 1.0 / root


@inlined
def _pull_stage(v: Lanes, y: Lanes, slope: Lanes, by_y: Lanes, tail: float) -> tuple[Lanes, Lanes]:
    """The derivatives of f(y) + log `slope` by v and by the tail, where y = _stage(v, -tail)."""
    by_slope = -tail * (v * slope * slope if tail > 0 else y / slope)
    return by_y * slope + by_slope, (by_y * (v * slope - y) + v * by_slope) * (0.5 / tail)


@inlined
def _moments(nodes: Lanes, weights: Lanes, skew: float, tail: float) -> tuple[float, float]:
    """The mean and SD of u. v is odd and the rest is even, so half the nodes suffice."""
    v = _stage(nodes, tail)[0] if tail > 0 else _stage(_stage(nodes, tail / 2)[0], tail / 2)[0]
    even = LEAN * skew * v * v / (1.0 + simd.sqrt(1.0 + skew * skew * v * v))
    mean = lane_sum(weights * even)
    return mean, math.sqrt(lane_sum(weights * (v * v + even * even)) - mean * mean)


@helper
def warp_table(skew: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """By parameter: skew, tail, the mean and SD of u, and their slopes by skew and by tail."""
    table, rule = np.empty((len(skew), 8)), np.empty((2, WIDTH))
    for i in range(WIDTH):
        rule[0, i], rule[1, i] = NODES[i], NODE_WEIGHTS[i]
    nodes, weights = as_lanes(rule)[0], as_lanes(rule)[1]
    for j in range(len(skew)):
        a, b = skew[j], math.copysign(max(abs(tail[j]), LEAST_TAIL), tail[j])
        mean, sd = _moments(nodes, weights, a, b)
        table[j, 0], table[j, 1], table[j, 2], table[j, 3] = a, b, mean, sd
        moved = _moments(nodes, weights, a + _STEP, b)
        table[j, 4], table[j, 5] = (moved[0] - mean) / _STEP, (moved[1] - sd) / _STEP
        step = math.copysign(_STEP, b)
        moved = _moments(nodes, weights, a, b + step)
        table[j, 6], table[j, 7] = (moved[0] - mean) / step, (moved[1] - sd) / step
    return table


@inlined
def unwarp(z: Lanes, row: np.ndarray) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """y and dy/dz of a standardised residual, and then v and dy/dv, for `pull_warp`."""
    skew, u = row[0], z * row[3] + row[2]
    p = skew * u + LEAN
    q = simd.sqrt(p * p + (1 - LEAN**2))
    v = u * (1.0 - LEAN * (p + LEAN) / (q + 1.0)) * (1 / (1 - LEAN**2))
    y, slope = _stage(v, -row[1] if row[1] > 0 else -row[1] / 2)
    if row[1] < 0:
        y, second = _stage(y, -row[1] / 2)
        slope = slope * second
    return y, slope * (1.0 - LEAN * p / q) * (row[3] / (1 - LEAN**2)), v, slope


@inlined
def pull_warp(
    z: Lanes, v: Lanes, y: Lanes, slope: Lanes, by_y: Lanes, row: np.ndarray
) -> tuple[Lanes, Lanes, Lanes]:
    """The derivatives of f(y) + log dy/dz by z, skew and tail, given f's derivative `by_y`."""
    skew, tail = row[0], row[1]
    if tail > 0:
        by_v, by_tail = _pull_stage(v, y, slope, by_y, tail)
    else:
        middle, first = _stage(v, -tail / 2)
        by_middle, by_second = _pull_stage(middle, y, slope / first, by_y, tail / 2)
        by_v, by_first = _pull_stage(v, middle, first, by_middle, tail / 2)
        by_tail = 0.5 * (by_first + by_second)
    inverse = 1.0 / simd.sqrt(1.0 + skew * skew * v * v)
    by_stage = 1.0 / (1.0 + LEAN * skew * v * inverse)  # dv/du
    curve = LEAN * inverse * inverse * inverse * by_stage
    by_u = (by_v - skew * curve) * by_stage
    by_skew = by_u * (z * row[5] + row[4] - LEAN * v * v * inverse * inverse / (1.0 + inverse))
    by_tail += by_u * (z * row[7] + row[6])
    return by_u * row[3], by_skew - v * curve + row[5] / row[3], by_tail + row[7] / row[3]


@inner
def straighten(bends: np.ndarray, stages: LaneArray) -> None:
    """From z in `stages[0]`, undo the bends by later parameters, and then those by earlier ones."""
    size = len(bends)
    for side in range(2):
        before, after = stages[side], stages[side + 1]
        for j in range(size):
            after[j] = before[j]
        for k in range(size):
            square = before[k] * before[k] * _levelling(before[k]) - MEAN_SQUARE
            for j in range((k + 1) * side, size if side else k):
                after[j] -= bends[j, k] * square


@inner
def pull_bends(
    bends: np.ndarray, stages: LaneArray, counts: Lanes, by_stage: LaneArray, by_bends: LaneArray
) -> None:
    """Turn the derivative by the last stage into that by z, and add up those by the bends."""
    size = len(bends)
    for side in range(1, -1, -1):
        for place in range(size):
            k = place if side else size - 1 - place
            value, total = stages[side, k], simd.broadcast(0.0)
            levelling = _levelling(value)
            square = counts * (value * value * levelling - MEAN_SQUARE)
            for j in range((k + 1) * side, size if side else k):
                total += bends[j, k] * by_stage[j]
                by_bends[j, k] -= square * by_stage[j]
            by_stage[k] -= 2.0 * value * total * levelling * levelling * levelling


def warp(y: np.ndarray, skew: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """The arguments broadcast."""

    def raw(y: np.ndarray, skew: np.ndarray, tail: np.ndarray) -> np.ndarray:
        c = np.sqrt(np.maximum(np.abs(tail), LEAST_TAIL) / (1 + (tail < 0)))
        v = np.where(tail < 0, np.arcsinh(np.arcsinh(c * y)), np.sinh(c * y)) / c
        return v + LEAN * skew * v**2 / (1 + np.sqrt(1 + (skew * v) ** 2))

    nodes, weights = np.append(NODES, -NODES), np.tile(NODE_WEIGHTS, 2) / 2
    u = raw(nodes, skew[..., None], tail[..., None])
    mean = u @ weights
    return (raw(y, skew, tail) - mean) / np.sqrt(u**2 @ weights - mean**2)


def bend(z: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """The inverse of `straighten`, for z as (parameter, point)."""
    z, squares, size = z.copy(), np.empty(z.shape), len(bends)
    for j in range(size):
        z[j] += bends[j, :j] @ squares[:j]
        squares[j] = centred_square(z[j])
    for j in reversed(range(size)):
        z[j] += bends[j, j + 1 :] @ squares[j + 1 :]
        squares[j] = centred_square(z[j])
    return z


def own_sd(sd: Any, spread: Any, reach: Any) -> Any:
    """About sd x spread, until its square nears sd^2 + reach."""
    return sd * ((sd**2 + reach) / (sd**2 + reach / spread**2)) ** 0.5


def outlier_chances(learns_shape: bool) -> np.ndarray:
    """Of being none, and of being one. Gaussian clusters have only the first."""
    return np.array([1 - OUTLIER_CHANCE, OUTLIER_CHANCE] if learns_shape else [1.0])
