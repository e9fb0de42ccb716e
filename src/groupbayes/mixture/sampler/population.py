"""The moves that hold the subjects' x, and so solve no model."""

import numpy as np

from groupbayes.mixture.model.counts import log_count_terms, log_openings
from groupbayes.mixture.model.factors import LOADING_SCALE, set_correlations
from groupbayes.mixture.model.heavy_tails import with_shells
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import Population
from groupbayes.mixture.moves.axes import move_axes
from groupbayes.mixture.moves.indicators import draw_indicators
from groupbayes.mixture.moves.info import Infos, MoveInfo
from groupbayes.mixture.moves.regression import draw_effects
from groupbayes.mixture.moves.shells import update_population
from groupbayes.mixture.moves.sparse_split import sparse_split_or_merge
from groupbayes.mixture.moves.split_merge import split_or_merge
from groupbayes.mixture.moves.telescoping import draw_count, resized
from groupbayes.mixture.sampler.clear_groups import clear_groups
from groupbayes.mixture.surrogate.target import Target

_REACH = 30  # prior SDs
_SPLITS, _FEW_SPLITS = 8, 3  # tries a sweep: where the number of clusters moves, and where not


def shorten_factors(population: Population, rng: np.random.Generator) -> None:
    """Give any common factors random loadings that are too small to matter."""
    population.loadings[:] = LOADING_SCALE / 2 * rng.normal(size=population.loadings.shape)
    set_correlations(population.scale, population.loadings)


def scattered_population(
    hierarchy: Hierarchy, x: np.ndarray, rng: np.random.Generator
) -> Population:
    """Clusters drawn around a random partition of `x`, or under a sparse prior a clear one."""
    (count, size), prior = x.shape, hierarchy.prior
    clusters = 2 if hierarchy.learns_count else hierarchy.clusters
    labels = rng.integers(clusters, size=(count,))
    if prior.sparse and (found := clear_groups(x, hierarchy.clusters, rng)).any():
        labels, clusters = found, max(clusters, found.max() + 1)
    if prior.sparse:  # a wild start would give covariances that the spike makes singular
        within_sd = np.sqrt(np.diag(prior.scale) / prior.nu)
        reach = _REACH * (prior.grand_sd + prior.between_sd + within_sd)
        x = np.clip(x, prior.mean - reach, prior.mean + reach)
    population = Population(
        np.empty(clusters),
        np.tile(x.mean(axis=0), (clusters, 1)),
        np.zeros((clusters, size, size)),
        prior.scale.copy(),
        labels,
        np.array(x, order="C"),
        np.zeros(hierarchy.effect_sd.shape),
        prior.mean.copy(),
        np.ones(size, bool),
        rng.choice(prior.nus, 1) if len(prior.nus) > 1 else prior.nus.copy(),
        np.zeros((prior.factors, size)),
    )
    population = with_shells(prior.shells, population) if hierarchy.is_robust else population
    for _ in range(20):
        shorten_factors(population, rng)
        update_population(prior, population, rng)
        draw_effects(hierarchy, population, rng)
    return population


def _regroup(
    hierarchy: Hierarchy, population: Population, growth: float | None, rng: np.random.Generator
) -> tuple[Population, MoveInfo]:
    prior, learns_count = hierarchy.prior, growth is not None
    population = resized(population, hierarchy.clusters) if learns_count else population
    counts = len(population.weights), len(population.labels), prior.concentration, growth
    openings, info = log_openings(*counts), MoveInfo()
    if prior.sparse:
        tries = _SPLITS if learns_count else _FEW_SPLITS
        info = MoveInfo(*sparse_split_or_merge(prior, openings, population, tries, rng))
    else:
        for _ in range(_SPLITS if learns_count else 1):
            info = info.plus(MoveInfo(*split_or_merge(prior, openings, population, rng)))
    if learns_count:
        population = draw_count(log_count_terms(*counts), population, rng)
    return population, info


def move_population(
    hierarchy: Hierarchy,
    population: Population,
    growth: float | None,
    target: Target,
    rng: np.random.Generator,
) -> tuple[Population, Infos]:
    """With a `growth`, as in `counts`, the number of clusters moves too, and the arrays are new."""
    prior, infos = hierarchy.prior, {}
    if hierarchy.clusters > 1 and not len(target.anchors):
        population, infos["split_merge"] = _regroup(hierarchy, population, growth, rng)
    update_population(prior, population, rng)
    if prior.sparse:
        draw_indicators(prior, population, rng)
    if prior.sparse or (prior.learn_centre and hierarchy.is_robust):
        infos["division"] = MoveInfo(*move_axes(prior, population, target, rng))
    return population, infos
