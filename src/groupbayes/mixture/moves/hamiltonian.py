"""Split Hamiltonian Monte Carlo (Shahbaba et al. 2014), for subjects whose surrogates are poor.

One trajectory moves all subjects, the coefficients and the learned scale, in the coordinates of
`preconditioner`. There the standard Normal part of the dynamics is a rotation, which is solved
exactly; the rest gives kicks. Rough gradients steer, and the true likelihoods accept. Labels and
modes stay fixed. Covariances would hold the means back, so they are integrated out and then drawn
anew. Independent subjects accept one by one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from groupbayes.mixture.model.coefficients import (
    coefficients_of,
    distinct_means,
    regressors,
    set_coefficients,
)
from groupbayes.mixture.model.factors import set_correlations
from groupbayes.mixture.model.state import Hyperparameters, Population, State
from groupbayes.mixture.moves.collapsed import collapsed_prior
from groupbayes.mixture.moves.info import MoveInfo, metropolis
from groupbayes.mixture.moves.metric import symmetric_power
from groupbayes.mixture.moves.preconditioner import (
    place_subjects,
    pull_subjects,
    shared_whitening,
    whiten_subjects,
)
from groupbayes.mixture.moves.shells import collapsed_shells, update_population
from groupbayes.mixture.moves.step_sizes import Steps
from groupbayes.mixture.surrogate.gaussian import times
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target, correction_leverage, log_corrections

# A runaway is slow to solve. Its energy's range is the same backwards, so stopping adds no bias.
_RUNAWAY = 50.0
# The group's step, times the subjects'. Until its ridges are known, all directions take long ones.
_BLIND_STEP, _GROUP_STEP = 1.75, 1.15


class _Point(NamedTuple):
    population: Population
    e: np.ndarray
    theta: np.ndarray
    approximate: np.ndarray  # the surrogates' log-likelihood
    rough_excess: np.ndarray
    heights: np.ndarray  # each subject's log density under its surrogate, less the clusters' prior
    log_prior: float
    gradient: np.ndarray
    group: tuple[np.ndarray, np.ndarray]  # its coordinates and gradient, without the ridges
    by_stretch: np.ndarray


class Hamiltonian:
    """A position is flat: each subject's white x and e, and then the group's coordinates.

    Those are the white coefficients and the stretch over its width, both shortened along ridges.
    """

    def __init__(
        self, likelihoods: Likelihoods, state: State, steps: Steps, target: Target
    ) -> None:
        hierarchy, population, prior = (
            likelihoods.hierarchy,
            state.population,
            likelihoods.hierarchy.prior,
        )
        self._likelihoods, self._target, self._population = likelihoods, target, population
        self._surrogate = likelihoods.surrogate(state.modes)
        self._reference = steps.reference(prior, population)
        self._rows = regressors(prior, hierarchy.covariates.design, population)
        self._shared = shared_whitening(
            hierarchy, self._surrogate.gaussians, self._reference, population
        )
        self._size, self.subjects = len(prior.mean), len(state.e)
        self.own = self.subjects * len(hierarchy.parameters.names)
        self.rotating = self.own + len(self._shared.root)
        stretch = np.log(np.diag(population.scale) / np.diag(self._reference.scale)) / 2
        coefficients = coefficients_of(prior, population)
        means, x = (
            prior.mean + self._rows @ coefficients,
            population.x + hierarchy.offsets(population),
        )
        precision = self._reference.precision / self._factors(stretch)
        white = whiten_subjects(
            place_subjects(self._surrogate.gaussians, precision, means, x), means, x
        )
        shared = self._shared.root.T @ (coefficients.ravel() - self._shared.expected)
        self._stretch_widths = steps.stretch_widths(prior.scale_shape)
        self.common = np.zeros((0, 0)) if hierarchy.is_independent else self._common_axes()
        found = steps.ridges.directions
        self._ridges = self.common[:, :0] if found is None else self.common @ found
        self._widths = steps.ridges.widths
        group = self.widened(np.append(shared, stretch / self._stretch_widths), -1)
        self.start = np.concatenate([np.hstack([white, state.e]), group], axis=None)

    def _common_axes(
        self,
    ) -> np.ndarray:
        """Orthonormal columns for the subjects' average prior mean, the effects and the stretch."""
        prior, population = self._likelihoods.hierarchy.prior, self._population
        count, first = self._rows.shape[1], distinct_means(prior, population)
        rows = np.vstack([self._rows.mean(axis=0), np.eye(len(population.effects), count, first)])
        axes = self._shared.inverse_root @ np.kron(rows, np.eye(self._size)).T
        axes /= np.linalg.norm(axes, axis=0)
        learned = self._size * prior.learn_scale
        return block_diag(axes @ symmetric_power(axes.T @ axes, -0.5), np.eye(self._size, learned))

    def widened(self, group: np.ndarray, power: int = 1) -> np.ndarray:
        """The group's coordinates, multiplied along each ridge by this power of its width."""
        return group + (group @ self._ridges * (self._widths**power - 1)) @ self._ridges.T

    @staticmethod
    def _factors(stretch: np.ndarray) -> np.ndarray:
        return np.exp(stretch[:, None] + stretch)

    def evaluate(self, position: np.ndarray) -> _Point:
        """The state at `position`, with a rough gradient. It solves each subject once."""
        likelihoods, (gaussians, others, expansion) = self._likelihoods, self._surrogate
        hierarchy, prior, shared = likelihoods.hierarchy, likelihoods.hierarchy.prior, self._shared
        own = position[: self.own].reshape(self.subjects, -1)
        white, e = own[:, : self._size].copy(), own[:, self._size :].copy()
        group, split = self.widened(position[self.own :]), len(shared.root)
        coefficients = shared.expected + group[:split] @ shared.inverse_root
        coefficients = coefficients.reshape(self._rows.shape[1], self._size)
        factors, population = (
            self._factors(group[split:] * self._stretch_widths),
            self._population.copy(),
        )
        precision = self._reference.precision / factors
        placement = place_subjects(
            gaussians, precision, prior.mean + self._rows @ coefficients, white
        )
        set_coefficients(prior, population, coefficients)
        population.scale[:] = self._reference.scale * factors
        set_correlations(population.scale, population.loadings)
        population.x[:] = placement.x - hierarchy.offsets(population)
        theta, approximate = likelihoods.locate(
            self._surrogate, likelihoods.everyone, placement.x, e
        )
        value, slope = hierarchy.subjects.rough_gradient(theta)
        slope -= expansion.gradient - times(expansion.precision, theta - expansion.anchor)
        slope *= correction_leverage(value - approximate, self._target)[:, None]
        by_others = slope[:, others.positions]
        collapse = collapsed_shells if len(prior.shells) else collapsed_prior
        collapsed = collapse(prior, hierarchy.effect_sd, population)
        by_x = slope[:, others.clustered] + times(others.follow.mT, by_others)
        by_x = np.ascontiguousarray(by_x + placement.slopes + collapsed.by_x)
        by_white, by_means, by_stretch = pull_subjects(placement, precision, white, by_x)
        by_coefficients = collapsed.by_coefficients + self._rows.T @ (by_means - collapsed.by_x)
        by_stretch = (by_stretch + collapsed.by_stretch) * hierarchy.prior.learn_scale
        by_group = np.concatenate(
            [shared.inverse_root @ by_coefficients.ravel(), by_stretch * self._stretch_widths]
        )
        by_own = np.hstack([by_white, times(others.root.mT, by_others) - e])
        return _Point(
            population,
            e,
            theta,
            approximate,
            value - approximate,
            placement.heights - np.sum(e**2, axis=1) / 2,
            collapsed.value,
            np.concatenate([by_own.ravel(), self.widened(by_group)]),
            (group, by_group),
            by_stretch,
        )

    def energies(self, point: _Point, momentum: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """One for each part that accepts by itself."""
        kinetic = np.sum(momentum[: self.own].reshape(self.subjects, -1) ** 2, axis=1) / 2
        own = kinetic - point.heights - log_corrections(excess, self._target)
        if self._likelihoods.hierarchy.is_independent:
            return own
        return own.sum(keepdims=True) + np.sum(momentum[self.own :] ** 2) / 2 - point.log_prior


def _integrate(
    system: Hamiltonian, point: _Point, momentum: np.ndarray, sizes: np.ndarray, leaps: int
) -> tuple[_Point | None, list[tuple[np.ndarray, np.ndarray]]]:
    """The end of the trajectory, or None if it ran away, and the group after each leap."""
    position, turns = system.start, np.arange(len(sizes)) < system.rotating
    cosine, sine = np.where(turns, np.cos(sizes), 1.0), np.where(turns, np.sin(sizes), sizes)
    energies = [system.energies(point, momentum, point.rough_excess)]
    passed = []
    for _ in range(leaps):
        momentum += sizes / 2 * (point.gradient + turns * position)
        position, momentum[:] = (
            cosine * position + sine * momentum,
            cosine * momentum - turns * sine * position,
        )
        point = system.evaluate(position)
        passed.append(point.group)
        momentum += sizes / 2 * (point.gradient + turns * position)
        energies.append(system.energies(point, momentum, point.rough_excess))
        if len(energies[0]) == 1 and not np.ptp(energies) < _RUNAWAY:
            return None, passed
    return point, passed


def hamiltonian_move(
    likelihoods: Likelihoods,
    state: State,
    steps: Steps,
    target: Target,
    rng: np.random.Generator,
    shortening: float = 1.0,
    refresh: Callable[[Hyperparameters, Population, np.random.Generator], None] = update_population,
) -> MoveInfo:
    """`shortening` multiplies the tuned steps. `refresh` must first draw the covariances anew."""
    hierarchy, system = likelihoods.hierarchy, Hamiltonian(likelihoods, state, steps, target)
    prior, count = hierarchy.prior, system.subjects
    own = shortening * steps.leap_sizes * rng.uniform(0.4, 1.3)
    # The energy's error grows with the number of coefficients, and with the step's fourth power.
    blind = _BLIND_STEP / (1 + len(hierarchy.effect_sd)) ** 0.25
    shared = np.median(own) * (blind if steps.ridges.directions is None else _GROUP_STEP)
    sizes = np.concatenate(
        [
            np.repeat(own, system.own // count),
            np.full(system.rotating - system.own, shared),
            np.full(len(prior.mean), shared * prior.learn_scale),
        ]
    )
    first, momentum = system.evaluate(system.start), rng.normal(size=len(sizes))
    log_odds = system.energies(first, momentum, state.excess)
    usual = steps.leaps or steps.trajectory_length
    leaps = int(rng.integers((usual + 1) // 2, 3 * usual // 2 + 1))
    last, passed = _integrate(system, first, momentum, sizes, leaps)
    if last is None:
        kinetic = np.sum(momentum[: system.own].reshape(count, -1) ** 2, axis=1)
        steps.blame(int(np.nan_to_num(kinetic).argmax()))
        log_odds[:], last, excess = -np.inf, first, state.excess
    else:
        excess = hierarchy.subjects.log_likelihood(last.theta) - last.approximate
        log_odds = np.fmax(log_odds - system.energies(last, momentum, excess), -np.inf)
    accepted = metropolis(log_odds, rng)
    moved = np.broadcast_to(accepted, count)
    state.e[moved], state.excess[moved] = last.e[moved], excess[moved]
    if not hierarchy.is_independent:
        state.population = last.population if accepted.all() else state.population
        refresh(prior, state.population, rng)
    chances = np.exp(np.minimum(log_odds, 0))
    steps.adapt_leaps(chances, first.by_stretch)
    if steps.adapting and accepted.all() and not hierarchy.is_independent:
        steps.ridges.observe(np.swapaxes(passed, 0, 1) @ system.common)
    return MoveInfo(
        chances.sum(), len(chances), int(np.sum(log_odds < -_RUNAWAY)), count * (len(passed) + 2)
    )
