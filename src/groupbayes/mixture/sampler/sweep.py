"""One sweep: which moves run, in which order, and what they cost.

The posterior is p(weights, means, precisions, scale) times, for each subject,
weights[z] N(x | means[z], precisions[z]) p(other parameters) likelihood(theta).
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from groupbayes.mixture.model.coefficients import distinct_means
from groupbayes.mixture.model.counts import HALVING
from groupbayes.mixture.model.state import State
from groupbayes.mixture.moves.conjugate import draw_labels
from groupbayes.mixture.moves.corrected import (
    move_differences,
    move_division,
    move_means,
    move_scale,
)
from groupbayes.mixture.moves.crank_nicolson import move_subjects
from groupbayes.mixture.moves.exchange import exchange
from groupbayes.mixture.moves.hamiltonian import hamiltonian_move
from groupbayes.mixture.moves.info import Infos, MoveInfo
from groupbayes.mixture.moves.jump import jump
from groupbayes.mixture.moves.label_walk import SMALL
from groupbayes.mixture.moves.reallocation import open_or_close, reallocate
from groupbayes.mixture.moves.regression import draw_effects
from groupbayes.mixture.moves.shells import update_population
from groupbayes.mixture.moves.step_sizes import SWEEPS_A_TRAJECTORY, Steps
from groupbayes.mixture.moves.telescoping import occupied
from groupbayes.mixture.sampler.companion import companion_cost, swap_with_companion
from groupbayes.mixture.sampler.confinement import confined
from groupbayes.mixture.sampler.gaussian_sweep import gaussian_sweep, gaussian_sweep_cost
from groupbayes.mixture.sampler.population import move_population
from groupbayes.mixture.surrogate.conditionals import condition
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target, log_corrections
from groupbayes.subjects.protocol import Subjects

MOVES = (
    "subject",
    "jump",
    "mean",
    "scale",
    "difference",
    "hamiltonian",
    "exchange",
    "reallocation",
    "split_merge",
    "division",
    "redivision",
    "swap",
)

_SLOW_SUBJECT_MOVES = 2
_CHEAP = 1 / 3  # of a move of all subjects, which is otherwise the better buy
_REALLOCATIONS = 4
_DIVISION_WORK, _MOST_DIVISIONS = 0.03, 150  # the tries are this over a Gaussian sweep's cost
_REGROUPINGS = 2  # a sweep, where surrogates are rough and the number of clusters moves
_GRADIENT_COST = 0.8  # likelihoods
# Unsolvable proposals and runaway trajectories give NaN odds, and NaN is a refusal.
NAN_REFUSES: dict[str, Any] = {"invalid": "ignore", "over": "ignore", "divide": "ignore"}
CALL_COST = 3e-4  # nominal seconds of Python around one likelihood


def solve_cost(subjects: Subjects) -> float:
    """Nominal seconds for the likelihoods of all."""
    return CALL_COST + len(subjects.names) * subjects.cost


class Sweeper:
    """The moves for one set of surrogates. `slow` names subjects that get extra moves."""

    def __init__(self, likelihoods: Likelihoods, slow: np.ndarray | None = None) -> None:
        self.likelihoods, self.hierarchy = likelihoods, likelihoods.hierarchy
        # As in `counts`. Tuning holds a learned number for a while, and detours free a given one.
        self.growth = HALVING if self.hierarchy.learns_count else None
        self._batches = [(likelihoods.everyone, self.hierarchy.subjects)]
        if slow is not None:
            few = self.hierarchy.subjects.take(slow)
            if solve_cost(few) < _CHEAP * solve_cost(self.hierarchy.subjects):
                self._batches += [(slow, few)] * _SLOW_SUBJECT_MOVES

    def jump(self, state: State, target: Target, rng: np.random.Generator) -> MoveInfo:
        each_mode = self.likelihoods.conditionals(state.population, target)
        return jump(self.likelihoods, state, target, rng, each_mode)

    def _batches_for(self, steps: Steps) -> list[tuple[np.ndarray, Subjects]]:
        """Joint trajectories set the pace where they run, and no single subject does."""
        return self._batches[: 1 if steps.leaps and steps.is_joint else None]

    def _population_cost(self, steps: Steps) -> float:
        """Nominal seconds for `_move_locally`."""
        hierarchy, gaussian = self.hierarchy, gaussian_sweep_cost(self.hierarchy)
        solve, tries = solve_cost(hierarchy.subjects), self._reallocations(steps) / 2
        total = self._regroupings(steps) * gaussian + tries * (CALL_COST + gaussian)
        if hierarchy.prior.sparse and hierarchy.clusters > 1:
            total += solve / 2 + self._redivides(steps) * (solve + _DIVISION_WORK / 25)
        if steps.leaps:
            return total + solve * (1 - 1 / hierarchy.clusters)  # the exchange
        return total + solve * (0 if hierarchy.is_independent else 1 + hierarchy.prior.learn_scale)

    def cost(self, steps: Steps) -> float:
        """Nominal seconds for an average sweep."""
        hierarchy, gaussian = self.hierarchy, gaussian_sweep_cost(self.hierarchy)
        if hierarchy.subjects.is_gaussian:
            return gaussian + CALL_COST / 6
        solves, periods = [solve_cost(each) for _, each in self._batches_for(steps)], steps.periods
        leap = _GRADIENT_COST * solves[0] + CALL_COST + gaussian
        swap = solves[0] + companion_cost(self.likelihoods, steps)
        local = sum(solves[1:]) + 1.5 * self._jumps(steps) * (CALL_COST + gaussian)
        local += self._population_cost(steps)
        trajectory = leap * (steps.leaps + 2) * (steps.leaps > 0)
        parts = local / periods.local, trajectory / periods.trajectory, swap / periods.swap
        return solves[0] + sum(parts)

    def _move_population(self, state: State, target: Target, rng: np.random.Generator) -> Infos:
        state.population, infos = move_population(
            self.hierarchy, state.population, self.growth, target, rng
        )
        return infos

    def reallocate(
        self, state: State, tries: int, target: Target, rng: np.random.Generator
    ) -> MoveInfo:
        info, conditionals = MoveInfo(), None
        for k in rng.integers(len(state.population.weights), size=tries):
            if np.sum(state.population.labels == k) <= SMALL:
                if conditionals is None:
                    conditionals = condition(
                        self.likelihoods.gaussians(state), target, state.population
                    )
                found, conditionals = reallocate(
                    self.likelihoods, state, target, rng, conditionals, k
                )
                info = info.plus(found)
        return info

    def _jumps(self, steps: Steps) -> bool:
        """Where surrogates are good, the subjects' own steps change labels often enough."""
        has_labels = self.hierarchy.clusters > 1 or self.hierarchy.is_robust
        return self.likelihoods.is_multimodal or (steps.is_rough and has_labels)

    def _regroupings(self, steps: Steps) -> int:
        return _REGROUPINGS if steps.is_rough and self.growth is not None else 1

    def _redivides(self, steps: Steps) -> bool:
        prior = self.hierarchy.prior
        return prior.sparse and prior.learn_scale and steps.is_rough

    def _reallocations(self, steps: Steps) -> int:
        """Tries a sweep. Where the number of clusters moves, each regrouping has one."""
        if self.growth is not None:
            return self._regroupings(steps)
        return (self.hierarchy.clusters > 1) * _REALLOCATIONS

    def gaussian_sweep(self, state: State, target: Target, rng: np.random.Generator) -> Infos:
        """Under the surrogates alone. It solves nothing, and leaves e and the excess stale."""
        return gaussian_sweep(self.likelihoods, state, self.growth, target, rng)

    def sweep(self, state: State, steps: Steps, target: Target, rng: np.random.Generator) -> Infos:
        """Update `state`."""
        steps.sweeps += 1
        if self.hierarchy.subjects.is_gaussian:
            state.e = rng.normal(size=state.e.shape)
            is_noncentred = steps.sweeps % steps.noncentred_period == 0
            return gaussian_sweep(self.likelihoods, state, self.growth, target, rng, is_noncentred)
        with np.errstate(**NAN_REFUSES):
            infos = self._exact_sweep(state, steps, target, rng)
            if steps.adapting:
                steps.observe_mismatch(self._mismatch(state, target))
        return infos

    def _mismatch(self, state: State, target: Target) -> float:
        """Its spread over the sweeps says how poor the surrogates are."""
        return log_corrections(state.excess, target).sum()

    def _exact_sweep(
        self, state: State, steps: Steps, target: Target, rng: np.random.Generator
    ) -> Infos:
        likelihoods, periods = self.likelihoods, steps.periods
        infos: Infos = defaultdict(MoveInfo)
        arguments = likelihoods, state, steps, target, rng
        is_local = steps.sweeps % periods.local == 0
        if is_local and self._jumps(steps):
            infos["jump"] = self.jump(state, target, rng)
        conditionals = condition(likelihoods.gaussians(state), target, state.population)
        for batch in self._batches_for(steps)[: None if is_local else 1]:
            infos["subject"] = infos["subject"].plus(
                move_subjects(*arguments, conditionals, *batch)
            )
        if steps.leaps and steps.sweeps % periods.trajectory == 0:
            infos["hamiltonian"] = hamiltonian_move(*arguments)
        if steps.sweeps % periods.swap == 0:
            infos["swap"] = swap_with_companion(*arguments, self.growth)
        if is_local and not self.hierarchy.is_independent:
            infos |= self._move_locally(state, steps, target, rng)
        if periods.swap == 1:
            for move, info in self._work_in_excursion(state, steps, target, rng):
                infos[move] = infos[move].plus(info)
        return infos

    def _work_in_excursion(
        self, state: State, steps: Steps, target: Target, rng: np.random.Generator
    ) -> Iterator[tuple[str, MoveInfo]]:
        """Swaps seldom reach or leave states whose excess is far above the usual.

        So those get rounds of the moves that follow the true likelihoods. As in `pace`, each round
        runs only above its own level, and a step that leaves that set is taken back.
        """
        likelihoods = self.likelihoods
        arguments = likelihoods, state, steps, target, rng

        def above(level: float, move: Callable[[], MoveInfo]) -> MoveInfo:
            return confined(state, lambda: self._mismatch(state, target) > level, move)

        def step_subjects() -> MoveInfo:
            conditionals = condition(likelihoods.gaussians(state), target, state.population)
            return move_subjects(*arguments, conditionals, *self._batches[0])

        def exchange_any() -> MoveInfo:
            k = int(rng.integers(len(state.population.weights)))
            return exchange(likelihoods, state, target, rng, k)

        def regroup() -> MoveInfo:
            if self.growth is None:
                return self.reallocate(state, 2, target, rng)
            return open_or_close(likelihoods, state, self.growth, target, rng)

        if steps.wants_practice:
            yield "hamiltonian", hamiltonian_move(*arguments)
        for level in steps.excursion_levels:
            if not self._mismatch(state, target) > level:
                return
            yield "subject", above(level, step_subjects)
            if rng.random() * SWEEPS_A_TRAJECTORY < 1:
                # Its redraw is not reversible, so it must follow whether or not the step stays.
                trajectory = partial(hamiltonian_move, *arguments, refresh=lambda *_: None)
                yield "hamiltonian", above(level, trajectory)
                update_population(self.hierarchy.prior, state.population, rng)
            else:
                yield "mean", above(level, lambda: move_means(*arguments))
            if self.hierarchy.clusters > 1 and len(state.population.weights) > 1:
                yield "jump", above(level, lambda: self.jump(state, target, rng))
                yield "exchange", above(level, exchange_any)
            if self.hierarchy.clusters > 1:
                yield "reallocation", above(level, regroup)
            yield from self._move_population(state, target, rng).items()

    def _move_locally(
        self, state: State, steps: Steps, target: Target, rng: np.random.Generator
    ) -> Infos:
        """The population's own moves, which also reach where the surrogates put little mass."""
        likelihoods, hierarchy = self.likelihoods, self.hierarchy
        infos: Infos = defaultdict(MoveInfo)
        arguments = likelihoods, state, steps, target, rng
        if not steps.leaps:
            infos["mean"] = move_means(*arguments)
            if hierarchy.prior.learn_scale:
                infos["scale"] = move_scale(*arguments)
        if hierarchy.prior.sparse and occupied(state.population) > 1:
            infos["difference"] = move_differences(*arguments)
        if self._redivides(steps) and len(state.population.weights) > 1:
            tries = min(math.ceil(_DIVISION_WORK / gaussian_sweep_cost(hierarchy)), _MOST_DIVISIONS)
            infos["redivision"] = move_division(likelihoods, state, tries, target, rng)
        draw_labels(state.population, target, rng)
        clusters = distinct_means(hierarchy.prior, state.population)
        if clusters > 1 and steps.is_rough:
            k = int(rng.integers(clusters))
            infos["exchange"] = exchange(likelihoods, state, target, rng, k)
        if clusters > 1 and self.growth is None:
            infos["reallocation"] = self.reallocate(state, self._reallocations(steps), target, rng)
        for _ in range(self._regroupings(steps)):
            if self.growth is not None:
                info = open_or_close(likelihoods, state, self.growth, target, rng)
                infos["reallocation"] = infos["reallocation"].plus(info)
            for move, info in self._move_population(state, target, rng).items():
                infos[move] = infos[move].plus(info)
        draw_effects(hierarchy, state.population, rng)
        return infos
