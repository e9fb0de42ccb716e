"""One subject's resting series, as Fourier coefficients in the band that holds their signal."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import circulant
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import detrend

from groupbayes.core.errors import InputError, listing, positive_number, real_array
from groupbayes.subjects.dcm.network import Network
from groupbayes.subjects.dcm.recording import as_columns, scan_ranges
from groupbayes.subjects.rest.spectra import cross_spectra, rest_parameters, spm_frequencies

_FEWEST_FREQUENCIES, _LOWEST_TOP = 12, 0.05  # the top is in Hz
_SMOOTHING = 0.025  # Hz
_STOPPED = 0.1  # of the pass band's gain; leakage from that band can reach a few hundredths
_MOST_CENSORED, _FILLINGS, _FAINTEST = 0.5, 8, 1e-3
_LEAST_SHARE = 0.01  # of a confound's power that lies in the band, for it to count
_LEAST_WEIGHT = 0.2
_FLAT, _DEPENDENT = 1e-10, 1e-3  # relative sizes


@dataclass(frozen=True, eq=False)
class RestRecording:
    series: np.ndarray  # (scan, region), as given
    tr: float
    hz: np.ndarray  # (frequency,)
    coefficients: np.ndarray  # (frequency, region), whose squares are a one-sided spectrum
    weights: np.ndarray  # (frequency,): the share that confounds and censored scans leave
    motion: float = np.nan  # the mean framewise displacement, in mm

    @property
    def grid(self) -> np.ndarray:
        return spm_frequencies(len(self.series), self.tr)


def _checked_series(given: Any, regions: tuple[str, ...]) -> np.ndarray:
    series = as_columns("the series", given)
    if series.shape[1] != len(regions) or len(regions) < 2 or not len(series):
        raise InputError(
            f"the series have shape {series.shape}, and there are {len(regions)} regions. Give "
            "one row a scan, and one column for each of two regions or more."
        )
    missing = ~np.isfinite(series)
    for name, lost in zip(regions, (missing & ~missing.all(axis=1, keepdims=True)).T, strict=True):
        if lost.any():
            raise InputError(
                f"region {name} has no value at scan {scan_ranges(np.flatnonzero(lost))}, where "
                "others have. Repair the series, or censor whole scans."
            )
    return series


def _checked_confounds(given: Any, censored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the censored scans, to which a confound that marks a single scan adds it."""
    confounds = np.zeros((len(censored), 0)) if given is None else as_columns("confounds", given)
    confounds = confounds if confounds.size else np.zeros((len(censored), 0))
    if len(confounds) != len(censored) or not np.isfinite(confounds[~censored]).all():
        raise InputError(
            f"the confounds need a finite value for each of the {len(censored)} scans; got shape "
            f"{confounds.shape} with {np.sum(~np.isfinite(confounds))} missing. Repair them."
        )
    is_spike = np.count_nonzero(np.nan_to_num(confounds), axis=0) == 1
    censored = censored | np.nan_to_num(confounds[:, is_spike]).any(axis=1)
    if censored.mean() > _MOST_CENSORED:
        raise InputError(f"{censored.sum()} of its {len(censored)} scans are censored. Remove it.")
    return confounds[:, ~is_spike], censored


def _bridged(table: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """With straight lines across the censored scans, and without its linear trend."""
    scans = np.arange(len(table))
    return detrend(
        np.transpose([np.interp(scans, scans[~censored], e) for e in table[~censored].T]), 0
    )


def _filled(series: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """Each censored scan gets its expectation under the series' own spectrum.

    Zeros or straight lines would spread power into the stop band, and so hide the filter.
    """
    series = _bridged(series, censored)
    for _ in range(_FILLINGS * censored.any()):
        power = np.mean(np.abs(np.fft.fft(series / series.std(axis=0), axis=0)) ** 2, axis=1)
        power = uniform_filter1d(power, 5, mode="wrap") + _FAINTEST * power.mean()
        rows = circulant(np.fft.ifft(1 / power).real)[censored]
        series[censored] -= np.linalg.solve(rows[:, censored], rows @ series)
    return series


def _pass_band(hz: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """A mask. The stop band holds leakage and rounding, which would pass for independent data."""
    width = max(5, int(np.sum(hz < hz[0] + _SMOOTHING)))
    level = _STOPPED * median_filter(gains, width, mode="mirror").max()
    passed = (median_filter(gains, 3, mode="mirror") > level) & (gains > level)
    return (hz >= hz[passed].min(initial=np.inf)) & (hz <= hz[passed].max(initial=0))


def _limits(band: Any, grid: np.ndarray, tr: float) -> np.ndarray:
    if band is None:
        return grid[[0, -1]]
    limits = real_array("band", band)
    if limits.shape != (2,) or not 0 <= limits[0] < min(limits[1], 0.5 / tr):
        raise InputError(
            f"band must be a low and a high frequency in Hz, such as (0.01, 0.1); got {band!r}. "
            f"This TR shows up to {0.5 / tr:.3g} Hz."
        )
    return limits


def _without(confounds: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress them out of the Fourier coefficients. Returns each frequency's leverage too.

    In the band alone, it does not matter whether the confounds were filtered like the series.
    """
    real = np.vstack([values.real, values.imag])
    axes, sizes, _ = np.linalg.svd(np.vstack([confounds.real, confounds.imag]), full_matrices=False)
    basis = axes[:, sizes**2 > _LEAST_SHARE]
    left = (real - basis @ (basis.T @ real)).reshape(2, *values.shape)
    return left[0] + 1j * left[1], np.sum(basis**2, axis=1).reshape(2, -1).mean(axis=0)


def _need_frequencies(hz: np.ndarray, weights: np.ndarray, seconds: float, regions: int) -> None:
    if weights.sum() >= (fewest := max(_FEWEST_FREQUENCIES, 2 * regions)) and hz[-1] >= _LOWEST_TOP:
        return
    if len(hz) and hz[-1] < _LOWEST_TOP:
        raise InputError(
            f"the series are too smooth to inform A: their band ends at {hz[-1]:.3f} Hz, and it "
            f"must reach {_LOWEST_TOP} Hz. Give series that were filtered less."
        )
    raise InputError(
        f"the series are too short to inform A: {seconds:.0f} s leave {weights.sum():.0f} "
        f"frequencies after the filter and the confounds, and {regions} regions need {fewest}. "
        "Give longer series or fewer confounds, and check that the TR is in seconds."
    )


def _nuisance(confounds: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """The Fourier coefficients of those that vary, each with the power 1, and of a linear trend.

    The trend also takes the leakage from the step between the series' two ends.
    """
    scans = len(censored)
    columns = [np.arange(scans) - (scans - 1) / 2]
    for each in confounds.T:
        if (own := _bridged(each[:, None], censored)[:, 0]).std() > _FLAT * np.nanmax(np.abs(each)):
            columns.append(own)
    return np.sqrt(2 / scans) * np.fft.rfft(
        np.transpose(columns) / np.linalg.norm(columns, axis=1), axis=0
    )


def _need_distinct(values: np.ndarray) -> None:
    unit = np.vstack([values.real, values.imag]) / (np.linalg.norm(values, axis=0) + 1e-300)
    if np.linalg.svd(unit, compute_uv=False)[-1] < _DEPENDENT:
        raise InputError(
            "one region's series is a copy of another's, or a sum of the others', as after "
            "removing their mean. Remove the subject or repair the series."
        )


def make_rest_recording(
    network: Network, *, series: Any, tr: Any, band: Any = None, confounds: Any = None
) -> RestRecording:
    """Check and prepare one subject. The caller adds the subject's name to any error."""
    series, regions = _checked_series(series, network.regions), np.array(network.regions)
    if (tr := positive_number("TR", tr)) >= 100:
        raise InputError(f"TR is {tr:g}. Give it in seconds, not milliseconds.")
    scans, grid = len(series), spm_frequencies(len(series), tr)
    hz, (low, high) = np.arange((scans + 1) // 2) / (scans * tr), _limits(band, grid, tr)
    bins = np.flatnonzero((hz > 0) & (hz >= low) & (hz <= high))
    _need_frequencies(hz[bins], np.ones(len(bins)), scans * tr, len(regions))
    confounds, censored = _checked_confounds(confounds, ~np.isfinite(series).all(axis=1))
    sizes = np.abs(series[~censored]).max(axis=0)
    if flat := listing(regions[_bridged(series, censored).std(axis=0) <= _FLAT * sizes]):
        raise InputError(f"region {flat} is constant. Remove the subject or repair the series.")
    # Divided by the usual spectrum, the coefficients are about equally large in the pass band.
    usual = cross_spectra(rest_parameters(network).mean[None], network, hz[bins], grid)[0]
    sds = np.sqrt(np.trace(usual, axis1=1, axis2=2).real)[:, None]
    white = np.sqrt(2 * tr / scans) * np.fft.rfft(_filled(series, censored), axis=0)[bins] / sds
    kept = _pass_band(hz[bins], np.mean(np.abs(white / white.std(axis=0)) ** 2, axis=1))
    bins, white, sds = bins[kept], white[kept], sds[kept]
    _need_frequencies(hz[bins], np.ones(len(bins)), scans * tr, len(regions))
    left, leverage = _without(_nuisance(confounds, censored)[bins] * sds.mean() / sds, white)
    kept, weights = leverage < 1 - _LEAST_WEIGHT, (1 - leverage) * (1 - censored.mean())
    _need_frequencies(hz[bins], weights[kept], scans * tr, len(regions))
    if emptied := listing(regions[left.std(axis=0) < _DEPENDENT * white.std(axis=0)]):
        raise InputError(f"region {emptied} holds nothing but confounds. Check those.")
    _need_distinct(left)
    return RestRecording(series, tr, hz[bins][kept], (left * sds)[kept], weights[kept])
