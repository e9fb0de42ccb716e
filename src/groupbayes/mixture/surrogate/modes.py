"""Find each subject's posterior modes, weigh them by mass, and start chains among them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from groupbayes.core.errors import InputError, listing
from groupbayes.core.seeds import stream
from groupbayes.mixture.model.state import Modes
from groupbayes.mixture.surrogate.gaussian import solve_each, times
from groupbayes.subjects.protocol import HasEstimates, Parameters, Subjects, for_sampling

if TYPE_CHECKING:  # the kernels are compiled anew whenever a file that they import changes
    from groupbayes.mixture.model.hierarchy import Hierarchy

_SEARCH_STEPS = 30
_LEAST_GAIN = 0.05  # nats a step
_BATCH = 64  # climbs at a time
_STARTS, _FEWEST_CLIMBS = 3, 64  # from the prior; a small study can afford more for each subject
_BORROWED_STARTS = 2
_FURTHER_STARTS = 4  # of each kind, where the model has shown that it has several modes
_GROUP_STEPS = 3
_APART = 4.0  # posterior SDs
_MOST_MODES = 4
_NEGLIGIBLE = 20.0  # nats
# Chains start in different modes within about this many nats, so that R-hat tests the jumps.
_RIVAL_MODES = 2.0


def solvable_start(hierarchy: "Hierarchy", widest: float, rng: np.random.Generator) -> np.ndarray:
    """Scatter the subjects by `widest` prior SDs, or by what lets their models be solved."""
    subjects, parameters = hierarchy.subjects, hierarchy.parameters
    shape = len(subjects.names), len(parameters.names)
    theta, failed = np.empty(shape), np.ones(shape[0], dtype=bool)
    for width in [*np.geomspace(widest, 0.01, 8), *np.ones(100)]:
        theta[failed] = (
            parameters.mean + width * np.sqrt(parameters.variance) * rng.normal(size=shape)
        )[failed]
        failed = ~np.isfinite(subjects.log_likelihood(theta))
        if not failed.any():
            return theta
    raise InputError(
        f"The model of {listing(np.array(subjects.names)[failed])} cannot be solved anywhere near "
        "the prior mean. Check the priors and the size of the inputs."
    )


class _Search:
    """The ends of climbs under independent Normal priors, with their Laplace approximations."""

    def __init__(self, subjects: Subjects, prior: Parameters) -> None:
        self._subjects, self._prior = subjects, prior
        self.ends: list[list[tuple[float, np.ndarray, np.ndarray]]] = [
            [] for _ in self._subjects.names
        ]

    def _step(
        self, rows: np.ndarray, start: np.ndarray, damping: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Levenberg-Marquardt. The new points, dampings and heights, the gains, the precisions."""
        subjects, mean, variance = self._subjects.take(rows), self._prior.mean, self._prior.variance
        _, value, gradient, precision = subjects.expand(start)
        height = before = value - np.sum((start - mean) ** 2 / variance, axis=1) / 2
        gradient, precision = (
            gradient - (start - mean) / variance,
            precision + np.diag(1 / variance),
        )
        theta, best = start, 100 * damping
        for trial in (0.1 * damping, damping, 10 * damping):
            moved = start + solve_each(
                precision + trial[:, None, None] * np.diag(1 / variance), gradient
            )
            reached = subjects.log_likelihood(moved) - np.sum((moved - mean) ** 2 / variance, 1) / 2
            better = reached > height
            theta = np.where(better[:, None], moved, theta)
            height, best = np.where(better, reached, height), np.where(better, trial, best)
        # After a failed step the climb goes on, more damped, while the slope promises a gain.
        damped = precision + best[:, None, None] * np.diag(1 / variance)
        promise = np.sum(gradient * solve_each(damped, gradient), axis=1) / 2
        return theta, best, height, np.where(height > before, height - before, promise), precision

    def climb(self, starts: np.ndarray) -> None:
        """From `starts`, as (start, subject, parameter), where they are solvable."""
        usable = np.isfinite(starts).all(axis=2)
        for theta, own in zip(np.nan_to_num(starts), usable, strict=True):
            own &= own.any() and np.isfinite(self._subjects.log_likelihood(theta))
        rows, theta = np.nonzero(usable)[1], starts[usable]
        damping, (heights, gains) = np.full(len(rows), 30.0), np.full((2, len(rows)), np.inf)
        precisions = np.empty((*theta.shape, theta.shape[1]))
        for _ in range(_SEARCH_STEPS):
            climbing = np.flatnonzero(gains > _LEAST_GAIN)
            for first in range(0, len(climbing), _BATCH):
                at = climbing[first : first + _BATCH]
                theta[at], damping[at], heights[at], gains[at], precisions[at] = self._step(
                    rows[at], theta[at], damping[at]
                )
        for n, height, *end in zip(rows, heights, theta, precisions, strict=True):
            self.ends[n].append((height, *end))

    def distinct(self, n: int) -> list[tuple[float, np.ndarray, np.ndarray]]:
        """Subject n's modes as (log mass, theta, precision), the heaviest first."""
        found: list[tuple[float, np.ndarray, np.ndarray]] = []
        for height, theta, precision in sorted(self.ends[n], key=lambda end: -end[0]):
            if all((theta - peak) @ own @ (theta - peak) > _APART**2 for _, peak, own in found):
                found.append((height - np.linalg.slogdet(precision)[1] / 2, theta, precision))
        return sorted(found, key=lambda mode: -mode[0])

    def peaks(self, most: int) -> np.ndarray:
        """As starts: (mode, subject, parameter), with NaN where a subject has fewer."""
        found = np.full((most, len(self.ends), len(self._prior.mean)), np.nan)
        for n in range(len(self.ends)):
            for m, (_, peak, _) in enumerate(self.distinct(n)[:most]):
                found[m, n] = peak
        return found

    def modes(self) -> Modes:
        kept = []
        for found in map(self.distinct, range(len(self.ends))):
            kept.append(
                [each for each in found[:_MOST_MODES] if each[0] >= found[0][0] - _NEGLIGIBLE]
            )
        most = max(map(len, kept))
        padded = [own + [(-np.inf, *own[0][1:])] * (most - len(own)) for own in kept]
        log_mass, theta, precision = (
            np.array([[own[m][part] for own in padded] for m in range(most)]) for part in range(3)
        )
        return Modes(theta, precision, log_mass)


def _gaussian_modes(hierarchy: "Hierarchy") -> Modes:
    prior, count = hierarchy.parameters, len(hierarchy.subjects.names)
    anchor, _, gradient, precision = hierarchy.subjects.expand(np.tile(prior.mean, (count, 1)))
    precision = precision + np.diag(1 / prior.variance)
    theta = anchor + solve_each(precision, gradient - (anchor - prior.mean) / prior.variance)
    return Modes(theta[None], precision[None], np.zeros((1, count)))


def _fixed_search(hierarchy: "Hierarchy", rng: np.random.Generator) -> _Search:
    """Climb from the prior, from any estimate that came with the data, and from others' modes.

    A single climb often ends in a mirror image, with signs flipped and a far lower density.
    """
    search, count = _Search(hierarchy.subjects, hierarchy.parameters), len(hierarchy.subjects.names)

    def scattered(narrowest: float, starts: int) -> np.ndarray:
        widths = np.linspace(narrowest, 1.0, starts)
        return np.array([solvable_start(hierarchy, width, rng) for width in widths])

    search.climb(scattered(0.01, max(_STARTS, _FEWEST_CLIMBS // count)))
    if isinstance(hierarchy.subjects, HasEstimates):
        search.climb(hierarchy.subjects.known_starts()[None])
    for _ in range(_BORROWED_STARTS * (count > 1)):
        search.climb(rng.permutation(search.modes().theta[0])[None])
    if rivals := [peak for n in range(count) for _, peak, _ in search.distinct(n)[1:]]:
        borrowed = rng.choice(rivals, (_FURTHER_STARTS, count))
        search.climb(np.concatenate([scattered(0.25, _FURTHER_STARTS), borrowed]))
    return search


def _group_search(hierarchy: "Hierarchy", search: _Search, rng: np.random.Generator) -> _Search:
    """Climb on, under rough empirical priors that are never narrower than the fixed ones.

    Where subjects lie far out in the fixed priors, a group moves their modes and weighs them anew.
    A Gaussian from the old place would rise for hundreds of nats where the group allows it.
    """
    fixed = hierarchy.parameters
    for step in range(_GROUP_STEPS):
        best = np.vstack([search.peaks(1)[0], fixed.mean])
        mean = np.where(fixed.clustered, best.mean(axis=0), fixed.mean)
        variance = np.maximum(fixed.clustered * best.var(axis=0), fixed.variance)
        starts = search.peaks(_MOST_MODES if step else 2 * _MOST_MODES)
        if step and np.isfinite(starts[1:]).any():
            borrowed = [rng.permutation(starts[0]) for _ in range(_BORROWED_STARTS)]
            starts = np.concatenate([starts, borrowed])
        search = _Search(
            hierarchy.subjects, Parameters(fixed.names, mean, variance, fixed.clustered)
        )
        search.climb(starts)
    return search


def find_modes(hierarchy: "Hierarchy", rng: np.random.Generator) -> tuple[Modes, Modes]:
    """Those of the subjects alone, and in the group."""
    if hierarchy.subjects.is_gaussian:
        return (modes := _gaussian_modes(hierarchy)), modes
    alone = _fixed_search(hierarchy, rng)
    grouped = alone if hierarchy.is_independent else _group_search(hierarchy, alone, rng)
    return alone.modes(), grouped.modes()


def with_shared_modes(hierarchies: Mapping[str, "Hierarchy"]) -> dict[str, "Hierarchy"]:
    """Make candidates of one study ready for sampling. Those with a group have the same modes.

    The search has a seed of its own, because the prior depends a little on what it finds.
    """
    first = min(hierarchies.values(), key=lambda each: each.is_independent)
    with threadpool_limits(1):
        alone, grouped = find_modes(first, stream(0, 0, 9))
        subjects = for_sampling(first.subjects, grouped.theta[0])
    return {
        key: replace(each, subjects=subjects).with_modes(
            alone if each.is_independent else grouped, alone
        )
        for key, each in hierarchies.items()
    }


def nearest_modes(modes: Modes, thetas: np.ndarray) -> np.ndarray:
    """For (draw, subject, parameter): the mode that is fewest of its posterior SDs away."""
    if len(modes.theta) == 1:
        return np.zeros(thetas.shape[:2], dtype=int)
    squares = [
        np.sum((thetas - peak) * times(precision, thetas - peak), axis=-1)
        for peak, precision in zip(modes.theta, modes.precision, strict=True)
    ]
    return np.where(np.isfinite(modes.log_mass[:, None]), squares, np.inf).argmin(axis=0)


def dispersed_start(hierarchy: "Hierarchy", rng: np.random.Generator) -> np.ndarray:
    """Each subject near one of its modes. A shift that all share disperses the group's mean too."""
    modes = hierarchy.modes
    assert modes is not None
    picks = np.argmax(modes.log_mass + _RIVAL_MODES * rng.gumbel(size=modes.log_mass.shape), axis=0)
    peaks, precisions = (each[picks, np.arange(len(picks))] for each in modes[:2])
    white = rng.normal(size=peaks.shape) + rng.normal(size=peaks.shape[1])
    offsets = solve_each(np.linalg.cholesky(precisions).mT, white)
    # Where the likelihood bends, a Gaussian draw can land far below what its size would suggest.
    lowest = hierarchy.subjects.log_likelihood(peaks) - 5 * np.sum(white**2, axis=1)
    for _ in range(20):
        if (fine := hierarchy.subjects.log_likelihood(peaks + offsets) >= lowest).all():
            break
        offsets[~fine] /= 2
    return np.where(fine[:, None], peaks + offsets, peaks)
