"""Hurry a chain through the rare spells in which a cluster that is usually empty has members.

Such spells decide the assignments, yet a chain sees few of them, because they come seldom and last
long. So each sweep is followed by rounds of the cheap moves that change labels, and during a spell
a round also runs trajectories. A trajectory holds the labels fixed, so they may decide whether it
runs. Spells become shorter and more frequent, and keep their share of the posterior.
"""

from typing import NamedTuple

import numpy as np

_MOST_ROUNDS = 24
_EXTRA_WORK = 0.6  # of a sweep, on average


class Spells(NamedTuple):
    usual: int = 0  # occupied clusters; more make a spell
    rounds: int = 0  # after each sweep
    work: float = 0.0  # of those rounds, in sweeps

    @classmethod
    def learned(cls, counts: list[int], clusters: int, round_work: float) -> "Spells":
        """From the occupied clusters seen in tuning. A round costs `round_work` outside spells."""
        if (usual := int(np.median(counts))) == clusters:
            return cls()
        each = round_work + float(np.mean(np.greater(counts, usual)))
        rounds = min(int(_EXTRA_WORK / each), _MOST_ROUNDS)
        return cls(usual, rounds, rounds * each)
