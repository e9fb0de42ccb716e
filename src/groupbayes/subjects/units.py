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
        self.scales = scales
        self._curves = {
            j: (scales[name], PchipInterpolator(SCORES, scales[name].knots))
            for j, name in enumerate(own)
            if name in scales
        }
        self.scored = np.tile(np.array([name in scales for name in own], bool), sessions)

    @classmethod
    def of_fit(cls, settings: Mapping[str, Any], names: Sequence[str]) -> "Units":
        scales = {name: Scale(**each) for name, each in settings.get("scales", {}).items()}
        return cls(list(names), scales, len(settings["subject_model"].get("sessions", [None])))

    def __bool__(self) -> bool:
        return bool(self._curves)

    def _value(self, j: int, scores: np.ndarray) -> np.ndarray:
        scale, curve = self._curves[j]
        return scale.at_knots(curve(np.clip(scores, SCORES[0], SCORES[-1])))

    def _score(self, j: int, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self._value(j, _FINE_SCORES), _FINE_SCORES, np.nan, np.nan)

    def _each(self, change: Any, given: np.ndarray) -> np.ndarray:
        if not self:
            return given
        shape = *np.shape(given)[:-1], len(self._loadings), -1
        by_session = self._loadings @ np.reshape(given, shape)
        for j in self._curves:
            by_session[..., j] = change(j, by_session[..., j])
        return (np.linalg.inv(self._loadings) @ by_session).reshape(np.shape(given))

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
