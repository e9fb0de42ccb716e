"""The step sizes of one chain, and how they adapt in tuning."""

import math
import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.model.state import Hyperparameters, Population
from groupbayes.mixture.moves.info import MoveInfo
from groupbayes.mixture.moves.metric import Ridges
from groupbayes.mixture.moves.preconditioner import Reference

_ACCEPTANCE = 0.3
_HAMILTONIAN_ACCEPTANCE = 0.78
_STIFF_STEP = 0.75  # multiplies the step of a subject who made a trajectory run away
_RATE = 0.1
_MEMORY = 150  # sweeps
_HAMILTONIAN_MEMORY = 30
# With a smaller SD of the summed log corrections, the moves without gradients do better.
_HAMILTONIAN_FROM = 3.0
_ROUGH_FROM = 1.8  # from here on, labels need moves of their own
_HAMILTONIAN_FROM_EACH = 0.5  # the same for each subject, whose tails they explore slowly
# A trajectory's duration, in which a standard Normal turns one radian a unit.
_SHORT, _LONG = 2.5, 4.5
_MOST_LEAPS = 32
SWEEPS_A_TRAJECTORY = 3
# Acceptances, from which swaps are worth an occasional try, lead the other moves, and suffice.
_SWAPS_HELP, _SWAPS_LEAD, _SWAPS_SUFFICE = 0.05, 0.13, 0.3
_SWAP_MEMORY = 80
_DIVISIBLE = 0.02  # an acceptance
_EXCURSION, _EXCURSION_SDS = 5.0, 2.5  # above the usual excess: nats, and SDs if that is more
_EXCURSION_ROUNDS = 5  # their levels lie a nat apart
_PRACTICE = 16  # once in so many sweeps
_TUNED = 40  # trajectories
_STRONG_DATA = 0.3  # a weakness
_SELDOM, _RARELY = 4, 8  # once in so many sweeps


class Periods(NamedTuple):
    """Each kind of move runs once in so many sweeps; at infinity, never."""

    local: int  # all that the others and the subjects' steps leave
    trajectory: int
    swap: float


@dataclass
class Steps:
    """Sizes above 1 act as 1; the room above lets most jittered steps be full ones."""

    subjects: np.ndarray
    leap_sizes: np.ndarray
    is_joint: bool = True  # whether a trajectory moves a population too
    may_swap: bool = True  # a companion knows nothing of terms that tie subjects together
    means: float = 1.0
    rescales: float = 0.3  # tries for each clustered parameter
    toggles: float = 1.0  # the same
    adapting: bool = False
    sweeps: int = 0
    weakness: float = 1.0  # as in `Likelihoods`
    ridges: Ridges = field(default_factory=Ridges)
    _trajectories: int = 0
    _typical: tuple[np.ndarray, ...] = ()  # the precision in units of the scale; the log scale
    _stretch_curvature: np.ndarray | float = 30.0
    _seen: int = 0
    _mismatch_mean: float = 0.0
    _mismatch: float = 0.0
    _swaps: int = 0
    _divisions: MoveInfo = field(default_factory=MoveInfo)
    _swap_rate: float = _SWAPS_SUFFICE

    @classmethod
    def initial(cls, subjects: int, is_joint: bool = True) -> "Steps":
        return cls(np.full(subjects, 0.5), np.full(subjects, 0.3), is_joint)

    def adapted[T: (float, np.ndarray)](self, step: T, accepted: T) -> T:
        if not self.adapting:
            return step
        return np.minimum(step * np.exp(_RATE * (accepted - _ACCEPTANCE)), math.e)

    def adapt_leaps(self, acceptance: np.ndarray | float, stretch_force: np.ndarray) -> None:
        if self.adapting:
            self._trajectories += 1
            rate = 2 / (4 + self._trajectories) ** 0.75
            self.leap_sizes = np.minimum(
                self.leap_sizes * np.exp(rate * (acceptance - _HAMILTONIAN_ACCEPTANCE)), 0.9
            )
            if np.isfinite(stretch_force).all():  # its variance is the mean curvature
                gap = 2 + stretch_force**2 - self._stretch_curvature
                self._stretch_curvature += gap / min(1 + self._trajectories, _HAMILTONIAN_MEMORY)

    def blame(self, subject: int) -> None:
        if self.adapting:
            least = self.typical_leap / 3
            self.leap_sizes[subject] = max(_STIFF_STEP * self.leap_sizes[subject], least)

    def reference(self, prior: Hyperparameters, population: Population) -> Reference:
        """A running mean of the clusters in tuning, and fixed afterwards."""
        if self.adapting:
            sds, log_scale = np.sqrt(np.diag(population.scale)), np.log(np.diag(population.scale))
            shape = population.precisions[population.labels].mean(axis=0) * np.outer(sds, sds)
            weight = 1 / min(1 + self._trajectories, _HAMILTONIAN_MEMORY)
            before = self._typical or (shape, log_scale)
            self._typical = tuple(
                old + weight * (new - old)
                for old, new in zip(before, (shape, log_scale), strict=True)
            )
        if not self._typical:
            return Reference(prior.nu * np.linalg.inv(prior.scale), prior.scale)
        shape, sds = self._typical[0], np.exp(self._typical[1] / 2)
        scale = np.diag(sds**2) if prior.learn_scale else prior.scale
        return Reference(shape / np.outer(sds, sds), scale)

    def stretch_widths(self, shape: np.ndarray) -> np.ndarray:
        """About the posterior SD of each stretch, whose Gamma prior has this shape."""
        return np.maximum(self._stretch_curvature, 4 * shape) ** -0.5

    def observe_mismatch(self, total: float) -> None:
        """Keep a running SD of the summed log corrections, from their absolute deviations."""
        if self.adapting and math.isfinite(total):
            self._seen += 1
            weight, gap = 1 / min(self._seen, _MEMORY), total - self._mismatch_mean
            self._mismatch_mean += weight * gap
            self._mismatch += weight * (
                (1 - weight) * math.sqrt(math.pi / 2) * abs(gap) - self._mismatch
            )

    def forget_mismatch(self) -> None:
        """For a new surrogate."""
        self._seen, self._swaps, self._divisions = 0, 0, MoveInfo()
        self.ridges.recentre()

    def observe_swap(self, acceptance: float, divisions: MoveInfo) -> None:
        """`divisions` are the companion's."""
        if self.adapting:
            self._divisions = self._divisions.plus(divisions)
            self._swaps += 1
            self._swap_rate += (acceptance - self._swap_rate) / min(5 + self._swaps, _SWAP_MEMORY)

    @property
    def periods(self) -> Periods:
        may_swap = self.is_joint and self.may_swap
        if may_swap and self._swap_rate >= _SWAPS_LEAD:
            local = _RARELY if self._swap_rate >= _SWAPS_SUFFICE else _SELDOM
            return Periods(local, _SELDOM, 1)
        has_swaps = may_swap and (self.adapting or self._swap_rate >= _SWAPS_HELP)
        # A subject's own steps cost far less, and without a population they lack only the tails.
        is_rare = not self.is_joint and (self._trajectories >= _TUNED or not self.adapting)
        return Periods(1, SWEEPS_A_TRAJECTORY * (1 + is_rare), _SELDOM if has_swaps else math.inf)

    @property
    def noncentred_period(self) -> int:
        """For Gaussian subjects. Where their data are strong, the centred updates do well alone."""
        return _SELDOM if self.weakness < _STRONG_DATA else 1

    @property
    def is_divisible(self) -> bool:
        """Whether single parameters can divide the subjects anew. Clear clusters rule that out."""
        return not self._divisions.acceptance < _DIVISIBLE

    @property
    def excursion_levels(self) -> list[float]:
        """Of the summed log corrections. Each that a state exceeds earns it a round of moves."""
        first = self._mismatch_mean + max(_EXCURSION, _EXCURSION_SDS * self._mismatch)
        return [first + rise for rise in range(_EXCURSION_ROUNDS)]

    @property
    def wants_practice(self) -> bool:
        """Whether to run a trajectory now, just so that those in excursions are tuned."""
        return self.adapting and not self.leaps and self.sweeps % _PRACTICE == 0

    @property
    def typical_leap(self) -> float:
        """The median size. Every move asks for `leaps`, and NumPy's is slow on so few values."""
        return statistics.median(self.leap_sizes.tolist())

    @property
    def is_rough(self) -> bool:
        """Whether the surrogates are too poor for a subject's own steps to change its label."""
        return self._mismatch >= _ROUGH_FROM or self.leaps > 0

    @property
    def leaps(self) -> int:
        """The length of the sweeps' regular trajectories. Zero turns those off."""
        from_each = _HAMILTONIAN_FROM_EACH * math.sqrt(len(self.subjects))
        return 0 if self._mismatch < min(_HAMILTONIAN_FROM, from_each) else self.trajectory_length

    @property
    def trajectory_length(self) -> int:
        """The mean. The worse the surrogates, the further the group's ridges reach beyond them."""
        duration = min(max(self._mismatch / 2, _SHORT), _LONG if self.is_joint else _SHORT)
        return round(min(max(duration / self.typical_leap, 3), _MOST_LEAPS))
