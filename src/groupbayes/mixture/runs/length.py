"""The one rule for the length of a run: it grows until its checks pass, or its work is at a limit.

The number of draws stays. A run that grows by a factor f keeps one in f of its draws and adds new
ones that lie f times as many sweeps apart, so no work is lost. Only where the chains were far from
agreeing do their draws count as warm-up, because a share of them would spoil every later check.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from groupbayes.core.diagnostics import MAX_RHAT, MIN_ESS, Diagnostics
from groupbayes.mixture.sampler.options import ENOUGH_DRAWS, Options

_FIRST_SWEEPS, _MOST_SWEEPS = 2.0, 200.0  # a draw, at an effort of 1
_MOST_WORK = 2.0  # nominal seconds a draw
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.25, 1.4, 4.0
_APART, _FAIR_TRIAL = 1.2, 0.2  # an R-hat; the share of the limit after which such chains stop


class Round(NamedTuple):
    number: int
    sweeps: float  # for each draw
    draws: int


def first_round(options: Options) -> Round:
    return Round(0, max(_FIRST_SWEEPS * options.effort, 1.0), options.draws)


def next_round(
    last: Round, checks: Diagnostics, sweep_cost: float, options: Options
) -> Round | None:
    """An R-hat or ESS that is infinite or undefined counts as the worst.

    Length mends only those two. A longer run would just add divergences, for example.
    """
    is_long_enough = checks.converged or (checks.max_rhat <= MAX_RHAT and checks.min_ess >= MIN_ESS)
    if is_long_enough or options.chains < 2 or options.chains * options.draws < ENOUGH_DRAWS:
        return None
    limit = options.effort * min(_MOST_SWEEPS, _MOST_WORK / sweep_cost)
    if not checks.max_rhat < _APART:
        is_hopeless = last.sweeps >= _FAIR_TRIAL * limit
        return None if is_hopeless else Round(last.number + 1, 2 * last.sweeps, options.draws)
    shortfall = np.max([MIN_ESS / max(checks.min_ess, 1), (checks.max_rhat - 1) / (MAX_RHAT - 1)])
    wanted = np.fmin(np.maximum(_MARGIN * shortfall, _LEAST_GROWTH), _MOST_GROWTH)
    if (growth := float(min(wanted, limit / last.sweeps))) < _LEAST_GROWTH:
        return None
    draws = options.draws - int(options.draws / growth)
    return Round(last.number + 1, growth * last.sweeps, draws)


def spliced(earlier: xr.DataTree, later: xr.DataTree) -> xr.DataTree:
    total, added = (each["posterior"].sizes["draw"] for each in (earlier, later))
    kept = np.linspace(-1, total - 1, total - added + 1)[1:].round().astype(int)
    groups = {
        name: xr.concat([group.to_dataset().isel(draw=kept), later[name].to_dataset()], "draw")
        for name, group in earlier.children.items()
    }
    return xr.DataTree.from_dict(
        {name: each.assign_coords(draw=np.arange(total)) for name, each in groups.items()}
    )
