"""Metropolis-Hastings steps of the population, with the labels summed out.

The subjects keep their white vectors, so they follow. Once any proposal is accepted, the labels are
drawn anew. Several tries in a row are still reversible under the target's cheap part.
"""

import numpy as np

from groupbayes.mixture.kernels.protocol import Info, Tally
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.target import Target, collapsed_density, label_heights
from groupbayes.numerics.streams import Stream


def draw_labels(state: State, target: Target, rng: Stream) -> None:
    """From their conditional under the cheap part."""
    population = target.population(state)
    heights = label_heights(target.data(state), population, target.anchors, state.white)
    state.labels = np.argmax(heights + rng.gumbel(size=heights.shape), axis=1)


class CollapsedKernel:
    name: str

    def __init__(self, tries: int = 1) -> None:
        self._tries = tries

    def propose(
        self, state: State, target: Target, rng: Stream
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """A position, which parameters differ, and the log Hastings factor; or nothing."""
        raise NotImplementedError

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        held = target.prior, target.data(state), target.anchors, state.white
        level, accepted, tried = None, 0, 0
        for _ in range(self._tries):
            if (proposal := self.propose(state, target, rng)) is None:
                continue
            position, differs, log_factor = proposal
            if level is None:
                level = collapsed_density(*held, state.position, state.differs)
            reached, tried = collapsed_density(*held, position, differs), tried + 1
            if reached - level + log_factor + rng.standard_exponential() > 0:
                state.position, state.differs, level = position, differs, reached
                accepted += 1
        if accepted:
            draw_labels(state, target, rng)
        cost = (tried + 1) * (state.labels.max() + 2) * target.place_cost
        return {self.name: Tally(accepted, tried, 0, cost)} if tried else {}

    def adapt(self) -> None:
        pass
