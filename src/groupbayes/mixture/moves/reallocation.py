"""Fill, empty or reshuffle a small cluster, with its mean and its members integrated out.

An empty cluster's mean comes from the prior and seldom lands near a subject, and a small cluster's
mean is held by its few members. Under the surrogates the mean integrates out, so `label_walk`
can bring subjects in and out by their labels alone. That walk is reversible, which makes its
end a proposal (Liu 2001, surrogate transitions). The mean and the subjects keep their whitened
coordinates, and only those who moved are solved. If no label changes, the mean takes a step with
its members instead. The weights are integrated out: redraw them next.

Where the number of clusters is learned, an empty cluster is improbable, and a chain would wait long
for one to fill. So that number is summed out too, and a spare cluster is always at hand, as in
Algorithm 8 of Neal (2000).
"""

import math

import numpy as np

from groupbayes.mixture.model.counts import log_count_terms, log_openings
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import (
    Conditionals,
    Gaussians,
    Population,
    State,
)
from groupbayes.mixture.moves.info import MoveInfo, judged, metropolis
from groupbayes.mixture.moves.label_walk import FLATTENING, SMALL, walk_labels
from groupbayes.mixture.moves.telescoping import draw_count, draw_from_prior, occupied, resized
from groupbayes.mixture.surrogate.conditionals import (
    colour,
    condition,
    recentre,
    whiten,
)
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target, log_corrections
from groupbayes.numerics.simd import compiled


@compiled
def _carry(
    gaussians: Gaussians,
    target: Target,
    before: Conditionals,
    labels: np.ndarray,
    trial: Population,
    active: np.ndarray,
) -> Conditionals:
    """Move the `active` subjects' x from under `labels` to under `trial`."""
    after = Conditionals(before.roots, before.centres.copy(), before.log_marginals.copy())
    recentre(gaussians, target, trial, after)
    for n in active:
        whiten(before, labels[n], n, trial.x[n].copy(), trial.x[n])
        colour(after, trial.labels[n], n, trial.x[n])
    return after


def reallocate(
    likelihoods: Likelihoods,
    state: State,
    target: Target,
    rng: np.random.Generator,
    conditionals: Conditionals,
    k: int,
    opening: float = math.nan,
) -> tuple[MoveInfo, Conditionals]:
    """For a cluster k of at most `SMALL` members. Also returns the new state's conditionals.

    An `opening` is added to the log mass where k has members. No other cluster may then be empty.
    """
    hierarchy, population, trial = likelihoods.hierarchy, state.population, state.population.copy()
    own_term = np.zeros_like(state.modes), np.ones_like(state.modes)
    change = walk_labels(hierarchy.prior, conditionals, trial, k, opening, *own_term, rng)
    active = np.flatnonzero((trial.labels != population.labels) | (trial.labels == k))
    if not len(active):
        return MoveInfo(), conditionals
    after = _carry(
        likelihoods.gaussians(state), target, conditionals, population.labels, trial, active
    )
    whole = (trial.x + hierarchy.offsets(trial))[active]
    theta, approximate = likelihoods.locate(
        likelihoods.surrogate(state.modes), active, whole, state.e[active]
    )
    excess = hierarchy.subjects.take(active).log_likelihood(theta) - approximate
    gains = log_corrections(excess, target) - log_corrections(state.excess[active], target)
    log_odds = (1 - FLATTENING) * change + gains.sum()
    if accepted := metropolis(log_odds, rng):
        state.population, state.excess[active], conditionals = trial, excess, after
    return judged(accepted, log_odds, len(active)), conditionals


def _pick_or_add(
    hierarchy: Hierarchy, state: State, growth: float, rng: np.random.Generator
) -> tuple[int, float] | None:
    """One small occupied cluster or a new one, with its `opening`. It drops other empty ones."""
    count = occupied(state.population)
    k, sizes = int(rng.integers(count + 1)), np.bincount(state.population.labels)
    others = count - (k < count)
    if not 0 < others < hierarchy.clusters or (k < count and sizes[sizes > 0][k] > SMALL):
        return None
    prior, state.population = hierarchy.prior, resized(state.population, others + 1)
    draw_from_prior(prior, state.population, count, rng)
    opening = log_openings(hierarchy.clusters, len(state.e), prior.concentration, growth)[others]
    return k, opening + math.log((others + 1) / (others + 2))  # its chances, full and empty


def open_or_close(
    likelihoods: Likelihoods, state: State, growth: float, target: Target, rng: np.random.Generator
) -> MoveInfo:
    """Reallocate one occupied cluster, or a new one. Redraw the number of clusters next."""
    if not (picked := _pick_or_add(likelihoods.hierarchy, state, growth, rng)):
        return MoveInfo()
    conditionals = condition(likelihoods.gaussians(state), target, state.population)
    return reallocate(likelihoods, state, target, rng, conditionals, *picked)[0]


def _redraw_weights(
    hierarchy: Hierarchy, state: State, growth: float | None, rng: np.random.Generator
) -> None:
    """With the number of clusters and the empty ones, where that number moves."""
    prior, population = hierarchy.prior, state.population
    if growth is not None:
        terms = log_count_terms(hierarchy.clusters, len(state.e), prior.concentration, growth)
        population = state.population = draw_count(terms, population, rng)
        draw_from_prior(prior, population, occupied(population), rng)
    sizes = np.bincount(population.labels, minlength=len(population.weights))
    population.weights[:] = np.maximum(rng.dirichlet(prior.concentration + sizes), 1e-300)


def reallocate_companion(
    likelihoods: Likelihoods,
    state: State,
    growth: float | None,
    target: Target,
    rng: np.random.Generator,
) -> None:
    """Under the surrogates alone. Those who move may change their term too. It leaves x stale."""
    hierarchy = likelihoods.hierarchy
    if growth is not None:
        picked = _pick_or_add(hierarchy, state, growth, rng)
    else:
        k = int(rng.integers(len(state.population.weights)))
        picked = (k, math.nan) if np.sum(state.population.labels == k) <= SMALL else None
    if not picked:
        return
    trial, modes, terms = state.population.copy(), state.modes.copy(), likelihoods.present.sum(0)
    each_term = likelihoods.conditionals(trial, target)
    stacked = Conditionals._make(map(np.concatenate, zip(*each_term, strict=True)))
    change = walk_labels(hierarchy.prior, stacked, trial, *picked, modes, terms, rng)
    if metropolis((1 - FLATTENING) * change, rng):
        state.population, state.modes = trial, modes
    _redraw_weights(hierarchy, state, growth, rng)
