"""The log-likelihood of predicted series, with the noise integrated out, a block at a time.

`noise` has the formula. Q = (1 + rho^2) I - rho D - rho^2 E is linear in three fixed matrices, so
one pass over the scans serves every rho. E marks the ends of the series.
"""

from typing import NamedTuple

import numpy as np

from groupbayes.numerics import simd
from groupbayes.numerics.simd import (
    LaneArray,
    Lanes,
    as_lanes,
    compiled,
    empty_lanes_like,
    filled,
    inner,
    width_of,
)
from groupbayes.subjects.dcm.noise import NoiseTable

_NEGLIGIBLE = -40.0  # nats; far smaller shares would be subnormal singles, which are slow


class Scores(NamedTuple):
    """In blocks, with the lane last."""

    values: np.ndarray  # (block,): the log-likelihood
    shares: np.ndarray  # (block, region, node): the posterior probability of each rho
    rates: np.ndarray  # (block, region, node): of the precision's Gamma posterior, given rho
    slopes: np.ndarray  # (block, scan, region): of the value by the prediction; empty unless asked


@inner
def _project(
    table: NoiseTable, block: int, residuals: LaneArray, along: LaneArray
) -> tuple[Lanes, Lanes, Lanes]:
    """r' r, r' D r and r' E r. The rows of `along` become X' r, X' D r and X' E r."""
    ends, edges = as_lanes(table.ends)[block], as_lanes(table.edges)[block]
    basis, neighbours = as_lanes(table.confounds)[block], as_lanes(table.neighbours)[block]
    squares, lagged, first, last = (
        residuals[0] * residuals[0],
        filled(along, 0.0),
        residuals[0],
        filled(along, 0.0),
    )
    for scan in range(1, len(residuals)):
        squares += residuals[scan] * residuals[scan]
        lagged += residuals[scan] * residuals[scan - 1]
        last += ends[scan] * residuals[scan]
    for column in range(len(basis)):
        own = beside = filled(along, 0.0)
        for scan in range(len(residuals)):
            own += basis[column, scan] * residuals[scan]
            beside += neighbours[column, scan] * residuals[scan]
        along[0, column], along[1, column] = own, beside
        along[2, column] = edges[0, column] * first + edges[1, column] * last
    return squares, 2.0 * lagged, first * first + last * last


@inner
def _regress(table: NoiseTable, block: int, node: int, along: LaneArray, betas: LaneArray) -> Lanes:
    """Set the confounds' weights under one rho; return the part of r' Q r that they explain."""
    rho = as_lanes(table.coefficients)[block, node]
    diagonal, extra = (
        as_lanes(table.diagonals)[block, node],
        as_lanes(table.corrections)[block, node],
    )
    explained = first = second = filled(along, 0.0)
    for column in range(len(betas)):
        pull = along[0, column] + rho * (
            rho * (along[0, column] - along[2, column]) - along[1, column]
        )
        betas[column] = diagonal[column] * pull
        explained += betas[column] * pull
        first += extra[0, column] * pull
        second += extra[1, column] * pull
    for column in range(len(betas)):
        betas[column] += extra[0, column] * first + extra[1, column] * second
    return explained + first * first + second * second


@inner
def _pull(
    table: NoiseTable,
    block: int,
    residuals: LaneArray,
    precisions: LaneArray,
    betas: LaneArray,
    along: LaneArray,
    slopes: LaneArray,
) -> None:
    """Set `slopes` to the sum over rho of `precisions` times Q (r - X betas)."""
    ends, scanned = as_lanes(table.ends)[block], as_lanes(table.scanned)[block]
    basis, neighbours = as_lanes(table.confounds)[block], as_lanes(table.neighbours)[block]
    own = beside = outer = filled(along, 0.0)
    for column in range(len(basis)):
        along[0, column] = along[1, column] = along[2, column] = 0.0
    for node in range(len(precisions)):
        rho = as_lanes(table.coefficients)[block, node]
        linear = precisions[node] * rho
        square = linear * rho
        own, beside, outer = own + precisions[node] + square, beside + linear, outer + square
        for column in range(len(basis)):
            along[0, column] += (precisions[node] + square) * betas[node, column]
            along[1, column] += linear * betas[node, column]
            along[2, column] += square * betas[node, column]
    for scan in range(len(residuals)):
        total = (own - outer * ends[scan]) * residuals[scan]
        if scan > 0:
            total -= beside * residuals[scan - 1]
        if scan + 1 < len(residuals):
            total -= beside * residuals[scan + 1]
        slopes[scan] = total * scanned[scan]
    for column in range(len(basis)):
        for scan in range(len(residuals)):
            slopes[scan] += (
                along[1, column] * neighbours[column, scan]
                - (along[0, column] - along[2, column] * ends[scan]) * basis[column, scan]
            )


@compiled
def score_residuals(predicted: np.ndarray, table: NoiseTable, with_slopes: bool) -> Scores:
    """`predicted` is (block, scan, region, lane), and zero past a subject's last scan.

    All is in the table's precision.
    """
    blocks, scans, regions = predicted.shape[:3]
    nodes, columns = table.diagonals.shape[1:3]
    like, width = table.observed, width_of(table.observed)
    out = Scores(
        table.constant.copy(),
        np.empty((blocks, regions, nodes, width), like.dtype),
        np.empty((blocks, regions, nodes, width), like.dtype),
        np.empty((blocks if with_slopes else 0, scans, regions, width), like.dtype),
    )
    residuals, slopes = empty_lanes_like(like, (scans,)), empty_lanes_like(like, (scans,))
    along, betas = empty_lanes_like(like, (3, columns)), empty_lanes_like(like, (nodes, columns))
    precisions = empty_lanes_like(like, (nodes,))
    for block in range(blocks):
        shape, observed = as_lanes(table.shape)[block], as_lanes(table.observed)[block]
        for r in range(regions):
            shares, rates = as_lanes(out.shares)[block, r], as_lanes(out.rates)[block, r]
            for scan in range(scans):
                residuals[scan] = observed[scan, r] - as_lanes(predicted)[block, scan, r]
            squares, lagged, outer = _project(table, block, residuals, along)
            top, total = filled(like, -np.inf), filled(like, 0.0)
            for node in range(nodes):
                rho = as_lanes(table.coefficients)[block, node]
                left = squares + rho * (rho * (squares - outer) - lagged)
                left -= _regress(table, block, node, along, betas[node])
                rates[node] = as_lanes(table.rate)[block, r] + 0.5 * left / (1.0 - rho * rho)
                shares[node] = as_lanes(table.log_weights)[block, node] - shape * simd.log(
                    rates[node]
                )
                top = simd.maximum(top, shares[node])
            for node in range(nodes):
                shares[node] = simd.exp(simd.maximum(shares[node] - top, _NEGLIGIBLE))
                total += shares[node]
            as_lanes(out.values)[block] += top + simd.log(total)
            for node in range(nodes):
                rho = as_lanes(table.coefficients)[block, node]
                shares[node] /= total
                precisions[node] = shares[node] * shape / (rates[node] * (1.0 - rho * rho))
            if with_slopes:
                _pull(table, block, residuals, precisions, betas, along, slopes)
                for scan in range(scans):
                    as_lanes(out.slopes)[block, scan, r] = slopes[scan]
    return out
