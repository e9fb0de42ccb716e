"""Thermodynamic integration along one path: place the rungs, then sample until precise enough."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from joblib import Parallel, delayed

from groupbayes.evidence.estimate import summarise
from groupbayes.evidence.ladder import Path, Record, Walker, new_walker, place_rungs, walk

# Looser than for a posterior: only means are needed, and their error includes the disagreement.
MAX_LADDER_RHAT = 1.05
_PILOT_SHARE = 0.08  # of the budget, for each of the annealing and three tuning runs
_FEWEST_DRAWS = 8
_MOST_DRAWS = 20_000  # keeps the record small


def worst_rhat(ladder: xr.Dataset) -> float:
    """Of the integral and of every rung whose slope varies."""
    varies = ladder["slope"].std(("chain", "draw")) != 0
    return float(np.max([ladder.attrs["rhat"], *ladder["rhat"].values[varies.values]]))


def _draw_cost(path: Path, walkers: Sequence[Walker]) -> float:
    return 2 * float(np.mean([sum(map(path.cost, walker.steps)) for walker in walkers]))


def _joined(records: Sequence[Record], join: Callable[[Any], np.ndarray]) -> Record:
    return Record(*map(join, zip(*records, strict=True)))


def integrate_path(
    path: Path,
    rngs: Sequence[np.random.Generator],
    target_se: float,
    budget: float,
    cores: int,
    progress: Callable[[float], None],
) -> tuple[xr.Dataset, list[Walker]]:
    """The summarised ladder, and its walkers, one for each generator.

    Sampling stops at `target_se` or when each walker has spent `budget` nominal seconds.
    `progress` receives the share of the budget that is spent.
    """
    parallel = Parallel(n_jobs=cores, max_nbytes=None)
    spent = 0.0

    def run(draws: int, tuning: bool) -> Record:
        nonlocal walkers, spent
        results = parallel(delayed(walk)(path, walker, draws, tuning) for walker in walkers)
        walkers = [walker for walker, _ in results]
        spent += draws * _draw_cost(path, walkers)
        progress(min(spent / budget, 1.0))
        return _joined([record for _, record in results], np.stack)

    def pilot_draws(cost: float) -> int:
        return int(np.clip(_PILOT_SHARE * budget / cost, _FEWEST_DRAWS, path.pilot_draws))

    positions = np.linspace(0, 1, (3 * path.rungs[0] + path.rungs[1]) // 4)
    cost = len(positions) * path.cost(path.start(0, True, np.random.default_rng(0))[1])
    annealing = pilot_draws(2 * cost)
    walkers = parallel(delayed(new_walker)(path, positions, chain, annealing, rng) for chain, rng in enumerate(rngs))
    spent += annealing * _draw_cost(path, walkers) / 2
    for _ in range(2):
        positions = place_rungs(path, positions, run(pilot_draws(_draw_cost(path, walkers)), True))
        walkers = [walker.moved_to(positions) for walker in walkers]
    run(pilot_draws(_draw_cost(path, walkers)), True)

    affordable = int(np.clip((budget - spent) / _draw_cost(path, walkers), 2 * _FEWEST_DRAWS, _MOST_DRAWS))
    records, drawn, wanted = [], 0, 4.0 * path.pilot_draws
    while True:
        # Short runs keep the progress bar moving.
        more = int(min(wanted, affordable, drawn + max(affordable // 4, 1))) - drawn
        records.append(run(more, False))
        drawn += more
        ladder = summarise(path, positions, _joined(records, np.hstack))
        if drawn == affordable:
            return ladder, walkers
        if drawn == int(wanted):
            shortfall = (ladder.attrs["se"] / target_se) ** 2
            if shortfall <= 1 and not worst_rhat(ladder) > MAX_LADDER_RHAT:
                return ladder, walkers
            wanted = drawn * float(np.clip(np.nan_to_num(1.2 * shortfall, nan=2.0), 1.5, 4))
