"""The chance that clusters lie apart, which normalises their prior. It is found by simulation.

Without it a larger K would pay twice: once for its own prior, and once for needing gaps. Where
the priors and the data's blur leave hardly any room for gaps, K does pay for that.
"""

import math

import numpy as np

from groupbayes.mixture.model.coordinates import (
    NU,
    SCATTER,
    UNLIKENESS,
    blank_like,
    blank_position,
    correlation_unit,
    nu_of,
    parts_of,
    population_of,
)
from groupbayes.mixture.model.density import (
    NU_MEAN,
    NU_SD,
    SCATTER_SD,
    TAIL_SCALE,
    TIE_MEAN,
    TIE_SD,
    UNLIKENESS_SD,
    log_gaps,
)
from groupbayes.mixture.model.state import Prior
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper
from groupbayes.numerics.streams import kernel_stream

_WORK = 100_000  # draws times parameters
_LITTLE_ROOM = 0.02  # a chance


@helper
def _draw_correlations(entries: np.ndarray, nu: float, size: int, rng: np.random.Generator) -> None:
    """A root of an inverse Wishart is the inverse of a Bartlett factor, with reversed freedoms."""
    bartlett, row = np.zeros((size, size)), np.empty(size)
    for i in range(size):
        bartlett[i, i] = math.sqrt(2 * rng.standard_gamma((nu - size + 1 + i) / 2))
        for j in range(i):
            bartlett[i, j], row[j] = rng.standard_normal(), 0.0
        row[i] = 1.0
        linalg.solve_upper(bartlett, row[: i + 1])
        for j in range(i):
            entries[i * (i - 1) // 2 + j] = row[j] / row[i]


@compiled
def _log_factors(
    prior: Prior, counts: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Of the gaps, in draws from the rest of the prior. What they do not read is left at zero."""
    size, logs, position = len(prior.mean), np.empty(draws), blank_position(prior, len(counts))
    parts = parts_of(prior, position)
    slopes, unused = blank_like(parts), parts_of(prior, position.copy())
    for draw in range(draws):
        parts.hyper[UNLIKENESS] = math.log(UNLIKENESS_SD * abs(rng.standard_normal()))
        parts.hyper[SCATTER] = math.log(SCATTER_SD * abs(rng.standard_normal()))
        parts.hyper[NU] = NU_MEAN + NU_SD * rng.standard_normal()
        _draw_correlations(parts.correlations[0], nu_of(prior, parts), size, rng)
        for pair in range(parts.correlations.shape[1]):
            parts.correlations[0, pair] /= correlation_unit(prior, parts)
        for k, count in enumerate(counts):
            parts.logits[k] = math.log(rng.standard_gamma(count) + 1e-300)
            for j in range(2 * size + 1):
                parts.stretches[k, j] = rng.standard_normal()
        differing = 1 + int(rng.random() * size) if prior.is_sparse else size
        for rank, j in enumerate(linalg.shuffled(size, rng)):
            shape, uniform = prior.scale_shape[j], rng.random()
            parts.scale[j] = math.log(rng.standard_gamma(shape) / shape) / 2
            parts.ties[j] = TIE_MEAN + TIE_SD * rng.standard_normal()
            parts.tail[j] = TAIL_SCALE * math.log(uniform / (1 - uniform))
            for k in range(len(counts)):
                parts.means[k, j] = prior.between_sd[j] * rng.standard_normal() * (rank < differing)
        logs[draw] = log_gaps(
            prior, parts, differing, population_of(prior, position), slopes, unused
        )
    return logs


def _chance(prior: Prior, counts: np.ndarray) -> float:
    """For clusters whose weights are Dirichlet(counts). The same prior gives the same value."""
    if len(counts) == 1 or prior.gap == 0:
        return 1.0
    nobody = prior._replace(design=prior.design[:0].copy())
    draws = max(_WORK // (len(prior.mean) + 2), 2000)
    logs = _log_factors(nobody, np.array(counts, float), draws, kernel_stream(0, len(counts)))
    return max(float(np.mean(np.exp(logs))), 1e-3 / draws)


def log_separation(prior: Prior, counts: np.ndarray) -> float:
    """The normaliser."""
    return math.log(max(_chance(prior, counts), _LITTLE_ROOM))


def log_count_prior_with_gaps(prior: Prior) -> np.ndarray:
    """Of K = 1 to its limit, where that is learned."""
    counts = [np.full(count, prior.concentration) for count in range(1, len(prior.log_counts) - 1)]
    logs = prior.log_counts[1:-1] + np.log([_chance(prior, each) for each in counts])
    return logs - np.logaddexp.reduce(logs)
