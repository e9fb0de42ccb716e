"""Spectral DCMs as a batch of subjects."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import xarray as xr

from groupbayes.subjects.dcm.network import Network
from groupbayes.subjects.protocol import Expansion, Report
from groupbayes.subjects.rest.recording import RestRecording
from groupbayes.subjects.rest.spectra import cross_spectra, links_of, rates_of, rest_parameters
from groupbayes.subjects.rest.stability import log_stability
from groupbayes.subjects.rest.whittle import Bins, whittle

SPECTRAL = "spectral DCM for fMRI"
_DIFFERENCE_STEP = 1e-6
_SHOWN_HZ, _SHOWN_WIDTH, _SHOWN_DRAWS = np.linspace(0.01, 0.125, 24), 0.008, 20


class RestSubjects:
    """Subjects who share a network. Implements `Subjects`."""

    is_gaussian = False

    def __init__(
        self, names: Sequence[str], recordings: Sequence[RestRecording], network: Network
    ) -> None:
        self.names, self.recordings, self.network = tuple(names), tuple(recordings), network
        self.parameters, self._links = rest_parameters(network), links_of(network)
        self._bins, size = Bins.of(recordings), len(network.regions)
        self.cost = 1e-6 + len(self._bins.hz) / len(names) * (size**3 + 60 * size) * 6e-9

    def take(self, indices: np.ndarray) -> "RestSubjects":
        taken = copy(self)
        taken.names = tuple(self.names[n] for n in indices)
        taken.recordings = tuple(self.recordings[n] for n in indices)
        taken._bins = self._bins.take(indices)
        return taken

    def _evaluated(self, theta: np.ndarray, with_gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(over="ignore", invalid="ignore"):
            rates, (targets, sources) = rates_of(theta, self._links), self._links
            spectral = np.array(theta[:, len(targets) :], float, order="C")
            values, by_rates, by_spectral = whittle(rates, spectral, self._bins, with_gradient)
            factors, slopes = log_stability(rates)
            by_links = (by_rates + slopes)[:, targets, sources]
            by_links *= np.where(targets == sources, rates[:, targets, sources], 1.0)
            values = np.where(values + factors < np.inf, values + factors, -np.inf)  # not NaN
        return values, np.hstack([by_links, by_spectral])

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        return self._evaluated(theta, False)[0]

    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the log-likelihood. It is exact."""
        return self._evaluated(theta, True)

    rough_gradient = gradient

    def expand(self, theta: np.ndarray) -> Expansion:
        """With the Hessian from differences of the gradient, where it curves downwards."""
        value, gradient = self.gradient(theta)
        moved = [self.gradient(theta + e)[1] for e in _DIFFERENCE_STEP * np.eye(theta.shape[1])]
        curvature = np.nan_to_num(gradient - moved).swapaxes(0, 1) / _DIFFERENCE_STEP
        sizes, axes = np.linalg.eigh((curvature + curvature.mT) / 2)
        precision = axes * np.maximum(sizes, 0)[:, None] @ axes.mT
        return Expansion(theta.copy(), value, gradient, precision)

    def observe(self, theta: Any) -> None:
        from groupbayes.subjects.op import add_likelihood

        add_likelihood(self, theta)

    def _shown_spectra(self, recording: RestRecording, thetas: np.ndarray) -> np.ndarray:
        """The measured and the predicted, smoothed alike. The gains come from the data."""
        hz, d = recording.hz, recording.coefficients[..., None]
        spectra = cross_spectra(thetas, self.network, hz, recording.grid)
        gains = (d.conj().mT @ np.linalg.solve(spectra, d)).real / d.shape[1]
        kernel = np.exp(-(((_SHOWN_HZ[:, None] - hz) / _SHOWN_WIDTH) ** 2) / 2) + 1e-300
        kernel /= kernel.sum(axis=1, keepdims=True)
        kernel[(hz[0] > _SHOWN_HZ) | (hz[-1] < _SHOWN_HZ)] = np.nan
        both = [d @ d.conj().mT, np.mean(gains * spectra, axis=0)]
        return np.einsum("fk,bkij->bfij", kernel, both)

    def report(self, draws: np.ndarray, rng: np.random.Generator) -> Report:
        flat = draws.reshape(-1, *draws.shape[2:])
        thetas = flat[:: -(-len(flat) // _SHOWN_DRAWS)].astype(float).swapaxes(0, 1)
        measured, predicted = np.stack(list(map(self._shown_spectra, self.recordings, thetas)), 1)
        regions = list(self.network.regions)
        coords = {"subject": list(self.names), "frequency": _SHOWN_HZ}
        coords |= {"region": regions, "region_2": regions, "part": ["real", "imaginary"]}
        groups = {
            name: xr.Dataset({"csd": (list(coords), np.stack([each.real, each.imag], -1))}, coords)
            for name, each in (("observed_data", measured), ("fitted", predicted))
        }
        unexplained, total = (
            np.nansum(np.abs(each) ** 2, axis=(1, 2, 3))
            for each in (measured - predicted, measured)
        )
        groups["fitted"]["band"] = ("subject", "end"), [e.hz[[0, -1]] for e in self.recordings]
        return Report(groups, 1 - unexplained / total, [])

    def describe(self) -> dict[str, Any]:
        return {
            "kind": SPECTRAL,
            "convention": "spm",
            "regions": list(self.network.regions),
            "inputs": [],
        }
