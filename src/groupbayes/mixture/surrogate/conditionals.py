"""Gaussian subjects with x integrated out, eight at a time."""

import math

import numpy as np

from groupbayes.mixture.model.state import Conditionals, Gaussians, Population
from groupbayes.mixture.surrogate.target import Target, allows
from groupbayes.numerics import linalg, simd
from groupbayes.numerics.simd import (
    WIDTH,
    LaneArray,
    as_lanes,
    broadcast,
    compiled,
    empty_lanes,
    helper,
    inner,
    lane,
    with_lane,
)


@inner
def factor_precision(
    prior: np.ndarray, likelihood: LaneArray, power: float, root: LaneArray
) -> None:
    for j in range(len(prior)):
        for i in range(j, len(prior)):
            total = prior[i, j] + power * likelihood[i, j]
            for m in range(j):
                total -= root[i, m] * root[j, m]
            root[i, j] = 1.0 / simd.sqrt(total) if i == j else total * root[j, j]


@inner
def invert_root(root: LaneArray, work: LaneArray) -> None:
    """Set the upper triangle of `work` to the transposed inverse."""
    for i in range(len(root)):
        work[i, i] = root[i, i]
        for j in range(i):
            total = broadcast(0.0)
            for m in range(j, i):
                total -= root[i, m] * work[j, m]
            work[j, i] = total * root[i, i]


@inner
def _invert(root: LaneArray, work: LaneArray, covariance: LaneArray) -> None:
    """The lower triangle of (root root')^-1."""
    size = len(root)
    invert_root(root, work)
    for i in range(size):
        for j in range(i + 1):
            total = broadcast(0.0)
            for m in range(i, size):
                total += work[i, m] * work[j, m]
            covariance[i, j] = total


@compiled
def recentre(
    gaussians: Gaussians, target: Target, population: Population, out: Conditionals
) -> None:
    """Set the centres and marginals from the roots. Enough when only the means have moved."""
    size, power = population.means.shape[1], target.power
    offset = empty_lanes((size,))
    for k in range(len(population.means)):
        prior = population.precisions[k]
        prior_root = linalg.cholesky(prior)
        for block in range(out.roots.shape[1]):
            root, centre = as_lanes(out.roots)[k, block], as_lanes(out.centres)[k, block]
            anchor = as_lanes(gaussians.block_anchor)[block]
            total = power * as_lanes(gaussians.block_value)[block]
            shrinkage = broadcast(1.0)
            for i in range(size):
                offset[i] = population.means[k, i] - anchor[i]
            for i in range(size):
                pull = broadcast(0.0)
                for j in range(size):
                    pull += prior[i, j] * offset[j]
                total -= 0.5 * pull * offset[i]
                pull += power * as_lanes(gaussians.block_gradient)[block, i]
                for j in range(i):
                    pull -= root[i, j] * centre[j]
                centre[i] = pull * root[i, i]
                total += 0.5 * centre[i] * centre[i]
                shrinkage *= prior_root[i, i] * root[i, i]
                if i % 16 == 15 or i == size - 1:  # few logarithms, yet no underflow
                    total += simd.log(shrinkage)
                    shrinkage = broadcast(1.0)
            for i in range(size - 1, -1, -1):
                value = centre[i] * root[i, i]
                for j in range(i):
                    centre[j] -= root[i, j] * value
                centre[i] = value + anchor[i]
            as_lanes(out.log_marginals)[k, block] = total
        for n in range(len(target.anchors)):
            if not allows(target, n, k):
                out.log_marginals[k, n // WIDTH, n % WIDTH] = -np.inf


@compiled
def condition(gaussians: Gaussians, target: Target, population: Population) -> Conditionals:
    clusters, size = population.means.shape
    blocks = len(gaussians.block_value)
    out = Conditionals(
        np.empty((clusters, blocks, size, size, WIDTH)),
        np.empty((clusters, blocks, size, WIDTH)),
        np.empty((clusters, blocks, WIDTH)),
    )
    for k in range(clusters):
        for block in range(blocks):
            likelihood = as_lanes(gaussians.block_precision)[block]
            factor_precision(
                population.precisions[k], likelihood, target.power, as_lanes(out.roots)[k, block]
            )
    recentre(gaussians, target, population, out)
    return out


@inner
def label_log_weights(
    conditionals: Conditionals, weights: np.ndarray, n: int, out: np.ndarray
) -> None:
    for k in range(len(weights)):
        out[k] = math.log(weights[k]) + conditionals.log_marginals[k, n // WIDTH, n % WIDTH]


@inner
def whiten(conditionals: Conditionals, k: int, n: int, x: np.ndarray, out: np.ndarray) -> None:
    """The standard Normal vector that `colour` turns into subject n's x under cluster k."""
    slot = n % WIDTH
    root, centre = conditionals.roots[k, n // WIDTH], conditionals.centres[k, n // WIDTH]
    for i in range(len(x)):
        offset = x[i] - centre[i, slot]
        out[i] = offset / root[i, i, slot]
        for j in range(i):
            out[j] += root[i, j, slot] * offset


@inner
def colour(conditionals: Conditionals, k: int, n: int, vector: np.ndarray) -> None:
    """Overwrite a standard Normal vector with subject n's x under cluster k."""
    slot = n % WIDTH
    root, centre = conditionals.roots[k, n // WIDTH], conditionals.centres[k, n // WIDTH]
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] * root[i, i, slot]
        for j in range(i):
            vector[j] -= root[i, j, slot] * value
        vector[i] = value + centre[i, slot]


@helper
def covariances(conditionals: Conditionals, k: int) -> np.ndarray:
    """The lower triangle of each subject's posterior covariance under cluster k."""
    blocks, size = conditionals.roots.shape[1:3]
    work, found = empty_lanes((2, size, size)), np.empty((blocks * WIDTH, size, size))
    for block in range(blocks):
        _invert(as_lanes(conditionals.roots)[k, block], work[0], work[1])
        for i in range(size):
            for j in range(i + 1):
                for slot in range(WIDTH):
                    found[block * WIDTH + slot, i, j] = lane(work[1, i, j], slot)
    return found


@helper
def summed_covariance(conditionals: Conditionals, labels: np.ndarray, k: int) -> np.ndarray:
    """The sum of the posterior covariances of cluster k's members."""
    size = conditionals.roots.shape[2]
    work = empty_lanes((3, size, size))
    covariance, sums = work[1], work[2]
    for i in range(size):
        for j in range(i + 1):
            sums[i, j] = 0.0
    for block in range(conditionals.roots.shape[1]):
        members = broadcast(0.0)
        for slot in range(min(WIDTH, len(labels) - block * WIDTH)):
            members = with_lane(members, slot, 1.0 if labels[block * WIDTH + slot] == k else 0.0)
        if simd.any_less(0.0, members):
            _invert(as_lanes(conditionals.roots)[k, block], work[0], covariance)
            for i in range(size):
                for j in range(i + 1):
                    sums[i, j] += members * covariance[i, j]
    total = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            for slot in range(WIDTH):
                total[i, j] += lane(sums[i, j], slot)
            total[j, i] = total[i, j]
    return total


@helper
def responsibilities(
    conditionals: Conditionals, population: Population
) -> tuple[np.ndarray, float]:
    """Label probabilities as (K, block, lane), and the log-likelihood of the population."""
    shares = np.zeros(conditionals.log_marginals.shape)
    values = np.empty(len(shares))
    log_likelihood = 0.0
    for n in range(len(population.labels)):
        label_log_weights(conditionals, population.weights, n, values)
        top, total = -np.inf, 0.0
        for value in values:
            top = max(top, value)
        for k in range(len(values)):
            values[k] = math.exp(values[k] - top)
            total += values[k]
        for k in range(len(values)):
            shares[k, n // WIDTH, n % WIDTH] = values[k] / total
        log_likelihood += top + math.log(total)
    return shares, log_likelihood


@compiled
def population_log_likelihood(
    gaussians: Gaussians, target: Target, population: Population
) -> float:
    """log p(data | weights, means, precisions), with labels and x integrated out."""
    return responsibilities(condition(gaussians, target, population), population)[1]


@compiled
def power_derivative(
    gaussians: Gaussians, target: Target, population: Population
) -> tuple[float, float]:
    """`population_log_likelihood`, and its derivative by the power: the expected log g."""
    conditionals = condition(gaussians, target, population)
    shares, log_likelihood = responsibilities(conditionals, population)
    size = population.means.shape[1]
    work, offset = empty_lanes((2, size, size)), empty_lanes((size,))
    total = broadcast(0.0)
    for k in range(len(shares)):
        for block in range(shares.shape[1]):
            _invert(as_lanes(conditionals.roots)[k, block], work[0], work[1])
            precision = as_lanes(gaussians.block_precision)[block]
            expected = as_lanes(gaussians.block_value)[block]
            for i in range(size):
                offset[i] = (
                    as_lanes(conditionals.centres)[k, block, i]
                    - as_lanes(gaussians.block_anchor)[block, i]
                )
                row = 0.5 * precision[i, i] * (work[1, i, i] + offset[i] * offset[i])
                for j in range(i):
                    row += precision[i, j] * (work[1, i, j] + offset[i] * offset[j])
                expected += as_lanes(gaussians.block_gradient)[block, i] * offset[i] - row
            total += as_lanes(shares)[k, block] * expected
    derivative = 0.0
    for slot in range(WIDTH):
        derivative += lane(total, slot)
    return log_likelihood, derivative


def subject_marginals(conditionals: Conditionals, weights: np.ndarray, subjects: int) -> np.ndarray:
    """(cluster, subject): the log of the weight times the likelihood with x integrated out."""
    return (
        np.log(weights)[:, None]
        + conditionals.log_marginals.reshape(len(weights), -1)[:, :subjects]
    )
