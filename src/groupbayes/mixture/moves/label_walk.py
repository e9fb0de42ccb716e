"""A short Metropolis chain that brings subjects into and out of one small cluster.

It runs under the surrogates, with the weights, the cluster's mean and the subjects integrated out.
It is reversible under a power of that target, so its end is a proposal for `reallocation`.
"""

import math

import numpy as np

from groupbayes.mixture.model.state import Conditionals, Hyperparameters, Population, mean_units
from groupbayes.mixture.moves.conjugate import add_mean_prior
from groupbayes.mixture.surrogate.conditionals import covariances
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import WIDTH, compiled, helper

SMALL = 12  # members
# The surrogates tend to understate what an unusual subject gains, so the chain runs at this power.
FLATTENING = 0.6
_SHORTEST = 0.15
_TO_OPEN = 4  # times the steps, because the way from no member to two is a narrow one


@helper
def _log_mass(precision: np.ndarray, pull: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Of exp(pull' v - v' precision v / 2); with the Cholesky factor L, and L^-1 pull."""
    root, white = linalg.cholesky(precision), pull.copy()
    linalg.solve_lower(root, white)
    return linalg.dot(white, white, len(white)) / 2 - linalg.half_log_determinant(root), root, white


@compiled
def walk_labels(
    prior: Hyperparameters,
    conditionals: Conditionals,
    trial: Population,
    k: int,
    opening: float,
    modes: np.ndarray,
    terms: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Change the labels and mean k. Returns the change in the labels' log mass.

    A subject who moves also picks its entry of `modes` anew, among its `terms`. `conditionals` has
    all clusters under the first term, then all under the second, and so on.

    A shift Sigma v of the mean adds (c - mu)' v - v' (Sigma - C) v / 2 to a member's log marginal,
    where c and C are its conditional centre and covariance.
    """
    (clusters, size), labels, mean = trial.means.shape, trial.labels, trial.means[k]
    spread = linalg.inverse(linalg.cholesky(trial.precisions[k]))
    owns = [covariances(conditionals, at) for at in range(k, len(conditionals.roots), clusters)]
    precision, gradient, pull = np.zeros((size, size)), np.zeros(size), np.empty(size)
    add_mean_prior(mean_units(prior, trial.scale, trial.differs), trial, k, precision, gradient)
    precision, counts = (
        linalg.transformed(spread, precision),
        np.full(clusters, prior.concentration),
    )
    for i in range(size):
        pull[i] = linalg.dot(spread[i], gradient, size)

    def add_member(n: int, mode: int, sign: float) -> None:
        own, at = owns[mode], mode * clusters + k
        for i in range(size):
            pull[i] += sign * (conditionals.centres[at, n // WIDTH, i, n % WIDTH] - mean[i])
            for j in range(i + 1):
                precision[i, j] += sign * (spread[i, j] - own[n, i, j])

    for n in range(len(labels)):
        counts[labels[n]] += 1
        if labels[n] == k:
            add_member(n, modes[n], 1.0)
    mass, root, white = _log_mass(precision, pull)
    first = labels.copy()
    start, change, lone = white, 0.0, prior.concentration + 1.5  # counts below it have one member
    for _ in range(max(len(labels), 4 * SMALL) * (1 if math.isnan(opening) else _TO_OPEN)):
        n = int(rng.random() * len(labels))
        old = labels[n]
        new = (old + 1 + int(rng.random() * (clusters - 1))) % clusters
        if k not in (old, new) or (new == k and counts[k] - prior.concentration > SMALL - 0.5):
            continue
        if not math.isnan(opening) and old != k and counts[old] < lone:
            continue
        marginals, sign = (
            conditionals.log_marginals[:, n // WIDTH, n % WIDTH],
            1.0 if new == k else -1.0,
        )
        mode = int(rng.random() * terms[n]) if terms[n] > 1 else 0
        inside = mode if new == k else modes[n]
        add_member(n, inside, sign)
        found = _log_mass(precision, pull)
        gain = (
            found[0]
            - mass
            + marginals[mode * clusters + new]
            - marginals[modes[n] * clusters + old]
            + math.log(counts[new] / (counts[old] - 1))
        )
        if not math.isnan(opening) and counts[k] + (new == k) < lone:
            gain += sign * opening
        if -rng.standard_exponential() < FLATTENING * gain:
            (mass, root, white), labels[n], modes[n], change = found, new, mode, change + gain
            counts[old], counts[new] = counts[old] - 1, counts[new] + 1
        else:
            add_member(n, inside, -sign)
    linalg.subtract(white, start, pull)
    moved = False
    for n in range(len(labels)):
        moved |= labels[n] != first[n]
    if not moved:  # a Crank-Nicolson step, which frees a lone member from a tail
        step = _SHORTEST ** rng.random()
        for i in range(size):
            pull[i] = (1 - math.sqrt(1 - step**2)) * start[i] + step * rng.standard_normal()
    linalg.solve_upper(root, pull)
    for i in range(size):
        mean[i] += linalg.dot(spread[i], pull, size)
    return change
