"""The log evidence of an `Urn`, relative to each subject's best model.

The particle filter is precise for up to some hundred subjects, with any number of models. Bridge
sampling takes over where there are many subjects. Neither needs the null to lie near the draws.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.special import gammaln as log_gamma
from scipy.special import log_expit, logsumexp

from groupbayes.evidence.bridge import Estimate, bridge_sampling
from groupbayes.selection.gibbs import advance, plan_slides, scattered_frequencies, sweep_cost
from groupbayes.selection.particles import new_swarm, run_swarm
from groupbayes.selection.urn import Urn

_TARGET_SE = 0.002
_GOOD_ENOUGH = 0.01
_FEWEST_RUNS = 32
_BUDGET = 3e9  # subjects x models x particles; a second or two
_MOST_BRIDGED = 150  # coordinates


def _filtered(urn: Urn, rng: np.random.Generator) -> Estimate:
    size = urn.likelihood.size
    particles = 8 * int(np.clip(_BUDGET / (8 * _FEWEST_RUNS * size), 8, 512))
    logs: list[float] = []
    while True:
        logs += [
            run_swarm(urn, new_swarm(urn, particles, rng), rng)
            for _ in range(max(len(logs), _FEWEST_RUNS))
        ]
        value = logsumexp(logs) - math.log(len(logs))
        se = np.exp(np.array(logs) - value).std(ddof=1) / math.sqrt(len(logs))
        if se <= _TARGET_SE or 2 * len(logs) * particles * size > _BUDGET:
            # When one run outweighs the rest, the spread of the logarithms is the truer guide.
            return Estimate(float(value), float(se if se < 0.3 else max(se, np.std(logs))))


def _simplices(urn: Urn) -> list[tuple[slice, np.ndarray]]:
    """Where each Dirichlet vector lies in (totals, shares by group), and its prior counts."""
    families, models = len(urn.family_starts) - 1, len(urn.prior)
    totals = [(slice(0, families), np.add.reduceat(urn.prior, urn.family_starts[:-1]))]
    shares = [
        (slice(start + low, start + high), urn.prior[low:high])
        for start in families + models * np.arange(len(urn.group_starts) - 1)
        for low, high in pairwise(urn.family_starts)
    ]
    return [each for each in ([] if urn.equal_totals else totals) + shares if len(each[1]) > 1]


def _sticks(logs: np.ndarray) -> np.ndarray:
    """The log odds of each component against all later ones."""
    rests = np.logaddexp.accumulate(logs[..., ::-1], axis=-1)[..., ::-1]
    return logs[..., :-1] - rests[..., 1:]


def _log_density(urn: Urn, orders: list[np.ndarray], sticks: np.ndarray) -> np.ndarray:
    families, models = len(urn.family_starts) - 1, len(urn.prior)
    logs = np.zeros((len(sticks), families + models * (len(urn.group_starts) - 1)))
    logs[:, :families] = -math.log(families)
    total, used = np.zeros(len(sticks)), 0
    for (place, prior), order in zip(_simplices(urn), orders, strict=True):
        odds, used = sticks[:, used : used + len(prior) - 1], used + len(prior) - 1
        rests = np.pad(np.cumsum(log_expit(-odds), axis=1), ((0, 0), (1, 0)))
        logs[:, place.start + order] = rests + np.pad(log_expit(odds), ((0, 0), (0, 1)))
        # The Jacobian is the product of the components, which raises each exponent by one.
        total += logs[:, place] @ prior + log_gamma(prior.sum()) - log_gamma(prior).sum()
    totals = np.repeat(logs[:, :families], np.diff(urn.family_starts), axis=1)
    for group, (low, high) in enumerate(pairwise(urn.group_starts)):
        frequencies = np.exp(totals + logs[:, families + group * models :][:, :models])
        for start in range(low, high, 500):
            with np.errstate(divide="ignore"):
                fits = frequencies @ urn.likelihood[start : min(start + 500, high)].T
                total += np.log(fits).sum(axis=1)
    return total


def _chains(urn: Urn, rng: np.random.Generator) -> np.ndarray:
    """(chain, draw, log totals and log shares)."""
    slides, chains = plan_slides(urn, rng), []
    sweeps = int(np.clip(2e-4 / sweep_cost(urn, slides), 1, 4))
    for _ in range(4):
        state, draws = scattered_frequencies(urn, rng), []
        advance(urn, slides, state, 200, rng)
        for _ in range(1500):
            advance(urn, slides, state, sweeps, rng)
            draws.append(np.append(*state))
        chains.append(draws)
    return np.array(chains)


def estimate_evidence(
    urn: Urn, rng: np.random.Generator, frequencies: np.ndarray | None = None
) -> Estimate:
    """`frequencies`, a plain urn's posterior draws as (chain, draw, model), save sampling anew."""
    filtered, simplices = _filtered(urn, rng), _simplices(urn)
    if filtered.se <= _GOOD_ENOUGH or sum(len(each[1]) - 1 for each in simplices) > _MOST_BRIDGED:
        return filtered
    if frequencies is not None and frequencies.min() > 0 and frequencies[..., 0].size >= 4000:
        logs = np.pad(np.log(frequencies), ((0, 0), (0, 0), (1, 0)))
    else:
        logs = _chains(urn, rng)
    # With the rarest first, each log odds is against a large and steady remainder.
    orders = [np.argsort(logs[..., place].mean(axis=(0, 1))) for place, _ in simplices]
    sticks = [
        _sticks(logs[..., place.start + order])
        for (place, _), order in zip(simplices, orders, strict=True)
    ]
    bridged = bridge_sampling(np.dstack(sticks), partial(_log_density, urn, orders), rng)
    return bridged if bridged.se < filtered.se else filtered
