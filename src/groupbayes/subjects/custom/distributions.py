"""The scale of a PyMC distribution, from its density alone, so that any continuous one serves."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.printing import str_for_dist
from pymc.pytensorf import rvs_in_graph
from scipy.integrate import cumulative_simpson
from scipy.interpolate import PchipInterpolator
from scipy.special import log_expit, ndtri

from groupbayes.core.errors import InputError
from groupbayes.subjects.units import SCORES, Scale

_PLAIN = "FAST_COMPILE"  # each graph runs once
_GRID, _GRID_STEP = np.linspace(-40, 40, 16_001, retstep=True)
_DRAWS, _LOST_MASS = 200, 1e-3


def text_of(distribution: Any) -> str:
    return str_for_dist(distribution).split("~")[-1].strip()


def _bounds(distribution: Any, entry: int) -> tuple[float | None, float | None]:
    with pm.Model(model=None) as model:
        own = model.register_rv(distribution.owner.clone().default_output(), "value")
    if (transform := model.rvs_to_transforms[own]) is None:
        return None, None
    if transform.name == "circular":
        return -np.pi, np.pi
    ends = [
        transform.backward(pt.full(own.shape, end), *own.owner.inputs).eval(mode=_PLAIN)
        for end in (-700.0, 700.0)
    ]
    lower, upper = sorted(round(float(np.ravel(each)[entry]), 100) for each in ends)
    return (lower if lower > -1e300 else None), (upper if upper < 1e300 else None)


def _free(values: np.ndarray, lower: float | None, upper: float | None) -> np.ndarray:
    """The inverse of `units.bounded`."""
    if lower is None and upper is None:
        return values
    above = np.zeros(len(values)) if lower is None else np.log(values - lower)
    return above - (0.0 if upper is None else np.log(upper - values))


def _log_slopes(scale: Scale) -> np.ndarray:
    """Of the value by the knot, on the grid."""
    free, total = scale.centre + scale.width * np.sinh(_GRID), np.log(scale.width * np.cosh(_GRID))
    if scale.lower is not None and scale.upper is not None:
        return total + np.log(scale.upper - scale.lower) + log_expit(free) + log_expit(-free)
    return total + free * (scale.lower is not None) - free * (scale.upper is not None)


def _scale(distribution: Any, entry: int) -> Scale:
    bounds, shape = _bounds(distribution, entry), distribution.shape.eval(mode=_PLAIN)
    draws = pm.draw(distribution, _DRAWS, random_seed=0, mode=_PLAIN).reshape(_DRAWS, -1)[:, entry]
    low, middle, high = np.quantile(np.nan_to_num(_free(draws, *bounds)), [0.25, 0.5, 0.75])
    width = float(f"{high - low:.1g}")
    scale = Scale(text_of(distribution), *bounds, width * np.round(middle / width), width, [])
    values = np.multiply.outer(scale.at_knots(_GRID), np.ones(shape))
    density = pm.logp(distribution, values, warn_rvs=False)
    if rvs_in_graph(density):
        raise InputError("it depends on another variable. Give each parameter a prior of its own.")
    logs = density.eval(mode=_PLAIN).reshape(len(_GRID), -1)[:, entry] + _log_slopes(scale)
    heights = np.nan_to_num(np.exp(logs), posinf=0.0)
    below = cumulative_simpson(heights, dx=_GRID_STEP, initial=0)
    above = cumulative_simpson(heights[::-1], dx=_GRID_STEP, initial=0)[::-1]
    if not abs(below[-1] - 1) < _LOST_MASS:
        raise InputError(
            f"its density integrates to {below[-1]:.3g}. Give a continuous distribution that has "
            "no mass at or extremely near a bound."
        )
    scores = np.where(below < above, ndtri(below / below[-1]), -ndtri(above / below[-1]))
    finite = np.flatnonzero(np.isfinite(scores))
    scores, first = np.unique(np.maximum.accumulate(scores[finite]), return_index=True)
    knots = PchipInterpolator(scores, _GRID[finite[first]])(SCORES.clip(scores[0], scores[-1]))
    return scale._replace(centre=float(scale.centre), knots=knots.round(9).tolist())


def prior_of(name: str, distribution: Any, entry: int = 0) -> tuple[float, float] | Scale:
    """A Normal's mean and SD, or else the scale. `entry` is a place in a flattened array."""
    op = getattr(distribution.owner, "op", None)
    if not distribution.dtype.startswith("float") or getattr(op, "ndim_supp", None) != 0:
        raise InputError(
            f"The prior of {name} must be a continuous distribution of single numbers, such as "
            "pm.Beta.dist(2, 2)."
        )
    if isinstance(op, pm.Normal) and not rvs_in_graph(
        moments := op.dist_params(distribution.owner)
    ):
        whole = (pt.broadcast_to(each, distribution.shape).eval(mode=_PLAIN) for each in moments)
        mean, sd = (float(np.ravel(each)[entry]) for each in whole)
        return mean, sd
    try:
        with np.errstate(all="ignore"):
            return _scale(distribution, entry)
    except (NotImplementedError, ValueError) as error:
        raise InputError(f"The prior of {name} cannot be used: {error}") from None
