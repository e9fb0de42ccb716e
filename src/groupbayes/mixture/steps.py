"""The step sizes of one chain, and how they adapt in tuning."""

import math
from dataclasses import dataclass

import numpy as np

_ACCEPTANCE = 0.3
_GLIDE_ACCEPTANCE = 0.7
_RATE = 0.1
_MEMORY = 100  # sweeps
# With a smaller SD of the summed log corrections, the moves without gradients do better.
_GLIDE_FROM = 4.0
_MOST_LEAPS = 14  # further on, the fixed covariances hold the means back


@dataclass
class Steps:
    """Sizes above 1 act as 1; the room above lets most jittered steps be full ones."""

    subjects: np.ndarray
    glides: np.ndarray
    means: float = 1.0
    rescales: float = 0.3  # tries for each clustered parameter
    adapting: bool = False
    sweeps: int = 0
    _seen: int = 0
    _mismatch_mean: float = 0.0
    _mismatch_variance: float = 0.0

    @classmethod
    def initial(cls, subjects: int) -> "Steps":
        return cls(np.full(subjects, 0.5), np.full(subjects, 0.3))

    def adapted[T: (float, np.ndarray)](self, step: T, accepted: T) -> T:
        if not self.adapting:
            return step
        return np.minimum(step * np.exp(_RATE * (accepted - _ACCEPTANCE)), math.e)

    def adapt_glides(self, acceptance: np.ndarray | float) -> None:
        if self.adapting:
            self.glides = np.minimum(
                self.glides * np.exp(2 * _RATE * (acceptance - _GLIDE_ACCEPTANCE)), 1.0
            )

    def observe_mismatch(self, total: float) -> None:
        """Keep a running variance of the summed log corrections."""
        if self.adapting and math.isfinite(total):
            self._seen += 1
            weight, gap = 1 / min(self._seen, _MEMORY), total - self._mismatch_mean
            self._mismatch_mean += weight * gap
            self._mismatch_variance = (1 - weight) * (self._mismatch_variance + weight * gap**2)

    def forget_mismatch(self) -> None:
        """For a new surrogate."""
        self._seen = 0

    @property
    def leaps(self) -> int:
        """The length of a glide: the worse the surrogate, the longer. Zero turns glides off."""
        mismatch = math.sqrt(self._mismatch_variance)
        return 0 if mismatch < _GLIDE_FROM else round(min(max(0.5 * mismatch, 5), _MOST_LEAPS))
