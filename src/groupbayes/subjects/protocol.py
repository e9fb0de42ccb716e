"""What the mixture needs to know about subjects. A new kind of subject implements `Subjects`."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import xarray as xr

from groupbayes.core.errors import InputError, listing, positive_number, real_array, suggestion


@dataclass(frozen=True, eq=False)
class Parameters:
    """Names, independent Normal priors, and which parameters are clustered by default."""

    names: tuple[str, ...]
    mean: np.ndarray
    variance: np.ndarray
    clustered: np.ndarray

    def only(self, mask: np.ndarray) -> "Parameters":
        names = tuple(name for name, keep in zip(self.names, mask, strict=True) if keep)
        return Parameters(names, self.mean[mask], self.variance[mask], self.clustered[mask])

    def select(self, patterns: str | Sequence[str]) -> np.ndarray:
        """A mask of the parameters that match a name, a group such as "B", or a wildcard."""
        chosen = np.zeros(len(self.names), dtype=bool)
        for pattern in map(str, [patterns] if isinstance(patterns, str) else patterns):
            matches = [name == pattern or name.startswith(f"{pattern}:") for name in self.names]
            if not any(matches):
                matches = [fnmatchcase(name, pattern) for name in self.names]
            if not any(matches):
                raise InputError(
                    f"No parameter matches {pattern!r}. The choices are {listing(self.names, 40)}."
                    + suggestion(pattern, self.names)
                )
            chosen |= matches
        return chosen


def change_name(sessions: Sequence[str], session: str, parameter: str) -> str:
    """Such as "drug-placebo:A:V1->V5". A study of sessions lists its own parameters, and then all
    their changes for each later session."""
    return f"{session}-{sessions[0]}:{parameter}"


def prior_moments(name: str, prior: Any) -> tuple[float, float]:
    """The mean and variance of a user's (mean, sd)."""
    pair = real_array(f"The prior of {name}", prior)
    if pair.shape != (2,) or not np.isfinite(pair[0]):
        raise InputError(f"The prior of {name} must be a finite (mean, sd); got {prior!r}.")
    return float(pair[0]), positive_number(f"The prior SD of {name}", float(pair[1])) ** 2


class Expansion(NamedTuple):
    """Each subject's log-likelihood to second order about `anchor`."""

    anchor: np.ndarray  # (subject, parameter)
    value: np.ndarray  # (subject,)
    gradient: np.ndarray  # (subject, parameter)
    precision: np.ndarray  # (subject, parameter, parameter), positive semi-definite


class Report(NamedTuple):
    """What the subjects' own model adds to a fit."""

    groups: dict[str, xr.Dataset]  # merged into the DataTree
    explained_variance: np.ndarray  # (subject,); NaN where it has no meaning
    problems: list[str]


class Subjects(Protocol):
    """The likelihoods of a batch of subjects. `theta` is (subject, parameter).

    A kind may also name `noise_parameters`, which the runs of a subject do not share.
    """

    names: tuple[str, ...]
    parameters: Parameters
    is_gaussian: bool  # whether `expand` is exact everywhere
    # Nominal seconds for one subject's likelihood. Budgets use this, not the clock, so that a
    # seed gives the same draws however busy the machine is.
    cost: float

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        """One value a subject, with every constant; -inf where the model cannot be solved."""

    def rough_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and its gradient. They only steer proposals, so they may be rough."""

    def expand(self, theta: np.ndarray) -> Expansion:
        """A Gaussian approximation. It only shapes proposals, so it need not be exact."""

    def observe(self, theta: Any) -> None:
        """Add the data, given the tensor `theta`, to the PyMC model in context."""

    def take(self, indices: np.ndarray) -> Self:
        """The same model for some of the subjects."""

    def report(self, draws: np.ndarray, rng: np.random.Generator) -> Report:
        """Predictions and checks, from draws as (chain, draw, subject, parameter)."""

    def describe(self) -> dict[str, Any]:
        """The settings that a saved result should record, as JSON values."""


@runtime_checkable
class HasEstimates(Protocol):
    """Subjects whose files may hold another program's estimates."""

    def known_starts(self) -> np.ndarray:
        """(subject, parameter); NaN for a subject without one."""


@runtime_checkable
class HasQuickForm(Protocol):
    """Subjects whose likelihood can be found faster, within the accuracy of their solver."""

    def for_sampling(self, peaks: np.ndarray) -> Subjects:
        """In that form, as it suits `peaks`. It is too coarse for finite differences."""


def for_sampling(subjects: Subjects, peaks: np.ndarray) -> Subjects:
    return subjects.for_sampling(peaks) if isinstance(subjects, HasQuickForm) else subjects


@runtime_checkable
class HasNoiseChoice(Protocol):
    """Subjects whose kind of noise is a setting, which new subjects take from the fit."""

    def like(self, description: dict[str, Any]) -> Subjects:
        """With the kind of noise in a fit's `describe`."""


@runtime_checkable
class HasScaling(Protocol):
    """Subjects whose data were multiplied by a factor of their own when they were read."""

    def scalings(self) -> np.ndarray:
        """Each subject's factor."""

    def rescaled(self, scalings: np.ndarray) -> Subjects:
        """With these factors instead."""
