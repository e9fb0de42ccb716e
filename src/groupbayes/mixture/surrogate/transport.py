"""Subjects that follow the population: a partly non-centred parameterisation.

A Gaussian with a cluster's mean and covariance, times a subject's surrogate, is a Gaussian with a
centre c and a precision R R'. The state holds the subject's *white* vector w, and x = c + R'^-1 w.
So when the population moves, a subject stays where its data are strong, and follows where they are
weak (Papaspiliopoulos et al. 2007; Kleppe 2019).

A subject's *height* is its log density in those coordinates: of x under the cluster's true shape,
of the tempered surrogate, and of the Jacobian. Eight subjects are computed at once.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.model.shape import (
    pull_bends,
    pull_warp,
    straighten,
    unwarp,
    warp_table,
)
from groupbayes.mixture.model.state import Population
from groupbayes.mixture.surrogate.gaussian import Gaussians
from groupbayes.numerics import simd
from groupbayes.numerics.simd import (
    WIDTH,
    LaneArray,
    Lanes,
    as_lanes,
    broadcast,
    compiled,
    empty_lanes,
    helper,
    inner,
    lane,
    lane_sum,
)


class Tempered(NamedTuple):
    """What the subjects bring: their surrogates to a power, and their covariates."""

    gaussians: Gaussians
    power: float
    design: np.ndarray


class _Block(NamedTuple):
    """Eight subjects. Means, centres and x are measured from the surrogates' anchors."""

    given: np.ndarray  # (4, d, lane): the mean, 1 / SD, the white vector or x, and an impulse
    precision: np.ndarray  # (d, d, lane), of the correlations
    # Half their log determinant, how much the lane counts, its spread, and 1 unless an outlier.
    own: np.ndarray  # (4, lane)
    root: LaneArray  # R, with its diagonal inverted
    centre: LaneArray
    x: LaneArray
    stages: LaneArray  # (3, d): z, as `straighten` takes it
    shape: LaneArray  # (5, d): the spread's share in the log SD, v, y, dy/dv, the derivative by y


@helper
def _new_block(size: int) -> _Block:
    vectors = empty_lanes((2, size))
    return _Block(
        np.zeros((4, size, WIDTH)),
        np.empty((size, size, WIDTH)),
        np.empty((4, WIDTH)),
        empty_lanes((size, size)),
        vectors[0],
        vectors[1],
        empty_lanes((3, size)),
        empty_lanes((5, size)),
    )


@inner
def _load(
    data: Tempered, population: Population, labels: np.ndarray, rows: np.ndarray, b: int, at: _Block
) -> None:
    """Block b. Spare lanes repeat the last subject."""
    size = len(at.x)
    for slot in range(WIDTH):
        n = min(b * WIDTH + slot, len(labels) - 1)
        k, is_regular = labels[n], population.spreads[n] < math.inf
        is_loaded = b > 0 and k == labels[(b - 1) * WIDTH + slot] and at.own[3, slot] == is_regular
        at.own[0, slot], at.own[1, slot] = (
            population.log_roots[k] * is_regular,
            n == b * WIDTH + slot,
        )
        at.own[2, slot], at.own[3, slot] = population.spreads[n], is_regular
        for j in range(size):
            mean = population.means[k, j] - data.gaussians.anchor[n, j]
            for c in range(len(population.effects)):
                mean += data.design[n, c] * population.effects[c, j]
            at.given[0, j, slot], at.given[2, j, slot] = mean, rows[n, j]
            at.given[1, j, slot] = population.sds[k, j]
        for i in range(0 if is_loaded else size):
            for j in range(size):
                at.precision[i, j, slot] = population.precisions[k, i, j] if is_regular else i == j
    sds, shrink = as_lanes(at.given)[1], 1.0 / (as_lanes(at.own)[2] * as_lanes(at.own)[2])
    for j in range(size):  # 1 / `own_sd`
        square, reach = sds[j] * sds[j], population.reach[j]
        at.shape[0, j] = reach * shrink / (square + reach * shrink)
        sds[j] = simd.sqrt((square + reach * shrink) / (square * (square + reach)))


@inner
def _solve_lower(root: LaneArray, vector: LaneArray) -> None:
    for i in range(len(root)):
        total = vector[i]
        for j in range(i):
            total -= root[i, j] * vector[j]
        vector[i] = total * root[i, i]


@inner
def _solve_upper(root: LaneArray, vector: LaneArray) -> None:
    for i in range(len(root) - 1, -1, -1):
        value = vector[i] = vector[i] * root[i, i]
        for j in range(i):
            vector[j] -= root[i, j] * value


@inner
def _condition(data: Tempered, b: int, at: _Block) -> None:
    """Set the root and the centre."""
    mean, inverse, prior = as_lanes(at.given)[0], as_lanes(at.given)[1], as_lanes(at.precision)
    likelihood, root, size = as_lanes(data.gaussians.block_precision)[b], at.root, len(at.x)
    for j in range(size):
        pull = data.power * as_lanes(data.gaussians.block_gradient)[b, j]
        for i in range(size):
            entry = prior[j, i] * inverse[i] * inverse[j]
            pull += entry * mean[i]
            if i >= j:
                entry += data.power * likelihood[j, i]
                for m in range(j):
                    entry -= root[i, m] * root[j, m]
                root[i, j] = 1.0 / simd.sqrt(entry) if i == j else entry * root[j, j]
        at.centre[j] = pull
    _solve_lower(root, at.centre)
    _solve_upper(root, at.centre)


@inner
def _height(
    data: Tempered, table: np.ndarray, bends: np.ndarray, b: int, at: _Block, by_x: LaneArray
) -> Lanes:
    """Set x from the white vector. `by_x` becomes the gradient of the tempered surrogate."""
    given, prior, size, x = as_lanes(at.given), as_lanes(at.precision), len(at.x), at.x
    for j in range(size):
        x[j] = given[2, j]
    _solve_upper(at.root, x)
    regular = as_lanes(at.own)[3]
    total = data.power * as_lanes(data.gaussians.block_value)[b] - as_lanes(at.own)[0]
    for j in range(size):
        x[j] += at.centre[j]
        at.shape[2, j] = (x[j] - given[0, j]) * given[1, j]
        at.stages[0, j] = regular * at.shape[2, j]
    straighten(bends, at.stages)
    volume, slope = broadcast(1.0), broadcast(1.0)
    for j in range(size):
        if len(table):
            y, slope, at.shape[1, j], at.shape[3, j] = unwarp(at.stages[2, j], table[j])
            at.shape[2, j] = regular * y + (1.0 - regular) * at.shape[2, j]
            slope = regular * slope + (1.0 - regular)
        volume *= slope * given[1, j] * at.root[j, j]
        if j % 12 == 11 or j == size - 1:  # few logarithms, yet no overflow
            total, volume = total + simd.log(volume), broadcast(1.0)
    likelihood = as_lanes(data.gaussians.block_precision)[b]
    for i in range(size):
        by_y, pull = broadcast(0.0), broadcast(0.0)
        gradient = as_lanes(data.gaussians.block_gradient)[b, i]
        for j in range(size):
            by_y -= prior[i, j] * at.shape[2, j]
            pull += likelihood[i, j] * x[j]
        at.shape[4, i], by_x[i] = by_y, data.power * (gradient - pull)
        total += 0.5 * by_y * at.shape[2, i] + data.power * x[i] * (gradient - 0.5 * pull)
    return total - size / 2 * math.log(2 * math.pi)


@helper
def _table_of(population: Population) -> np.ndarray:
    """Empty for Gaussian clusters."""
    return warp_table(population.skew[: len(population.bends)], population.tail)


@compiled
def place(
    data: Tempered, population: Population, labels: np.ndarray, white: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's x, and its height."""
    count, size = white.shape
    x, heights = np.empty(white.shape), np.empty(count)
    table, at, unused = _table_of(population), _new_block(size), empty_lanes((size,))
    for b in range(len(data.gaussians.block_value)):
        _load(data, population, labels, white, b, at)
        _condition(data, b, at)
        height = simd.maximum(
            _height(data, table, population.bends, b, at, unused), -np.inf
        )  # not NaN
        for n in range(b * WIDTH, min((b + 1) * WIDTH, count)):
            heights[n] = lane(height, n % WIDTH)
            for j in range(size):
                x[n, j] = data.gaussians.anchor[n, j] + lane(at.x[j], n % WIDTH)
    return x, heights


@compiled
def whiten(data: Tempered, population: Population, labels: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The inverse of `place`."""
    count, size = x.shape
    white, at = np.zeros(x.shape), _new_block(size)
    for b in range(len(data.gaussians.block_value)):
        _load(data, population, labels, x, b, at)
        _condition(data, b, at)
        for n in range(b * WIDTH, min((b + 1) * WIDTH, count)):
            for i in range(size):
                offset = x[n, i] - data.gaussians.anchor[n, i] - lane(at.centre[i], n % WIDTH)
                white[n, i] = offset / lane(at.root[i, i], n % WIDTH)
                for j in range(i):
                    white[n, j] += lane(at.root[i, j], n % WIDTH) * offset
    return white


@inner
def _pull_precision(
    at: _Block, by_white: LaneArray, moved: LaneArray, work: LaneArray, out: LaneArray
) -> None:
    """The lower triangle of the derivative by the Gaussian cluster's precision, through x.

    With g the derivative by w, it is sym(moved (mean - c)') - R'^-1 (I + B) R^-1 / 2, where
    moved = R'^-1 g, and B is symmetric with B[i, j] = w[i] g[j] for i >= j (Murray 2016).
    """
    root, size, mean, white = at.root, len(at.x), as_lanes(at.given)[0], as_lanes(at.given)[2]
    inverse, middle = work[0], work[1, 0]  # R^-1 transposed, and a column of (I + B) R^-1
    for c in range(size):
        inverse[c, c] = root[c, c]
        for i in range(c + 1, size):
            total = broadcast(0.0)
            for m in range(c, i):
                total -= root[i, m] * inverse[c, m]
            inverse[c, i] = total * root[i, i]
    for c in range(size):
        before, after = broadcast(0.0), broadcast(0.0)
        for i in range(c, size):
            before += by_white[i] * inverse[c, i]
            middle[i] = inverse[c, i] + white[i] * before
        for i in range(size - 1, c - 1, -1):
            middle[i] += by_white[i] * after
            after += white[i] * inverse[c, i]
        for a in range(c, size):
            total = moved[a] * (mean[c] - at.centre[c]) + moved[c] * (mean[a] - at.centre[a])
            for i in range(a, size):
                total -= inverse[a, i] * middle[i]
            out[a, c] = 0.5 * total


@inner
def _collect(
    data: Tempered,
    population: Population,
    labels: np.ndarray,
    b: int,
    at: _Block,
    out: np.ndarray,
    slopes: Population,
) -> None:
    """Add a block's derivatives by the log weights. `out` leads with those by means and log SDs."""
    for n in range(b * WIDTH, min((b + 1) * WIDTH, len(labels))):
        k, slot = labels[n], n % WIDTH
        counts = at.own[1, slot]
        slopes.log_roots[k] -= counts * at.own[3, slot]
        slopes.weights[k] += counts
        for j in range(out.shape[1]):
            by_mean, by_sd = counts * out[0, j, slot], counts * out[1, j, slot]
            slopes.means[k, j] += by_mean
            square, share = population.sds[k, j] ** 2, lane(at.shape[0, j], slot)
            slopes.sds[k, j] += by_sd * (share + square / (square + population.reach[j]))
            slopes.spreads[n] += by_sd * share
            for c in range(len(slopes.effects)):
                slopes.effects[c, j] += data.design[n, c] * by_mean


@helper
def pull(
    data: Tempered,
    population: Population,
    labels: np.ndarray,
    white: np.ndarray,
    impulse: np.ndarray,
    shares: np.ndarray,
    slopes: Population,
) -> tuple[np.ndarray, np.ndarray]:
    """The heights, and the gradient of their sum plus impulse . x by the white vectors.

    Its gradient by the population is added to `slopes`, as `pull_back` takes them. There each
    subject counts by its entry in `shares`.
    """
    (count, size), matrices = white.shape, len(population.precisions)
    heights, gradient = np.empty(count), np.empty(white.shape)
    table, at, out = _table_of(population), _new_block(size), np.empty((5, size, WIDTH))
    by_mean, by_sd, by_white, moved = (
        as_lanes(out)[0],
        as_lanes(out)[1],
        as_lanes(out)[2],
        as_lanes(out)[3],
    )
    work, sums = empty_lanes((3, size, size)), np.zeros((matrices, size, size, WIDTH))
    members, shape_sums = np.empty((matrices, WIDTH)), np.zeros((size + 2, size, WIDTH))
    given, prior, by_precision = as_lanes(at.given), as_lanes(at.precision), work[2]
    for b in range(len(data.gaussians.block_value)):
        _load(data, population, labels, white, b, at)
        for slot in range(WIDTH):
            n = min(b * WIDTH + slot, count - 1)
            at.own[1, slot] *= shares[n]
            for g in range(matrices):
                members[g, slot] = at.own[1, slot] * at.own[3, slot] * (labels[n] == g)
            for j in range(size):
                at.given[3, j, slot] = impulse[n, j]
        _condition(data, b, at)
        height = _height(data, table, population.bends, b, at, by_white)
        inverse, regular, y, by_z = given[1], as_lanes(at.own)[3], at.shape[2], at.shape[4]
        counts = as_lanes(at.own)[1] * regular
        for j in range(len(table)):
            by_z[j], by_skew, by_tail = pull_warp(
                at.stages[2, j], at.shape[1, j], y[j], at.shape[3, j], by_z[j], table[j]
            )
            as_lanes(shape_sums)[0, j] += counts * by_skew
            as_lanes(shape_sums)[1, j] += counts * by_tail
        pull_bends(population.bends, at.stages, counts, by_z, as_lanes(shape_sums)[2:])
        for j in range(size):
            plain = (1.0 - regular) * y[j]  # an outlier's z
            by_z[j] = regular * by_z[j] - plain
            by_mean[j], by_sd[j] = (
                0.0 - by_z[j] * inverse[j],
                -1.0 - by_z[j] * (at.stages[0, j] + plain),
            )
            by_white[j] += given[3, j] - by_mean[j]
        _solve_lower(at.root, by_white)
        for j in range(size):
            moved[j] = by_white[j]
        _solve_upper(at.root, moved)
        _pull_precision(at, by_white, moved, work, by_precision)
        for i in range(size):
            for j in range(i + 1):
                scaling = inverse[i] * inverse[j]
                entry, slope = prior[i, j] * scaling, by_precision[i, j] * scaling
                by_mean[i] += entry * moved[j]
                by_sd[i] -= 2.0 * slope * prior[i, j]
                if j < i:
                    by_mean[j] += entry * moved[i]
                    by_sd[j] -= 2.0 * slope * prior[i, j]
                for g in range(matrices):
                    as_lanes(sums)[g, i, j] += as_lanes(members)[g] * (slope - 0.5 * y[i] * y[j])
        _collect(data, population, labels, b, at, out, slopes)
        for n in range(b * WIDTH, min((b + 1) * WIDTH, count)):
            heights[n] = lane(height, n % WIDTH)
            for j in range(size):
                gradient[n, j] = out[2, j, n % WIDTH]
    for i in range(size):
        slopes.skew[i] += lane_sum(as_lanes(shape_sums)[0, i])
        slopes.tail[i] += lane_sum(as_lanes(shape_sums)[1, i])
        for j in range(size):
            if len(table):
                slopes.bends[i, j] += lane_sum(as_lanes(shape_sums)[2 + i, j])
            for g in range(matrices):
                slopes.precisions[g, i, j] += lane_sum(as_lanes(sums)[g, max(i, j), min(i, j)])
    return heights, gradient


@compiled
def heights_by_cluster(data: Tempered, population: Population, white: np.ndarray) -> np.ndarray:
    """(subject, cluster): the log weight plus the height, with the white vectors held."""
    found, labels = np.empty((len(white), len(population.weights))), np.zeros(len(white), np.int64)
    for k, weight in enumerate(population.weights):
        labels.fill(k)
        heights = place(data, population, labels, white)[1]
        for n in range(len(white)):
            found[n, k] = math.log(weight) + heights[n]
    return found
