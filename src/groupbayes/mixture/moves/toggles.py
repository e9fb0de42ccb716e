"""Turn the clusters' difference in a parameter on or off, with x integrated out.

Where the data say little, each x follows its cluster's mean. A difference that the prior alone drew
then shows in x as clearly as a real one, and `indicators` seldom drops it. A toggle keeps the
standardised deviations and the members' average mean, so it is its own inverse. Toggles of random
parameters are reversible under Gaussian likelihoods. The caller moves x along; see `noncentred`.
"""

import numpy as np

from groupbayes.mixture.model.state import (
    SPIKE,
    Conditionals,
    Hyperparameters,
    Population,
    log_centre_prior,
)
from groupbayes.mixture.moves.indicators import log_prior_odds
from groupbayes.mixture.moves.means import add_members
from groupbayes.numerics.simd import helper


@helper
def toggle_differences(
    prior: Hyperparameters,
    conditionals: Conditionals,
    population: Population,
    tries: int,
    rng: np.random.Generator,
) -> int:
    """Returns how many toggles were accepted. `conditionals` then needs `recentre`."""
    (clusters, size), accepted = population.means.shape, 0
    curvatures, gradients = np.zeros((clusters, size, size)), np.zeros((clusters, size))
    shares, shifts = np.zeros(clusters), np.empty(clusters)
    for k in population.labels:
        shares[k] += 1 / len(population.labels)
    for k in range(clusters):
        add_members(conditionals, population, k, curvatures[k], gradients[k])
    for _ in range(tries):
        j = int(rng.random() * size)
        differs, centre, average = population.differs[j], population.centre[j], 0.0
        for k in range(clusters):
            shifts[k] = ((SPIKE if differs else 1 / SPIKE) - 1) * (population.means[k, j] - centre)
            average += shares[k] * shifts[k]
        log_odds = (-1 if differs else 1) * log_prior_odds(population.differs, j)
        log_odds += log_centre_prior(prior, j, centre - average, not differs)
        log_odds -= log_centre_prior(prior, j, centre, differs)
        for k in range(clusters):
            shifts[k] -= average
            log_odds += shifts[k] * (gradients[k, j] - shifts[k] * curvatures[k, j, j] / 2)
        if -rng.standard_exponential() < log_odds:
            accepted += 1
            population.differs[j], population.centre[j] = not differs, centre - average
            for k in range(clusters):
                population.means[k, j] += shifts[k]
                for i in range(size):
                    gradients[k, i] -= shifts[k] * curvatures[k, max(i, j), min(i, j)]
    return accepted
