"""Swap the whole population with that of a companion, a cheap chain under the surrogates alone.

Each subject keeps its whitened coordinates, which are standard Normal under the surrogates whatever
the population. So the odds are just the change in the excess, for one solve of each subject. This
is the swap of parallel tempering (Geyer 1991) on a part of the state. It keeps the product of the
two chains' targets, so the companion's own moves need not be reversible.
"""

import numpy as np

from groupbayes.mixture.model.state import State
from groupbayes.mixture.moves.info import MoveInfo, judged, metropolis
from groupbayes.mixture.moves.jump import coloured, whitened
from groupbayes.mixture.surrogate.conditionals import condition
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target, log_corrections


def swap_populations(
    likelihoods: Likelihoods,
    state: State,
    companion: State,
    target: Target,
    rng: np.random.Generator,
) -> MoveInfo:
    """It leaves the companion's x stale, so draw that first."""
    own, other, everyone = state.population, companion.population, likelihoods.everyone
    before = condition(likelihoods.gaussians(state), target, own)
    after = condition(likelihoods.gaussians(companion), target, other)
    white = whitened(before, own.labels, everyone, own.x)
    other.x[:], companion.e = coloured(after, other.labels, everyone, white), state.e
    excess = likelihoods.excess(companion, other)
    log_odds = np.sum(log_corrections(excess, target) - log_corrections(state.excess, target))
    if accepted := metropolis(log_odds, rng):
        state.population, companion.population, state.excess = other, own, excess
        state.modes, companion.modes = companion.modes, state.modes
    return judged(accepted, log_odds, len(excess))
