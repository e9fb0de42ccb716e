"""Drop the digits of the largest arrays of draws that are only noise, so that files compress.

A step is a power of two, so its multiples end in zero bits. Rounding to a step of SD / 64 raises
a variance by at most 0.002%, which is far below the Monte Carlo error.
"""

import numpy as np
import xarray as xr

_STEPS_AN_SD = 64
_PREDICTIVE_STEPS = 16  # these draws are few, and mostly noise
_LIKELIHOOD_STEPS = 256  # leaving out a subject fits a curve to their tail
_POSITION_STEPS = 4096
_WELL_CONDITIONED = 1e-3  # the least eigenvalue of a correlation matrix
_QUARTILE_STEP = 0.45  # between independent draws of a standard Normal
_FEWEST_DRAWS = 1000  # of all chains; fewer take little room, and give rough SDs


def _rounded(values: np.ndarray, largest_steps: np.ndarray) -> np.ndarray:
    usable = np.isfinite(largest_steps) & (largest_steps > 0)
    steps = np.exp2(np.floor(np.log2(np.where(usable, largest_steps, 1.0))))
    return np.where(usable, np.round(values / steps) * steps, values)


def _local_sds(draws: np.ndarray) -> np.ndarray:
    """Of (chain, draw, ...), from the shorter steps, which other modes do not widen."""
    return np.quantile(np.abs(np.diff(draws, axis=1)), 0.25, axis=(0, 1)) / _QUARTILE_STEP


def _rounded_by_sd(draws: xr.DataArray, steps: int) -> xr.DataArray:
    return draws.copy(data=_rounded(draws.values, _local_sds(draws.values) / steps))


def _narrowest_sds(draws: np.ndarray) -> np.ndarray:
    """Of each parameter of (chain, draw, parameter) given the others, so that contrasts survive."""
    centred = np.concatenate(draws - draws.mean(axis=1, keepdims=True))
    if not (sds := centred.std(axis=0)).all():
        return 0 * sds
    values, axes = np.linalg.eigh((centred / sds).T @ (centred / sds) / len(centred))
    return sds / np.sqrt(axes**2 @ (1 / np.maximum(values, 1e-12)))


def _rounded_covariances(draws: xr.DataArray) -> xr.DataArray:
    """To single precision, unless a matrix is so nearly singular that its inverse suffers."""
    values = (draws.values + draws.values.mT) / 2
    sds = np.sqrt(np.diagonal(values, axis1=-2, axis2=-1))
    units = sds[..., None] * sds[..., None, :]
    is_safe = np.linalg.eigvalsh(values / units)[..., :1, None] > _WELL_CONDITIONED
    return draws.copy(data=_rounded(values, is_safe * units * np.finfo(np.float32).eps))


def rounded_log_likelihood(draws: xr.DataArray) -> xr.DataArray:
    return _rounded_by_sd(draws, _LIKELIHOOD_STEPS) if _is_long(draws) else draws


def _is_long(draws: xr.DataArray) -> bool:
    return draws.shape[0] * draws.shape[1] >= _FEWEST_DRAWS and draws.shape[1] > 1


def rounded_positions(draws: xr.DataArray) -> xr.DataArray:
    steps = _local_sds(np.nan_to_num(draws.values)) / _POSITION_STEPS if _is_long(draws) else 0
    return draws.copy(data=_rounded(draws.values, np.asarray(steps)))


def round_draws(groups: dict[str, xr.Dataset], tightest: np.ndarray) -> None:
    """The subjects' variables and the covariances in a fit's posterior, and its predictions.

    `tightest` is each parameter's SD within a cluster: a subject's place there must survive too.
    """
    posterior = groups["posterior"]
    if not _is_long(posterior["theta"]):
        return
    theta = posterior["theta"].values
    theta = theta if theta.dtype == np.float32 else theta.copy()  # those have no room for a copy
    for own in np.moveaxis(theta, 2, 0):
        values = own.astype(float)
        sds = np.min([_narrowest_sds(values), _local_sds(values), tightest], axis=0)
        own[:] = _rounded(values, sds / _STEPS_AN_SD)
    others = [
        name
        for name, each in posterior.items()
        if name not in ("theta", "labels") and {"subject", "recording"} & set(each.dims)
    ]
    groups["posterior"] = posterior.assign(
        {"theta": posterior["theta"].copy(data=theta)}
        | {name: _rounded_by_sd(posterior[name], _STEPS_AN_SD) for name in others}
    )
    if (covariances := posterior.get("cluster_covariance")) is not None:
        groups["posterior"]["cluster_covariance"] = _rounded_covariances(covariances)
    if "posterior_predictive" in groups:
        groups["posterior_predictive"] = groups["posterior_predictive"].map(
            _rounded_by_sd, steps=_PREDICTIVE_STEPS
        )
