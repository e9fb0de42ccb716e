"""The cross-spectra of a DCM that is linearised at rest, in SPM's conventions (Razi et al. 2015).

    S(f) = D (H Gu H* + Gn) D,   H = diag(h) (2 pi i f - J)^-1 / 16

J holds the rates and h each region's Balloon model. The fluctuations Gu and the noise Gn follow
power laws. D holds the regions' gains, which SPM has at 1. A subject's parameters are its
connections, and then its `Spectral` ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from groupbayes.subjects.dcm.network import CONVENTIONS, Network
from groupbayes.subjects.protocol import Parameters

DRIVE = 1 / 16
_ALPHA = _GAMMA = 0.32
_E0, _V0, _TE = 0.4, 4.0, 0.04
_K1, _K2 = 4.3 * 40.3 * _E0 * _TE, 25 * _E0 * _TE
_EXTRACTION = 1 + (1 - _E0) * math.log(1 - _E0) / _E0  # the slope of deoxyhemoglobin's inflow
_GRID = 32
SPM_SD, _NOISE_SD, _GAIN_SD = 1 / 8, 0.5, 0.3  # of the priors


class Spectral(NamedTuple):
    """Each leads with the subjects. All are logarithms."""

    decay: np.ndarray
    transit: np.ndarray  # (..., region)
    epsilon: np.ndarray
    a: np.ndarray  # (..., 2): the fluctuations' amplitude and exponent
    b: (
        np.ndarray
    )  # (..., 2): the amplitude of the noise that regions share, and all noise's exponent
    c: np.ndarray  # (..., region): the amplitude of each region's own noise
    gain: np.ndarray  # (..., region): a factor on a region's series

    @classmethod
    def of(cls, theta: np.ndarray, regions: int) -> "Spectral":
        """Views."""
        ends = np.cumsum([1, regions, 1, 2, 2, regions])
        return cls._make(np.split(theta[..., -(3 * regions + 6) :], ends, axis=-1))


def rest_parameters(network: Network) -> Parameters:
    """With SPM's priors, but for wider ones on the noise's amplitudes, and for the gains.

    Real subjects differ in both by far more than SPM allows. In a group model, A would take that
    up, and its mean and spread would run to several prior SDs.
    """
    task, sds = network.parameters(CONVENTIONS["spm"]), {"a:1": SPM_SD, "a:2": SPM_SD}
    sds |= {"b:1": _NOISE_SD, "b:2": SPM_SD}
    for kind, sd in (("c", _NOISE_SD), ("gain", _GAIN_SD)):
        sds |= {f"{kind}:{name}": sd for name in network.regions}
    return Parameters(
        (*task.names, *sds),
        np.append(task.clustered / 128, np.zeros(len(sds))),
        np.append(task.variance, np.square(list(sds.values()))),
        np.append(task.clustered, np.zeros(len(sds), bool)),
    )


def links_of(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The target and the source of each connection."""
    _, _, targets, sources = np.transpose(network.connections)
    return targets, sources


def rates_of(theta: np.ndarray, links: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """(subject, to, from), in Hz."""
    regions = np.arange(links[0].max() + 1)
    rates = np.zeros((len(theta), len(regions), len(regions)))
    rates[:, *links] = theta[:, : len(links[0])]
    rates[:, regions, regions] = -np.exp(rates[:, regions, regions]) / 2
    return rates


def spm_frequencies(scans: int, tr: float) -> np.ndarray:
    """Each power law sums to 1 over them."""
    return np.linspace(1 / min(128, scans * tr), 1 / max(8, 2 * tr), _GRID)


def balloon(s: Any, decay: Any, transit: Any, epsilon: Any) -> tuple[Any, Any, Any, Any]:
    """From activity to BOLD at s = 2 pi i f, and the derivatives of its log by the three's logs.

    They are the factors on SPM's values. It serves arrays, and numbers in compiled code.
    """
    kappa, tau = 0.64 * decay, 2 * transit

    def inverse(z: Any) -> Any:  # a complex division branches, and so is not vectorised
        return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))

    flow = inverse(s * s + kappa * s + _GAMMA)
    volume, washout = inverse(tau * s + 1 / _ALPHA), inverse(tau * s + 1)
    deoxy = (_EXTRACTION - (1 / _ALPHA - 1) * volume) * washout
    on_deoxy, on_volume = -_K1 - _K2 * epsilon, (_K2 + 1) * epsilon - 1
    signal = on_deoxy * deoxy + on_volume * volume
    deoxy_slope = ((1 / _ALPHA - 1) * volume * volume - deoxy) * washout
    by_transit = tau * s * (on_deoxy * deoxy_slope - on_volume * volume * volume)
    by_epsilon, share = epsilon * ((_K2 + 1) * volume - _K2 * deoxy), inverse(signal)
    return _V0 * flow * signal, -kappa * s * flow, by_transit * share, by_epsilon * share


def _power_law(exponent: np.ndarray, hz: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return hz**-exponent / np.sum(grid**-exponent, axis=-1, keepdims=True)


def sources(own: Spectral, hz: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gu as (subject, frequency), and Gn as (subject, frequency, region, region)."""
    neural = np.exp(own.a[:, :1]) * _power_law(np.exp(own.a[:, 1:]), hz, grid)
    mixing = np.exp(own.c)[:, None] * np.eye(own.c.shape[1]) + np.exp(own.b[:, :1, None])
    return neural, _power_law(np.exp(own.b[:, 1:]) / 2, hz, grid)[..., None, None] * mixing[:, None]


def cross_spectra(
    theta: np.ndarray, network: Network, hz: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """(subject, frequency, region, region). `grid` is that of `spm_frequencies`."""
    rates, s = rates_of(theta, links_of(network)), 2j * np.pi * hz[:, None]
    own = Spectral.of(theta, len(network.regions))
    response = balloon(s, *(np.exp(each)[:, None] for each in own[:3]))[0]
    inverse = np.linalg.inv(s[..., None] * np.eye(rates.shape[1]) - rates[:, None])
    transfer, (neural, noise) = DRIVE * response[..., None] * inverse, sources(own, hz, grid)
    gains = np.exp(own.gain[:, None, None] + own.gain[:, None, :, None])
    return gains * (neural[..., None, None] * transfer @ transfer.conj().mT + noise)
