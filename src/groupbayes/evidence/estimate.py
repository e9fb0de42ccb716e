"""From a ladder's draws to a log ratio of normalising constants, with its error."""

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from groupbayes.core.diagnostics import statistic
from groupbayes.evidence.bridge import bennett
from groupbayes.evidence.ladder import Path, Record

_BATCHES = 25  # a chain


def _monte_carlo_error(totals: np.ndarray) -> float:
    """ArviZ's MCSE. Batch means reveal a slow drift that fast noise hides from the single draws."""
    size = max(totals.shape[1] // _BATCHES, 1)
    batches = totals[:, totals.shape[1] % size :].reshape(len(totals), -1, size).mean(axis=2)
    return float(np.max([statistic("mcse", series, method="mean") for series in (totals, batches)]))


def summarise(path: Path, positions: np.ndarray, record: Record) -> xr.Dataset:
    """The ladder, with each rung's diagnostics, and the estimate in its attributes.

    The value integrates a cubic spline through the mean slopes. Swaps correlate the rungs, so the
    Monte Carlo error is that of the weighted sum, draw by draw. Bennett's estimate has no
    discretisation error and shares the draws, so the gap to it measures that error.
    """
    slopes = record.slopes
    weights = CubicSpline(positions, np.eye(len(positions))).integrate(0, 1)
    with np.errstate(invalid="ignore"):
        totals = slopes @ weights
        swaps = np.exp(np.minimum(record.upward + record.downward, 0)).mean(axis=(0, 1))
    gaps = range(len(positions) - 1)
    bridge = sum(
        bennett(record.upward[..., gap].ravel(), record.downward[..., gap].ravel()) for gap in gaps
    )
    value, mcse = float(totals.mean()), _monte_carlo_error(totals)
    return xr.Dataset(
        {
            "slope": (("chain", "draw", "temperature"), slopes),
            "position": ("temperature", positions),
            "weight": ("temperature", weights),
            "ess": ("temperature", statistic("ess", slopes, method="mean")),
            "mcse": ("temperature", statistic("mcse", slopes, method="mean")),
            "rhat": ("temperature", statistic("rhat", slopes)),
            "swap_rate": ("temperature", np.append(swaps, np.nan)),
        },
        {
            "chain": np.arange(slopes.shape[0]),
            "draw": np.arange(slopes.shape[1]),
            "temperature": path.temperature(positions),
        },
        {
            "value": value,
            "se": float(np.hypot(mcse, value - bridge)),
            "mcse": mcse,
            "bridge": float(bridge),
            "rhat": float(statistic("rhat", totals)),
        },
    )
