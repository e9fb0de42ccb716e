"""A Markov chain on the models' populations, the attributions and the frequencies.

Given the attributions, each population runs the mixture's plan on its members. Given the
populations and the white vectors, each subject has a likelihood under each model. That is a table
like one of evidences, and Gibbs sampling on it draws the frequencies and the attributions.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from groupbayes.attribution.members import with_members
from groupbayes.mixture.kernels.labels import choice_heights, pick
from groupbayes.mixture.kernels.protocol import Tuning
from groupbayes.mixture.model.coordinates import parts_of, scatter_of
from groupbayes.mixture.model.moments import covariances_of
from groupbayes.mixture.model.state import State
from groupbayes.mixture.sampler.plan import SWEEP_COST, plan
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream
from groupbayes.selection.space import Space

_GIBBS_STEPS = 8  # on each table, because like models trade their frequency slowly


class Population:
    """Of one model. `whole` is its target if all subjects were members."""

    def __init__(self, whole: Target, state: State, is_member: np.ndarray) -> None:
        self.whole, self.state = whole, state
        self.tuning: Tuning = {}
        self._nobody = with_members(whole, np.zeros_like(is_member))
        self.is_member, self.target = is_member, with_members(whole, is_member)
        self.kernel = plan(self.tuning, region_of=self._size_class)

    def _size_class(self, labels: np.ndarray) -> int:
        """Trajectories are tuned apart for few members and for many."""
        return int(np.log2(1 + self.is_member.sum()) / 1.5)

    def either_way(self, rng: Stream) -> tuple[np.ndarray, State, State]:
        """Each subject's log odds of being a member, with the states that it has as one and not.

        For what a subject is not now, its mode and whether it is an outlier are drawn afresh.
        """
        found = []
        for target, is_now in ((self.whole, self.is_member), (self._nobody, ~self.is_member)):
            heights, state = choice_heights(self.state, target), self.state.copy()
            outliers, modes, _ = pick(heights, rng)
            state.outliers[~is_now], state.modes[~is_now] = outliers[~is_now], modes[~is_now]
            state.excess[~is_now] = 0.0
            if target.solves and len(rows := np.flatnonzero(~is_now)):
                state.excess[rows] = target.likelihoods.excess(target.theta(state), rows)
            total = np.logaddexp.reduce(heights.reshape(len(heights), -1), axis=1)
            found.append((total + target.log_corrections(state.excess), state))
        (inside, member), (outside, other) = found
        return np.fmax(inside - outside, -np.inf), member, other

    def admit(self, is_member: np.ndarray, member: State, other: State) -> None:
        other.adopt(member, is_member)
        self.state = other
        if not np.array_equal(is_member, self.is_member):
            self.is_member, self.target = is_member, with_members(self.whole, is_member)

    def values(self) -> dict[str, np.ndarray]:
        population, prior = self.target.population(self.state), self.target.prior
        scatter = scatter_of(prior, parts_of(prior, self.state.position))
        sds = np.sqrt(covariances_of(population, scatter)[0].diagonal())
        return {"mean": population.means[0], "sd": sds, "theta": self.target.theta(self.state)}


class Chain:
    """`evenness` is added to each candidate's prior count. Infinity makes them equally frequent."""

    def __init__(
        self,
        wholes: Sequence[Target],
        states: Sequence[State],
        attributions: np.ndarray,
        space: Space,
        rng: Stream,
    ) -> None:
        self.populations = [
            Population(whole, state, attributions == m)
            for m, (whole, state) in enumerate(zip(wholes, states, strict=True))
        ]
        self.attributions, self._space, self.rng = attributions, space, rng
        self.evenness, self.work = 0.0, 0.0

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.attributions, minlength=len(self.populations))

    def _log_gammas(self, counts: np.ndarray) -> np.ndarray:
        """Small counts give draws that would underflow."""
        boosted = np.log(self.rng.standard_gamma(counts + 1))
        return boosted - self.rng.standard_exponential(len(counts)) / counts

    def _log_frequencies(self) -> np.ndarray:
        space, counts = self._space, self._space.prior + self.counts
        logs = np.zeros(len(counts))
        if space.has_families:
            shares, totals = self._log_gammas(counts), np.full(len(space.candidates), -np.inf)
            np.logaddexp.at(totals, space.homes, shares)
            logs += shares - totals[space.homes]
        if self.evenness < np.inf:
            totals = np.bincount(space.homes, counts) + self.evenness
            logs += self._log_gammas(totals)[space.homes]
        return logs - np.logaddexp.reduce(logs)

    def attribute(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the frequencies, and each subject's chances of the models given those."""
        odds, members, others = zip(
            *(e.either_way(self.rng) for e in self.populations), strict=True
        )
        table = np.transpose(odds)
        for noise in self.rng.gumbel(size=(_GIBBS_STEPS, *table.shape)):
            logs = self._log_frequencies()
            self.attributions = np.argmax(table + logs + noise, axis=1)
        for m, population in enumerate(self.populations):
            population.admit(self.attributions == m, members[m], others[m])
        return np.exp(logs), softmax(table + logs, axis=1)

    def sweep(self, is_tuning: bool = False) -> tuple[np.ndarray, np.ndarray]:
        for each in self.populations:
            info = each.kernel.step(each.state, each.target, self.rng)
            self.work += SWEEP_COST + each.whole.solve_cost + sum(e.cost for e in info.values())
            if is_tuning:
                each.kernel.adapt()
        return self.attribute()

    def draw(self, sweeps: int) -> dict[str, Any]:
        frequencies, chances = zip(*(self.sweep() for _ in range(sweeps)), strict=True)
        found = {"frequency": frequencies[-1], "chances": np.mean(chances, axis=0)}
        for m, population in enumerate(self.populations):
            found |= {f"{name}_{m}": each for name, each in population.values().items()}
        return found | {"counts": self.counts, "attributions": self.attributions}


def start_state(scout: State, is_member: np.ndarray, rng: Stream) -> State:
    """From a state in which all were members."""
    fresh = rng.standard_normal(scout.white.shape)
    white, excess = np.where(is_member[:, None], scout.white, fresh), scout.excess * is_member
    return replace(scout.copy(), white=white, excess=excess)
