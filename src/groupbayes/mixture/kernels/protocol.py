"""What every kernel is, and what it reports."""

from operator import add
from typing import NamedTuple, Protocol

import numpy as np

from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

type Tuning = dict[str, np.ndarray]  # all that warm-up has learned, which a checkpoint keeps


class Tally(NamedTuple):
    accepted: float = 0.0
    tried: float = 0.0
    divergences: float = 0.0  # proposals that could not be solved, or that ran away
    cost: float = 0.0  # nominal seconds


type Info = dict[str, Tally]  # by kernel


def merged(first: Info, second: Info) -> Info:
    return first | {
        name: Tally._make(map(add, first[name], tally)) if name in first else tally
        for name, tally in second.items()
    }


class Kernel(Protocol):
    def step(self, state: State, target: Target, rng: Stream) -> Info:
        """Update `state`, and leave `target` invariant."""

    def adapt(self) -> None:
        """Learn from the last step. It is called in warm-up only."""


def metropolis(log_odds: np.ndarray | float, rng: Stream) -> np.ndarray:
    """Whether each proposal is accepted. NaN is a refusal."""
    return np.asarray(log_odds + rng.standard_exponential(np.shape(log_odds)) > 0)


def accept_subjects(
    state: State, proposal: State, log_odds: np.ndarray, target: Target, rng: Stream
) -> np.ndarray:
    """Given the population, each subject accepts by itself. `log_odds` lacks the correction."""
    log_odds = log_odds + target.log_corrections(proposal.excess)
    accepted = metropolis(log_odds - target.log_corrections(state.excess), rng)
    if target.joint is None:
        state.adopt(proposal, accepted)
        return accepted
    # Terms that tie the subjects decide for one after another (Christen and Fox 2005).
    level = target.log_joint(state)
    for n in np.flatnonzero(accepted).tolist():
        (trial := state.copy()).adopt(proposal, n)
        accepted[n] = metropolis((reached := target.log_joint(trial)) - level, rng)
        if accepted[n]:
            state.become(trial)
            level = reached
    return accepted
