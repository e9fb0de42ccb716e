"""The exact posterior of a small problem, as a sum over all vectors of counts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from groupbayes.core.errors import InputError
from groupbayes.core.seeds import stream
from groupbayes.evidence.bridge import Estimate
from groupbayes.selection.exceedance import exceedance
from groupbayes.selection.options import Options
from groupbayes.selection.posterior import Posterior
from groupbayes.selection.space import Space

_MOST_TERMS = 6e7  # models x the count vectors of 0 to N subjects


class Lattice(NamedTuple):
    """Count vectors, ordered so that those of n subjects are the first `sizes[n]`.

    The last model's count is implied, so a row keeps its place when that model gains a subject.
    """

    counts: np.ndarray  # (vector, model), for all subjects
    successors: np.ndarray  # (model, vector): the row after that model gains a subject
    sizes: np.ndarray


def terms(subjects: int, models: int) -> int:
    return models * math.comb(subjects + models, models)


def count_lattice(subjects: int, models: int) -> Lattice:
    # A vector's place is the rank of its partial sums in the combinatorial number system.
    ranks = np.array(
        [[math.comb(total + j, j + 1) for total in range(subjects + 2)] for j in range(models - 1)]
    )
    sums = np.arange(subjects + 1, dtype=np.int32)[:, None]
    for _ in range(models - 2):
        lengths = np.searchsorted(sums[:, -1], np.arange(subjects + 1), side="right")
        rows = np.concatenate([np.arange(length) for length in lengths])
        sums = np.column_stack([sums[rows], np.repeat(np.arange(subjects + 1), lengths)])
    successors = np.tile(np.arange(len(sums)), (models, 1))
    for j in range(models - 1):
        successors[: j + 1] += ranks[j, sums[:, j] + 1] - ranks[j, sums[:, j]]
    counts = np.diff(sums, prepend=0, append=subjects)
    return Lattice(counts, successors, ranks[-1, 1:])


def log_labelling_prior(counts: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The probability of one labelling that has these counts, under Dirichlet frequencies."""
    steps = np.arange(counts[0].sum() + 1)
    total = gammaln(prior.sum()) - gammaln(prior.sum() + steps[-1])
    for count, column in zip(prior, counts.T, strict=True):
        total = total + (gammaln(count + steps) - gammaln(count))[column]
    return total


def log_null_ratio(counts: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The Savage-Dickey ratio for equal frequencies, given the counts."""
    return -counts[0].sum() * math.log(len(prior)) - log_labelling_prior(counts, prior)


def _forward(log_evidence: np.ndarray) -> tuple[Lattice, list[np.ndarray]]:
    """After each subject, the log likelihood summed over the labellings of each count vector."""
    subjects, models = log_evidence.shape
    if terms(subjects, models) > _MOST_TERMS:
        raise InputError(
            f"The exact sum for {subjects} subjects and {models} models has more than "
            f'{_MOST_TERMS:.0e} terms. Use the method "sampled".'
        )
    lattice, sums = count_lattice(subjects, models), [np.zeros(1)]
    for row, size in zip(log_evidence, lattice.sizes[1:], strict=True):
        grown = np.full(size, -np.inf)
        for value, places in zip(row, lattice.successors[:, : len(sums[-1])], strict=True):
            grown[places] = np.logaddexp(grown[places], sums[-1] + value)
        sums.append(grown)
    return lattice, sums


def exact_posterior(log_evidence: np.ndarray, space: Space, options: Options) -> Posterior:
    lattice, sums = _forward(log_evidence)
    ahead = log_labelling_prior(lattice.counts, space.prior)
    joint = sums.pop() + ahead
    value = float(logsumexp(joint))
    attributions = np.empty(log_evidence.shape)
    for n in reversed(range(len(log_evidence))):
        behind = sums.pop()
        by_model = ahead[lattice.successors[:, : len(behind)]] + log_evidence[n, :, None]
        attributions[n] = np.exp(by_model + behind - value).sum(axis=1)
        ahead = np.logaddexp.reduce(by_model, axis=0)
    counts, prior = space.totals(lattice.counts), space.totals(space.prior)
    null = float(logsumexp(joint + log_null_ratio(counts, prior)))
    weights, rng = np.exp(joint - value), stream(options.seed, 0)
    weights /= weights.sum()
    picks = rng.choice(len(weights), options.chains * options.draws, p=weights)
    draws = np.array([rng.dirichlet(alpha) for alpha in space.prior + lattice.counts[picks]])
    counts, weights = counts[weights > 1e-19], weights[weights > 1e-19]
    return Posterior(
        counts=counts,
        weights=weights,
        exceedance=weights @ exceedance(prior + counts),
        attributions=attributions,
        log_evidence=Estimate(value, 0.0),
        null_log_evidence=Estimate(null, 0.0),
        frequency_draws=draws.reshape(options.chains, options.draws, -1),
    )


def _merged(counts: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, places = np.unique(counts, axis=0, return_inverse=True)
    merged = np.full(len(distinct), -np.inf)
    np.logaddexp.at(merged, places.ravel(), logs)
    return distinct, merged


def exact_common_totals(groups: Sequence[np.ndarray], space: Space) -> float:
    """The log evidence that the groups share the candidates' frequencies."""
    prior = space.totals(space.prior)
    counts, logs = np.zeros((1, len(prior)), dtype=int), np.zeros(1)
    for log_evidence in groups:
        lattice, sums = _forward(log_evidence)
        own, own_logs = _merged(
            space.totals(lattice.counts),
            sums[-1] + log_labelling_prior(lattice.counts, space.prior),
        )
        if 10 * len(counts) * own.size > _MOST_TERMS:
            raise InputError(
                'The exact sum over these groups is too large. Use the method "sampled".'
            )
        own_logs -= log_labelling_prior(own, prior)
        counts, logs = _merged(
            (counts[:, None] + own).reshape(-1, len(prior)), np.add.outer(logs, own_logs).ravel()
        )
    return float(logsumexp(logs + log_labelling_prior(counts, prior)))
