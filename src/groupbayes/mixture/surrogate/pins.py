"""Subjects who stay where they are while the population moves.

A subject that follows the population moves in a straight line, so it falls off a curved ridge of
its likelihood, and the correction refuses the whole move. A *pinned* subject holds its parameters,
and not its white vector. Its surrogate is swapped for a spike, so its height is just its density in
the cluster.
"""

from dataclasses import replace

import numpy as np

from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.gaussian import make_gaussians
from groupbayes.mixture.surrogate.target import Target
from groupbayes.mixture.surrogate.transport import place, whiten

_SPIKE = 1e-8  # its width, in prior SDs


def _x(state: State, target: Target) -> np.ndarray:
    return place(target.data(state), target.population(state), state.labels, state.white)[0]


def pin(state: State, target: Target, pinned: np.ndarray) -> Target:
    """Put `state` into the coordinates of the target that is returned."""
    anchor, value, gradient, precision = (e.copy() for e in target.data(state).gaussians[:4])
    anchor[pinned], gradient[pinned] = _x(state, target)[pinned], 0.0
    precision[pinned] = np.diag((_SPIKE * target.prior.within_sd) ** -2)
    state.white = np.where(pinned[:, None], 0.0, state.white)
    return replace(target, stand_ins=make_gaussians(anchor, value, gradient, precision))


def release(state: State, target: Target, pinned: np.ndarray) -> None:
    """The reverse of `pin`, given the target that it returned."""
    data = replace(target, stand_ins=None).data(state)
    white = whiten(data, target.population(state), state.labels, _x(state, target))
    state.white = np.where(pinned[:, None], white, state.white)
