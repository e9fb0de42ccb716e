"""Split, merge or redivide clusters that differ in some parameters only.

As in `split_merge`, the members are allocated one by one (Dahl 2003). The working model gives every
cluster the typical covariance. The parameters that differ guide the allocation, less what the
others predict of them, and the working posterior proposes the means. The true density, with weights
and covariances integrated out, accepts. Redraw those and the empty clusters afterwards.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.model.state import Hyperparameters, Population, mean_units
from groupbayes.mixture.moves.freedom import log_cluster_mass
from groupbayes.mixture.moves.split_merge import DRAW, TOGETHER, plan_step, trial_population
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper


class _Working(NamedTuple):
    precision: np.ndarray  # (d, d), of a member
    tightness: np.ndarray  # (d, d), of a mean's offset from the grand mean
    guides: np.ndarray  # (subject, parameter that differs), in their own SDs
    widths: np.ndarray  # the prior variance of a mean of each guide


@helper
def _working_model(prior: Hyperparameters, population: Population) -> _Working:
    (count, size), differs = population.x.shape, population.differs
    precision = linalg.inverse(linalg.cholesky(population.scale))
    units, tightness = mean_units(prior, population.scale, differs), np.empty((size, size))
    places, width = np.empty(size, np.int64), 0
    for i in range(size):
        places[width], width = i, width + differs[i]
        for j in range(size):
            precision[i, j] *= prior.nu
            tightness[i, j] = units[i] * precision[i, j] * units[j]
    own, guides = np.empty((width, width)), np.empty((count, width))
    for i in range(width):
        for j in range(width):
            own[i, j] = precision[places[i], places[j]]
    root, offset, widths = linalg.cholesky(own), np.empty(size), np.empty(width)
    for n in range(count):
        linalg.subtract(population.x[n], population.centre, offset)
        for i in range(width):
            guides[n, i] = linalg.dot(precision[places[i]], offset, size)
        linalg.solve_lower(root, guides[n])
    for i in range(width):
        widths[i] = units[places[i]] ** -2
    return _Working(precision, tightness, guides, widths)


@helper
def _log_join(working: _Working, n: int, count: float, totals: np.ndarray) -> float:
    """The predictive density of subject n's guides, in a cluster that has these sums of them."""
    total, spread = 0.0, 1.0
    for j, width in enumerate(working.widths):
        variance = 1 / (1 / width + count)
        total -= (working.guides[n, j] - variance * totals[j]) ** 2 / (1 + variance) / 2
        spread *= 1 + variance
    return total - math.log(spread) / 2


@helper
def _log_mean_proposal(
    working: _Working, population: Population, k: int, drawing: bool, rng: np.random.Generator
) -> float:
    mean, centre = population.means[k], population.centre
    size, count, sums = len(mean), 0, np.zeros(len(mean))
    for n in range(len(population.labels)):
        if population.labels[n] == k:
            count += 1
            for j in range(size):
                sums[j] += population.x[n, j] - centre[j]
    curvature, white, pull = working.tightness.copy(), np.zeros(size), np.empty(size)
    for i in range(size):
        pull[i] = linalg.dot(working.precision[i], sums, size)
        for j in range(i + 1):
            curvature[i, j] += count * working.precision[i, j]
    root = linalg.cholesky(curvature)
    linalg.solve_lower(root, pull)
    if drawing:
        for j in range(size):
            mean[j] = pull[j] + rng.standard_normal()
        linalg.solve_upper(root, mean)
        for j in range(size):
            mean[j] += centre[j]
    for i in range(size):
        white[i] -= pull[i]
        for j in range(i + 1):
            white[j] += root[i, j] * (mean[i] - centre[i])
    length = linalg.dot(white, white, size)
    return linalg.half_log_determinant(root) - (length + size * math.log(2 * math.pi)) / 2


@helper
def _log_weight(
    prior: Hyperparameters,
    working: _Working,
    population: Population,
    pair: tuple[int, int],
    members: np.ndarray,
    together: bool,
    drawing: bool,
    rng: np.random.Generator,
) -> float:
    """Target over proposal for the members' labels and the means, which `drawing` draws first."""
    counts, totals, joins = np.zeros(2), np.zeros((2, len(working.widths))), np.zeros(2)
    log_weight = 0.0
    for position, n in enumerate(members):
        side = 0 if together else position
        if position > 1 and not together:
            for each in range(2):
                joins[each] = math.log(counts[each] + prior.concentration)
                joins[each] += _log_join(working, n, counts[each], totals[each])
            either = np.logaddexp(joins[0], joins[1])
            side = int(population.labels[n] == pair[1])
            if drawing:
                side = int(rng.random() < math.exp(joins[1] - either))
            log_weight -= joins[side] - either
        population.labels[n] = pair[side]
        log_weight += math.log(counts[side] + prior.concentration)
        counts[side] += 1
        for j in range(totals.shape[1]):
            totals[side, j] += working.guides[n, j]
    for side in range(1 if together else 2):
        log_weight -= _log_mean_proposal(working, population, pair[side], drawing, rng)
        log_weight += log_cluster_mass(prior, population, pair[side])
    return log_weight


@compiled
def sparse_split_or_merge(
    prior: Hyperparameters,
    openings: np.ndarray,
    population: Population,
    tries: int,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """How many steps were accepted, and how many were tried."""
    accepted, tried, working = 0, 0, _working_model(prior, population)
    for _ in range(tries):
        first, second, members, _, old, new, log_odds = plan_step(openings, population, rng)
        if first == second:
            continue
        trial, pair = trial_population(population), (first, second)
        log_odds -= _log_weight(prior, working, trial, pair, members, old == TOGETHER, False, rng)
        log_odds += _log_weight(prior, working, trial, pair, members, new != DRAW, True, rng)
        tried += 1
        if -rng.standard_exponential() < log_odds:
            accepted += 1
            for n in members:
                population.labels[n] = trial.labels[n]
            for k in pair:
                for j in range(len(prior.mean)):
                    population.means[k, j] = trial.means[k, j]
    return accepted, tried
