"""Subjects with an ODE that the user wrote, observed with Gaussian noise at any times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.errors import listing
from groupbayes.subjects.custom.data import difference_scales
from groupbayes.subjects.custom.functions import UserFunction, raise_held
from groupbayes.subjects.custom.solver import MOST_STEPS, Problem, solve
from groupbayes.subjects.noise import AutoregressiveNoise, NoiseModel, WhiteNoise
from groupbayes.subjects.protocol import Expansion, Parameters, Report
from groupbayes.subjects.units import Scale, Units

_TOLERANCE, _ROUGH_TOLERANCE = 1e-7, 1e-4
_TIME_STEP = 1e-5  # of a log correlation time, for its derivative
_PREDICTIVE_DRAWS = 50  # a chain
_INTEGRATION_TOLERANCE = 0.02  # noise SDs, at the worst time


@dataclass(frozen=True, eq=False)
class OdeModel:
    """The parameters end with a log noise SD for each channel, and then any log correlation times.

    Noise values a gap apart have the correlation exp(-gap / time): AR(1) at any spacing.
    """

    initial: UserFunction
    rhs: UserFunction
    observe: UserFunction
    parameters: Parameters
    scales: Mapping[str, Scale]
    channels: tuple[str, ...]
    start_time: float
    max_step: float
    autocorrelated: bool

    @cached_property
    def units(self) -> Units:
        return Units(self.parameters.names, self.scales)


class OdeSubjects:
    """Implements `Subjects`. A subject's series has the time and then the channels as columns."""

    is_gaussian = False

    def __init__(
        self, names: Sequence[str], model: OdeModel, series: list[np.ndarray], constants: np.ndarray
    ) -> None:
        self.names, self.parameters, self.scales = tuple(names), model.parameters, model.scales
        self._model, self._series, self._constants = model, series, constants
        rows = np.concatenate(series)
        self._times, self._observed = rows[:, 0].copy(), np.nan_to_num(rows[:, 1:])
        self._seen = ~np.isnan(rows[:, 1:])
        self._starts = np.cumsum([0, *map(len, series)])
        self._owners = np.repeat(np.arange(len(series)), np.diff(self._starts))
        self._counts = self._by_subject(self._seen.astype(float))
        self._free = len(model.parameters.names) - len(model.channels) * (1 + model.autocorrelated)
        self._log_sds = slice(self._free, self._free + len(model.channels))
        self._previous, self._gaps = self._predecessors()
        self._sizes = difference_scales(model.parameters)
        self._room = max(map(len, series)) + int(
            5 * (self._times.max() - model.start_time) / model.max_step
        )
        tries = self._solve(np.tile(self.parameters.mean, (1, len(self.names), 1)))[1]
        a_step = (1.5e-7 + 3e-8 * self._model.rhs.sizes[0]) * (
            1 if self._model.rhs.compiled else 500
        )
        self.cost = 1e-6 + a_step * max(float(np.median(tries)), 10) * max(self._free / 3, 1)

    def take(self, indices: np.ndarray) -> "OdeSubjects":
        names, series = [self.names[n] for n in indices], [self._series[n] for n in indices]
        return OdeSubjects(names, self._model, series, self._constants[indices])

    def _predecessors(self) -> tuple[np.ndarray, np.ndarray]:
        """For each value, the row of the subject's last seen one, and the gap; inf if none."""
        rows = np.arange(len(self._times))[:, None]
        latest = np.maximum.accumulate(np.where(self._seen, rows, -1))
        previous = np.vstack([np.full_like(latest[:1], -1), latest[:-1]])
        follows = self._seen & (previous >= self._starts[self._owners, None])
        previous = np.maximum(previous, 0)
        return previous, np.where(follows, self._times[:, None] - self._times[previous], np.inf)

    def _noise(self, theta: np.ndarray) -> NoiseModel:
        """`theta` may have leading axes."""
        if not self._model.autocorrelated:
            return WhiteNoise()
        rates = np.exp(-theta[..., self._owners, self._log_sds.stop :])
        return AutoregressiveNoise(np.exp(-self._gaps * rates), self._previous)

    def _by_subject(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts[:-1])

    @property
    def noise_parameters(self) -> tuple[str, ...]:
        return self.parameters.names[self._free :]

    def _solve(
        self, thetas: np.ndarray, tolerance: float = _TOLERANCE, fineness: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        model = self._model
        built = [each.built() for each in (model.initial, model.rhs, model.observe)]
        problem = Problem._make(
            [
                *(each.address for each in built),
                self._constants.ctypes.data,
                self._constants.itemsize,
                *model.observe.sizes,
                self._times,
                self._starts,
                model.start_time,
                model.max_step / fineness,
                tolerance,
            ]
        )
        found = solve(problem, np.array(model.units.values(thetas), float, order="C"), self._room)
        raise_held()
        return found

    def _scored(self, theta: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, ...]:
        """Log-likelihoods by subject and channel, whitened residuals, and inverse SDs by row."""
        log_sds = theta[:, self._log_sds]
        with np.errstate(all="ignore"):
            noise, weights = self._noise(theta), np.exp(-log_sds)[self._owners] * self._seen
            white = noise.whiten(np.where(self._seen, self._observed - predicted, 0.0) * weights)
            values = self._by_subject(white**2 + noise.log_determinants()) / 2
        return -values - self._counts * (log_sds + np.log(2 * np.pi) / 2), white, weights

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        return np.fmax(self._scored(theta, self._solve(theta[None])[0][0])[0].sum(axis=1), -np.inf)

    def _linearised(self, theta: np.ndarray, rough: bool) -> tuple[np.ndarray, ...]:
        """The value, the gradient, and the whitened slopes as (row, channel, parameter)."""
        steps = np.diag((1e-7 if rough else 1e-5) * self._sizes)[: self._free]
        shifts = np.vstack([0 * steps[0], steps] + [-steps] * (not rough))
        found = self._solve(theta + shifts[:, None], _ROUGH_TOLERANCE if rough else _TOLERANCE)[0]
        values, white, weights = self._scored(theta, found[0])
        with np.errstate(all="ignore"):
            change = found[1:] - found[0] if rough else np.subtract(*np.split(found[1:], 2)) / 2
            change = self._noise(theta).whiten(np.where(self._seen, change, 0.0) * weights)
            slopes = np.moveaxis(change, 0, -1) / np.diag(steps)
            slopes[~np.isfinite(slopes)] = 0.0
            pulls = np.column_stack([np.einsum("rc,rcp->rp", white, slopes), white**2 - self._seen])
            gradient = self._by_subject(pulls)
            if self._model.autocorrelated:  # the channels are independent, so one shift serves all
                shift = _TIME_STEP * (np.arange(theta.shape[1]) >= self._log_sds.stop)
                above, below = (self._scored(theta + each, found[0])[0] for each in (shift, -shift))
                gradient = np.hstack([gradient, (above - below) / (2 * _TIME_STEP)])
            value = np.fmax(values.sum(axis=1), -np.inf)
        return value, np.where(np.isfinite(gradient), gradient, 0.0), slopes

    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient, _ = self._linearised(theta, False)
        return value, gradient

    def rough_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient, _ = self._linearised(theta, True)
        return value, gradient

    def expand(self, theta: np.ndarray) -> Expansion:
        """Gauss-Newton. The noise takes its expected curvature, or the actual one if larger."""
        value, gradient, slopes = self._linearised(theta, False)
        precision, free = np.zeros((*theta.shape, theta.shape[1])), self._free
        precision[:, :free, :free] = self._by_subject(slopes.mT @ slopes)
        sds, times = np.split(np.arange(free, theta.shape[1]), [len(self._model.channels)])
        precision[:, sds, sds] = 2 * (self._counts + np.maximum(gradient[:, sds], 0))
        if isinstance(noise := self._noise(theta), AutoregressiveNoise):  # Fisher's information
            squares = noise.correlations**2
            with np.errstate(all="ignore"):
                ratios = np.nan_to_num(-np.log(noise.correlations) / (1 - squares), posinf=0.0)
            precision[:, times, times] = self._by_subject(squares * (1 + squares) * ratios**2)
            precision[:, sds, times] = precision[:, times, sds] = self._by_subject(
                -2 * squares * ratios
            )
        return Expansion(theta.copy(), value, gradient, precision)

    def observe(self, theta: Any) -> None:
        from groupbayes.subjects.op import add_likelihood

        add_likelihood(self, theta)

    def predicted_tables(self, theta: np.ndarray) -> list[pd.DataFrame]:
        parts = np.split(self._solve(theta[None])[0][0], self._starts[1:-1])
        return [
            pd.DataFrame(part, pd.Index(own[:, 0], name="time"), list(self._model.channels))
            for part, own in zip(parts, self._series, strict=True)
        ]

    def _padded(self, values: np.ndarray, **leading: np.ndarray) -> xr.Dataset:
        places = np.arange(len(self._owners)) - self._starts[self._owners]
        coords: dict[str, Any] = {
            **leading,
            "subject": list(self.names),
            "observation": np.arange(1, places.max() + 2),
            "channel": list(self._model.channels),
        }
        padded = np.full([len(each) for each in coords.values()], np.nan)
        padded[..., self._owners, places, :] = values
        times = np.full(padded.shape[-3:-1], np.nan)
        times[self._owners, places] = self._times
        dataset = xr.Dataset({"y": (list(coords), padded)}, coords)
        return dataset.assign_coords(time=(("subject", "observation"), times))

    def report(self, draws: np.ndarray, rng: np.random.Generator) -> Report:
        kept = np.unique(np.linspace(0, draws.shape[1] - 1, _PREDICTIVE_DRAWS).astype(int))
        solved = [[self._solve(theta[None]) for theta in chain[kept]] for chain in draws]
        predicted = np.array([[found[0] for found, _ in chain] for chain in solved])
        sds = np.exp(draws[..., self._log_sds][:, kept])[:, :, self._owners]
        fitted, hidden = predicted.mean(axis=(0, 1)), np.where(self._seen, 0.0, np.nan)
        replicas = (
            predicted
            + sds * self._noise(draws[:, kept]).colour(rng.normal(size=sds.shape))
            + hidden
        )
        groups = {
            "observed_data": self._padded(self._observed + hidden),
            "posterior_predictive": self._padded(replicas, chain=np.arange(len(draws)), draw=kept),
            "fitted": self._padded(fitted),
        }
        centres = (self._by_subject(self._observed) / np.maximum(self._counts, 1))[self._owners]
        left, total = (
            self._by_subject(np.where(self._seen, self._observed - each, 0.0) ** 2)
            for each in (fitted, centres)
        )
        with np.errstate(all="ignore"):  # each channel counts the same, whatever its unit
            explained = 1 - np.where(total > 0, left / total, 0).sum(1) / np.sum(total > 0, axis=1)
        tries = np.max([each for chain in solved for _, each in chain], axis=0)
        return Report(groups, explained, self._problems(draws[:, -1], sds.mean((0, 1)), tries))

    def _problems(self, thetas: np.ndarray, sds: np.ndarray, tries: np.ndarray) -> list[str]:
        names, coarse = np.array(self.names), np.zeros(len(self.names), bool)
        for theta in thetas:
            gaps = self._solve(theta[None], 1e-9, 4.0)[0][0] - self._solve(theta[None])[0][0]
            wrong = ~(np.abs(gaps) <= _INTEGRATION_TOLERANCE * sds) & self._seen
            coarse[self._owners[wrong.any(axis=1)]] = True
        problems = []
        if coarse.any():
            problems.append(
                f"Finer steps change the solution by over {_INTEGRATION_TOLERANCE:.0%} of the "
                f"noise SD for {listing(names[coarse])}. Set max_step below the briefest input."
            )
        if (stiff := tries > self._room + MOST_STEPS / 4).any():
            problems.append(
                f"The ODE is stiff for {listing(names[stiff])}. Parameters that need over "
                f"{MOST_STEPS:,} steps get likelihood zero, which may cut off a part of the "
                "posterior. Put the fastest states at their equilibrium."
            )
        return problems

    def describe(self) -> dict[str, Any]:
        about: dict[str, Any] = {"kind": "the user's ODE", "channels": list(self._model.channels)}
        if self.scales:
            about["distributions"] = {name: each.text for name, each in self.scales.items()}
        return about | ({"noise": "AR(1)"} if self._model.autocorrelated else {})
