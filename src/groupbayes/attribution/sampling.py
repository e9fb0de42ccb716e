"""Start the chains, run them until they converge, and weigh the null of equal frequencies."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy.special import gammaln

from groupbayes.attribution.chain import Chain, start_state
from groupbayes.core.diagnostics import Diagnostics
from groupbayes.core.execution import in_order
from groupbayes.evidence.bridge import Estimate, log_mean
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.runs.length import Round, first_round, next_round, spliced
from groupbayes.mixture.runs.pieces import survey_piece, working
from groupbayes.mixture.runs.progress import JobBar
from groupbayes.mixture.sampler.draws import EACH
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.sampler.pilots import pilot
from groupbayes.mixture.sampler.survey import Survey
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import kernel_stream
from groupbayes.selection.space import Space

_RIVAL_STARTS = 6.0  # nats
_NEARLY_ALL = 0.9
_EVENNESS = (1 / 16, 1 / 4, 1.0, math.inf)  # of the rungs, as shares of the subjects


def _scouted(hierarchy: Hierarchy, options: Options) -> tuple[Survey, float]:
    """With a rough log evidence of all subjects under this one model."""
    survey, rng = survey_piece(hierarchy, options), kernel_stream(options.seed, 2)
    with working():
        whole = Target(hierarchy.prior, survey.likelihoods)
        scout = survey.rivals[0]._replace(state=survey.rivals[0].state.copy())
        mass = pilot(scout, replace(whole, progress=0.0), options.tune // 5, rng).log_mass
        excess = np.mean([whole.likelihoods.excess(each).sum() for each in survey.thetas])
    return survey, float(mass + excess)


def _warmed_up(
    wholes: Sequence[Target],
    surveys: Sequence[Survey],
    masses: np.ndarray,
    space: Space,
    options: Options,
    number: int,
) -> Chain:
    """One population for all costs far less evidence than two, so each may be a mode of its own.

    Half of the chains start with all subjects in a leading model, so that R-hat tests the way out.
    The others start from a random split, and again if that ends in a model which trails.
    """
    rng, count = kernel_stream(options.seed, 3, number), len(surveys[0].thetas[0])
    leading = np.flatnonzero(masses >= masses.max() - _RIVAL_STARTS)
    starts = [np.full(count, leading[number // 2 % len(leading)])]
    starts = [rng.integers(len(wholes), size=count)] * (number % 2) + starts
    with working():
        for start in starts:
            scouts = (each.rivals[0].state for each in surveys)
            states = [start_state(each, start == m, rng) for m, each in enumerate(scouts)]
            chain, shares = Chain(wholes, states, start, space, rng), np.zeros(len(wholes))
            for _ in range(options.tune):
                shares += (chain.sweep(True)[1].mean(axis=0) - shares) / (1 + options.tune / 5)
            if shares.max() < _NEARLY_ALL or shares.argmax() in leading:
                break
    return chain


def _drawn(chain: Chain, stage: Round) -> tuple[Chain, xr.Dataset]:
    counts = np.diff(np.round(stage.sweeps * np.arange(stage.draws + 1))).astype(int)
    chain.work = 0.0
    with working():
        rows = [chain.draw(sweeps) for sweeps in counts]
    arrays = {name: np.array([[row[name] for row in rows]]) for name in rows[0]}
    variables = {
        name: (EACH + tuple(f"{name}_axis{i}" for i in range(each.ndim - 2)), each)
        for name, each in arrays.items()
    }
    return chain, xr.Dataset(variables)


def _rung_counts(chain: Chain, options: Options) -> np.ndarray:
    """(rung, sweep, model)."""
    found, settling, sweeps = (
        [],
        options.tune // 10,
        max(int(options.effort * options.draws) // 2, 8),
    )
    with working():
        for share in _EVENNESS:
            chain.evenness, history = share * len(chain.attributions), []
            for number in range(settling + sweeps):
                chain.sweep(number < settling)
                history.append(chain.counts)
            found.append(history[settling:])
    return np.array(found)


def _log_prior(totals: np.ndarray, prior: np.ndarray, evenness: float) -> np.ndarray:
    """Of attributions that have these counts of the candidates."""
    if evenness == math.inf:
        return -totals.sum(axis=-1) * math.log(len(prior))
    counts = prior + evenness
    each = np.sum(gammaln(counts + totals) - gammaln(counts), axis=-1)
    return each + gammaln(counts.sum()) - gammaln(counts.sum() + totals.sum(axis=-1))


def _log_bayes_factor(counts: Sequence[np.ndarray], space: Space) -> Estimate:
    """Over equal frequencies, by geometric bridges between the rungs (Meng and Wong 1996)."""
    prior, subjects, terms = space.totals(space.prior), counts[0][0, 0].sum(), []
    rungs = zip(subjects * np.array([0, *_EVENNESS]), map(space.totals, counts), strict=True)
    for (low, before), (high, after) in pairwise(rungs):
        for sign, totals in ((1, before), (-1, after)):
            step = _log_prior(totals, prior, high) - _log_prior(totals, prior, low)
            value, se = log_mean(sign * step / 2)
            terms.append((-sign * value, se))
    values, errors = np.transpose(terms)
    # A rung's two errors have opposite signs and opposite weights, so they add up.
    by_rung = np.add.reduceat(errors, [0, *range(1, len(errors), 2)])
    return Estimate(float(values.sum()), float(np.linalg.norm(by_rung)))


def sample(
    hierarchies: Sequence[Hierarchy],
    space: Space,
    options: Options,
    check: Callable[[xr.Dataset], Diagnostics],
    pool: Executor | None,
    bar: JobBar,
) -> tuple[xr.Dataset, Diagnostics, Estimate]:
    """The raw draws, their checks, and the log Bayes factor over equal frequencies."""
    scouted = in_order(_scouted, [(each, options) for each in hierarchies], pool)
    surveys, masses = [survey for survey, _ in scouted], np.array([mass for _, mass in scouted])
    wholes = [Target(h.prior, s.likelihoods) for h, s in zip(hierarchies, surveys, strict=True)]
    bar.begin("Tuning")
    given = wholes, surveys, masses, space, options
    chains = in_order(_warmed_up, [(*given, number) for number in range(options.chains)], pool)
    bar.advance(0.25)
    stage: Round | None = first_round(options)
    raw: xr.DataTree | None = None
    while stage:
        bar.begin("Continuing" if raw else "Sampling", 0.35 * (raw is not None))
        found = in_order(_drawn, [(chain, stage) for chain in chains], pool)
        chains, draws = [chain for chain, _ in found], xr.concat([e for _, e in found], "chain")
        tree = xr.DataTree.from_dict({"posterior": draws})
        raw = tree if raw is None else spliced(raw, tree)
        checks = check(draws := raw["posterior"].to_dataset())
        cost = np.mean([chain.work for chain in chains]) / (stage.sweeps * stage.draws)
        stage = next_round(stage, checks, float(cost), options)
        bar.advance(0.35)
    bar.begin("Omnibus risk")
    rungs = np.stack(in_order(_rung_counts, [(chain, options) for chain in chains], pool), axis=1)
    return draws, checks, _log_bayes_factor([draws["counts"].values, *rungs], space)
