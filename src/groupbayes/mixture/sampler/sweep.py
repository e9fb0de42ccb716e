"""One sweep: which moves run, in which order, and what they cost.

The posterior is p(weights, means, precisions, scale) times, for each subject,
weights[z] N(x | means[z], precisions[z]) p(other parameters) likelihood(theta).
"""

import math
from collections import defaultdict
from collections.abc import Callable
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
from groupbayes.mixture.moves.reallocation import SMALL, open_or_close, reallocate
from groupbayes.mixture.moves.regression import draw_effects
from groupbayes.mixture.moves.shells import update_population
from groupbayes.mixture.moves.step_sizes import SWEEPS_A_TRAJECTORY, Steps
from groupbayes.mixture.moves.telescoping import occupied
from groupbayes.mixture.sampler.companion import companion_cost, swap_with_companion
from groupbayes.mixture.sampler.gaussian_sweep import gaussian_sweep, gaussian_sweep_cost
from groupbayes.mixture.sampler.pace import Pace
from groupbayes.mixture.sampler.population import move_population
from groupbayes.mixture.sampler.spells import Spells
from groupbayes.mixture.surrogate.conditionals import condition
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import POSTERIOR, Target, log_corrections
from groupbayes.numerics.simd import WIDTH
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
_REALLOCATIONS = 4
_DIVISION_WORK, _MOST_DIVISIONS = 0.03, 150  # the tries are this over a Gaussian sweep's cost
_REGROUPINGS = 2  # a sweep, where surrogates are rough and the number of clusters moves
# A small cluster's members stray far from their surrogates, where the tuned steps are refused.
_SHORTEST_IN_SPELLS = 0.3
_GRADIENT_COST = 0.8  # likelihoods
# Unsolvable proposals and runaway trajectories give NaN odds, and NaN is a refusal.
NAN_REFUSES: dict[str, Any] = {"invalid": "ignore", "over": "ignore", "divide": "ignore"}
_CALL_COST = 3e-4  # nominal seconds of Python around one likelihood


def solve_cost(subjects: Subjects) -> float:
    """Nominal seconds for the likelihoods of all."""
    return _CALL_COST + len(subjects.names) * subjects.cost


class Sweeper:
    """The moves for one set of surrogates. `slow` names subjects that get extra moves."""

    def __init__(self, likelihoods: Likelihoods, slow: np.ndarray | None = None) -> None:
        self.likelihoods, self.hierarchy = likelihoods, likelihoods.hierarchy
        # As in `counts`. Tuning holds a learned number for a while, and detours free a given one.
        self.growth = HALVING if self.hierarchy.learns_count else None
        self._batches = [(likelihoods.everyone, self.hierarchy.subjects)]
        if slow is not None and len(likelihoods.everyone) > WIDTH:
            self._batches += [(slow, self.hierarchy.subjects.take(slow))] * _SLOW_SUBJECT_MOVES

    def round_cost(self) -> float:
        """Nominal seconds for one of `hurry`'s rounds, outside a spell."""
        return _CALL_COST + gaussian_sweep_cost(self.hierarchy)

    def _jump(self, state: State, target: Target, rng: np.random.Generator) -> MoveInfo:
        each_mode = self.likelihoods.conditionals(state.population, target)
        return jump(self.likelihoods, state, target, rng, each_mode)

    def _extra_trajectory(self, state: State, steps: Steps, rng: np.random.Generator) -> None:
        """In one round of every few."""
        if not steps.leaps:
            move_means(self.likelihoods, state, steps, POSTERIOR, rng)
        elif rng.random() * SWEEPS_A_TRAJECTORY < 1:
            shortening = rng.uniform(_SHORTEST_IN_SPELLS, 1)
            hamiltonian_move(self.likelihoods, state, steps, POSTERIOR, rng, shortening)

    def hurry(self, state: State, steps: Steps, spells: Spells, rng: np.random.Generator) -> None:
        """See `spells`."""
        with np.errstate(**NAN_REFUSES):
            for _ in range(spells.rounds):
                self._jump(state, POSTERIOR, rng)
                self._reallocate(state, 2, POSTERIOR, rng)
                update_population(self.hierarchy.prior, state.population, rng)
                if occupied(state.population) > spells.usual:
                    self._extra_trajectory(state, steps, rng)
                draw_labels(state.population, POSTERIOR, rng)

    def keep_pace(self, state: State, steps: Steps, pace: Pace, rng: np.random.Generator) -> None:
        """See `pace`."""
        number = 0

        def confined(move: Callable[[], object]) -> None:
            before = state.population.copy(), state.excess.copy(), state.modes.copy()
            move()
            if not pace.covers(state.population.labels, number):
                state.population, state.excess, state.modes = before

        with np.errstate(**NAN_REFUSES):
            while pace.covers(state.population.labels, number):
                confined(lambda: self._jump(state, POSTERIOR, rng))
                confined(lambda: self._reallocate(state, 2, POSTERIOR, rng))
                update_population(self.hierarchy.prior, state.population, rng)
                self._extra_trajectory(state, steps, rng)
                confined(lambda: draw_labels(state.population, POSTERIOR, rng))
                number += 1

    def _batches_for(self, steps: Steps) -> list[tuple[np.ndarray, Subjects]]:
        """Joint trajectories set the pace where they run, and no single subject does."""
        return self._batches[: 1 if steps.leaps and steps.is_joint else None]

    def _population_cost(self, steps: Steps) -> float:
        """Nominal seconds for `_move_locally`."""
        hierarchy, gaussian = self.hierarchy, gaussian_sweep_cost(self.hierarchy)
        solve, tries = solve_cost(hierarchy.subjects), self._reallocations(steps) / 2
        total = self._regroupings(steps) * gaussian + tries * (_CALL_COST + gaussian)
        if hierarchy.prior.sparse and hierarchy.clusters > 1:
            total += solve / 2 + self._redivides(steps) * (solve + _DIVISION_WORK / 25)
        if steps.leaps:
            return total + solve * (1 - 1 / hierarchy.clusters)  # the exchange
        return total + solve * (0 if hierarchy.is_independent else 1 + hierarchy.prior.learn_scale)

    def cost(self, steps: Steps) -> float:
        """Nominal seconds for an average sweep."""
        hierarchy, gaussian = self.hierarchy, gaussian_sweep_cost(self.hierarchy)
        if hierarchy.subjects.is_gaussian:
            return gaussian + _CALL_COST / 6
        solves, periods = [solve_cost(each) for _, each in self._batches_for(steps)], steps.periods
        leap = _GRADIENT_COST * solves[0] + _CALL_COST + gaussian
        swap = solves[0] + companion_cost(hierarchy, steps.is_rough)
        local = sum(solves[1:]) + 1.5 * self._jumps(steps) * (_CALL_COST + gaussian)
        local += self._population_cost(steps)
        trajectory = leap * (steps.leaps + 2) * (steps.leaps > 0)
        parts = local / periods.local, trajectory / periods.trajectory, swap / periods.swap
        return solves[0] + sum(parts)

    def _move_population(self, state: State, target: Target, rng: np.random.Generator) -> Infos:
        state.population, infos = move_population(
            self.hierarchy, state.population, self.growth, target, rng
        )
        return infos

    def _reallocate(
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
        if self.hierarchy.subjects.is_gaussian:
            state.e = rng.normal(size=state.e.shape)
            return self.gaussian_sweep(state, target, rng)
        steps.sweeps += 1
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
            infos["jump"] = self._jump(state, target, rng)
        conditionals = condition(likelihoods.gaussians(state), target, state.population)
        for batch in self._batches_for(steps)[: None if is_local else 1]:
            infos["subject"] = infos["subject"].plus(
                move_subjects(*arguments, conditionals, *batch)
            )
        if steps.leaps and steps.sweeps % periods.trajectory == 0:
            infos["hamiltonian"] = hamiltonian_move(*arguments)
        if steps.sweeps % periods.swap == 0:
            infos["swap"] = swap_with_companion(
                likelihoods, state, self.growth, steps.is_rough, target, rng
            )
            steps.observe_swap(infos["swap"].acceptance)
        if is_local and not self.hierarchy.is_independent:
            infos |= self._move_locally(state, steps, target, rng)
        return infos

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
            infos["reallocation"] = self._reallocate(state, self._reallocations(steps), target, rng)
        for _ in range(self._regroupings(steps)):
            if self.growth is not None:
                info = open_or_close(likelihoods, state, self.growth, target, rng)
                infos["reallocation"] = infos["reallocation"].plus(info)
            for move, info in self._move_population(state, target, rng).items():
                infos[move] = infos[move].plus(info)
        draw_effects(hierarchy, state.population, rng)
        return infos
