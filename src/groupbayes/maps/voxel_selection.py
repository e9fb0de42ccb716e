"""The true posterior of group model selection, for a chunk of voxels.

Few subjects and models allow the exact sum over count vectors. Otherwise each voxel gets
independent particle filters, whose spread gives its Monte Carlo error.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.core.seeds import stream
from groupbayes.numerics.simd import WIDTH, compiled, helper
from groupbayes.selection.exact import count_lattice, log_labelling_prior, terms
from groupbayes.selection.exceedance import exceedance
from groupbayes.selection.particles import Swarm, new_swarm, run_swarm
from groupbayes.selection.quadrature import integrate, new_scratch
from groupbayes.selection.urn import Urn, plain_urn, relative_likelihood

_MOST_EXACT_TERMS = 150_000
_PARTICLES = 16 * WIDTH
_FEWEST_SWARMS, _MOST_SWARMS = 8, 512
_MEMO_VALUES = 2_000_000


class Selection(NamedTuple):
    frequency: np.ndarray  # (voxel, model)
    exceedance: np.ndarray
    log_bayes_factor: np.ndarray  # (voxel,): random effects over equal frequencies
    se: np.ndarray  # the largest error of the voxel's exceedances and of its risk


class _Memo(NamedTuple):
    """Exceedances depend only on the multiset of (prior, count), and few of those occur."""

    codes: np.ndarray  # (kind of prior, count): random, and summed into a key
    kinds: np.ndarray  # (model,)
    keys: np.ndarray  # (slot,)
    values: np.ndarray  # (slot, kind of prior, count)


def is_exact(subjects: int, models: int) -> bool:
    return terms(subjects, models) <= _MOST_EXACT_TERMS


@compiled
def _count_sums(likelihood: np.ndarray, successors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(voxel, count vector): the likelihood summed over that vector's labellings."""
    sums, before = np.zeros((len(likelihood), sizes[-1])), np.empty(sizes[-1])
    for voxel in range(len(likelihood)):
        own = sums[voxel]
        own[0] = 1.0
        for n in range(likelihood.shape[1]):
            for row in range(sizes[n]):
                before[row], own[row] = own[row], 0.0
            for k in range(likelihood.shape[2]):
                for row in range(sizes[n]):
                    own[successors[k, row]] += before[row] * likelihood[voxel, n, k]
    return sums


def _exact(likelihood: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, ...]:
    lattice = count_lattice(*likelihood.shape[1:])
    alpha, logs = prior + lattice.counts, log_labelling_prior(lattice.counts, prior)
    weights = _count_sums(likelihood, lattice.successors, lattice.sizes)
    weights *= np.exp(logs - logs.max())
    total = weights.sum(axis=1)
    weights /= total[:, None]
    return (
        weights @ lattice.counts,
        weights @ exceedance(alpha),
        np.log(total) + logs.max(),
        0 * total,
    )


@helper
def _read_swarm(urn: Urn, swarm: Swarm, memo: _Memo, out: np.ndarray, scratch: np.ndarray) -> None:
    """Write the weighted means of the counts, and of the exceedances."""
    models, weights = len(urn.prior), swarm.weights.reshape(-1)
    alphas = swarm.counts.reshape(len(swarm.counts), -1)
    counts, alpha, found = np.empty(models, np.int64), np.empty(models), np.empty(models)
    out[:] = 0.0
    total = weights.sum()
    for particle in range(len(weights)):
        key = 0
        for k in range(models):
            counts[k] = int(alphas[k, particle] - urn.prior[k] + 0.5)
            key += memo.codes[memo.kinds[k], counts[k]]
        slot = key & (len(memo.keys) - 1)
        if memo.keys[slot] != key:
            for k in range(models):
                alpha[k] = urn.prior[k] + counts[k]
            integrate(alpha, alpha, False, found, scratch)
            memo.keys[slot] = key
            for k in range(models):
                memo.values[slot, memo.kinds[k], counts[k]] = found[k]
        share = weights[particle] / total
        for k in range(models):
            out[0, k] += share * counts[k]
            out[1, k] += share * memo.values[slot, memo.kinds[k], counts[k]]


@helper
def _pool(logs: np.ndarray, means: np.ndarray, null: float, out: np.ndarray) -> tuple[float, float]:
    """Weigh the swarms by their evidence. Return the log evidence and the largest error."""
    count, top, total = len(logs), logs.max(), 0.0
    weights = np.empty(count)
    for run in range(count):
        weights[run] = math.exp(logs[run] - top)
        total += weights[run]
    value, squares = top + math.log(total / count), 0.0
    for run in range(count):
        weights[run] /= total
        squares += (weights[run] - 1 / count) ** 2
    worst = squares / (2 + 2 * math.cosh(min(abs(value - null), 100.0))) ** 2
    for k in range(out.shape[1]):
        out[0, k] = out[1, k] = spread = 0.0
        for run in range(count):
            out[0, k] += weights[run] * means[run, 0, k]
            out[1, k] += weights[run] * means[run, 1, k]
        for run in range(count):
            spread += (weights[run] * (means[run, 1, k] - out[1, k])) ** 2
        worst = max(worst, spread)
    # One dominant swarm agrees with itself, so the error is scaled by the effective number.
    return value, math.sqrt(worst / max(1 - 1 / count - squares, 1e-6))


@compiled
def _filtered(
    likelihood: np.ndarray,
    nulls: np.ndarray,
    urn: Urn,
    swarm: Swarm,
    memo: _Memo,
    target_se: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    voxels, subjects, models = likelihood.shape
    pooled, values, errors = np.empty((voxels, 2, models)), np.empty(voxels), np.empty(voxels)
    logs, means = np.empty(_MOST_SWARMS), np.empty((_MOST_SWARMS, 2, models))
    scratch = new_scratch(models)
    for voxel in range(voxels):
        for n in range(subjects):
            for k in range(models):
                urn.likelihood[n, k] = likelihood[voxel, n, k]
        for run in range(1, _MOST_SWARMS + 1):
            logs[run - 1] = run_swarm(urn, swarm, rng)
            _read_swarm(urn, swarm, memo, means[run - 1], scratch)
            if run % _FEWEST_SWARMS == 0:
                values[voxel], errors[voxel] = _pool(
                    logs[:run], means[:run], nulls[voxel], pooled[voxel]
                )
                if errors[voxel] <= target_se:
                    break
    return pooled, values, errors


def select(
    log_evidence: np.ndarray, prior: np.ndarray, target_se: float, seed: int, chunk: int
) -> Selection:
    """`log_evidence` is (voxel, subject, model). NaN where a subject has every model ruled out."""
    subjects, models = log_evidence.shape[1:]
    lost = np.isneginf(log_evidence).all(axis=2).any(axis=1)
    likelihood = relative_likelihood(np.where(lost[:, None, None], 0.0, log_evidence))
    nulls = np.log(likelihood.mean(axis=2)).sum(axis=1)
    if is_exact(subjects, models):
        counts, exceedances, values, errors = _exact(likelihood, prior)
    else:
        rng, urn = stream(seed, chunk), plain_urn(np.zeros((subjects, models)), prior)
        kinds = np.unique(prior, return_inverse=True)[1]
        shape = (kinds.max() + 1, subjects + 1)
        slots = 2 ** int(math.log2(max(_MEMO_VALUES / math.prod(shape), 1)))
        codes = rng.integers(1, 2**62 // models, shape)
        memo = _Memo(codes, kinds, np.zeros(slots, np.int64), np.empty((slots, *shape)))
        swarm = new_swarm(urn, _PARTICLES, rng)
        pooled, values, errors = _filtered(likelihood, nulls, urn, swarm, memo, target_se, rng)
        counts, exceedances = pooled[:, 0], pooled[:, 1]
    found = Selection(
        (prior + counts) / (prior.sum() + subjects), exceedances, values - nulls, errors
    )
    for each in found:
        each[lost] = np.nan
    return found
