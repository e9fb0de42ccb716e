"""The log density of a sample at one point, with its error.

Each coordinate is carried to a standard Normal by the family that BIC picks. There, a log-quadratic
density is fitted near the point (Loader 1996), over a ladder of bandwidths that starts with the
whole sample. The widest fit that no narrower one contradicts is taken. Beyond the draws no fit can
be checked, so there the density gets an upper bound.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from groupbayes.evidence.families import Marginal, families_for, log_normal

_BANDWIDTHS = np.array([np.inf, *2.0 ** np.arange(1, -6, -0.5)])  # in SDs
_FEWEST_NEIGHBOURS = 40  # effective draws, for each coordinate
_FEWEST_BEYOND = 10
_CONTRADICTION = 3.0  # standard errors
_MOST_DRAWS = 100_000


class Density(NamedTuple):
    value: float
    se: float
    doubt: str | None = None  # what to say of the null
    is_bound: bool = False


def _jackknife_se(estimates: np.ndarray) -> np.ndarray:
    return np.sqrt((len(estimates) - 1) * estimates.var(axis=0))


def _blocks(count: int, ess: float) -> list[np.ndarray]:
    return np.array_split(np.arange(count), int(np.clip(ess / 25, 8, 40)))


def _usable(squares: np.ndarray, needed: float) -> np.ndarray:
    """The bandwidths that have enough draws under their kernel."""
    sizes = [1 / np.sum(softmax(-squares / (2 * h * h)) ** 2) for h in _BANDWIDTHS]
    return _BANDWIDTHS[: max(np.sum(np.array(sizes) >= needed), 1)]


def _local_fit(offsets: np.ndarray, bandwidth: float) -> float:
    """Under a Gaussian kernel the local fit is the Gaussian of the weighted draws."""
    logs = -np.sum(offsets**2, axis=1) / (2 * bandwidth**2)
    weights = np.exp(logs - logs.max())
    mass = weights.sum()
    mean = weights @ offsets / mass
    covariance = (offsets - mean).T * weights @ (offsets - mean) / mass
    distance = mean @ np.linalg.solve(covariance, mean)
    level = logs.max() + math.log(mass / len(offsets))
    return level - (distance + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def _settled(values: np.ndarray, left_out: np.ndarray, bandwidths: np.ndarray) -> Density:
    """Lepski's rule. A narrower fit, which has less bias, supplies the error."""
    last = len(values) - 1
    for chosen in range(last + 1):
        noise = _jackknife_se(left_out[:, chosen:] - left_out[:, [chosen]])
        if np.all(np.abs(values[chosen:] - values[chosen]) <= _CONTRADICTION * noise + 0.002):
            break
    check = min(max(chosen + 2, int(np.sum(bandwidths > 0.8))), last)
    gap = values[chosen] - values[check if check > chosen else max(chosen - 1, 0)]
    se = math.hypot(_jackknife_se(left_out)[[chosen, check]].max(), gap)
    unsettled = "lies where the draws are too sparse to settle the density"
    return Density(values[chosen], se, unsettled if chosen == last else None)


def _choose(x: np.ndarray, low: float, high: float, ess: float) -> Marginal:
    """The family with the best BIC."""
    fits = [Marginal.fit(family, x) for family in families_for(x, low, high)]
    return min(fits, key=lambda e: len(e.parameters) * math.log(ess) / 2 - ess * e.mean_log_density)


def _upper_bound(offsets: np.ndarray, ess: float) -> Density:
    """From (draw, coordinate), measured from the point, if the density falls towards it.

    It is then at most the mean density of any stretch that leads there. Across that direction it
    counts as Gaussian, at its peak.
    """
    root = np.linalg.cholesky(np.atleast_2d(np.cov(offsets.T)))
    white = np.linalg.solve(root, offsets.T).T
    along = np.sort(white @ white.mean(axis=0) / np.linalg.norm(white.mean(axis=0)))
    counts = np.arange(len(along)) * ess / len(along)
    masses = (counts + 2 * np.sqrt(counts) + 3) / ess  # about the top of a 95% interval
    level = np.log(np.min(masses[along > 0] / along[along > 0]) / np.linalg.det(root))
    return Density(level - (len(root) - 1) * math.log(2 * math.pi) / 2, math.nan, None, True)


def _carried(
    points: np.ndarray, marginals: list[Marginal], parameters: list[np.ndarray]
) -> tuple[np.ndarray, float]:
    """The draws' scores relative to those of the last point, and the log slope there."""
    columns = list(zip(points.T, (each.family for each in marginals), parameters, strict=True))
    scores = np.column_stack([family.scores(x, p) for x, family, p in columns])
    slope = sum(family.log_density(x[-1:], p)[0] for x, family, p in columns)
    return scores[:-1] - scores[-1], slope - log_normal(scores[-1]).sum()


def _interior(draws: np.ndarray, point: np.ndarray, bounds: np.ndarray, ess: float) -> Density:
    marginals = [_choose(x, low, high, ess) for x, (low, high) in zip(draws.T, bounds, strict=True)]
    points = np.vstack([draws, point])
    offsets, slope = _carried(points, marginals, [each.parameters for each in marginals])
    # Distances then mean the same in every direction.
    whitener = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(offsets.T)))).T
    white, volume = offsets @ whitener, np.linalg.slogdet(whitener)[1]
    radii = np.sum((white - white.mean(axis=0)) ** 2, axis=1)
    outer = np.sum(radii > np.sum(white.mean(axis=0) ** 2))
    if len(point) == 1:
        outer = min(np.sum(draws < point), np.sum(draws > point))
    if outer * ess / len(draws) < _FEWEST_BEYOND:
        return _upper_bound(draws - point, ess)
    needed = _FEWEST_NEIGHBOURS * len(point) * len(draws) / ess
    bandwidths = _usable(np.sum(white**2, axis=1), needed)
    values = np.array([_local_fit(white, h) + slope + volume for h in bandwidths])
    blocks, left_out = _blocks(len(draws), ess), []
    moved = zip(
        *(each.without(x, blocks) for each, x in zip(marginals, draws.T, strict=True)), strict=True
    )
    for block, parameters in zip(blocks, moved, strict=True):
        offsets, slope = _carried(np.delete(points, block, axis=0), marginals, list(parameters))
        left_out.append([_local_fit(offsets @ whitener, h) + slope + volume for h in bandwidths])
    return _settled(values, np.array(left_out), bandwidths)


def _edge_fit(
    x: np.ndarray, width: float, bandwidth: float, blocks: list[np.ndarray]
) -> np.ndarray:
    """The local fit at 0 on (0, width), in SDs: for all draws, then without each block."""
    weights = np.exp((x.min() ** 2 - x**2) / (2 * bandwidth**2))
    centre = np.average(x, weights=weights)
    spread = math.sqrt(np.average((x - centre) ** 2, weights=weights))
    nodes, sizes = np.polynomial.legendre.leggauss(96)
    low, high = max(centre - 14 * spread, 0), min(centre + 14 * spread, width)
    grid, logs = low + (high - low) * (nodes + 1) / 2, np.log(sizes * (high - low) / 2)

    def terms(x: np.ndarray) -> np.ndarray:
        return ((x[:, None] - centre) / spread) ** [1, 2]

    def value(
        mass: float, moments: np.ndarray, count: int, start: np.ndarray
    ) -> tuple[float, np.ndarray]:
        def loss(p: np.ndarray) -> tuple[float, np.ndarray]:
            levels = logs + on_grid @ p
            return logsumexp(levels) - moments @ p / mass, softmax(
                levels
            ) @ on_grid - moments / mass

        p = minimize(loss, start, jac=True, options={"gtol": 1e-7}).x
        level = math.log(mass / count) - x.min() ** 2 / (2 * bandwidth**2)
        return level + terms(np.zeros(1))[0] @ p - logsumexp(logs + on_grid @ p), p

    on_grid, weighted = terms(grid), weights[:, None] * terms(x)
    whole, best = value(weights.sum(), weighted.sum(axis=0), len(x), np.array([0.0, -0.3]))
    rests = [
        value(
            weights.sum() - weights[b].sum(),
            weighted.sum(0) - weighted[b].sum(0),
            len(x) - len(b),
            best,
        )[0]
        for b in blocks
    ]
    return np.array([whole, *rests])


def _at_edge(distances: np.ndarray, width: float, ess: float) -> Density:
    sd, blocks = distances.std(), _blocks(len(distances), ess)
    if np.sum((x := distances / sd) < 0.3) * ess / len(x) < _FEWEST_BEYOND:
        return _upper_bound(distances[:, None], ess)
    bandwidths = _usable(x**2, 2 * _FEWEST_NEIGHBOURS * len(x) / ess)
    fits = np.array([_edge_fit(x, width / sd, h, blocks) for h in bandwidths]).T - math.log(sd)
    return _settled(fits[0], fits[1:], bandwidths)


def log_density_at(draws: np.ndarray, point: np.ndarray, bounds: np.ndarray, ess: float) -> Density:
    """`draws` is (draw, coordinate), in the order drawn, and `bounds` is (coordinate, 2)."""
    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    ess = float(np.clip(ess, 20, len(draws)))
    if len(point) == 1 and point[0] in bounds:
        return _at_edge(np.abs(draws[:, 0] - point[0]), np.ptp(bounds), ess)
    margin = 1e-12 * draws.std(axis=0) + 2 * np.spacing(np.abs(draws).max(axis=0))
    inside = np.where(draws <= bounds[:, 0], bounds[:, 0] + margin, draws)
    with np.errstate(all="ignore"):
        return _interior(
            np.where(inside >= bounds[:, 1], bounds[:, 1] - margin, inside), point, bounds, ess
        )
