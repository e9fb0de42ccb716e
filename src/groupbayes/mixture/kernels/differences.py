"""A reversible jump (Green 1995) that lets the clusters' means differ in a parameter, or not.

It keeps the population's mean and variance in that parameter, and the labels are summed out. It is
reversible under the target's cheap part, so a plan wraps it in `Corrected`.
"""

import math

import numpy as np

from groupbayes.mixture.kernels.collapsed import CollapsedKernel, Walk, accepts
from groupbayes.mixture.model.coordinates import parts_of, weights_of
from groupbayes.mixture.model.density import log_contrasts
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.surrogate.target import Target, collapsed_density
from groupbayes.mixture.surrogate.transport import Tempered
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper
from groupbayes.numerics.streams import Stream

_SIZES = (0.2, 0.7, 2.5)  # of the proposed means' scatter, in SDs within the clusters


@helper
def _log_proposal(means: np.ndarray, sd: float) -> float:
    logs = np.empty(len(_SIZES))
    for i, size in enumerate(_SIZES):
        logs[i] = log_contrasts(means, size * sd)
    return linalg.log_sum_exp(logs) - math.log(len(_SIZES))


@helper
def toggle(
    prior: Prior, position: np.ndarray, differs: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    position, differs, j = position.copy(), differs.copy(), int(rng.random() * len(differs))
    parts = parts_of(prior, position)
    weights, means, sd = weights_of(parts), parts.means[:, j], math.exp(parts.scale[j])
    offsets, size = np.empty(len(means)), _SIZES[int(rng.random() * len(_SIZES))]
    for k in range(len(means)):
        own = means[k] / (sd * prior.within_sd[j])
        offsets[k] = own if differs[j] else size * rng.standard_normal()
    centre, grand, between = linalg.dot(weights, offsets, len(means)), 0.0, 0.0
    for k in range(len(means)):
        grand += weights[k] * means[k]
        between += weights[k] * (offsets[k] - centre) ** 2
    differs[j] = not differs[j]
    sign = -1.0 if differs[j] else 1.0
    parts.scale[j] += sign * math.log1p(between) / 2
    sd = prior.within_sd[j] * (math.exp(parts.scale[j]) if differs[j] else sd)
    for k in range(len(means)):
        offsets[k] = sd * (offsets[k] - centre)
        means[k] = grand + offsets[k] * differs[j]
    return position, differs, sign * _log_proposal(offsets, sd)


@compiled
def _walk(
    prior: Prior,
    data: Tempered,
    anchors: np.ndarray,
    white: np.ndarray,
    position: np.ndarray,
    differs: np.ndarray,
    tries: int,
    rng: np.random.Generator,
) -> Walk:
    level, accepted = collapsed_density(prior, data, anchors, white, position, differs), 0
    for _ in range(tries):
        moved, differing, log_factor = toggle(prior, position, differs, rng)
        reached = collapsed_density(prior, data, anchors, white, moved, differing)
        if accepts(reached - level + log_factor, rng):
            position, differs, level, accepted = moved, differing, reached, accepted + 1
    return position, differs, accepted, tries


class Differences(CollapsedKernel):
    name = "difference"

    def applies(self, state: State, target: Target) -> bool:
        return target.prior.is_sparse and bool(state.differs.any())

    def walk(self, state: State, target: Target, rng: Stream) -> Walk:
        return _walk(*target.arguments(state), self._tries, rng)
