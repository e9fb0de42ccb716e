"""A second surrogate term for subjects who may stray from the group.

A group can hold a subject far from its own mode. A Gaussian that is fitted there may underrate
that mode by many nats, and the chains then seldom reach or leave a cluster of outliers. So the
subject's place in the group counts as a further mode, and each of the two gets its own term.
"""

from dataclasses import replace

import numpy as np

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import Modes, Population
from groupbayes.mixture.surrogate.likelihoods import Likelihoods, fit_likelihoods
from groupbayes.mixture.surrogate.target import POSTERIOR

_UNDERRATED = 4.0  # nats
_PULL = 0.25  # of the way back to the group; even a cluster of outliers holds its members a little


def _strays(likelihoods: Likelihoods, modes: Modes, population: Population) -> np.ndarray:
    """Those with one mode, which is underrated and explains them better than the group does."""
    hierarchy, largest = likelihoods.hierarchy, population.weights.argmax()
    conditionals = likelihoods.conditionals(population, POSTERIOR)
    in_group = likelihoods.log_marginals(conditionals, np.ones_like(population.weights))[0, largest]
    alone = modes.log_mass[0] - np.log(hierarchy.parameters.variance).sum() / 2
    excess = likelihoods.excess_at(modes.theta[0], hierarchy.subjects, likelihoods.everyone)
    has_one_mode = np.isfinite(modes.log_mass).sum(axis=0) == 1
    return has_one_mode & (excess > _UNDERRATED) & (alone > in_group)


def fit_with_strays(
    hierarchy: Hierarchy, thetas: np.ndarray, population: Population
) -> Likelihoods:
    """As `fit_likelihoods`. Its `hierarchy` has the further modes, so later fits keep them."""
    likelihoods, modes = fit_likelihoods(hierarchy, thetas), hierarchy.modes
    assert modes is not None
    if hierarchy.clusters == 1 or hierarchy.subjects.is_gaussian or not len(thetas):
        return likelihoods
    if not (strays := _strays(likelihoods, modes, population)).any():
        return likelihoods
    rows = np.arange(max(len(modes.theta), 2)) % len(modes.theta)  # so that there is a second
    more = Modes._make(each[rows] for each in modes)
    more.log_mass[len(modes.log_mass) :] = -np.inf
    curvature = likelihoods.surrogates[0].expansion.precision[strays]
    more.theta[1, strays] = np.median(thetas[:, strays], axis=0)
    more.theta[0, strays] += _PULL * (more.theta[1, strays] - more.theta[0, strays])
    more.precision[1, strays] = curvature + np.diag(1 / hierarchy.parameters.variance)
    more.log_mass[1, strays] = modes.log_mass[0, strays]
    return fit_likelihoods(replace(hierarchy, modes=more), thetas)
