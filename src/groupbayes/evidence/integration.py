"""Thermodynamic integration along one path: place the rungs, then sample until precise enough."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from groupbayes.core.execution import in_order
from groupbayes.evidence.estimate import summarise
from groupbayes.evidence.ladder import Path, Record, Walker, new_walker, place_rungs, walk

# Looser than for a posterior: only means are needed, and their error includes the disagreement.
MAX_LADDER_RHAT = 1.05
_PILOT_SHARE = 0.07  # of the budget, for each tuning run
_FEWEST_DRAWS = 8
_MOST_DRAWS = 20_000  # keeps the record small
_REFINEMENTS = (1.3, 1.8)
# A ladder that lacks at most this factor may pass its budget by as much: a new run would cost more.
_NEAR_MISS = 2


def worst_rhat(ladder: xr.Dataset) -> float:
    """Of the integral and of every rung whose slope varies."""
    varies = ladder["slope"].std(("chain", "draw")) != 0
    return float(np.max([ladder.attrs["rhat"], *ladder["rhat"].values[varies.values]]))


def disagreement(ladder: xr.Dataset, path: str, cure: str) -> list[str]:
    if (rhat := worst_rhat(ladder)) <= MAX_LADDER_RHAT:
        return []
    return [
        f"The chains disagree on {path} (R-hat {rhat:.2f}, limit {MAX_LADDER_RHAT}), so the "
        f"evidence may be off by more than its standard error. {cure}"
    ]


def missed_target(se: float, target_se: float) -> list[str]:
    if se <= target_se:
        return []
    return [
        f"The standard error of the evidence is {se:.2g}, above the target of {target_se:g}. "
        "Raise effort."
    ]


def _joined(records: Sequence[Record], join: Callable[[Any], np.ndarray]) -> Record:
    return Record(*map(join, zip(*records, strict=True)))


class _Walkers:
    """The chains of one path, and the nominal seconds that each has left."""

    def __init__(
        self,
        path: Path,
        rngs: Sequence[np.random.Generator],
        budget: float,
        executor: Executor | None,
        progress: Callable[[float], None],
    ) -> None:
        self._path, self._budget, self._progress = path, budget, progress
        self._executor = executor
        positions = np.linspace(0, 1, (3 * path.rungs[0] + path.rungs[1]) // 4)
        cost = len(positions) * path.cost(path.start(0, True, np.random.default_rng(0))[1])
        annealing = self._pilot_draws(2 * cost)
        tasks = [(path, positions, chain, annealing, rng) for chain, rng in enumerate(rngs)]
        self.walkers = in_order(new_walker, tasks, executor)
        self._left = budget - annealing * self._draw_cost() / 2

    @property
    def positions(self) -> np.ndarray:
        return self.walkers[0].positions

    def _draw_cost(self) -> float:
        return 2 * float(
            np.mean([sum(map(self._path.cost, walker.steps)) for walker in self.walkers])
        )

    def _pilot_draws(self, cost: float) -> int:
        return int(
            np.clip(_PILOT_SHARE * self._budget / cost, _FEWEST_DRAWS, self._path.pilot_draws)
        )

    def affordable_draws(self) -> int:
        return int(np.clip(self._left / self._draw_cost(), 2 * _FEWEST_DRAWS, _MOST_DRAWS))

    def run(self, draws: int, tuning: bool = False) -> Record:
        tasks = [(self._path, walker, draws, tuning) for walker in self.walkers]
        results = in_order(walk, tasks, self._executor)
        self.walkers = [walker for walker, _ in results]
        self._left -= draws * self._draw_cost()
        self._progress(min(1 - self._left / self._budget, 1.0))
        return _joined([record for _, record in results], np.stack)

    def tune(self) -> Record:
        return self.run(self._pilot_draws(self._draw_cost()), tuning=True)

    def respace(self, record: Record, fineness: float = 1.0) -> None:
        positions = place_rungs(self._path, self.positions, record, fineness)
        self.walkers = [walker.moved_to(positions) for walker in self.walkers]


def _sample(
    path: Path, walkers: _Walkers, target_se: float, may_refine: bool
) -> tuple[xr.Dataset, Record | None]:
    """Sample until precise enough or out of budget. A record means the rungs are too coarse."""
    affordable = budgeted = walkers.affordable_draws()
    records, drawn, wanted = [], 0, 4 * path.pilot_draws
    while True:
        # Short runs keep the progress bar moving.
        more = min(wanted, affordable, drawn + affordable // 4) - drawn
        records.append(walkers.run(more))
        drawn += more
        if drawn < min(wanted, affordable):
            continue
        record = _joined(records, np.hstack)
        ladder = summarise(path, walkers.positions, record)
        shortfall = (ladder.attrs["se"] / target_se) ** 2
        if drawn == budgeted and 1 < shortfall <= _NEAR_MISS:
            affordable = min(_NEAR_MISS * budgeted, _MOST_DRAWS)
        if drawn == affordable or (shortfall <= 1 and not worst_rhat(ladder) > MAX_LADDER_RHAT):
            return ladder, None
        discretisation = abs(ladder.attrs["value"] - ladder.attrs["bridge"])
        if (
            may_refine
            and discretisation > 0.7 * max(target_se, ladder.attrs["mcse"])
            and drawn < budgeted / 2
        ):
            return ladder, record
        wanted = int(drawn * np.clip(np.nan_to_num(1.2 * shortfall, nan=2.0), 1.5, 3))


def integrate_path(
    path: Path,
    rngs: Sequence[np.random.Generator],
    target_se: float,
    budget: float,
    executor: Executor | None,
    progress: Callable[[float], None],
) -> tuple[xr.Dataset, list[Walker]]:
    """The summarised ladder, and its walkers, one for each generator.

    Sampling stops at `target_se` or when each walker has spent `budget` nominal seconds,
    or up to twice that after a near miss.
    `progress` receives the share of the budget that is spent.
    """
    walkers = _Walkers(path, rngs, budget, executor, progress)
    for _ in range(path.respacings):
        walkers.respace(walkers.tune())
    refinements = list(_REFINEMENTS)
    while True:
        walkers.tune()
        ladder, coarse = _sample(path, walkers, target_se, bool(refinements))
        if coarse is None:
            return ladder, walkers.walkers
        walkers.respace(coarse, refinements.pop(0))
