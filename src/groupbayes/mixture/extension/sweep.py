"""One sweep of an extended model: the structured moves, and then PyMC's for the new variables.

Given the new variables, the target is the plain posterior with the separable terms in its
likelihoods, times exp(joint terms). Where those terms read nothing of the mixture, the plain sweep
keeps it. Otherwise each *reversible* move of the plain posterior is a proposal, which is accepted
with the probability min(1, exp(change in the joint terms)). A move that changes nothing that they
read needs neither. The moves that are scans or integrate the population out are left out.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from groupbayes.mixture.extension.additions import Point
from groupbayes.mixture.extension.points import cluster_axes, population_point, renumbered, swap
from groupbayes.mixture.extension.reduced import NUMBERED, POPULATION
from groupbayes.mixture.extension.subjects import Given
from groupbayes.mixture.model.coefficients import coefficients_of, set_coefficients
from groupbayes.mixture.model.state import Hyperparameters, Population, State
from groupbayes.mixture.moves.conjugate import draw_labels
from groupbayes.mixture.moves.corrected import move_means, move_scale
from groupbayes.mixture.moves.crank_nicolson import move_subjects
from groupbayes.mixture.moves.hamiltonian import hamiltonian_move
from groupbayes.mixture.moves.info import Infos, MoveInfo, metropolis
from groupbayes.mixture.moves.jump import jump
from groupbayes.mixture.moves.regression import draw_effects
from groupbayes.mixture.moves.reversible import (
    CoefficientLaw,
    draw_precision,
    scan_scale,
    step_weights,
)
from groupbayes.mixture.moves.shells import update_population
from groupbayes.mixture.moves.step_sizes import SWEEPS_A_TRAJECTORY, Steps
from groupbayes.mixture.sampler.sweep import NAN_REFUSES, Sweeper
from groupbayes.mixture.surrogate.conditionals import condition
from groupbayes.mixture.surrogate.gaussian import times
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target

_PYMC_COST, _TERM_COST = 1e-3, 2e-5  # nominal seconds, for a step and for one value of the terms
_SHORTEST = 0.02  # of the steps that follow a whole draw


def _whole_and_short(rng: np.random.Generator) -> tuple[float, float]:
    return 1.0, math.exp(math.log(_SHORTEST) * rng.random())


def _draw_precisions(
    prior: Hyperparameters, population: Population, rng: np.random.Generator
) -> None:
    for k in range(len(population.weights)):
        draw_precision(prior, population, k, rng)


class ExtendedSweeper(Sweeper):
    def __init__(self, given: Given, likelihoods: Likelihoods, slow: np.ndarray | None) -> None:
        super().__init__(likelihoods, slow)
        self._given, self._additions = given, given.additions
        self._reads = given.additions.joint_reads
        self._axes = cluster_axes(given.additions, self.hierarchy.clusters)
        self._blocks: list[np.ndarray] = []

    def point(self, state: State) -> Point:
        point = self._given.point | {"theta": self.likelihoods.theta(state)}
        return point | population_point(state.population) if self._reads & POPULATION else point

    def cost(self, steps: Steps) -> float:
        each_subject = len(self._reads & {"theta", "labels"}) * len(self.likelihoods.everyone)
        terms = _TERM_COST * each_subject * self.hierarchy.clusters
        return super().cost(steps) + _PYMC_COST * bool(self._additions.free) + terms

    def _mismatch(self, state: State, target: Target) -> float:
        """At the reference: what the new variables add to it says nothing of the surrogates."""
        point, by_subject = self.point(state), self._additions.by_subject
        typical = self._given.reference
        fitted = 0.0 if typical is None else by_subject(typical | {"theta": point["theta"]}).sum()
        return super()._mismatch(state, target) - by_subject(point).sum() + fitted

    def sweep(self, state: State, steps: Steps, target: Target, rng: np.random.Generator) -> Infos:
        infos = super().sweep(state, steps, target, rng)
        self.move_new_variables(state)
        return infos

    def move_new_variables(self, state: State) -> None:
        if self._additions.free:
            point = self.point(state)
            with np.errstate(**NAN_REFUSES):
                self._adopt(state, point, self._additions.steps.step(point))

    def _adopt(self, state: State, before: Point, after: Point) -> None:
        """Take the new variables of `after`. The excess holds the separable terms."""
        state.excess += self._additions.by_subject(after) - self._additions.by_subject(before)
        values = {name: np.array(after[name]) for name in self._additions.free}
        self._given.point = self._given.point | values

    def _exact_sweep(
        self, state: State, steps: Steps, target: Target, rng: np.random.Generator
    ) -> Infos:
        if not self._reads:
            return super()._exact_sweep(state, steps, target, rng)
        infos = self._move_subjects(state, steps, target, rng)
        if steps.leaps and steps.sweeps % SWEEPS_A_TRAJECTORY == 0:
            infos["hamiltonian"] = self._trajectory(state, steps, target, rng)
        if self.hierarchy.is_independent:
            return infos
        arguments = self.likelihoods, state, steps, target, rng
        means, rescales = steps.means, steps.rescales  # they adapt to the corrected acceptance
        infos["mean"] = self._corrected(state, partial(move_means, *arguments), rng)
        steps.means = steps.adapted(means, infos["mean"].acceptance)
        if self.hierarchy.prior.learn_scale:
            infos["scale"] = self._corrected(state, partial(move_scale, *arguments), rng)
            steps.rescales = steps.adapted(rescales, infos["scale"].acceptance)
        if "labels" in self._reads:
            self._draw_labels(state, rng)
        else:
            draw_labels(state.population, target, rng)
        if self._reads & POPULATION:
            self._move_blocks(state, rng)
        else:
            infos |= self._move_population(state, target, rng)
            draw_effects(self.hierarchy, state.population, rng)
        if self._reads & NUMBERED and self.hierarchy.clusters > 1:
            for axes in [{}, self._axes][: 1 + bool(self._axes)]:
                self._swap_clusters(state, axes, rng)
        return infos

    def _corrected(
        self, state: State, move: Callable[[], MoveInfo], rng: np.random.Generator
    ) -> MoveInfo:
        before, level = state.copy(), self._additions.joint(self.point(state))
        info = move()
        if metropolis(np.array(self._additions.joint(self.point(state)) - level), rng):
            return info
        vars(state).update(vars(before))
        return info._replace(accepted=0.0)

    def _one_by_one(
        self, state: State, move: Callable[[], MoveInfo], rng: np.random.Generator
    ) -> tuple[MoveInfo, list[int]]:
        """For a move of each subject given the population. Also returns who was refused.

        Their moves are independent, so they can be corrected in turn, with no further solve. The
        acceptance then does not fall with the number of subjects.
        """
        if not (names := sorted(self._reads & {"theta", "labels"})):
            return move(), []
        before, info = state.copy(), move()
        point, proposed, refused = self.point(before), self.point(state), []
        changed = [(point[name] != proposed[name]).reshape(len(state.e), -1) for name in names]
        level = self._additions.joint(point)
        for n in np.flatnonzero(np.hstack(changed).any(axis=1)):
            trial = point | {name: point[name].copy() for name in names}
            for name in names:
                trial[name][n] = proposed[name][n]
            if -rng.standard_exponential() < (found := self._additions.joint(trial)) - level:
                point, level = trial, found
            else:
                refused.append(int(n))
        now, then = (
            (each.population.x, each.population.labels, each.e, each.excess, each.modes)
            for each in (state, before)
        )
        for array, earlier in zip(now, then, strict=True):
            array[refused] = earlier[refused]
        return info._replace(accepted=max(info.accepted - len(refused), 0.0)), refused

    def _move_subjects(
        self, state: State, steps: Steps, target: Target, rng: np.random.Generator
    ) -> Infos:
        likelihoods = self.likelihoods
        infos: Infos = defaultdict(MoveInfo)
        if self._jumps(steps):
            each_mode = likelihoods.conditionals(state.population, target)
            move = partial(jump, likelihoods, state, target, rng, each_mode)
            infos["jump"] = self._one_by_one(state, move, rng)[0]
        conditionals = condition(likelihoods.gaussians(state), target, state.population)
        for batch in self._batches_for(steps):
            sizes = steps.subjects.copy()
            move = partial(
                move_subjects, likelihoods, state, steps, target, rng, conditionals, *batch
            )
            info, refused = self._one_by_one(state, move, rng)
            if "theta" in self._reads:
                steps.subjects[refused] = steps.adapted(sizes[refused], np.zeros(len(refused)))
            infos["subject"] = infos["subject"].plus(info)
        return infos

    def _trajectory(
        self, state: State, steps: Steps, target: Target, rng: np.random.Generator
    ) -> MoveInfo:
        """It is reversible with the covariances integrated out, or with a Gibbs draw of them."""
        move = partial(hamiltonian_move, self.likelihoods, state, steps, target, rng)
        if self.hierarchy.is_independent:
            return self._one_by_one(state, move, rng)[0]
        if self._reads & POPULATION:
            return self._corrected(state, partial(move, refresh=_draw_precisions), rng)
        info = self._corrected(state, partial(move, refresh=lambda *_: None), rng)
        update_population(self.hierarchy.prior, state.population, rng)
        return info

    def _draw_labels(self, state: State, rng: np.random.Generator) -> None:
        """Gibbs draws, one subject after another."""
        population, point = state.population, self.point(state)
        offsets, labels = population.x[:, None] - population.means, population.labels
        plain = np.log(population.weights) + np.linalg.slogdet(population.precisions)[1] / 2
        plain = plain - np.sum(offsets * times(population.precisions, offsets), axis=-1) / 2
        level = self._additions.joint(point)
        for n, noisy in enumerate(plain + rng.gumbel(size=plain.shape)):
            levels, own = np.full(len(noisy), level), labels[n]
            for k in range(len(noisy)):
                if k != own:
                    labels[n] = k  # the point holds this very array
                    levels[k] = self._additions.joint(point)
            labels[n] = np.argmax(np.fmax(noisy + levels, -np.inf))
            level = levels[labels[n]]

    def _coefficient_blocks(self, state: State) -> list[np.ndarray]:
        """Each entry that the terms seem to read by itself, so that it holds no other back."""
        prior, point, trial = self.hierarchy.prior, self.point(state), state.population.copy()
        values, levels = coefficients_of(prior, trial), []
        for shift in np.eye(values.size) * np.resize(np.diag(prior.scale) ** 0.5, values.size):
            set_coefficients(prior, trial, values + shift.reshape(values.shape))
            levels.append(self._additions.joint(point | population_point(trial)))
        is_read = np.not_equal(levels, self._additions.joint(point))
        blocks = [*np.flatnonzero(is_read)[:, None], np.flatnonzero(~is_read)]
        return [each for each in blocks if len(each)]

    def _move_blocks(self, state: State, rng: np.random.Generator) -> None:
        """The population, given the subjects' parameters and labels."""
        prior, point, reads = self.hierarchy.prior, self.point(state), self._reads
        level = self._additions.joint(point)

        def corrected(update: Callable[..., None], *arguments: Any) -> None:
            nonlocal level
            trial = state.population.copy()
            update(trial, *arguments, rng)
            found = self._additions.joint(point | population_point(trial))
            if -rng.standard_exponential() < found - level:
                state.population, level = trial, found

        for k in range(self.hierarchy.clusters):
            corrected(partial(draw_precision, prior), k)
        self._blocks = self._blocks or self._coefficient_blocks(state)
        law = CoefficientLaw(self.hierarchy, state.population)
        for entries in self._blocks:
            for step in _whole_and_short(rng):
                corrected(law.step, entries, step)
        for step in _whole_and_short(rng) if self.hierarchy.clusters > 1 else ():
            corrected(partial(step_weights, prior), step)
        if prior.learn_scale and "scale" not in reads:  # otherwise `move_scale` alone moves it
            scan_scale(prior, state.population, rng)

    def _swap_clusters(self, state: State, axes: dict[str, int], rng: np.random.Generator) -> None:
        """The plain posterior is symmetric, so the terms alone say which cluster has a number."""
        clusters, point = self.hierarchy.clusters, self.point(state)
        # A cluster may be drawn twice, or else a symmetric pair would swap in strict alternation.
        trial = renumbered(point, swap(clusters, *rng.integers(clusters, size=2)), axes)
        if metropolis(np.array(self._additions.total(trial) - self._additions.total(point)), rng):
            self._adopt(state, point, trial)
            state.population = state.population._replace(
                weights=trial["weights"],
                means=trial["cluster_mean"],
                precisions=trial["cluster_precision"],
                labels=trial["labels"],
            )
