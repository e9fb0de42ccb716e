"""Fill, empty or reshuffle a small cluster, with its mean and its members integrated out.

An empty cluster's mean comes from the prior and seldom lands near a subject, and a small cluster's
mean is held by its few members. Under the surrogates the mean integrates out, so a short Metropolis
chain on the labels alone can bring subjects in and out. That chain is reversible, which makes its
end a proposal (Liu 2001, surrogate transitions). The mean and the subjects keep their whitened
coordinates, and only those who moved are solved. If no label changes, the mean takes a step with
its members instead. The weights are integrated out: redraw them next.

Where the number of clusters is learned, an empty cluster is improbable, and a chain would wait long
for one to fill. So that number is summed out too, and a spare cluster is always at hand, as in
Algorithm 8 of Neal (2000).
"""

import math

import numpy as np

from groupbayes.mixture.model.counts import log_openings
from groupbayes.mixture.model.state import (
    Conditionals,
    Gaussians,
    Hyperparameters,
    Population,
    State,
    mean_units,
)
from groupbayes.mixture.moves.conjugate import add_mean_prior
from groupbayes.mixture.moves.info import MoveInfo, judged, metropolis
from groupbayes.mixture.moves.telescoping import draw_from_prior, occupied, resized
from groupbayes.mixture.surrogate.conditionals import (
    colour,
    condition,
    covariances,
    recentre,
    whiten,
)
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target, log_corrections
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import WIDTH, compiled, helper

SMALL = 12  # members
# The surrogates tend to understate what an unusual subject gains, so the chain runs at this power.
_FLATTENING = 0.6
_SHORTEST = 0.15
_TO_OPEN = 4  # times the steps, because the way from no member to two is a narrow one


@helper
def _log_mass(precision: np.ndarray, pull: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Of exp(pull' v - v' precision v / 2); with the Cholesky factor L, and L^-1 pull."""
    root, white = linalg.cholesky(precision), pull.copy()
    linalg.solve_lower(root, white)
    return linalg.dot(white, white, len(white)) / 2 - linalg.half_log_determinant(root), root, white


@compiled
def _walk_labels(
    prior: Hyperparameters,
    conditionals: Conditionals,
    trial: Population,
    k: int,
    opening: float,
    rng: np.random.Generator,
) -> float:
    """Change the labels and mean k. Returns the change in the labels' log mass.

    A shift Sigma v of the mean adds (c - mu)' v - v' (Sigma - C) v / 2 to a member's log marginal,
    where c and C are its conditional centre and covariance.
    """
    (clusters, size), labels, mean = trial.means.shape, trial.labels, trial.means[k]
    spread, own = linalg.inverse(linalg.cholesky(trial.precisions[k])), covariances(conditionals, k)
    precision, gradient, pull = np.zeros((size, size)), np.zeros(size), np.empty(size)
    add_mean_prior(mean_units(prior, trial.scale, trial.differs), trial, k, precision, gradient)
    precision, counts = (
        linalg.transformed(spread, precision),
        np.full(clusters, prior.concentration),
    )
    for i in range(size):
        pull[i] = linalg.dot(spread[i], gradient, size)

    def add_member(n: int, sign: float) -> None:
        for i in range(size):
            pull[i] += sign * (conditionals.centres[k, n // WIDTH, i, n % WIDTH] - mean[i])
            for j in range(i + 1):
                precision[i, j] += sign * (spread[i, j] - own[n, i, j])

    for n in range(len(labels)):
        counts[labels[n]] += 1
        if labels[n] == k:
            add_member(n, 1.0)
    mass, root, white = _log_mass(precision, pull)
    first = labels.copy()
    start, change, lone = white, 0.0, prior.concentration + 1.5  # counts below it have one member
    for _ in range(max(len(labels), 4 * SMALL) * (1 if math.isnan(opening) else _TO_OPEN)):
        n = int(rng.random() * len(labels))
        old = labels[n]
        new = (old + 1 + int(rng.random() * (clusters - 1))) % clusters
        if k not in (old, new) or (new == k and counts[k] - prior.concentration > SMALL - 0.5):
            continue
        if not math.isnan(opening) and old != k and counts[old] < lone:
            continue
        marginals, sign = (
            conditionals.log_marginals[:, n // WIDTH, n % WIDTH],
            1.0 if new == k else -1.0,
        )
        add_member(n, sign)
        found = _log_mass(precision, pull)
        gain = (
            found[0]
            - mass
            + marginals[new]
            - marginals[old]
            + math.log(counts[new] / (counts[old] - 1))
        )
        if not math.isnan(opening) and counts[k] + (new == k) < lone:
            gain += sign * opening
        if -rng.standard_exponential() < _FLATTENING * gain:
            (mass, root, white), labels[n], change = found, new, change + gain
            counts[old], counts[new] = counts[old] - 1, counts[new] + 1
        else:
            add_member(n, -sign)
    linalg.subtract(white, start, pull)
    moved = False
    for n in range(len(labels)):
        moved |= labels[n] != first[n]
    if not moved:  # a Crank-Nicolson step, which frees a lone member from a tail
        step = _SHORTEST ** rng.random()
        for i in range(size):
            pull[i] = (1 - math.sqrt(1 - step**2)) * start[i] + step * rng.standard_normal()
    linalg.solve_upper(root, pull)
    for i in range(size):
        mean[i] += linalg.dot(spread[i], pull, size)
    return change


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
    change = _walk_labels(hierarchy.prior, conditionals, trial, k, opening, rng)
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
    log_odds = (1 - _FLATTENING) * change + gains.sum()
    if accepted := metropolis(log_odds, rng):
        state.population, state.excess[active], conditionals = trial, excess, after
    return judged(accepted, log_odds, len(active)), conditionals


def open_or_close(
    likelihoods: Likelihoods, state: State, growth: float, target: Target, rng: np.random.Generator
) -> MoveInfo:
    """Reallocate one occupied cluster, or a new one. Redraw the number of clusters next."""
    hierarchy, count = likelihoods.hierarchy, occupied(state.population)
    k, sizes = int(rng.integers(count + 1)), np.bincount(state.population.labels)
    others = count - (k < count)
    if not 0 < others < hierarchy.clusters or (k < count and sizes[sizes > 0][k] > SMALL):
        return MoveInfo()
    prior, state.population = hierarchy.prior, resized(state.population, others + 1)
    draw_from_prior(prior, state.population, count, rng)
    opening = log_openings(hierarchy.clusters, len(state.e), prior.concentration, growth)[others]
    opening += math.log((others + 1) / (others + 2))  # the chances of picking it, full and empty
    conditionals = condition(likelihoods.gaussians(state), target, state.population)
    return reallocate(likelihoods, state, target, rng, conditionals, k, opening)[0]
