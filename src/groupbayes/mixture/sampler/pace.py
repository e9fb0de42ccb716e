"""Give a chain more work where its partition is unusual, so that it crosses between partitions.

Rival partitions are joined by improbable ones, which a chain seldom enters and soon leaves by the
way it came. The size of the largest cluster stands for the partition, and earlier draws show which
sizes are rare. Each size gets extra rounds of moves in inverse proportion to its share of them.

Round r runs only among the sizes that get more than r rounds, and a step that leaves them is taken
back. A reversible step that is confined to a set in this way still keeps the posterior, so rare
partitions keep their share of the draws. The scheme was made for this package.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOST_ROUNDS = 30
_EXTRA_WORK = 1.5  # rounds a sweep, on average


def largest_cluster(labels: np.ndarray) -> int:
    return int(np.bincount(labels).max())


class Pace(NamedTuple):
    rounds: tuple[int, ...] = ()  # for each size of the largest cluster, from 0
    work: float = 0.0  # the rounds a sweep in the earlier draws; a round costs about a sweep

    @classmethod
    def learned(cls, sizes: Sequence[int], subjects: int, most_rounds: int) -> "Pace":
        """From the sizes of the largest cluster in earlier draws."""
        shares = np.bincount(sizes, minlength=subjects + 1) / len(sizes)
        levels = np.geomspace(1e-4, 1, 150)[:, None]
        choices = np.clip(levels / np.maximum(shares, 1e-9) - 1, 0, most_rounds).round()
        rounds = choices[np.count_nonzero(choices[1:] @ shares <= _EXTRA_WORK)]
        return cls(tuple(rounds.astype(int).tolist()), float(rounds @ shares))

    def covers(self, labels: np.ndarray, number: int) -> bool:
        """Whether the round with this number, from 0, runs in this partition."""
        return bool(self.rounds) and self.rounds[largest_cluster(labels)] > number
