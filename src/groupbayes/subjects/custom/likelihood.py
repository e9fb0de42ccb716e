"""Subjects with a log-likelihood that the user wrote, as a function or as a PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Protocol, Self

import numpy as np

from groupbayes.core.errors import InputError
from groupbayes.subjects.custom.data import difference_scales, named_values
from groupbayes.subjects.custom.trials import Simulator
from groupbayes.subjects.protocol import Expansion, Parameters, Report
from groupbayes.subjects.units import Scale, Units

_FURTHEST_PEAK = 3.0  # prior SDs along each axis
# Prior SDs. Further out a proposal is mostly a runaway one, and any formula can overflow there.
_PLAUSIBLE = 5.0


class Likelihood(Protocol):
    """That of some subjects. Points are in the user's units, and NaN stands for a failure."""

    tables: list[np.ndarray]  # each subject's numeric columns, as records
    cost: float  # as in `Subjects`

    def take(self, indices: np.ndarray) -> Self: ...

    def with_tables(self, tables: list[np.ndarray]) -> Self: ...

    def values(self, points: np.ndarray) -> np.ndarray:
        """(variant, subject), from (variant, subject, parameter)."""

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The values and their exact gradients at (subject, parameter), if it has those."""

    def failure(self, subject: int, point: np.ndarray) -> str:
        """What goes wrong there, with the cure."""


@dataclass(frozen=True, eq=False)
class TrialModel:
    parameters: Parameters
    scales: Mapping[str, Scale]
    simulator: Simulator | None

    @cached_property
    def units(self) -> Units:
        return Units(self.parameters.names, self.scales)


class LikelihoodSubjects:
    """Implements `Subjects`. Derivatives that the likelihood lacks are finite differences."""

    is_gaussian = False

    def __init__(self, names: Sequence[str], model: TrialModel, likelihood: Likelihood) -> None:
        self.names, self.parameters, self.scales = tuple(names), model.parameters, model.scales
        self._model, self._likelihood, self.cost = model, likelihood, likelihood.cost
        self._sizes = difference_scales(model.parameters)

    def take(self, indices: np.ndarray) -> "LikelihoodSubjects":
        names = [self.names[n] for n in indices]
        return LikelihoodSubjects(names, self._model, self._likelihood.take(indices))

    def _checked(self, values: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        if not (failed := ~(values < np.inf)).any():
            return values
        gaps = np.abs(thetas - self.parameters.mean) / np.sqrt(self.parameters.variance)
        for at in np.argwhere(failed & np.all(gaps < _PLAUSIBLE, axis=-1))[:1]:
            point = self._model.units.values(thetas[*at])
            raise InputError(
                f"Subject {self.names[at[-1]]}, at {named_values(self.parameters.names, point)}: "
                f"{self._likelihood.failure(at[-1], point)}"
            )
        return np.where(failed, -np.inf, values)

    def _values(self, thetas: np.ndarray) -> np.ndarray:
        return self._checked(self._likelihood.values(self._model.units.values(thetas)), thetas)

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        return self._values(theta[None])[0]

    def _differentiated(self, theta: np.ndarray, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        units = self._model.units
        if (exact := self._likelihood.gradients(units.values(theta))) is not None:
            value, slopes = self._checked(exact[0], theta), exact[1] * units.slopes(theta)
        else:
            steps = np.diag((1e-7 if rough else 1e-5) * self._sizes)
            shifts = np.vstack([0 * steps[0], steps] + [-steps] * (not rough))
            value, *others = self._values(theta + shifts[:, None])
            with np.errstate(invalid="ignore"):
                change = (
                    others - value if rough else np.subtract(*np.split(np.array(others), 2)) / 2
                )
            slopes = change.T / np.diag(steps)
        return value, np.where(np.isfinite(slopes), slopes, 0.0)

    def gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._differentiated(theta, False)

    def rough_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._differentiated(theta, True)

    def expand(self, theta: np.ndarray) -> Expansion:
        """The Hessian, raised where the likelihood is flat or convex, so that there is a peak.

        A surrogate that rises for ever has no integral under the clusters' heavy-tailed prior.
        """
        steps, size = np.diag(1e-3 * self._sizes), len(self._sizes)
        curvature = np.zeros((len(theta), size, size))
        for i, j in combinations_with_replacement(range(size), 2):
            corners = [a * steps[i] + b * steps[j] for a in (1, -1) for b in (1, -1)]
            with np.errstate(invalid="ignore"):
                found = [-1, 1, 1, -1] @ self._values(theta + np.array(corners)[:, None]) / 4e-6
            curvature[:, i, j] = curvature[:, j, i] = np.where(np.isfinite(found), found, 0.0)
        gains, axes = np.linalg.eigh(curvature)
        value, gradient = self.gradient(theta)
        directions = axes * self._sizes[:, None]
        slopes = np.abs(np.sum(gradient[..., None] * directions, axis=1))
        lengths = np.sqrt(np.sum(directions**2 / self.parameters.variance[:, None], axis=1))
        gains = np.maximum(gains, slopes * lengths / _FURTHEST_PEAK)
        roots = axes * np.sqrt(gains)[:, None] / self._sizes[:, None]
        return Expansion(theta.copy(), value, gradient, roots @ roots.mT)

    def observe(self, theta: Any) -> None:
        from groupbayes.subjects.op import add_likelihood

        add_likelihood(self, theta)

    def simulated(self, theta: np.ndarray, rng: np.random.Generator) -> "LikelihoodSubjects":
        """The same subjects and design, with responses that `theta` has generated."""
        if (simulator := self._model.simulator) is None:
            raise InputError("This study cannot simulate data. Make it with simulate=.")
        tables = simulator.tables(
            self.names, self._likelihood.tables, self._model.units.values(theta), rng
        )
        return LikelihoodSubjects(self.names, self._model, self._likelihood.with_tables(tables))

    def with_data_of(self, other: "LikelihoodSubjects") -> "LikelihoodSubjects":
        """This model, with the data of the same subjects in `other`."""
        tables = dict(zip(other.names, other._likelihood.tables, strict=True))
        likelihood = self._likelihood.with_tables([tables[name] for name in self.names])
        return LikelihoodSubjects(self.names, self._model, likelihood)

    def report(self, draws: np.ndarray, rng: np.random.Generator) -> Report:
        groups, model = {}, self._model
        if model.simulator is not None:
            given = self.names, self._likelihood.tables, draws, model.units
            groups = model.simulator.predictive_groups(*given, rng)
        return Report(groups, np.full(len(self.names), np.nan), [])

    def describe(self) -> dict[str, Any]:
        texts = {name: each.text for name, each in self.scales.items()}
        return {"kind": "the user's likelihood"} | ({"distributions": texts} if texts else {})
