"""What a move reports beside the state that it changes."""

from operator import add
from typing import NamedTuple

import numpy as np


class MoveInfo(NamedTuple):
    accepted: float = 0.0
    proposed: float = 0.0
    divergences: float = 0.0  # proposals that could not be solved, and trajectories that ran away
    solves: float = 0.0  # of one subject's model

    @property
    def acceptance(self) -> float:
        return self.accepted / self.proposed if self.proposed else np.nan

    def plus(self, other: "MoveInfo") -> "MoveInfo":
        return MoveInfo(*map(add, self, other))


type Infos = dict[str, MoveInfo]  # by the move's name


def judged(accepted: np.ndarray, log_odds: np.ndarray, solves: int) -> MoveInfo:
    """For proposals that were accepted or refused one by one."""
    count, finite = np.size(accepted), np.count_nonzero(np.isfinite(log_odds))
    return MoveInfo(int(np.count_nonzero(accepted)), count, count - int(finite), solves)


def metropolis(log_odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Which proposals are accepted. NaN is a refusal."""
    return -rng.standard_exponential(np.shape(log_odds)) < log_odds
