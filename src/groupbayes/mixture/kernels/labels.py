"""Each subject's cluster, and the mode of its likelihood that it is in.

A subject keeps its white vector, and proposes a pair of a mode and a cluster in proportion to the
height that it would have there. Under the surrogates that is a Gibbs step. The true likelihood
then decides, and only the subjects who would move are solved.
"""

import numpy as np

from groupbayes.mixture.kernels.protocol import Info, Tally, accept_subjects
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.target import Target, label_heights
from groupbayes.mixture.surrogate.transport import Tempered
from groupbayes.numerics.streams import Stream


def pair_heights(state: State, target: Target) -> np.ndarray:
    """(subject, mode and cluster): the log weight plus the height, with the white vectors held."""
    population, likelihoods, design = (
        target.population(state),
        target.likelihoods,
        target.prior.design,
    )
    each_mode = [Tempered(each.gaussians, target.power, design) for each in likelihoods.surrogates]
    heights = np.array(
        [label_heights(data, population, target.anchors, state.white) for data in each_mode]
    )
    heights[~likelihoods.present] = -np.inf
    return heights.swapaxes(0, 1).reshape(len(state.labels), -1)


def draw_pairs(state: State, target: Target, rng: Stream) -> tuple[np.ndarray, np.ndarray]:
    """Modes and labels, from their conditional under the surrogates."""
    heights = pair_heights(state, target)
    clusters = heights.shape[1] // len(target.likelihoods.surrogates)
    return np.divmod(np.argmax(heights + rng.gumbel(size=heights.shape), axis=1), clusters)


class Labels:
    def step(self, state: State, target: Target, rng: Stream) -> Info:
        pairs = len(target.likelihoods.surrogates) * len(target.population(state).weights)
        if pairs == 1:
            return {}
        proposal = state.copy()
        proposal.modes, proposal.labels = draw_pairs(state, target, rng)
        moved = (proposal.modes != state.modes) | (proposal.labels != state.labels)
        if target.solves and moved.any():
            rows = np.flatnonzero(moved)
            proposal.excess[rows] = target.likelihoods.excess(target.theta(proposal), rows)
        accepted = accept_subjects(state, proposal, np.where(moved, 0.0, -np.inf), target, rng)
        cost = pairs * target.place_cost + moved.mean() * target.solve_cost
        return {"labels": Tally(accepted.sum(), moved.sum(), 0, cost)}

    def adapt(self) -> None:
        pass
