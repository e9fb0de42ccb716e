"""The two kernels that an extended model adds to the plan."""

from collections.abc import Set

import numpy as np

from groupbayes.mixture.extension.additions import Point
from groupbayes.mixture.extension.points import cluster_axes, population_point, renumbered, swap
from groupbayes.mixture.extension.reduced import NUMBERED, POPULATION
from groupbayes.mixture.extension.subjects import Given
from groupbayes.mixture.kernels.protocol import Info, Tally, metropolis
from groupbayes.mixture.model.coordinates import with_clusters
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_PYMC_COST = 1e-3  # nominal seconds a step


def point_at(given: Given, state: State, target: Target, reads: Set[str] | None = None) -> Point:
    """What is not in `reads`, or in those of any term, may be stale."""
    reads = given.additions.reads if reads is None else reads
    point = given.point | {"labels": state.labels}
    if "theta" in reads:
        point["theta"] = target.theta(state)
    if reads & POPULATION - {"labels"}:
        clusters = len(given.point["cluster_mean"])
        point |= population_point(target.prior, state.position, state.labels, clusters)
    return point


def _adopt(given: Given, state: State, before: Point, after: Point) -> None:
    """Take the new variables of `after`. The excess holds the separable terms."""
    additions = given.additions
    state.excess = state.excess + additions.by_subject(after) - additions.by_subject(before)
    given.point = given.point | {name: np.array(after[name]) for name in additions.free}


class NewVariables:
    """By the step methods that PyMC would choose, with the mixture held. They tune themselves."""

    def __init__(self, given: Given) -> None:
        self._given, self._additions = given, given.additions

    @property
    def values(self) -> Point:
        return {name: self._given.point[name] for name in self._additions.free}

    @property
    def divergences(self) -> int:
        return self._additions.steps.divergences if self._additions.free else 0

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        if not self._additions.free:
            return {}
        point = point_at(self._given, state, target)
        _adopt(self._given, state, point, self._additions.steps.step(point))
        return {"added": Tally(1, 1, 0, _PYMC_COST)}

    def adapt(self) -> None:
        pass

    def stop_tuning(self) -> None:
        if self._additions.free:
            self._additions.steps.stop_tuning()


class ClusterSwaps:
    """The plain posterior is symmetric, so the terms alone say which cluster has a number."""

    def __init__(self, given: Given, clusters: int) -> None:
        self._given, self._clusters = given, clusters
        axes = cluster_axes(given.additions, clusters)
        is_needed = clusters > 1 and bool(given.additions.joint_reads & NUMBERED)
        self._ways = [{}, axes][: (1 + bool(axes)) * is_needed]

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        total, accepted = self._given.additions.total, 0
        for axes in self._ways:
            # A cluster may be drawn twice, or else a symmetric pair would strictly alternate.
            order = swap(self._clusters, *rng.integers(self._clusters, size=2))
            trial = renumbered(point := point_at(self._given, state, target), order, axes)
            if metropolis(total(trial) - total(point), rng):
                _adopt(self._given, state, point, trial)
                state.position = with_clusters(target.prior, state.position, order)
                state.labels, accepted = trial["labels"], accepted + 1
        return {"swap": Tally(accepted, len(self._ways))} if self._ways else {}

    def adapt(self) -> None:
        pass
