"""The density of the subjects' x under their clusters, with x held."""

import math

import numpy as np
from scipy.special import softmax

from groupbayes.mixture.model.coordinates import blank_like, parts_of, population_of
from groupbayes.mixture.model.density import log_normal, log_prior
from groupbayes.mixture.model.shape import (
    outlier_chances,
    straighten,
    unwarp,
    warp_table,
)
from groupbayes.mixture.model.state import Population, Prior
from groupbayes.numerics import simd
from groupbayes.numerics.simd import WIDTH, as_lanes, broadcast, compiled, empty_lanes, inner, lane


@inner
def _log_outlier(population: Population, k: int, residual: np.ndarray) -> float:
    total = math.log(population.weights[k])
    for j, reach in enumerate(population.reach):
        total += log_normal(residual[j], math.sqrt(population.sds[k, j] ** 2 + reach))
    return total


@compiled
def cluster_densities(
    population: Population, design: np.ndarray, x: np.ndarray, rows: np.ndarray, k: int
) -> np.ndarray:
    """For the subjects in `rows`: the log of cluster k's weight times its density."""
    size, found = x.shape[1], np.empty(len(rows))
    table = warp_table(population.skew[: len(population.bends)], population.tail)
    given, stages = np.empty((size + 1, WIDTH)), empty_lanes((4, size))
    level = math.log(population.weights[k]) - population.log_roots[k]
    for first in range(0, len(rows), WIDTH):
        for slot in range(WIDTH):
            n = rows[min(first + slot, len(rows) - 1)]
            given[size, slot] = population.spreads[n] ** -2
            for j in range(size):
                given[j, slot] = x[n, j] - population.means[k, j]
                for c in range(len(population.effects)):
                    given[j, slot] -= design[n, c] * population.effects[c, j]
        inverse, y = stages[3], stages[2]
        for j in range(size):  # 1 / `own_sd`
            square, reach = population.sds[k, j] ** 2, population.reach[j]
            inverse[j] = simd.sqrt((square + reach * as_lanes(given)[size]) / (square + reach))
            inverse[j] *= 1 / population.sds[k, j]
            stages[0, j] = y[j] = as_lanes(given)[j] * inverse[j]
        straighten(population.bends, stages)
        total, volume = broadcast(level - size / 2 * math.log(2 * math.pi)), broadcast(1.0)
        for j in range(size):
            if len(table):
                y[j], slope, _, _ = unwarp(y[j], table[j])
                volume *= slope
            volume *= inverse[j]
            if j % 12 == 11 or j == size - 1:  # few logarithms, yet no overflow
                total, volume = total + simd.log(volume), broadcast(1.0)
            pull = 0.5 * population.precisions[k, j, j] * y[j]
            for i in range(j):
                pull += population.precisions[k, j, i] * y[i]
            total -= pull * y[j]
        total = simd.maximum(total, -np.inf)  # not NaN
        for slot in range(min(WIDTH, len(rows) - first)):
            found[first + slot] = lane(total, slot)
            if population.spreads[rows[first + slot]] == math.inf:
                found[first + slot] = _log_outlier(population, k, given[:size, slot])
    return found


def choice_densities(prior: Prior, position: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(subject, outlier, cluster): the log prior of each choice times the density of x."""
    position, logs = position.copy(), []
    for is_outlier, chance in enumerate(outlier_chances(prior.learns_shape)):
        position[: len(x)] = is_outlier
        held = population_of(prior, position), prior.design, x, np.arange(len(x))
        logs.append(
            [np.log(chance) + cluster_densities(*held, k) for k in range(len(held[0].weights))]
        )
    return np.moveaxis(np.array(logs), 2, 0)


def memberships(population: Population, design: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(subject, cluster): the probability of each label."""
    if len(population.weights) == 1:
        return np.ones((len(x), 1))
    held = population, design, np.array(x, float, order="C"), np.arange(len(x))
    logs = [cluster_densities(*held, k) for k in range(len(population.weights))]
    return softmax(np.maximum(logs, -1e300), axis=0).T


@compiled
def joint_densities(
    prior: Prior, positions: np.ndarray, differs: np.ndarray, labels: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """For each row of `positions`: its log density together with that of the labels and x."""
    found, unused = np.empty(len(positions)), parts_of(prior, np.zeros(positions.shape[1]))
    slopes = blank_like(unused)
    for m in range(len(positions)):
        parts, population = parts_of(prior, positions[m]), population_of(prior, positions[m])
        total = log_prior(prior, parts, differs, population, slopes, unused)
        for k in range(len(parts.logits)):
            rows = np.nonzero(labels == k)[0]
            total += cluster_densities(population, prior.design, x, rows, k).sum()
        found[m] = total if total > -np.inf else -np.inf
    return found
