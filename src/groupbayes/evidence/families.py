"""Families of one-dimensional distributions that can carry a sample's shape into its tails."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.optimize import minimize

type Pair = tuple[np.ndarray, np.ndarray]
_STEP = 1e-4


class Family(NamedTuple):
    name: str
    start: list[float]
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of (x, parameters)
    scores: Callable[[np.ndarray, np.ndarray], np.ndarray]  # x carried to a standard Normal


def log_normal(z: np.ndarray) -> np.ndarray:
    return -(z**2 + math.log(2 * math.pi)) / 2


def _warped(name: str, warp: Callable[[np.ndarray], Pair], x: np.ndarray) -> list[Family]:
    """Normal and sinh-arcsinh (Jones and Pewsey 2009) after `warp`, which adds its log slope."""
    centre, spread = warp(x)[0].mean(), warp(x)[0].std()

    def carried(x: np.ndarray, p: np.ndarray) -> Pair:
        y, slope = warp(x)
        z, slope = ((y - centre) / spread - p[0]) * math.exp(-p[1]), slope - p[1] - math.log(spread)
        if len(p) == 2:
            return z, slope
        angle = math.exp(p[3]) * np.arcsinh(z) - p[2]
        return np.sinh(angle), slope + p[3] + np.log(np.cosh(angle) / np.hypot(1, z))

    def log_density(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        z, slope = carried(x, p)
        return log_normal(z) + slope

    return [
        Family(name + shape, [0.0] * size, log_density, lambda x, p: carried(x, p)[0])
        for shape, size in (("Normal", 2), ("sinh-arcsinh", 4))
    ]


def _from_scipy(
    name: str, start: list[float], kind: stats.rv_continuous, arguments: Callable, sign: int = 1
) -> Family:
    def scores(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        below, above = (each(sign * x, *arguments(p)) for each in (kind.cdf, kind.sf))
        size = special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return sign * np.where(below < above, size, -size)

    return Family(name, start, lambda x, p: kind.logpdf(sign * x, *arguments(p)), scores)


def families_for(x: np.ndarray, low: float, high: float) -> list[Family]:
    """The candidates for the draws `x`, which lie strictly between `low` and `high`."""
    mean, median, sd = x.mean(), np.median(x), x.std()
    found = _warped("", lambda x: (x, 0 * x), x)
    if stats.kurtosis(x) > 0.02:
        found.append(
            _from_scipy(
                "Student t",
                [0.0, 0.0, 2.0],
                stats.t,
                lambda p: (np.exp(min(p[2], 8)), median + p[0] * sd, sd * np.exp(p[1])),
            )
        )
    if np.isfinite([low, high]).all():
        width, share = high - low, (mean - low) / (high - low)
        size = max(share * (1 - share) * (width / sd) ** 2 - 1, 0.1)

        def beta(p: np.ndarray) -> tuple[float, ...]:
            tilt = p[0] / math.sqrt(size)
            return size * share * np.exp(p[1] + tilt), size * (1 - share) * np.exp(p[1]), low, width

        def logit(x: np.ndarray) -> Pair:
            return np.log((x - low) / (high - x)), np.log(width / ((x - low) * (high - x)))

        found += [_from_scipy("Beta", [0.0, 0.0], stats.beta, beta), *_warped("logit-", logit, x)]
    elif np.isfinite([low, high]).any():
        sign, edge = (1, low) if np.isfinite(low) else (-1, high)
        reach = abs(mean - edge)

        def gamma(p: np.ndarray) -> tuple[float, ...]:
            shape = (reach / sd) ** 2 * np.exp(p[1])
            return shape, sign * edge, reach * np.exp(p[0] * sd / reach) / shape

        found.append(_from_scipy("Gamma", [0.0, 0.0], stats.gamma, gamma, sign))
        found += _warped("log-", lambda x: (np.log(abs(x - edge)), -np.log(abs(x - edge))), x)
    return found


@dataclass(frozen=True)
class Marginal:
    """A family at its maximum likelihood."""

    family: Family
    parameters: np.ndarray
    mean_log_density: float

    @classmethod
    def fit(cls, family: Family, x: np.ndarray) -> "Marginal":
        def loss(p: np.ndarray) -> float:
            return float(np.nan_to_num(-family.log_density(x, p).mean(), nan=1e10, posinf=1e10))

        with np.errstate(all="ignore"):
            best = minimize(
                loss,
                family.start,
                method="L-BFGS-B",
                jac="3-point",
                bounds=[(-25, 25)] * len(family.start),
                options={"ftol": 1e-13, "gtol": 1e-7},
            )
        return cls(family, best.x, -best.fun)

    def without(self, x: np.ndarray, blocks: list[np.ndarray]) -> list[np.ndarray]:
        """The parameters with each block of the draws left out, by one Newton step."""
        steps = _STEP * np.eye(len(self.parameters))

        def slopes(p: np.ndarray) -> np.ndarray:
            at = self.family.log_density
            return np.array([at(x, p + each) - at(x, p - each) for each in steps]) / (2 * _STEP)

        own = slopes(self.parameters)
        own -= own.mean(axis=1, keepdims=True)
        bend = [
            (slopes(self.parameters + each) - slopes(self.parameters - each)).sum(1)
            for each in steps
        ]
        inverse = np.linalg.pinv(np.array(bend) / (2 * _STEP), rcond=1e-4)
        return [self.parameters + inverse @ own[:, block].sum(axis=1) for block in blocks]
