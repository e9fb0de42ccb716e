"""Warm-up: the kernels adapt after every sweep, and the surrogates are refitted now and then."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from groupbayes.mixture.kernels.protocol import Kernel
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.likelihoods import fit_likelihoods
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

# Unsolvable proposals and runaway trajectories give NaN odds, and NaN is a refusal.
NAN_REFUSES: dict[str, Any] = {"invalid": "ignore", "over": "ignore", "divide": "ignore"}
FROM_AFAR, FROM_NEAR = (0.05, 0.12, 0.25, 0.5, 1.0), (0.3, 0.7)  # shares, after which to refit


def warm_up(
    hierarchy: Hierarchy,
    kernel: Kernel,
    state: State,
    target: Target,
    sweeps: int,
    refits: tuple[float, ...],
    rng: Stream,
    earlier: Iterable[np.ndarray] = (),
) -> tuple[Target, np.ndarray]:
    """Advance `state`. Returns the target with its new surrogates, and the later draws of theta.

    They fit the `earlier` draws too. A surrogate that knows only one lobe of a likelihood can be
    hundreds of nats too low in another, and a chain that arrives there hardly moves.
    """
    ends, thetas = {int(share * sweeps) for share in refits}, [target.theta(state)]
    for number in range(1, sweeps + 1):
        kernel.step(state, target, rng)
        kernel.adapt()
        if target.solves or 2 * number > sweeps > 4 * (sweeps - number):
            thetas.append(target.theta(state))
        if number in ends and target.solves:
            draws = np.array([*earlier, *thetas[len(thetas) // 3 :]])
            target = replace(target, likelihoods=fit_likelihoods(hierarchy, draws))
            state.become(target.state_at(state.position, state.differs, state.labels, thetas[-1]))
    return target, np.array(thetas[len(thetas) // 3 :])
