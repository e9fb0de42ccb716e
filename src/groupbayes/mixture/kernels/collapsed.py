"""Metropolis-Hastings steps of the population, with the labels summed out.

The subjects keep their white vectors, so they follow. Once any proposal is accepted, the labels are
drawn anew. Several tries in a row are still reversible under the target's cheap part.
"""

import numpy as np

from groupbayes.mixture.kernels.protocol import Info, Tally
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.target import Target, label_heights
from groupbayes.numerics.simd import inner
from groupbayes.numerics.streams import Stream


def draw_labels(state: State, target: Target, rng: Stream) -> None:
    """From their conditional under the cheap part."""
    population = target.population(state)
    heights = label_heights(target.data(state), population, target.anchors, state.white)
    state.labels = np.argmax(heights + rng.gumbel(size=heights.shape), axis=1)


type Walk = tuple[np.ndarray, np.ndarray, int, int]  # position, differs, accepted, tried


@inner
def accepts(log_odds: float, rng: np.random.Generator) -> bool:
    return log_odds + rng.standard_exponential() > 0


class CollapsedKernel:
    name: str

    def __init__(self, tries: int = 1) -> None:
        self._tries = tries

    def applies(self, state: State, target: Target) -> bool:
        """Its own steps must not change the answer."""
        raise NotImplementedError

    def walk(self, state: State, target: Target, rng: Stream) -> Walk:
        """All the tries. `state` stays as it is."""
        raise NotImplementedError

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        if not self.applies(state, target):
            return {}
        position, differs, accepted, tried = self.walk(state, target, rng)
        if accepted:
            state.position, state.differs = position, differs
            draw_labels(state, target, rng)
        cost = (tried + 1) * (state.labels.max() + 2) * target.place_cost
        return {self.name: Tally(accepted, tried, 0, cost)} if tried else {}

    def adapt(self) -> None:
        pass
