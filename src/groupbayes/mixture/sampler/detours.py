"""Let a chain with a given number of clusters take detours through smaller numbers.

Rival partitions are joined most closely where one cluster is empty, which a given K makes
improbable. So K may move, as under "auto", and the chain goes on until it is back at the given K.
A chain that is watched only within a set has its own law, confined to that set, whatever the prior
of K. Tuning sets that prior so that the detours take a fair share of the work.
"""

from dataclasses import dataclass

import numpy as np

SHARE, _RATE = 0.4, 0.02  # of the sweeps; nats a sweep
_LEAST, _MOST = 0.3, 12.0  # tuning may see one partition only, and would then go ever lower


@dataclass
class Detours:
    level: float = _LEAST

    @property
    def growth(self) -> float:
        """As in `counts`, whose tables are kept for each value."""
        return round(self.level, 1)

    def adapt(self, is_away: bool) -> None:
        self.level = float(np.clip(self.level + _RATE * (is_away - SHARE), _LEAST, _MOST))
