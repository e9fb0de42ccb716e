"""One sweep over the mixture with the subjects' true likelihoods.

The target is p(weights, means, precisions, scale) times, for each subject,
weights[z] N(x | means[z], precisions[z]) p(other parameters) likelihood(theta).
With `progress` below 1 the likelihood lies between the surrogate's and the true one.
"""

import math
from dataclasses import dataclass

import numpy as np

from groupbayes.lanes import WIDTH
from groupbayes.mixture.carried import gaussian_sweeps, shift_means, stretch
from groupbayes.mixture.conditionals import condition
from groupbayes.mixture.conjugate import draw_clusters, update_population
from groupbayes.mixture.prior import Hierarchy
from groupbayes.mixture.proposals import assemble, log_corrections, propose_subjects
from groupbayes.mixture.state import Conditionals, Population
from groupbayes.mixture.surrogate import Surrogate
from groupbayes.subjects.protocol import Subjects

_TARGET_ACCEPTANCE = 0.3
_SUBJECT_MOVES = 2
_SLOW_SUBJECT_MOVES = 6


@dataclass
class State:
    population: Population
    e: np.ndarray  # (N, h): the unclustered parameters, whitened by the surrogate
    excess: np.ndarray  # (N,): true minus surrogate log-likelihood


@dataclass
class Steps:
    """Step sizes. They adapt while `rate` is positive."""

    subjects: np.ndarray
    means: float = 0.7
    axes: float = 0.7  # the share of the axes that one stretch rescales
    rate: float = 0.0

    def adapted[T: (float, np.ndarray)](self, step: T, accepted: T) -> T:
        """Steps above 1 act as 1; room above it lets every jittered step be a full one."""
        return np.minimum(step * np.exp(self.rate * (accepted - _TARGET_ACCEPTANCE)), math.e)


def scattered_population(hierarchy: Hierarchy, x: np.ndarray, rng: np.random.Generator) -> Population:
    """Clusters drawn around a random partition of `x`."""
    clusters, (count, size) = hierarchy.clusters, x.shape
    population = Population(
        np.empty(clusters),
        np.empty((clusters, size)),
        np.empty((clusters, size, size)),
        hierarchy.prior.scale.copy(),
        rng.integers(clusters, size=count),
        np.array(x, order="C"),
    )
    for _ in range(20):
        draw_clusters(hierarchy.prior, population, rng)
    return population


class Sweeper:
    """The moves for one surrogate. `slow` names subjects that get extra moves."""

    def __init__(self, hierarchy: Hierarchy, surrogate: Surrogate, slow: np.ndarray | None = None) -> None:
        self.hierarchy = hierarchy
        self.surrogate = surrogate
        self.everyone = np.arange(len(hierarchy.subjects.names))
        self._batches = [(self.everyone, hierarchy.subjects)] * _SUBJECT_MOVES
        if slow is not None and len(self.everyone) > WIDTH:
            self._batches += [(slow, hierarchy.subjects.take(slow))] * _SLOW_SUBJECT_MOVES

    def theta(self, state: State) -> np.ndarray:
        return assemble(self.surrogate, self.everyone, state.population.x, state.e)[0]

    def state_at(self, population: Population, theta: np.ndarray) -> State:
        population.x[:], e = self.surrogate.split(theta)
        return State(population, e, self.excess(population.x, e))

    def excess(self, x: np.ndarray, e: np.ndarray) -> np.ndarray:
        return self._excess(self.everyone, self.hierarchy.subjects, x, e)

    def _excess(self, active: np.ndarray, subjects: Subjects, x: np.ndarray, e: np.ndarray) -> np.ndarray:
        theta, approximate = assemble(self.surrogate, active, x, e)
        return subjects.log_likelihood(theta) - approximate

    def sweep(self, state: State, steps: Steps, progress: float, rng: np.random.Generator) -> np.ndarray:
        """Update `state`; return the share of each subject's proposals that were accepted."""
        prior, gaussians = self.hierarchy.prior, self.surrogate.gaussians
        if self.hierarchy.subjects.is_gaussian:
            gaussian_sweeps(prior, gaussians, 1.0, state.population, 1, rng)
            state.e = rng.normal(size=state.e.shape)
            return np.ones(len(self.everyone))
        conditionals = condition(gaussians, 1.0, state.population)
        # An unsolvable subject has weight -inf at progress 1; the difference of two is a refusal.
        with np.errstate(invalid="ignore"):
            accepted = [
                self._move_subjects(state, conditionals, *batch, steps, progress, rng)
                for batch in self._batches
            ]
            if not self.hierarchy.is_independent:
                self._shift_means(state, conditionals, steps, progress, rng)
                if prior.learn_scale:
                    self._stretch(state, steps, progress, rng)
                update_population(prior, state.population, rng)
        return np.mean(accepted[:_SUBJECT_MOVES], axis=0)

    def _move_subjects(
        self,
        state: State,
        conditionals: Conditionals,
        active: np.ndarray,
        subjects: Subjects,
        steps: Steps,
        progress: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        population = state.population
        labels, x, e, log_odds = propose_subjects(conditionals, population, state.e, active, steps.subjects, rng)
        excess = self._excess(active, subjects, x, e)
        log_odds += log_corrections(excess, progress) - log_corrections(state.excess[active], progress)
        accepted = -rng.standard_exponential(len(active)) < log_odds
        if steps.rate:
            stayed = labels == population.labels[active]  # a refused label says nothing of the step
            steps.subjects[active[stayed]] = steps.adapted(steps.subjects[active], accepted)[stayed]
        moved = active[accepted]
        population.labels[moved], population.x[moved] = labels[accepted], x[accepted]
        state.e[moved], state.excess[moved] = e[accepted], excess[accepted]
        return accepted

    def _gains(self, state: State, trial: Population, progress: float) -> tuple[np.ndarray, np.ndarray]:
        excess = self.excess(trial.x, state.e)
        return excess, log_corrections(excess, progress) - log_corrections(state.excess, progress)

    def _shift_means(
        self, state: State, conditionals: Conditionals, steps: Steps, progress: float, rng: np.random.Generator
    ) -> None:
        population, trial = state.population, state.population.copy()
        step = min(steps.means, 1.0)
        shift_means(self.hierarchy.prior, self.surrogate.gaussians, conditionals, trial, step, rng)
        excess, gains = self._gains(state, trial, progress)
        # Given the labels, each cluster accepts by itself.
        log_odds = np.bincount(population.labels, gains, self.hierarchy.clusters)
        accepted = -rng.standard_exponential(len(log_odds)) < log_odds
        moved = accepted[population.labels]
        population.means[accepted], population.x[moved] = trial.means[accepted], trial.x[moved]
        state.excess[moved] = excess[moved]
        if steps.rate:
            steps.means = steps.adapted(steps.means, float(moved.mean()))

    def _stretch(self, state: State, steps: Steps, progress: float, rng: np.random.Generator) -> None:
        trial = state.population.copy()
        axes = math.ceil(steps.axes * trial.x.shape[1])
        stretch(self.hierarchy.prior, self.surrogate.gaussians, 1.0, trial, axes, rng)
        excess, gains = self._gains(state, trial, progress)
        accepted = -rng.standard_exponential() < gains.sum()
        if accepted:
            state.population, state.excess = trial, excess
        if steps.rate:
            steps.axes = steps.adapted(steps.axes, float(accepted))
