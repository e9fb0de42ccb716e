"""Whittle's likelihood with a free gain at each frequency, and its exact gradient.

The Fourier coefficients d of n regions are nearly independent complex Gaussians with the covariance
S. An unknown filter multiplies each by a gain that the regions share, so only the direction of d
counts. That is a complex angular Gaussian (Kent 1997):

    log p = constant - log det S - n log(d* S^-1 d)

Eight frequencies are computed at once. A complex array leads with its real and imaginary parts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from groupbayes.numerics import simd
from groupbayes.numerics.simd import (
    WIDTH,
    LaneArray,
    Lanes,
    as_lanes,
    broadcast,
    compiled,
    empty_lanes,
    inlined,
    inner,
    lane,
    lane_sum,
    to_blocks,
)
from groupbayes.subjects.rest.recording import RestRecording
from groupbayes.subjects.rest.spectra import DRIVE, balloon

_balloon = inlined(balloon)


class Bins(NamedTuple):
    """All subjects' frequencies, in blocks. Spare lanes have no weight."""

    spans: np.ndarray  # (subject, 2): its first block, and that after its last
    log_grids: np.ndarray  # (subject, frequency), for the power laws
    hz: np.ndarray  # (block, lane)
    weights: np.ndarray  # (block, lane)
    directions: np.ndarray  # (block, 2, region, lane)

    @classmethod
    def of(cls, recordings: Sequence[RestRecording]) -> "Bins":
        hz, weights, directions = [], [], []
        for each in recordings:
            unit = each.coefficients / np.linalg.norm(each.coefficients, axis=1, keepdims=True)
            hz.append(to_blocks(each.hz))
            weights.append(to_blocks(np.pad(each.weights, (0, -len(unit) % WIDTH))))
            directions.append(to_blocks(np.stack([unit.real, unit.imag], axis=1)))
        ends = np.cumsum([0, *map(len, hz)])
        grids = np.log([each.grid for each in recordings])
        spans = np.column_stack([ends[:-1], ends[1:]])
        return cls(spans, grids, *map(np.concatenate, (hz, weights, directions)))

    def take(self, rows: np.ndarray) -> "Bins":
        return self._replace(spans=self.spans[rows], log_grids=self.log_grids[rows])


@inner
def _times(a: LaneArray, b: LaneArray, out: LaneArray) -> None:
    size = a.shape[1]
    for i in range(size):
        for j in range(size):
            real, imag = broadcast(0.0), broadcast(0.0)
            for k in range(size):
                real += a[0, i, k] * b[0, k, j] - a[1, i, k] * b[1, k, j]
                imag += a[0, i, k] * b[1, k, j] + a[1, i, k] * b[0, k, j]
            out[0, i, j], out[1, i, j] = real, imag


@inner
def _invert(m: LaneArray) -> Lanes:
    """In place, by Gauss-Jordan elimination. Returns the square of the determinant's modulus."""
    size, volume = m.shape[1], broadcast(1.0)
    for k in range(size):
        square = m[0, k, k] * m[0, k, k] + m[1, k, k] * m[1, k, k]
        volume, inverse = volume * square, 1.0 / square
        a, b = m[0, k, k] * inverse, 0.0 - m[1, k, k] * inverse
        m[0, k, k], m[1, k, k] = 1.0, 0.0
        for j in range(size):
            m[0, k, j], m[1, k, j] = (
                a * m[0, k, j] - b * m[1, k, j],
                a * m[1, k, j] + b * m[0, k, j],
            )
        for i in range(size):
            if i != k:
                a, b = m[0, i, k], m[1, i, k]
                m[0, i, k] = m[1, i, k] = 0.0
                for j in range(size):
                    m[0, i, j] -= a * m[0, k, j] - b * m[1, k, j]
                    m[1, i, j] -= a * m[1, k, j] + b * m[0, k, j]
    return volume


@inner
def _power_law(exponent: float, log_grid: np.ndarray) -> tuple[float, float]:
    """The log of its sum over the grid, and its mean of the log frequency."""
    total, mean = 0.0, 0.0
    for value in log_grid:
        term = math.exp(-exponent * value)
        total, mean = total + term, mean + term * value
    return math.log(total), mean / total


@inner
def _transfer(
    rates: np.ndarray, factors: np.ndarray, hz: Lanes, responses: np.ndarray, work: LaneArray
) -> None:
    """Set `responses` to what `balloon` gives, and `work[:3]` to (s - J)^-1, H and H*."""
    size, (resolvent, transfer, adjoint) = len(rates), (work[0], work[1], work[2])
    for i in range(size):
        own = factors[0], factors[1 + i], factors[1 + size]
        for slot in range(WIDTH):
            h, by_decay, by_transit, by_epsilon = _balloon(2j * math.pi * lane(hz, slot), *own)
            for part, value in enumerate((h, by_decay, by_transit, by_epsilon)):
                responses[part, 0, i, slot], responses[part, 1, i, slot] = value.real, value.imag
        for j in range(size):
            resolvent[0, i, j], resolvent[1, i, j] = -rates[i, j], 0.0
        resolvent[1, i, i] = 2 * math.pi * hz
    _invert(resolvent)
    for i in range(size):
        a, b = DRIVE * as_lanes(responses)[0, 0, i], DRIVE * as_lanes(responses)[0, 1, i]
        for j in range(size):
            real = transfer[0, i, j] = a * resolvent[0, i, j] - b * resolvent[1, i, j]
            imag = transfer[1, i, j] = a * resolvent[1, i, j] + b * resolvent[0, i, j]
            adjoint[0, j, i], adjoint[1, j, i] = real, 0.0 - imag


@inner
def _angular(
    spectra: LaneArray, d: LaneArray, weight: Lanes, z: LaneArray, by_gains: np.ndarray
) -> Lanes:
    """The weighted log density. `spectra` becomes W, where its differential is trace(W dS).

    The derivatives by the regions' log gains are added to `by_gains`.
    """
    size, volume, square = d.shape[1], _invert(spectra), broadcast(0.0)
    for i in range(size):
        real, imag = broadcast(0.0), broadcast(0.0)
        for j in range(size):
            real += spectra[0, i, j] * d[0, j] - spectra[1, i, j] * d[1, j]
            imag += spectra[0, i, j] * d[1, j] + spectra[1, i, j] * d[0, j]
        z[0, i], z[1, i] = real, imag
        square += d[0, i] * real + d[1, i] * imag
    pull = size / square
    for i in range(size):
        by_gains[i] += 2 * lane_sum(weight * (pull * (d[0, i] * z[0, i] + d[1, i] * z[1, i]) - 1.0))
        for j in range(size):
            real, imag = (
                z[0, i] * z[0, j] + z[1, i] * z[1, j],
                z[1, i] * z[0, j] - z[0, i] * z[1, j],
            )
            spectra[0, i, j] = weight * (pull * real - spectra[0, i, j])
            spectra[1, i, j] = weight * (pull * imag - spectra[1, i, j])
    level = math.lgamma(size) - math.log(2) - size * math.log(math.pi)
    return weight * (level - 0.5 * simd.log(volume) - size * simd.log(square))


@inner
def _pull_signal(
    work: LaneArray, responses: LaneArray, neural: Lanes, by_rates: np.ndarray, by_own: np.ndarray
) -> Lanes:
    """Add the derivatives by J and the Balloon's parameters, and return that by log Gu."""
    size, total = len(by_rates), broadcast(0.0)
    resolvent, transfer, adjoint, by_spectra, pulled = work[0], work[1], work[2], work[3], work[4]
    _times(by_spectra, transfer, pulled)
    for i in range(size):
        real, imag = broadcast(0.0), broadcast(0.0)  # of (H H* W)[i, i]
        for j in range(size):
            real += transfer[0, i, j] * pulled[0, i, j] + transfer[1, i, j] * pulled[1, i, j]
            imag += transfer[1, i, j] * pulled[0, i, j] - transfer[0, i, j] * pulled[1, i, j]
        total += neural * real
        for part, place in ((1, 0), (2, 1 + i), (3, 1 + size)):
            slope = responses[part, 0, i] * real - responses[part, 1, i] * imag
            by_own[place] += 2 * lane_sum(neural * slope)
    _times(adjoint, pulled, work[5])
    _times(resolvent, work[5], pulled)
    for i in range(size):
        for j in range(size):
            by_rates[i, j] += 2 * lane_sum(neural * pulled[0, j, i])
    return total


@compiled
def whittle(
    rates: np.ndarray, spectral: np.ndarray, bins: Bins, with_gradient: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By subject: the value, and its gradients by the rates and by the `Spectral` parameters."""
    count, size, _ = rates.shape
    values, by_rates, by_spectral = np.zeros(count), np.zeros(rates.shape), np.zeros(spectral.shape)
    work, z, d = empty_lanes((6, 2, size, size)), empty_lanes((2, size)), empty_lanes((2, size))
    responses, spectra, factors = np.empty((4, 2, size, WIDTH)), work[3], np.empty(3 * size + 6)
    a, b, c, gain = size + 2, size + 4, size + 6, 2 * size + 6
    for n in range(count):
        for place in range(len(factors)):
            factors[place] = math.exp(spectral[n, place])
        exponents, by_own = (factors[a + 1], factors[b + 1] / 2), by_spectral[n]
        grid = bins.log_grids[n]
        laws = _power_law(exponents[0], grid), _power_law(exponents[1], grid)
        for block in range(bins.spans[n, 0], bins.spans[n, 1]):
            log_hz = simd.log(as_lanes(bins.hz)[block])
            neural = factors[a] * simd.exp(-exponents[0] * log_hz - laws[0][0])
            noise = simd.exp(-exponents[1] * log_hz - laws[1][0])
            _transfer(rates[n], factors, as_lanes(bins.hz)[block], responses, work)
            _times(work[1], work[2], spectra)
            for i in range(size):
                for j in range(size):
                    mixing = factors[b] + factors[c + i] * (i == j)
                    spectra[0, i, j] = neural * spectra[0, i, j] + noise * mixing
                    spectra[1, i, j] *= neural
            weight, given = as_lanes(bins.weights)[block], as_lanes(bins.directions)[block]
            for i in range(size):
                d[0, i], d[1, i] = (
                    given[0, i] * (1 / factors[gain + i]),
                    given[1, i] * (1 / factors[gain + i]),
                )
                values[n] -= 2 * spectral[n, gain + i] * lane_sum(weight)
            values[n] += lane_sum(_angular(spectra, d, weight, z, by_own[gain:]))
            if not with_gradient:
                continue
            by_neural = _pull_signal(work, as_lanes(responses), neural, by_rates[n], by_own)
            shared = broadcast(0.0)
            for i in range(size):
                by_own[c + i] += factors[c + i] * lane_sum(noise * spectra[0, i, i])
                for j in range(size):
                    shared += spectra[0, i, j]
            by_own[a] += lane_sum(by_neural)
            by_own[b] += factors[b] * lane_sum(noise * shared)
            # Only their ratio counts, so to raise the noise is to lower the fluctuations.
            by_own[a + 1] -= exponents[0] * lane_sum(by_neural * (log_hz - laws[0][1]))
            by_own[b + 1] += exponents[1] * lane_sum(by_neural * (log_hz - laws[1][1]))
    return values, by_rates, by_spectral
