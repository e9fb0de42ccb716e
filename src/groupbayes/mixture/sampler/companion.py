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
from groupbayes.mixture.moves.redivision import pick_axis, redivide
from groupbayes.mixture.moves.swap import swap_populations
from groupbayes.mixture.moves.twins import split_or_merge_twins
from groupbayes.mixture.sampler.gaussian_sweep import gaussian_sweep, gaussian_sweep_cost
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target

_TWINS, _RESCALES = 4, 10  # tries: for each ordered pair of clusters, and in all
_DIVISIONS, _FEW_DIVISIONS = 40, 8  # tries: where the surrogates are rough, and where not


def _rounds(hierarchy: Hierarchy, is_rough: bool) -> int:
    """Rough surrogates go with real data, and so with rival partitions."""
    return 1 + (is_rough and hierarchy.clusters > 1)


def companion_cost(hierarchy: Hierarchy, is_rough: bool) -> float:
    """Nominal seconds, without the swap's solves."""
    return (2 + is_rough) * _rounds(hierarchy, is_rough) * gaussian_sweep_cost(hierarchy)


def _advance(
    likelihoods: Likelihoods,
    companion: State,
    growth: float | None,
    is_rough: bool,
    target: Target,
    rng: np.random.Generator,
) -> None:
    hierarchy, population = likelihoods.hierarchy, companion.population
    prior, gaussians = hierarchy.prior, likelihoods.gaussians(companion)
    if hierarchy.clusters > 1 and (count := len(population.weights)) > 1:
        if not hierarchy.learns_count:
            tries = _TWINS * math.perm(count, 2)
            split_or_merge_twins(prior, gaussians, target, population, tries, rng)
        if prior.sparse and prior.learn_scale:
            axis, tries = pick_axis(likelihoods, rng), _DIVISIONS if is_rough else _FEW_DIVISIONS
            redivide(prior, gaussians, target, population, axis, tries, rng)
    gaussian_sweep(likelihoods, companion, growth, target, rng)
    if prior.learn_scale:
        gaussians = likelihoods.gaussians(companion)
        rescale_spreads(prior, gaussians, target, companion.population, _RESCALES, rng)


def swap_with_companion(
    likelihoods: Likelihoods,
    state: State,
    growth: float | None,
    is_rough: bool,
    target: Target,
    rng: np.random.Generator,
) -> MoveInfo:
    """A state that has no companion, or one with another held K, gets a copy of itself."""
    companion, count = state.companion, len(state.population.weights)
    if companion is None or (growth is None and len(companion.population.weights) != count):
        companion = state.companion = state.copy()
    for _ in range(_rounds(likelihoods.hierarchy, is_rough)):
        _advance(likelihoods, companion, growth, is_rough, target, rng)
    return swap_populations(likelihoods, state, companion, target, rng)
