"""Metropolis steps along one parameter at a time, given x, with the labels summed out.

Clusters that are alike give no subject a reason to prefer one, so Gibbs draws find a parameter that
divides the subjects only by a slow random walk. One step here draws that parameter's differences
afresh, and takes their variance from the spread within the clusters. The subjects' overall mean and
variance then stay, and the map has the Jacobian 1. Another step multiplies the spread alone, which
the conjugate draws hardly move when nu is large. The labels are drawn at the end.

Both are Metropolis-Hastings steps on the population given x, and were made for this package.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.model.factors import set_correlations
from groupbayes.mixture.model.state import (
    Hyperparameters,
    Population,
    between_sd_of,
    log_centre_prior,
    mean_units,
)
from groupbayes.mixture.moves.conjugate import deviation
from groupbayes.mixture.moves.indicators import log_prior_odds
from groupbayes.mixture.surrogate.target import Target, allows
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper

_TRIES = 2  # of each step, for each parameter


class Axis(NamedTuple):
    """One parameter's part of the population."""

    offsets: np.ndarray  # of the clusters' means from the grand mean
    centre: float
    scale: float
    differs: bool


@helper
def axis_of(population: Population, j: int) -> Axis:
    offsets = population.means[:, j].copy()
    for k in range(len(offsets)):
        offsets[k] -= population.centre[j]
    return Axis(offsets, population.centre[j], population.scale[j, j], population.differs[j])


@helper
def log_shared_prior(prior: Hyperparameters, j: int, axis: Axis) -> float:
    """Of the scale and the grand mean."""
    total = (prior.scale_shape[j] - 1) * math.log(axis.scale) - prior.scale_rate[j] * axis.scale
    return total + log_centre_prior(prior, j, axis.centre, axis.differs)


@helper
def _variance(values: np.ndarray) -> float:
    level, spread = 0.0, 0.0
    for n, value in enumerate(values):
        spread += (value - level) ** 2 * n / (n + 1) / len(values)
        level += (value - level) / (n + 1)
    return spread


@helper
def _log_joins(population: Population, target: Target) -> np.ndarray:
    """(subject, cluster): the log of the weight times the density of x."""
    joins, residual = np.empty((len(population.x), len(population.weights))), population.x[0].copy()
    for k, precision in enumerate(population.precisions):
        constant = linalg.half_log_determinant(linalg.cholesky(precision))
        constant += math.log(population.weights[k])
        for n in range(len(joins)):
            linalg.subtract(population.x[n], population.means[k], residual)
            join = constant - linalg.quadratic(precision, residual) / 2
            joins[n, k] = join if allows(target, n, k) else -np.inf
    return joins


@helper
def _pulls(prior: Hyperparameters, population: Population, j: int) -> np.ndarray:
    """(subject, cluster): on residual j from the others. A last row has those on the deviations."""
    (count, size), units = (
        population.x.shape,
        mean_units(prior, population.scale, population.differs),
    )
    pulls = np.empty((count + 1, len(population.weights)))
    for k, mean in enumerate(population.means):
        row, own = population.precisions[k, j].copy(), deviation(units, mean, population.centre)
        row[j] = 0.0
        at_mean, pulls[count, k] = linalg.dot(row, mean, size), linalg.dot(row, own, size)
        for n in range(count):
            pulls[n, k] = linalg.dot(row, population.x[n], size) - at_mean
    return pulls


@helper
def _log_density(
    prior: Hyperparameters,
    population: Population,
    j: int,
    axis: Axis,
    joins: np.ndarray,
    pulls: np.ndarray,
    out: np.ndarray,
) -> float:
    """With `axis` in place of the population's, at fixed unit precisions. `out` gets its joins."""
    count, clusters = joins.shape
    between, total = between_sd_of(prior, j, axis.differs), log_shared_prior(prior, j, axis)
    for k in range(1 if len(prior.shells) else clusters):
        own = axis.offsets[k] / between * math.sqrt(population.scale[j, j] / prior.nu)
        total -= own * (population.precisions[k, j, j] * own / 2 + pulls[count, k])
        total -= math.log(between)
    shrinkage = math.sqrt(population.scale[j, j] / axis.scale)
    log_shrinkage = math.log(shrinkage)
    for n in range(count):
        top, relative = -np.inf, 0.0
        for k in range(clusters):
            old = population.x[n, j] - population.means[k, j]
            new = shrinkage * (population.x[n, j] - axis.centre - axis.offsets[k])
            pull = population.precisions[k, j, j] * (new + old) / 2 + pulls[n, k]
            out[n, k] = joins[n, k] + log_shrinkage - (new - old) * pull
            top = max(top, out[n, k])
        for k in range(clusters):
            relative += math.exp(out[n, k] - top)
        total += top + math.log(relative)
    return total


@helper
def redivided(
    prior: Hyperparameters,
    population: Population,
    j: int,
    axis: Axis,
    weights: np.ndarray,
    spread: float,
    rng: np.random.Generator,
) -> tuple[Axis, float]:
    """A proposal for new `weights`, and its log Hastings factor times the indicator's prior odds.

    `spread` is the variance of the proposed offsets. The step must not change it.
    """
    differs = not axis.differs or rng.random() < 0.5
    spike = between_sd_of(prior, j, np.bool_(False))
    old_sd = math.sqrt(spread) if axis.differs else spike
    new_sd = math.sqrt(spread) if differs else spike
    offsets, log_odds = np.empty(len(axis.offsets)), 0.0
    old_mean, new_mean, variance = 0.0, 0.0, 0.0
    for k, weight in enumerate(population.weights):
        white = rng.standard_normal()
        offsets[k] = new_sd * white
        log_odds += (white**2 - (axis.offsets[k] / old_sd) ** 2) / 2 + math.log(new_sd / old_sd)
        old_mean, new_mean = old_mean + weight * axis.offsets[k], new_mean + weights[k] * offsets[k]
        variance += weights[k] * offsets[k] ** 2 - weight * axis.offsets[k] ** 2
    variance -= new_mean**2 - old_mean**2
    if differs != axis.differs:
        log_odds += (1 if differs else -1) * (log_prior_odds(population.differs, j) - math.log(2))
    scale = axis.scale - prior.nu * variance if prior.learn_scale else axis.scale
    return Axis(offsets, axis.centre + old_mean - new_mean, scale, differs), log_odds


@helper
def install(population: Population, j: int, axis: Axis) -> None:
    shrinkage = math.sqrt(population.scale[j, j] / axis.scale)
    population.scale[j, j], population.centre[j] = axis.scale, axis.centre
    population.differs[j] = axis.differs
    set_correlations(population.scale, population.loadings)
    for k, precision in enumerate(population.precisions):
        population.means[k, j] = axis.centre + axis.offsets[k]
        for i in range(len(precision)):
            precision[i, j] *= shrinkage
            precision[j, i] *= shrinkage


@compiled
def move_axes(
    prior: Hyperparameters, population: Population, target: Target, rng: np.random.Generator
) -> tuple[int, int]:
    """For a grand mean. Returns how many new divisions were accepted, and how many were tried."""
    joins = _log_joins(population, target)
    kept, out, accepted, tried = joins.copy(), joins.copy(), 0, 0
    divisions = _TRIES * (prior.sparse and len(population.weights) > 1)
    for j in range(len(prior.mean)):
        axis, pulls = axis_of(population, j), _pulls(prior, population, j)
        weights, spread = population.weights, _variance(population.x[:, j])
        density = _log_density(prior, population, j, axis, joins, pulls, kept)
        for attempt in range(divisions + _TRIES * prior.learn_scale):
            if attempt < divisions:
                trial, log_odds = redivided(prior, population, j, axis, weights, spread, rng)
                tried += 1
            else:
                log_odds = (
                    2.4 * rng.standard_normal() / math.sqrt(len(joins) / 2 + prior.scale_shape[j])
                )
                scale = axis.scale * math.exp(log_odds)
                trial = Axis(axis.offsets, axis.centre, scale, axis.differs)
            if trial.scale > 0:
                found = _log_density(prior, population, j, trial, joins, pulls, out)
                if -rng.standard_exponential() < log_odds + found - density:
                    axis, density, kept, out = trial, found, out, kept
                    accepted += attempt < divisions
        install(population, j, axis)
        joins, kept = kept, joins
    for n in range(len(joins)):
        population.labels[n] = linalg.draw_category(joins[n], rng.random())
    return accepted, tried
