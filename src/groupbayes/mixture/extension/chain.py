"""A chain on an extended model: the one plan, and then the kernels of what was added.

Given the new variables, the separable terms are a part of the subjects' likelihoods, and the joint
terms are one more part of the target's correction.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from groupbayes.core.errors import InputError
from groupbayes.mixture.extension.additions import Additions, Point
from groupbayes.mixture.extension.kernels import ClusterSwaps, NewVariables, point_at
from groupbayes.mixture.extension.points import UNCONSTRAINED
from groupbayes.mixture.extension.subjects import ExtendedSubjects, Given
from groupbayes.mixture.model.coordinates import parts_of
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import State
from groupbayes.mixture.sampler.chain import Arrays, Chain
from groupbayes.mixture.sampler.compose import Sequence
from groupbayes.mixture.sampler.survey import Survey
from groupbayes.mixture.sampler.warmup import FROM_NEAR, warm_up
from groupbayes.mixture.surrogate.modes import solvable_start
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream
from groupbayes.subjects.protocol import Expansion

_STARTS = 200
_SETTLING = 30  # steps of the new variables, before they may pull at the subjects


def _flat(values: Point) -> np.ndarray:
    """The continuous ones."""
    return np.concatenate([[], *(v.ravel() for v in values.values() if v.dtype.kind == "f")])


def _typical(draws: list[Point]) -> Point:
    """The draw that is nearest to the mean, which itself may lie between modes."""
    table = np.array([_flat(each) for each in draws])
    standard = (table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-300)
    return draws[np.sum(standard**2, axis=1).argmin()]


class ExtendedChain(Chain):
    def __init__(
        self, hierarchy: Hierarchy, survey: Survey, additions: Additions, tune: int, rng: Stream
    ) -> None:
        self._plain, self._additions, self._tune = hierarchy, additions, tune
        self._given = Given(additions, dict(additions.start))
        if additions.has_separable_terms:
            everyone = np.arange(len(hierarchy.subjects.names))
            subjects = ExtendedSubjects(hierarchy.subjects, self._given, everyone)
            hierarchy = replace(hierarchy, subjects=subjects)
        super().__init__(hierarchy, survey, rng)
        self._new = NewVariables(self._given)
        self.kernel = Sequence(
            self.kernel, ClusterSwaps(self._given, hierarchy.clusters), self._new
        )
        if additions.free:
            additions.steps.begin(rng.spawn(1)[0], tune, 1)

    def _joint(self, state: State, target: Target) -> float:
        return self._additions.joint(
            point_at(self._given, state, target, self._additions.joint_reads)
        )

    def _target(self, terms: Expansion, present: np.ndarray) -> Target:
        joint = self._joint if self._additions.joint_reads else None
        return replace(super()._target(terms, present), joint=joint)

    def start(self, number: int) -> None:
        """Jitter the new variables as PyMC does, and redraw what the terms rule out."""
        super().start(number)
        additions, rng, state, target = self._additions, self.rng, self.state, self.target
        theta, prior = target.theta(state), target.prior
        for attempt in range(_STARTS):
            for name in additions.free:
                if (start := additions.start[name]).dtype.kind == "f":
                    jitter = 0.95**attempt * rng.uniform(-1, 1, start.shape)
                    self._given.point[name] = np.array(start + jitter, start.dtype)
            state.become(target.state_at(state.position, state.differs, state.labels, theta))
            if np.isfinite(additions.total(point := point_at(self._given, state, target))):
                break
            if not (failed := ~np.isfinite(additions.by_subject(point))).any() and attempt % 2:
                failed[:], means = True, parts_of(prior, state.position).means
                means[:] = means[rng.permutation(len(means))] - means.mean(axis=0)
                means += prior.mean + prior.grand_sd * rng.standard_normal(len(prior.mean))
                state.labels = rng.integers(len(means), size=len(theta))
            theta[failed] = solvable_start(self._plain, 1.0, rng)[failed]
        else:
            raise InputError(
                f"The added terms are -inf or NaN at each of {_STARTS} starts. Check their data, "
                "give the new variables an initval, or turn a hard constraint into a penalty."
            )
        self._settle(_SETTLING)

    def _settle(self, steps: int) -> None:
        """Move the new variables alone, and take the surrogates' reference from them."""
        seen = [self._new.values]
        for _ in range(steps):
            self._new.step(self.state, self.target, self.rng)
            seen.append(self._new.values)
        widths = np.sqrt(self._plain.parameters.variance)
        self._given.refer_to(
            _typical(seen[len(seen) // 3 :]), self.target.theta(self.state), widths
        )

    def warm_up(self, sweeps: int) -> None:
        for part in (sweeps // 4, sweeps // 4, sweeps // 2):
            held = self.hierarchy, self.kernel, self.state, self.target
            self.target = warm_up(*held, part, FROM_NEAR, self.rng, self.survey.thetas)[0]
            self._settle(_SETTLING)
        self._new.stop_tuning()

    def snapshot(self) -> Arrays:
        return super().snapshot() | self._new_values()

    def resume(self, snapshot: Arrays) -> None:
        """PyMC's steps are tuned again, which is quick: the mixture stays put."""
        super().resume(snapshot)
        self._given.point |= {name: snapshot[UNCONSTRAINED + name] for name in self._additions.free}
        self._settle(self._tune)
        self._new.stop_tuning()

    def draw(self, sweeps: int) -> dict[str, Any]:
        before, stats = self._new.divergences, super().draw(sweeps)
        return stats | (
            {"diverging": self._new.divergences > before} if self._additions.free else {}
        )

    def _new_values(self) -> Arrays:
        return {UNCONSTRAINED + name: each for name, each in self._new.values.items()}

    def values(self) -> Arrays:
        return super().values() | self._new_values()
