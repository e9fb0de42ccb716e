"""A Gibbs draw of who takes one place in an empty or small cluster, by the true likelihoods.

An unusual subject often gains far more from a cluster of its own than its surrogate says, so moves
that the surrogates guide seldom take it there, and then seldom bring it back. Here one member's
place, or a new one, is opened, and the cluster's mean is integrated out given the other members.
Every other subject is carried into that place with its whitened coordinates fixed, and all are
solved at once. One of them, or nobody, then takes the place.

The place is picked uniformly among the members and a new one, and its occupant draws a cluster to
return to by the surrogates' masses. Both choices enter the weights, as auxiliary variables. So the
draw, which was made for this package, is an exact conditional of the `Target` extended by them.
"""

import math

import numpy as np

from groupbayes.mixture.model.state import Hyperparameters, Population, State, mean_units
from groupbayes.mixture.moves.info import MoveInfo
from groupbayes.mixture.moves.jump import coloured, whitened
from groupbayes.mixture.moves.label_walk import SMALL
from groupbayes.mixture.surrogate.conditionals import condition, subject_marginals
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target, log_corrections


def _mean_law(
    prior: Hyperparameters, population: Population, k: int, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and covariance of cluster k's mean, given the x of `members`."""
    precision, units = (
        population.precisions[k],
        mean_units(prior, population.scale, population.differs),
    )
    tightness = precision * np.outer(units, units)
    covariance = np.linalg.inv(tightness + len(members) * precision)
    pull = tightness @ population.centre + precision @ population.x[members].sum(axis=0)
    return covariance @ pull, covariance


def _solved(
    likelihoods: Likelihoods, state: State, active: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """Picking out most subjects costs more than solving the rest too."""
    subjects = likelihoods.hierarchy.subjects
    if 2 * len(active) < len(subjects.names):
        return subjects.take(active).log_likelihood(theta)
    whole = likelihoods.theta(state)
    whole[active] = theta
    return subjects.log_likelihood(whole)[active]


def exchange(
    likelihoods: Likelihoods, state: State, target: Target, rng: np.random.Generator, k: int
) -> MoveInfo:
    """Does nothing if cluster k is large. The acceptance is how often the place changes hands."""
    hierarchy, population = likelihoods.hierarchy, state.population
    members = np.flatnonzero(population.labels == k)
    opened = np.arange(len(members)) == rng.integers(len(members) + 1)
    occupant, others = members[opened], members[~opened]
    if len(others) >= SMALL:
        return MoveInfo()
    predictive = population.copy()
    predictive.means[k], covariance = _mean_law(hierarchy.prior, population, k, others)
    predictive.precisions[k] = np.linalg.inv(covariance + np.linalg.inv(population.precisions[k]))
    conditionals = condition(likelihoods.gaussians(state), target, predictive)
    outside = subject_marginals(conditionals, population.weights, len(state.e))
    inside, outside[k] = outside[k].copy(), -np.inf
    log_weights = inside - np.logaddexp.reduce(outside)
    log_weights[others] = -np.inf
    active = np.flatnonzero(np.isfinite(log_weights))
    leaving = np.isin(active, occupant)
    if not len(active) or leaving.sum() < len(occupant):  # anchors hold them
        return MoveInfo()
    labels = np.full(len(active), k)
    labels[leaving] = np.argmax(outside[:, occupant].T + rng.gumbel(size=len(outside)), axis=1)
    white = whitened(conditionals, population.labels[active], active, population.x[active])
    x = coloured(conditionals, labels, active, white)
    theta, approximate = likelihoods.locate(
        likelihoods.surrogate(state.modes),
        active,
        x + hierarchy.offsets(population)[active],
        state.e[active],
    )
    excess = np.fmax(_solved(likelihoods, state, active, theta) - approximate, -np.inf)
    gains = log_corrections(excess, target) - log_corrections(state.excess[active], target)
    nobody = math.log((len(others) + 2) / (len(others) + 1))
    log_weights = np.append(log_weights[active] + np.where(leaving, -gains, gains), nobody)
    entering = np.arange(len(active)) == np.argmax(log_weights + rng.gumbel(size=len(log_weights)))
    changed = entering != leaving
    moved = active[changed]
    population.labels[moved], population.x[moved] = labels[changed], x[changed]
    state.excess[moved] = excess[changed]
    members = np.flatnonzero(population.labels == k)
    centre, covariance = _mean_law(hierarchy.prior, population, k, members)
    population.means[k] = centre + np.linalg.cholesky(covariance) @ rng.normal(size=len(centre))
    return MoveInfo(float(changed.any()), 1, 0, len(active))
