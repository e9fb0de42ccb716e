"""One subject's scans and inputs, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orth

from groupbayes.core.errors import InputError, listing, positive_number, real_array
from groupbayes.subjects.dcm.network import Convention, Network

_FEWEST_FREE_SCANS = 3
_LONGEST_INPUTS = 1.9  # times the series
_WIDEST = 4.0  # SPM's limit on the range of the series


@dataclass(frozen=True, eq=False)
class Recording:
    bold: np.ndarray  # (scan, region), scaled as the convention says
    confounds: np.ndarray  # (scan, column), orthonormal, spanning the constant too
    inputs: np.ndarray  # (bin, input), constant within a bin
    dt: float
    times: np.ndarray  # (scan, region): when each value is read, in seconds
    gain: float  # multiplies C u
    te: float
    estimate: np.ndarray | None = None  # (parameter,): another program's, as one start
    scaling: float = 1.0  # the factor that `bold` has been multiplied by
    spm_scaling: float = 1.0  # and the one that SPM would use, which the confounds can sway
    motion: float = np.nan  # the mean framewise displacement, in mm

    def adjusted(self, series: np.ndarray) -> np.ndarray:
        """`series` with the confounds projected out."""
        return series - self.confounds @ (self.confounds.T @ series)


def as_columns(name: str, values: Any) -> np.ndarray:
    table = real_array(name, values)
    if table.ndim not in (1, 2):
        raise InputError(
            f"{name} must be a table with time down its rows; got shape {table.shape}."
        )
    return table[:, None] if table.ndim == 1 else table


def scan_ranges(positions: np.ndarray) -> str:
    """Positions counted from 1, as in '3, 12-14'."""
    runs = np.split(positions + 1, np.flatnonzero(np.diff(positions) > 1) + 1)
    return listing(f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs)


def _series(kind: str, unit: str, values: Any, names: tuple[str, ...]) -> np.ndarray:
    table = as_columns(f"the {kind} series", values)
    if table.shape[1] != len(names) or not len(table):
        raise InputError(
            f"the {kind} series have shape {table.shape}, but there are {len(names)} {kind}s. "
            f"Give one row a {unit} and one column for each {kind}."
        )
    for name, column in zip(names, table.T, strict=True):
        if (missing := np.flatnonzero(~np.isfinite(column))).size:
            raise InputError(
                f"{kind} {name} has no value at {unit}{'s' if missing.size > 1 else ''} "
                f"{scan_ranges(missing)}. Remove the subject or repair the series."
            )
    return table


def _confound_basis(confounds: Any, scans: int) -> np.ndarray:
    columns = np.ones((scans, 1))
    if confounds is not None and (given := as_columns("confounds", confounds)).size:
        if len(given) != scans or not np.isfinite(given).all():
            raise InputError(
                f"the confounds need a finite value for each of the {scans} scans; got shape "
                f"{given.shape} with {np.sum(~np.isfinite(given))} missing. Repair or drop them."
            )
        columns = np.column_stack([columns, given[:, given.any(axis=0)]])
    basis = orth(columns / np.linalg.norm(columns, axis=0), rcond=1e-10)
    if scans - basis.shape[1] < _FEWEST_FREE_SCANS:
        raise InputError(
            f"{scans} scans are too few for {basis.shape[1]} confounds, the constant included. "
            "Use fewer confounds or remove the subject."
        )
    return basis


def reading_times(
    scans: int, regions: int, tr: float, dt: float, delays: Any, convention: Convention
) -> np.ndarray:
    """When each (scan, region) is read, by the rule of SPM or of HUGE."""
    seconds = real_array("delays", tr / 2 if delays is None else delays).ravel()
    if seconds.size not in (1, regions) or not np.all((seconds >= 0) & (seconds <= tr * 1.001)):
        raise InputError(
            f"delays must be one value, or one for each of {regions} regions, in seconds from 0 "
            f"to the TR ({tr:g}); got {seconds.tolist()}."
        )
    # Halves round up, as in MATLAB.
    offsets = (np.maximum(np.floor(seconds / dt + 0.5), 1) - 1) * dt
    if convention.name == "huge":
        offsets = np.array([max(tr - dt, 0.0)])
    return np.arange(scans)[:, None] * tr + np.broadcast_to(offsets, regions)


def input_gain(tr: float, dt: float, convention: Convention) -> float:
    return dt / tr if convention.name == "huge" else 1 / 16


def make_recording(
    network: Network,
    convention: Convention,
    *,
    bold: Any,
    inputs: Any,
    tr: Any,
    dt: Any,
    te: Any,
    delays: Any = None,
    confounds: Any = None,
    centre_inputs: bool = False,
    rescale: bool = True,
    scaled_by: float = 1.0,
) -> Recording:
    """Check and prepare one subject. The caller adds the subject's name to any error.

    `scaled_by` is the factor that SPM has applied to `bold` already.
    """
    bold = _series("region", "scan", bold, network.regions)
    inputs = _series("input", "bin", inputs, network.inputs)
    tr, dt, te = (positive_number(*pair) for pair in [("TR", tr), ("dt", dt), ("TE", te)])
    if te >= 1 or tr >= 100:
        raise InputError(f"TR is {tr:g} and TE is {te:g}. Give both in seconds, not milliseconds.")
    times = reading_times(len(bold), len(network.regions), tr, dt, delays, convention)
    if times.max() > (len(inputs) + 1e-6) * dt:
        raise InputError(
            f"the inputs end at {len(inputs) * dt:g} s ({len(inputs)} bins of {dt:g} s), but the "
            f"last scan is read at {times.max():g} s. Check dt and TR, or extend the inputs."
        )
    if len(inputs) * dt > _LONGEST_INPUTS * len(bold) * tr:
        raise InputError(
            f"the inputs last {len(inputs) * dt:g} s ({len(inputs)} bins of {dt:g} s), and the "
            f"series only {len(bold) * tr:g} s. Check dt and TR, or cut the inputs."
        )
    if not inputs.any():
        raise InputError("every input is zero throughout. Remove the subject or repair the inputs.")
    if centre_inputs:
        inputs -= inputs.mean(axis=0)
    basis = _confound_basis(confounds, len(bold))
    left = np.linalg.norm(bold - basis @ (basis.T @ bold), axis=0)
    for name, column, spread in zip(network.regions, bold.T, left, strict=True):
        if spread <= 1e-10 * np.linalg.norm(column):
            fault = "is constant" if np.ptp(column) == 0 else "holds nothing but confounds"
            raise InputError(f"region {name} {fault}. Remove the subject or repair the series.")
    scaling = spm_scaling = scaled_by
    if rescale and convention.name == "spm":
        bold -= bold.mean(axis=0)
        spm_scaling = min(scaled_by * _WIDEST / np.ptp(bold), scaled_by)
        scaling = min(scaled_by * _WIDEST / np.ptp(bold - basis @ (basis.T @ bold)), 1.0)
        bold *= scaling / scaled_by
    gain = input_gain(tr, dt, convention)
    return Recording(bold, basis, inputs, dt, times, gain, te, None, scaling, spm_scaling)
