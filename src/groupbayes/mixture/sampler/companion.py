"""The companion of a chain: a second state, which samples under the surrogates alone.

It solves no model, so it can afford the many tries that crossing between partitions takes. The
chain gains from them through `swap`.
"""

import math

import numpy as np

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import State
from groupbayes.mixture.moves.info import MoveInfo
from groupbayes.mixture.moves.noncentred import rescale_spreads
from groupbayes.mixture.moves.reallocation import reallocate_companion
from groupbayes.mixture.moves.redivision import pick_axis, redivide
from groupbayes.mixture.moves.step_sizes import Steps
from groupbayes.mixture.moves.swap import swap_populations
from groupbayes.mixture.moves.twins import split_or_merge_twins
from groupbayes.mixture.sampler.gaussian_sweep import gaussian_sweep, gaussian_sweep_cost
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target

_TWINS, _RESCALES = 4, 10  # tries: for each ordered pair of clusters, and in all
_DIVISIONS = 40  # tries


def _rounds(hierarchy: Hierarchy, steps: Steps) -> int:
    """Two where there may be rival partitions, or a spare cluster."""
    has_rivals = hierarchy.clusters > 1 and hierarchy.prior.sparse and steps.is_divisible
    return 1 + (has_rivals or (hierarchy.clusters > 2 and not hierarchy.learns_count))


def _reallocations(likelihoods: Likelihoods, steps: Steps) -> int:
    """Tries a round. No other move lets a subject open a cluster in another of its modes."""
    if likelihoods.hierarchy.clusters == 1:
        return 0
    return 2 if likelihoods.is_multimodal else _rounds(likelihoods.hierarchy, steps) - 1


def companion_cost(likelihoods: Likelihoods, steps: Steps) -> float:
    """Nominal seconds, without the swap's solves."""
    hierarchy = likelihoods.hierarchy
    rounds, tries = _rounds(hierarchy, steps), _reallocations(likelihoods, steps)
    return (1 + rounds + tries / 2) * rounds * gaussian_sweep_cost(hierarchy)


def _advance(
    likelihoods: Likelihoods,
    companion: State,
    steps: Steps,
    target: Target,
    rng: np.random.Generator,
    growth: float | None,
) -> MoveInfo:
    """Returns how its divisions fared."""
    for _ in range(_reallocations(likelihoods, steps)):
        reallocate_companion(likelihoods, companion, growth, target, rng)
    hierarchy, population = likelihoods.hierarchy, companion.population
    prior, gaussians = hierarchy.prior, likelihoods.gaussians(companion)
    if hierarchy.clusters > 1 and (count := len(population.weights)) > 1:
        if not hierarchy.learns_count:
            tries = _TWINS * math.perm(count, 2)
            split_or_merge_twins(prior, gaussians, target, population, tries, rng)
        if prior.sparse and prior.learn_scale and steps.is_divisible:
            axis = pick_axis(likelihoods, rng)
            redivide(prior, gaussians, target, population, axis, _DIVISIONS, rng)
    infos = gaussian_sweep(likelihoods, companion, growth, target, rng)
    if prior.learn_scale:
        gaussians = likelihoods.gaussians(companion)
        rescale_spreads(prior, gaussians, target, companion.population, _RESCALES, rng)
    return infos.get("division", MoveInfo())


def swap_with_companion(
    likelihoods: Likelihoods,
    state: State,
    steps: Steps,
    target: Target,
    rng: np.random.Generator,
    growth: float | None,
) -> MoveInfo:
    """A state that has no companion, or one with another held K, gets a copy of itself."""
    companion, count = state.companion, len(state.population.weights)
    if companion is None or (growth is None and len(companion.population.weights) != count):
        companion = state.companion = state.copy()
    for _ in range(_rounds(likelihoods.hierarchy, steps)):
        divisions = _advance(likelihoods, companion, steps, target, rng, growth)
    info = swap_populations(likelihoods, state, companion, target, rng)
    steps.observe_swap(info.acceptance, divisions)
    return info
