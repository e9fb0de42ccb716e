"""Resting series in the time domain, through the nonlinear Balloon model.

They share none of the likelihood's approximations: nothing is linear, periodic or free of aliasing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import butter, sosfiltfilt

from groupbayes.core.errors import (
    InputError,
    positive_number,
    real_array,
    unique_names,
    whole_number,
)
from groupbayes.subjects.dcm.integrate import predict_bold
from groupbayes.subjects.dcm.network import CONVENTIONS, Network
from groupbayes.subjects.dcm.recording import Recording
from groupbayes.subjects.dcm.schedule import make_plan
from groupbayes.subjects.rest.spectra import (
    DRIVE,
    SPM_SD,
    Spectral,
    links_of,
    rates_of,
    rest_parameters,
    sources,
    spm_frequencies,
)
from groupbayes.subjects.rest.stability import log_stability
from groupbayes.subjects.specification import Clusters, read_clusters
from groupbayes.tables.toml import with_keys

_LONGEST_BIN, _SETTLING = 0.5, 100.0  # seconds
_SLOWEST_HZ = 1 / 256  # below it the power laws level off
_REDRAWS, _FILTER_ORDER, _MOST_VALUES = 200, 4, 50_000_000


@dataclass(frozen=True, eq=False)
class RestSpecification:
    clusters: Clusters
    tr: float
    scans: int
    band: np.ndarray | None  # of a Butterworth filter


def rest_specification(top: dict[str, Any]) -> RestSpecification:
    required = {"resting", "regions", "clusters", "tr", "scans", "within_sd"}
    with_keys("the file", top, required, {"band"})
    tr, scans = positive_number("tr", top["tr"]), whole_number("scans", top["scans"], 4)
    band = real_array("band", top["band"]) if "band" in top else None
    if band is not None and not (band.shape == (2,) and 0 < band[0] < band[1] < 0.5 / tr):
        raise InputError(f"band must be two frequencies between 0 and {0.5 / tr:g} Hz.")
    clusters = read_clusters(top, ())
    if sum(clusters.sizes) * len(clusters.network.regions) * scans * max(2 * tr, 1) > _MOST_VALUES:
        raise InputError("these series are too many or too long. Simulate fewer.")
    return RestSpecification(clusters, tr, scans, band)


def stable_draws(
    network: Network, means: np.ndarray, sds: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(subject, parameter), about these connections. The others have SPM's prior SDs."""
    priors, (count, size) = rest_parameters(network), means.shape
    mean, sd = (
        np.tile(each, (count, 1))
        for each in (priors.mean, np.sqrt(priors.variance).clip(0, SPM_SD))
    )
    mean[:, :size], sd[:, :size] = means, sds
    theta, failed = mean.copy(), np.ones(count, bool)
    for _ in range(_REDRAWS):
        theta[failed] = rng.normal(mean[failed], sd[failed])
        failed &= log_stability(rates_of(theta, links_of(network)))[0] < -rng.exponential(
            size=count
        )
        if not failed.any():
            return theta
    raise InputError("a cluster's network is unstable. Weaken its connections.")


def _coloured(roots: np.ndarray, length: int, dt: float, rng: np.random.Generator) -> np.ndarray:
    """(subject, time, region), from roots of one-sided spectra over twice that length."""
    white = np.fft.rfft(rng.normal(size=(len(roots), 2 * length, roots.shape[-1], 1)), axis=1)
    return np.fft.irfft((roots @ white)[..., 0], axis=1)[:, :length] / np.sqrt(2 * dt)


def resting_series(
    network: Network, theta: np.ndarray, tr: float, scans: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The signal and the noise, each as (subject, scan, region)."""
    size, links, grid = len(network.regions), len(network.connections), spm_frequencies(scans, tr)
    own, dt = Spectral.of(theta, size), tr / np.ceil(tr / _LONGEST_BIN)
    times = np.tile(_SETTLING + tr * np.arange(scans)[:, None], size)
    bins = int(times.max() / dt) + 2
    neural = sources(own, np.maximum(np.fft.rfftfreq(2 * bins, dt), _SLOWEST_HZ), grid)[0]
    inputs = _coloured(np.sqrt(neural)[..., None, None] * np.eye(size), bins, dt, rng)
    mask = np.zeros((size, size))
    mask[links_of(network)] = 1
    names = network.regions, unique_names("inputs", None, size, "U")
    driven = Network.from_masks(mask, None, np.eye(size), None, *names)
    recordings = [
        Recording(0 * times, times[:, :0], each, dt, times, DRIVE, 0.04) for each in inputs
    ]
    task = np.hstack([theta[:, :links], np.ones((len(theta), size)), *own[:3]])
    signal = predict_bold(task, make_plan(driven, CONVENTIONS["spm"], recordings))
    if np.isnan(signal).any():
        raise InputError("a cluster's network gives unphysical blood flow. Weaken its connections.")
    noise = sources(own, np.maximum(np.fft.rfftfreq(2 * scans, tr), _SLOWEST_HZ), grid)[1]
    gains = np.exp(own.gain[:, None])
    return gains * signal, gains * _coloured(np.linalg.cholesky(noise), scans, tr, rng)


def band_passed(series: np.ndarray, band: Any, tr: float) -> np.ndarray:
    """(subject, scan, region), forwards and backwards."""
    return sosfiltfilt(butter(_FILTER_ORDER, band, "bandpass", fs=1 / tr, output="sos"), series, 1)
