"""Give chains that fall a little short more work, without more draws.

A chain that is continued with f times the sweeps a draw keeps every f-th of its earlier draws, so
no work is lost and the draws stay evenly spaced. Independent subjects are chains of their own, so
those who fall short are continued without the rest.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from groupbayes.diagnostics import MAX_RHAT, MIN_ESS, Diagnostics, rhat_and_ess
from groupbayes.mixture.model.factors import set_correlations
from groupbayes.mixture.model.heavy_tails import with_shells
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import Population
from groupbayes.mixture.sampler.chain import UNCONSTRAINED, Continuation
from groupbayes.mixture.sampler.options import Options
from groupbayes.numerics.simd import WIDTH

_MOST_CONTINUATIONS, _MOST_IF_OPEN_ENDED = 2, 5
_FEWEST_DRAWS = 5 * MIN_ESS  # of all chains; with fewer, even independent draws may fail R-hat
_ENOUGH = 100  # draws, to fit surrogates
_HOPELESS = 1.2  # R-hat
_MARGIN, _LARGEST_FACTOR = 1.5, 4
# Chains that lack at most this factor may pass the limit by as much: a new run would cost more.
_NEAR_MISS = 2.0


class Extension(NamedTuple):
    rows: np.ndarray  # the subjects who go on
    factor: int  # how many times the work they should have had
    sweeps: float  # for each further draw


def most_continuations(options: Options) -> int:
    return _MOST_IF_OPEN_ENDED if options.is_open_ended else _MOST_CONTINUATIONS


def _saving(rows: np.ndarray, subjects: int) -> float:
    """How many times cheaper a sweep of these subjects is. Any sweep costs about a block more."""
    return (math.ceil(subjects / WIDTH) + 1) / (math.ceil(len(rows) / WIDTH) + 1)


def _lagging(hierarchy: Hierarchy, raw: xr.DataTree) -> np.ndarray:
    """The independent subjects who fall short, if leaving out the others saves work; or all."""
    everyone = np.arange(len(hierarchy.subjects.names))
    if not hierarchy.is_independent:
        return everyone
    rhat, ess = rhat_and_ess(raw["posterior"].dataset["theta"].values)
    rows = np.flatnonzero(np.any((rhat > MAX_RHAT) | (ess < MIN_ESS), axis=1))
    return rows if len(rows) and _saving(rows, len(everyone)) > 1 else everyone


def _is_hopeless(checks: Diagnostics, options: Options, number: int) -> bool:
    """Whether to give up before continuation `number`, from 1.

    A first run is short, so without `draws` even chains that are far apart get one more.
    """
    if options.is_open_ended and number == 1:
        return math.isnan(checks.max_rhat)
    return not checks.max_rhat < _HOPELESS


def extension(
    hierarchy: Hierarchy,
    checks: Diagnostics,
    raw: xr.DataTree,
    options: Options,
    had: np.ndarray,
    together: bool = False,
    number: int = 1,
) -> Extension | None:
    """The further work within the limit, if any. `had` is each subject's sweeps a draw so far.

    `together` says that added terms may tie even independent subjects to each other.
    """
    if options.chains * options.draws < _FEWEST_DRAWS or _is_hopeless(checks, options, number):
        return None
    rows = np.arange(len(had)) if together else _lagging(hierarchy, raw)
    shortfall = np.fmax(MIN_ESS / checks.min_ess, (checks.max_rhat - 1) / (MAX_RHAT - 1))
    saving, sweeps = _saving(rows, len(had)), float(had[rows].max())
    room = float(raw["sample_stats"].dataset["most_sweeps"][:, -1].mean()) / sweeps
    room *= _NEAR_MISS if shortfall <= _NEAR_MISS else 1
    # Few subjects are cheap, so those who have fallen short before get a wide margin.
    wanted = _MARGIN * shortfall * (saving if sweeps > had.min() else 1)
    limit = min(room, _LARGEST_FACTOR) * saving
    factor = min(math.ceil(wanted), max(round(wanted), 2), round(limit))
    return Extension(rows, factor, factor * sweeps) if factor > 1 else None


def continuation(
    hierarchy: Hierarchy, raw: xr.DataTree, chain: int, further: Extension, number: int
) -> Continuation:
    draws, prior = raw["posterior"].to_dataset().isel(chain=chain), hierarchy.prior
    size, theta = len(prior.mean), draws["theta"].values[:, further.rows]

    def last(name: str, default: np.ndarray) -> np.ndarray:
        return np.array(draws[name].values[-1] if name in draws else default, float, order="C")

    in_use = slice(int(last("components", np.array(hierarchy.clusters))))
    population = Population(
        weights=last("weights", np.ones(1))[in_use],
        means=last("cluster_mean", np.zeros((1, 0)))[in_use],
        precisions=last("cluster_precision", np.zeros((1, 0, 0)))[in_use],
        scale=np.diag(draws["scale"].values[-1]) if "scale" in draws else prior.scale.copy(),
        labels=np.zeros(theta.shape[1], np.int64),
        x=np.empty((theta.shape[1], size)),
        effects=last("effects", np.zeros((0, size))),
        centre=last("grand_mean", prior.mean),
        differs=last("differs", np.ones(size)) > 0,
        nu=last("nu", prior.nus).reshape(1),
        loadings=last("loadings", np.zeros((0, size))),
    )
    set_correlations(population.scale, population.loadings)
    population = with_shells(prior.shells, population) if hierarchy.is_robust else population
    others = {
        str(name): each.values
        for name, each in draws.items()
        if name == "labels" or str(name).startswith(UNCONSTRAINED)
    }
    sizes = np.ravel(raw["sample_stats"].dataset.get("largest_cluster", []))
    largest = sizes[~np.isnan(sizes)].astype(int).tolist()  # older checkpoints' chains have none
    if theta.dtype == np.float32:  # a large study's
        theta = theta[-_ENOUGH:]
    theta = np.ascontiguousarray(theta, float)
    return Continuation(population, theta, further.sweeps, number, others, largest)


def spliced(earlier: xr.DataTree, later: xr.DataTree, further: Extension) -> xr.DataTree:
    """If only some subjects went on, `sample_stats` stays that of the run of all."""
    groups = {group: earlier[group].to_dataset() for group in ("posterior", "sample_stats")}
    kept, theta = slice(further.factor - 1, None, further.factor), groups["posterior"]["theta"]
    if len(further.rows) < theta.sizes["subject"]:
        values = theta.values.copy()
        values[:, :, further.rows] = np.concatenate(
            [values[:, kept, further.rows], later["posterior"]["theta"].values], axis=1
        )
        groups["posterior"] = groups["posterior"].assign(theta=theta.copy(data=values))
        return xr.DataTree.from_dict(groups)
    for group, draws in groups.items():
        whole = xr.concat([draws.isel(draw=kept), later[group].to_dataset()], "draw")
        groups[group] = whole.assign_coords(draw=np.arange(whole.sizes["draw"]))
    return xr.DataTree.from_dict(groups)
