"""A prior's density at the null, from a SciPy or PyMC distribution, or from draws."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from groupbayes.core.errors import InputError
from groupbayes.evidence.gaussian import Gaussian, scipy_gaussian

_DRAWS = 50_000
_DISCRETE = "The prior is discrete. The ratio needs a density; count the draws at the null instead."


class Prior(NamedTuple):
    """What is known of a prior over `size` values. A size of 1 may stand for each of several."""

    size: int
    draw: Callable[[np.random.Generator], np.ndarray]  # (draw, value)
    log_density: Callable[[np.ndarray], float] | None = None
    bounds: np.ndarray | None = None  # (value, 2)
    gaussian: Gaussian | None = None


def _from_scipy(given: Any) -> Prior:
    if hasattr(given, "pmf") and not hasattr(given, "pdf"):
        raise InputError(_DISCRETE)

    def draw(rng: np.random.Generator, count: int = _DRAWS) -> np.ndarray:
        if not hasattr(given, "rvs"):
            return given.sample(count, rng=rng).reshape(count, -1)
        batch = np.shape(given.support()[0]) if hasattr(given, "support") else ()
        return given.rvs(size=(count, *batch) if batch else count, random_state=rng).reshape(
            count, -1
        )

    size, bounds = draw(np.random.default_rng(0), 2).shape[1], None
    if hasattr(given, "support"):
        bounds = np.column_stack([np.ravel(each) for each in np.broadcast_arrays(*given.support())])
    return Prior(size, draw, lambda x: np.sum(given.logpdf(x)), bounds, scipy_gaussian(given))


def _edge(is_possible: Callable[[float], bool], inside: float, outside: float) -> float:
    """Where the support ends between two points, by bisection."""
    if is_possible(outside):
        return np.inf * np.sign(outside - inside)
    for _ in range(120):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_possible(middle) else (inside, middle)
    return float(f"{round(inside, 14):.12g}")


def _from_pymc(given: Any) -> Prior:
    import pymc as pm
    import pytensor
    from pymc.logprob.abstract import MeasurableOp
    from pytensor.graph.traversal import ancestors

    if not given.dtype.startswith("float"):
        raise InputError(_DISCRETE)
    # These graphs are tiny, so compiling them would take far longer than running them.
    example = pm.draw(given, random_seed=0, mode="FAST_COMPILE")

    def draw(rng: np.random.Generator) -> np.ndarray:
        return pm.draw(given, _DRAWS, random_seed=rng).reshape(_DRAWS, -1)

    parents = [each.owner.op for each in ancestors(given.owner.inputs) if each.owner]
    if not isinstance(given.owner.op, MeasurableOp) or any(
        isinstance(op, MeasurableOp) for op in parents
    ):
        return Prior(example.size, draw)  # its own density would be conditional on its parents
    value = given.type()
    terms = pytensor.function([value], pm.logp(given, value), mode="FAST_COMPILE")

    def log_density(x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return np.sum(terms(x.reshape(example.shape).astype(given.dtype)))

    def edge(index: int, sign: int) -> float:
        def is_possible(x: float) -> bool:
            return (
                log_density(np.where(np.arange(example.size) == index, x, example.ravel()))
                > -np.inf
            )

        start = float(example.ravel()[index])
        return _edge(is_possible, start, start + sign * 1e6 * (1 + abs(start)))

    bounds = np.array([[edge(index, -1), edge(index, 1)] for index in range(example.size)])
    gaussian, kind = None, getattr(given.owner.op, "name", None)
    if kind == "normal" or (kind == "multivariate_normal" and example.ndim == 1):
        mean, scale = (
            each.eval(mode="FAST_COMPILE") for each in given.owner.op.dist_params(given.owner)
        )
        covariance = (
            np.diag(np.broadcast_to(scale, example.shape).ravel() ** 2.0)
            if kind == "normal"
            else scale
        )
        gaussian = Gaussian(np.broadcast_to(mean, example.shape).ravel().astype(float), covariance)
    return Prior(example.size, draw, log_density, bounds, gaussian)


def independent(parts: list[Prior]) -> Prior:
    starts = np.cumsum([each.size for each in parts])

    def log_density(x: np.ndarray) -> float:
        pieces = zip(parts, np.split(x, starts[:-1]), strict=True)
        return sum(each.log_density(piece) for each, piece in pieces if each.log_density)

    gaussians = [each.gaussian for each in parts if each.gaussian]
    bounds = [each.bounds for each in parts if each.bounds is not None]
    return Prior(
        int(starts[-1]),
        lambda rng: np.hstack([each.draw(rng) for each in parts]),
        log_density if all(each.log_density for each in parts) else None,
        np.vstack(bounds) if len(bounds) == len(parts) else None,
        Gaussian(
            np.hstack([g.mean for g in gaussians]), block_diag(*(g.covariance for g in gaussians))
        )
        if len(gaussians) == len(parts)
        else None,
    )


def from_distribution(given: Any) -> Prior | None:
    """None if `given` is neither a distribution nor a list of independent ones."""
    if isinstance(given, list | tuple) and given and not np.isscalar(given[0]):
        parts = [found for each in given if (found := from_distribution(each))]
        return independent(parts) if len(parts) == len(given) else None
    graph = sys.modules.get("pytensor.graph.basic")
    if graph is not None and isinstance(given, graph.Variable) and given.owner:
        return _from_pymc(given)
    return _from_scipy(given) if hasattr(given, "logpdf") or hasattr(given, "logpmf") else None


def bounds_of_draws(draws: np.ndarray, null: np.ndarray) -> np.ndarray:
    """The support that a prior's draws suggest: 0, 1 or the null, where they reach up to it."""
    bounds = np.tile([-np.inf, np.inf], (len(null), 1))
    for x, point, pair in zip(draws.T, null, bounds, strict=True):
        for side, sign in enumerate((1, -1)):
            nearest = np.sort(sign * x)[:20]
            for edge in (0.0, 1.0, point):
                if 0 <= nearest[0] - sign * edge <= np.ptp(nearest):
                    # The last draws of a tail straggle; those at an edge lie close together.
                    pair[side] = edge if np.ptp(nearest) < 0.2 * x.std() else pair[side]
    return bounds
