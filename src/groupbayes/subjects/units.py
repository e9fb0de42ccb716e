"""A parameter whose prior is not Normal is sampled as its *normal score*, which is standard Normal.

The score of a value is the probit of its distribution function. A `Scale` leads back to the user's
own units. It is a table, so a saved fit needs nothing of the model that made it.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit

SCORES = np.linspace(-8, 8, 257)  # those of a scale's knots
_FINE_SCORES = np.linspace(-8, 8, 16_001)
_STEP = 1e-5


def bounded(free: np.ndarray, lower: float | None, upper: float | None) -> np.ndarray:
    """From the whole line into the bounds."""
    if lower is not None and upper is not None:
        return lower + (upper - lower) * expit(free)
    if lower is not None:
        return lower + np.exp(free)
    return free if upper is None else upper - np.exp(-free)


class Scale(NamedTuple):
    """value = bounded(centre + width sinh(knot)), which keeps even a Cauchy's knots smooth."""

    text: str  # such as "Beta(2, 2)"
    lower: float | None
    upper: float | None
    centre: float
    width: float
    knots: list[float]

    def at_knots(self, knots: np.ndarray) -> np.ndarray:
        return bounded(self.centre + self.width * np.sinh(knots), self.lower, self.upper)

    def table(self) -> np.ndarray:
        """The values at so many scores that straight lines can join them."""
        return self.at_knots(PchipInterpolator(SCORES, self.knots)(_FINE_SCORES))


def session_loadings(count: int) -> np.ndarray:
    """Each session's value, from the mean over the sessions and the changes from the first."""
    return np.column_stack([np.ones(count), np.eye(count)[:, 1:] - 1 / count])


class Units:
    """For arrays whose last axis is `names`. It is false where all priors are Normal.

    With `sessions`, the names are some parameters and then their changes.
    """

    def __init__(
        self, names: Sequence[str], scales: Mapping[str, Scale], sessions: int = 1
    ) -> None:
        self._loadings, own = session_loadings(sessions), names[: len(names) // sessions]
        self.scales, self._back = scales, np.linalg.inv(self._loadings)
        self._tables = {j: scales[name].table() for j, name in enumerate(own) if name in scales}
        self.scored = np.tile(np.array([name in scales for name in own], bool), sessions)

    @classmethod
    def of_fit(cls, settings: Mapping[str, Any], names: Sequence[str]) -> "Units":
        scales = {name: Scale(**each) for name, each in settings.get("scales", {}).items()}
        return cls(list(names), scales, len(settings["subject_model"].get("sessions", [None])))

    def __bool__(self) -> bool:
        return bool(self._tables)

    def _value(self, j: int, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, _FINE_SCORES, self._tables[j])

    def _score(self, j: int, values: np.ndarray) -> np.ndarray:
        table = self._tables[j]
        inside = (table[0] < values) & (values < table[-1])
        return np.where(inside, np.interp(values, table, _FINE_SCORES), np.nan)

    def _each(self, change: Any, given: np.ndarray) -> np.ndarray:
        if not self:
            return given
        found = np.array(given, float).reshape(*np.shape(given)[:-1], len(self._loadings), -1)
        for j in self._tables:
            found[..., j] = change(j, found[..., j] @ self._loadings.T) @ self._back.T
        return found.reshape(np.shape(given))

    def values(self, scores: np.ndarray) -> np.ndarray:
        return self._each(self._value, scores)

    def scores(self, values: np.ndarray) -> np.ndarray:
        """NaN for a value that the prior rules out."""
        return self._each(self._score, values)

    def slopes(self, scores: np.ndarray) -> np.ndarray:
        """Of each value by its own score, where there are no sessions."""
        return (self.values(scores + _STEP) - self.values(scores - _STEP)) / (2 * _STEP)


def scales_of(subjects: Any) -> Mapping[str, Scale]:
    """A kind of subject that allows other priors than Normal ones has `scales`."""
    return getattr(subjects, "scales", {})
