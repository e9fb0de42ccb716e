"""A sweep under the surrogates alone. For subjects given as estimates, those are exact."""

import numpy as np

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import State
from groupbayes.mixture.moves.info import Infos, MoveInfo
from groupbayes.mixture.moves.jump import pick_pairs
from groupbayes.mixture.moves.noncentred import redraw_subjects
from groupbayes.mixture.moves.regression import shift_effects
from groupbayes.mixture.sampler.population import move_population
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target

_TYPICAL_COUNT = 3  # of clusters, where it is learned


def gaussian_sweep_cost(hierarchy: Hierarchy) -> float:
    """Nominal seconds."""
    size, count = len(hierarchy.prior.mean), len(hierarchy.subjects.names)
    each = 0.3 + 0.006 * size**2 + 1e-4 * size**3
    effects = 120 + 6 * count * each if hierarchy.covariates.names else 0
    clusters = _TYPICAL_COUNT if hierarchy.learns_count else hierarchy.clusters
    clusters = len(hierarchy.prior.shells) or clusters
    sparse = 100 + count * clusters * each if hierarchy.prior.sparse else 0
    sparse += (size + 5) * (1 + clusters) * each * (hierarchy.prior.factors > 0) / 2
    return 1e-6 * (20 + count * (1 + clusters) * each + effects + sparse)


def gaussian_sweep(
    likelihoods: Likelihoods,
    state: State,
    growth: float | None,
    target: Target,
    rng: np.random.Generator,
    is_noncentred: bool = True,
) -> Infos:
    """It first draws the labels and x. It solves nothing, and leaves e and the excess stale."""
    hierarchy, population = likelihoods.hierarchy, state.population
    if likelihoods.is_multimodal:
        conditionals = likelihoods.conditionals(population, target)
        state.modes = pick_pairs(likelihoods.log_marginals(conditionals, population.weights), rng)[
            0
        ]
    tried = redraw_subjects(
        hierarchy.prior, likelihoods.gaussians(state), target, population, is_noncentred, rng
    )
    state.population, infos = move_population(hierarchy, population, growth, target, rng)
    if len(population.effects):
        gaussians = likelihoods.surrogate(state.modes).gaussians
        shift_effects(hierarchy, gaussians, target, state.population, 1.0, rng)
    return {"subject": MoveInfo(1, 1), "scale": MoveInfo(*tried), **infos}
