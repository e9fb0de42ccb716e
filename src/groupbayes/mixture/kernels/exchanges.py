"""Two clusters exchange their means, and all shift so that the population's mean stays.

The gap keeps clusters from passing through each other. That matters on a ladder, whose anchors give
each cluster its own subjects. The move is its own reverse, and keeps volumes.
"""

from dataclasses import replace

from groupbayes.mixture.kernels.collapsed import CollapsedKernel, Walk
from groupbayes.mixture.kernels.protocol import metropolis
from groupbayes.mixture.model.coordinates import parts_of
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream


class Exchanges(CollapsedKernel):
    name = "exchange"

    def applies(self, state: State, target: Target) -> bool:
        return len(target.anchors) > 0 and bool(state.differs.any())

    def walk(self, state: State, target: Target, rng: Stream) -> Walk:
        moved = replace(state, position=state.position.copy())
        means = parts_of(target.prior, moved.position).means
        weights = target.population(state).weights
        pair = rng.permutation(len(weights))[:2]
        before = weights @ means
        means[pair] = means[pair[::-1]]
        means += before - weights @ means
        accepted = metropolis(target.collapsed(moved) - target.collapsed(state), rng)
        return moved.position, state.differs, int(accepted), 1
