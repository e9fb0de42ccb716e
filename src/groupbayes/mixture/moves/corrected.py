"""The non-centred updates as proposals, which the true likelihoods accept or refuse.

They keep the `Target`. Each is reversible under the surrogates, so only the change in the excess
enters the odds (Liu 2001, surrogate transitions).
"""

import math

import numpy as np

from groupbayes.mixture.model.state import Population, State
from groupbayes.mixture.moves.info import MoveInfo, judged, metropolis
from groupbayes.mixture.moves.noncentred import rescale_spreads, shift_differences, shift_means
from groupbayes.mixture.moves.redivision import pick_axis, redivide
from groupbayes.mixture.moves.regression import shift_effects
from groupbayes.mixture.moves.step_sizes import Steps
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target, log_corrections


def _gains(
    likelihoods: Likelihoods, state: State, trial: Population, target: Target
) -> tuple[np.ndarray, np.ndarray]:
    excess = likelihoods.excess(state, trial)
    return excess, log_corrections(excess, target) - log_corrections(state.excess, target)


def _accept_whole(
    likelihoods: Likelihoods,
    state: State,
    trial: Population,
    target: Target,
    rng: np.random.Generator,
) -> MoveInfo:
    excess, gains = _gains(likelihoods, state, trial, target)
    if accepted := metropolis(gains.sum(), rng):
        state.population, state.excess = trial, excess
    return judged(accepted, gains.sum(), len(excess))


def move_means(
    likelihoods: Likelihoods, state: State, steps: Steps, target: Target, rng: np.random.Generator
) -> MoveInfo:
    """Shift the means and any effects with their subjects. It solves each subject once."""
    hierarchy, gaussians = likelihoods.hierarchy, likelihoods.surrogate(state.modes).gaussians
    population, trial = state.population, state.population.copy()
    step = min(steps.means * math.exp(-2.0 * rng.random()), 1.0)
    if len(trial.effects):  # they tie the clusters together
        shift_effects(hierarchy, gaussians, target, trial, step, rng)
        info = _accept_whole(likelihoods, state, trial, target, rng)
    elif hierarchy.prior.sparse or hierarchy.is_robust:
        shift_means(hierarchy.prior, gaussians, target, trial, step, rng)
        info = _accept_whole(likelihoods, state, trial, target, rng)
    else:  # given the labels, each cluster accepts by itself
        shift_means(hierarchy.prior, gaussians, target, trial, step, rng)
        excess, gains = _gains(likelihoods, state, trial, target)
        log_odds = np.bincount(population.labels, gains, len(population.weights))
        accepted = metropolis(log_odds, rng)
        moved = accepted[population.labels]
        population.means[accepted], population.x[moved] = trial.means[accepted], trial.x[moved]
        state.excess[moved] = excess[moved]
        info = MoveInfo(moved.mean(), 1, np.sum(~np.isfinite(log_odds)), len(excess))
    steps.means = steps.adapted(steps.means, info.acceptance)
    return info


def move_scale(
    likelihoods: Likelihoods, state: State, steps: Steps, target: Target, rng: np.random.Generator
) -> MoveInfo:
    trial = state.population.copy()
    tries = math.ceil(steps.rescales * trial.x.shape[1])
    rescale_spreads(
        likelihoods.hierarchy.prior, likelihoods.gaussians(state), target, trial, tries, rng
    )
    info = _accept_whole(likelihoods, state, trial, target, rng)
    steps.rescales = steps.adapted(steps.rescales, info.acceptance)
    return info


def move_differences(
    likelihoods: Likelihoods, state: State, steps: Steps, target: Target, rng: np.random.Generator
) -> MoveInfo:
    """It solves nothing where the surrogates refuse every change."""
    prior, trial = likelihoods.hierarchy.prior, state.population.copy()
    tries = 1 + int(2 * rng.random() * steps.toggles * len(prior.mean))
    shift_differences(prior, likelihoods.gaussians(state), target, trial, tries, rng)
    if np.array_equal(trial.differs, state.population.differs):
        return MoveInfo()
    info = _accept_whole(likelihoods, state, trial, target, rng)
    steps.toggles = steps.adapted(steps.toggles, info.acceptance)
    return info


def move_division(
    likelihoods: Likelihoods, state: State, tries: int, target: Target, rng: np.random.Generator
) -> MoveInfo:
    """Along one parameter."""
    prior, trial = likelihoods.hierarchy.prior, state.population.copy()
    j = pick_axis(likelihoods, rng)
    if not redivide(prior, likelihoods.gaussians(state), target, trial, j, tries, rng):
        return MoveInfo()
    return _accept_whole(likelihoods, state, trial, target, rng)
