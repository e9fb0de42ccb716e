"""Each subject's log-likelihood given the population alone, for leaving out one subject.

Label and parameters are integrated out: exactly for the surrogate, and for the rest by importance
sampling from two points. One of them is the draw's own, which makes the inverse of the estimate,
the weight that leaving out uses, right on average.
"""

import numpy as np

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.moves.jump import pick_pairs, place
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.mixture.surrogate.likelihoods import fit_likelihoods
from groupbayes.mixture.surrogate.target import POSTERIOR


def subject_log_likelihoods(
    hierarchy: Hierarchy, draws: Draws, rng: np.random.Generator
) -> np.ndarray:
    """(chain, draw, subject)."""
    likelihoods = fit_likelihoods(hierarchy, draws.thinned_thetas(), keep_unvisited=False)
    everyone, values = likelihoods.everyone, np.empty(draws.theta.shape[:3])
    for at, population in draws:
        conditionals = likelihoods.conditionals(population, POSTERIOR)
        log_masses = likelihoods.log_marginals(conditionals, population.weights)
        values[at] = np.logaddexp.reduce(np.concatenate(log_masses))
        if not hierarchy.subjects.is_gaussian:
            white, e = map(
                np.array, np.hsplit(rng.normal(size=draws.theta[at].shape), [len(draws.names)])
            )
            pairs, offsets = pick_pairs(log_masses, rng), hierarchy.offsets(population)
            fresh = place(likelihoods, conditionals, everyone, pairs, white, e, offsets)[1]
            excess = [
                likelihoods.excess_at(each, hierarchy.subjects, everyone)
                for each in (draws.theta[at], fresh)
            ]
            values[at] += np.logaddexp(*excess) - np.log(2)
    return values
