"""Split, merge or redivide clusters, given x, with weights, means and covariances integrated out.

This is the sequentially allocated sampler of Dahl (2003) for a finite mixture. Two subjects
anchor the two sides and the others join in random order. The target density of an allocation
over its proposal density is then a product of predictive sums, its weight.

Under a grand mean, the means and covariances do not integrate out together. The allocation then
uses a conjugate working prior, draws both from its posterior, and corrects by the priors' ratio.
"""

import math

import numpy as np

from groupbayes.mixture.model.state import Hyperparameters, Population, mean_units
from groupbayes.mixture.moves.conjugate import deviation, draw_empty_cluster
from groupbayes.numerics import linalg, niw
from groupbayes.numerics.niw import NormalInverseWishart
from groupbayes.numerics.simd import compiled, helper

DRAW, REPLAY, TOGETHER = range(3)


@helper
def _allocate(
    prior: NormalInverseWishart,
    concentration: float,
    x: np.ndarray,
    inverse_scale: np.ndarray,
    members: np.ndarray,
    sides: np.ndarray,
    mode: int,
    rng: np.random.Generator,
) -> float:
    """The log weight of an allocation: drawn into `sides`, replayed from it, or all in one."""
    size = x.shape[1]
    counts, half_log_dets, log_joins, spreads = np.zeros(2), np.zeros(2), np.zeros(2), np.zeros(2)
    means, offsets, solved = np.empty((2, size)), np.empty((2, size)), np.empty((2, size))
    inverses = np.empty((2, size, size))
    for side in range(2):
        for i in range(size):
            means[side, i] = prior.mean[i]
            for j in range(size):
                inverses[side, i, j] = inverse_scale[i, j]
    log_weight = 0.0
    for position in range(len(members)):
        for side in range(1 if mode == TOGETHER else 2):
            kappa, nu = prior.kappa + counts[side], prior.nu + counts[side]
            linalg.subtract(x[members[position]], means[side], offsets[side])
            for i in range(size):
                solved[side, i] = linalg.dot(inverses[side, i], offsets[side], size)
            spreads[side] = kappa / (kappa + 1) * linalg.dot(solved[side], offsets[side], size)
            # The Student t predictive, without the factors that every allocation shares.
            log_joins[side] = (
                math.log(counts[side] + concentration)
                + math.lgamma((nu + 1) / 2)
                - math.lgamma((nu + 1 - size) / 2)
                + size / 2 * math.log(kappa / (kappa + 1))
                - half_log_dets[side]
                - (nu + 1) / 2 * math.log1p(spreads[side])
            )
        if mode == TOGETHER or position < 2:
            side = 0 if mode == TOGETHER else position
            log_weight += log_joins[side]
        else:
            log_either = np.logaddexp(log_joins[0], log_joins[1])
            log_weight += log_either
            if mode == DRAW:
                sides[position] = rng.random() < math.exp(log_joins[1] - log_either)
            side = sides[position]
        kappa = prior.kappa + counts[side]
        linalg.add_outer(inverses[side], solved[side], -kappa / (kappa + 1) / (1 + spreads[side]))
        half_log_dets[side] += math.log1p(spreads[side]) / 2
        for i in range(size):
            means[side, i] += offsets[side, i] / (kappa + 1)
        counts[side] += 1
    return log_weight


@helper
def working_prior(prior: Hyperparameters, population: Population) -> NormalInverseWishart:
    """The conjugate prior whose means are as wide on average. Without a grand mean it is exact."""
    width = 0.0
    for unit in mean_units(prior, population.scale, population.differs):
        width += unit**-2 / len(prior.mean)
    return NormalInverseWishart(population.centre, 1 / width, prior.nu, population.scale)


@helper
def log_prior_ratio(
    prior: Hyperparameters, working: NormalInverseWishart, population: Population, k: int
) -> float:
    """The true prior of cluster k's mean over the working one."""
    units, offset = (
        mean_units(prior, population.scale, population.differs),
        np.empty(len(prior.mean)),
    )
    linalg.subtract(population.means[k], population.centre, offset)
    total = working.kappa * linalg.quadratic(population.precisions[k], offset) / 2
    offset = deviation(units, population.means[k], population.centre)
    total -= linalg.quadratic(population.precisions[k], offset) / 2
    for unit in units:
        total += math.log(unit / math.sqrt(working.kappa))
    return total


@helper
def plan_step(
    openings: np.ndarray, population: Population, rng: np.random.Generator
) -> tuple[int, int, np.ndarray, np.ndarray, int, int, float]:
    """Two clusters, their members and sides, the old and the new mode, and the odds so far.

    The clusters are the same if there is no room to split. See `counts.log_openings`.
    """
    labels, clusters = population.labels, len(population.weights)
    order = linalg.shuffled(len(labels), rng)
    first, second = labels[order[0]], labels[order[1]]
    counts = np.zeros(clusters, dtype=np.int64)
    sides = np.zeros(len(labels), dtype=np.int64)
    count = 0
    for n in order:
        counts[labels[n]] += 1
        if labels[n] == first or labels[n] == second:
            order[count], sides[count] = n, labels[n] != first
            count += 1
    occupied = 0
    splitting = first == second
    for k in linalg.shuffled(clusters, rng):
        occupied += counts[k] > 0
        if splitting and counts[k] == 0:
            second = k
    # Half of the pairs from two clusters propose a merge, and half a new division.
    if splitting:
        old, new, log_odds = TOGETHER, DRAW, openings[occupied] - math.log(2)
    elif rng.random() < 0.5:
        old, new, log_odds = REPLAY, TOGETHER, math.log(2) - openings[occupied - 1]
    else:
        old, new, log_odds = REPLAY, DRAW, 0.0
    return first, second, order[:count], sides, old, new, log_odds


@helper
def trial_population(population: Population) -> Population:
    """With its own labels, means and precisions."""
    return Population(
        population.weights,
        population.means.copy(),
        population.precisions.copy(),
        population.scale,
        population.labels.copy(),
        population.x,
        population.effects,
        population.centre,
        population.differs,
        population.nu,
        population.loadings,
    )


@compiled
def split_or_merge(
    prior: Hyperparameters, openings: np.ndarray, population: Population, rng: np.random.Generator
) -> tuple[bool, bool]:
    """Whether a step was accepted, and whether one was tried. Redraw the weights after it."""
    first, second, members, sides, old, new, log_odds = plan_step(openings, population, rng)
    if first == second:
        return False, False
    labels, working, x = population.labels, working_prior(prior, population), population.x
    inverse_scale, count_each = (
        linalg.inverse(linalg.cholesky(population.scale)),
        prior.concentration,
    )
    log_odds -= _allocate(working, count_each, x, inverse_scale, members, sides, old, rng)
    log_odds += _allocate(working, count_each, x, inverse_scale, members, sides, new, rng)
    trial = trial_population(population)
    sides[1] = 1
    for position in range(len(members)):
        trial.labels[members[position]] = second if new == DRAW and sides[position] else first
    for k in (first, second):
        if k == first or old == REPLAY:
            log_odds -= log_prior_ratio(prior, working, population, k)
        if k == first or new == DRAW:
            law = niw.updated(working, x, trial.labels, k)
            niw.draw(law, trial.means[k], trial.precisions[k], rng)
            log_odds += log_prior_ratio(prior, working, trial, k)
        else:
            draw_empty_cluster(prior, mean_units(prior, trial.scale, trial.differs), trial, k, rng)
    if not -rng.standard_exponential() < log_odds:
        return False, True
    for n in members:
        labels[n] = trial.labels[n]
    for k in (first, second):
        for i in range(len(prior.mean)):
            population.means[k, i] = trial.means[k, i]
            for j in range(len(prior.mean)):
                population.precisions[k, i, j] = trial.precisions[k, i, j]
    return True, True
