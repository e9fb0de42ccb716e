"""Hamiltonian moves of the cluster means and all subjects together, for poor surrogates.

The coordinates are those in which the surrogate's posterior is standard Normal. That part of the
dynamics is a rotation and is solved exactly; only the excess of the true likelihood gives kicks
(split HMC; Shahbaba et al. 2014). Labels and covariances stay fixed, so each cluster accepts by
itself, and so does each independent subject. Effects of covariates move with the means, and then
all accept together.
"""

from typing import NamedTuple

import numpy as np

from groupbayes.mixture.blend import Blend, correction_leverage, log_corrections
from groupbayes.mixture.prior import Hierarchy
from groupbayes.mixture.proposals import assemble
from groupbayes.mixture.regression import curvature, regressors
from groupbayes.mixture.state import Population, State
from groupbayes.mixture.surrogate import Surrogate, times


class _Point(NamedTuple):
    coefficients: np.ndarray  # the cluster means, then the effects
    x: np.ndarray  # with the effects
    e: np.ndarray
    theta: np.ndarray
    approximate: np.ndarray  # the surrogate's log-likelihood
    force: np.ndarray


def _applied(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (matrix @ rows.ravel()).reshape(rows.shape)


class _Frame:
    """The linear map from whitened coordinates: a row for each subject, then each coefficient."""

    def __init__(
        self, hierarchy: Hierarchy, surrogate: Surrogate, population: Population, blend: Blend
    ) -> None:
        self._subjects, self._surrogate, self._blend = hierarchy.subjects, surrogate, blend
        gaussians, prior, labels = surrogate.gaussians, hierarchy.prior, population.labels
        self._rows = regressors(hierarchy.covariates.design, population)
        self._offsets = hierarchy.offsets(population)
        precisions = population.precisions[labels]
        self._roots = np.linalg.cholesky(precisions + gaussians.precision)
        self._spreads = np.linalg.inv(self._roots).mT
        covariances = self._spreads @ self._spreads.mT
        self._follows = covariances @ precisions  # how x's centre moves with its cluster's mean
        weights, tightness = (
            gaussians.precision @ self._follows,
            prior.kappa * population.precisions,
        )
        self._mean_root = np.linalg.cholesky(
            curvature(self._rows, weights, tightness, hierarchy.effect_sd)
        )
        self._mean_spread = np.linalg.inv(self._mean_root).T
        gradients = gaussians.gradient - times(gaussians.precision, prior.mean - gaussians.anchor)
        pulls = self._rows.T @ times(self._follows.mT, gradients)
        shifts = _applied(self._mean_spread, _applied(self._mean_spread.T, pulls))
        self._mean_centres = shifts.copy()
        self._mean_centres[: hierarchy.clusters] += prior.mean
        self._centres = (
            prior.mean + times(covariances, gradients) + times(self._follows, self._rows @ shifts)
        )

    def position(self, state: State) -> np.ndarray:
        population = state.population
        shifts = np.vstack([population.means, population.effects]) - self._mean_centres
        offsets = (
            population.x + self._offsets - self._centres - times(self._follows, self._rows @ shifts)
        )
        return self._stack(
            times(self._roots.mT, offsets), state.e, _applied(self._mean_root.T, shifts)
        )

    def _stack(self, x: np.ndarray, e: np.ndarray, means: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(x) + len(means), x.shape[1] + e.shape[1]))
        rows[: len(x), : x.shape[1]], rows[: len(x), x.shape[1] :], rows[len(x) :, : x.shape[1]] = (
            x,
            e,
            means,
        )
        return rows

    def evaluate(self, position: np.ndarray) -> _Point:
        count, size = self._centres.shape
        _, others, expansion = self._surrogate
        shifts = _applied(self._mean_spread, position[count:, :size])
        x = (
            self._centres
            + times(self._follows, self._rows @ shifts)
            + times(self._spreads, position[:count, :size])
        )
        e = position[:count, size:].copy()
        theta, approximate = assemble(self._surrogate, np.arange(count), x, e)
        value, gradient = self._subjects.rough_gradient(theta)
        gradient -= expansion.gradient - times(expansion.precision, theta - expansion.anchor)
        gradient *= correction_leverage(value - approximate, self._blend)[:, None]
        by_others = gradient[:, others.positions]
        by_x = gradient[:, others.clustered] + times(others.follow.mT, by_others)
        by_means = _applied(self._mean_spread.T, self._rows.T @ times(self._follows.mT, by_x))
        force = self._stack(
            times(self._spreads.mT, by_x), times(others.root.mT, by_others), by_means
        )
        return _Point(self._mean_centres + shifts, x, e, theta, approximate, force)


def glide(
    hierarchy: Hierarchy,
    surrogate: Surrogate,
    state: State,
    blend: Blend,
    steps: np.ndarray,
    leaps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """One trajectory, with a step size for each subject. Returns their acceptance probabilities."""
    population, count = state.population, len(state.e)
    frame = _Frame(hierarchy, surrogate, population, blend)
    position = frame.position(state)
    momentum = rng.normal(size=position.shape)
    step = np.concatenate([steps, np.full(len(position) - count, np.median(steps))])[:, None]
    cosine, sine = np.cos(step), np.sin(step)
    energy = np.sum(position**2 + momentum**2, axis=1) / 2
    point = frame.evaluate(position)
    for _ in range(leaps):
        momentum += step / 2 * point.force
        position, momentum = (
            cosine * position + sine * momentum,
            cosine * momentum - sine * position,
        )
        point = frame.evaluate(position)
        momentum += step / 2 * point.force
    excess = hierarchy.subjects.log_likelihood(point.theta) - point.approximate
    gains = energy - np.sum(position**2 + momentum**2, axis=1) / 2
    gains[:count] += log_corrections(excess, blend) - log_corrections(state.excess, blend)
    if hierarchy.is_independent:
        groups = np.arange(len(gains))
    elif len(population.effects):
        groups = np.zeros(len(gains), dtype=int)
    else:
        groups = np.append(population.labels, np.arange(hierarchy.clusters))
    log_odds = np.bincount(groups, gains)
    moved, shifted = np.split(
        (-rng.standard_exponential(len(log_odds)) < log_odds)[groups], [count]
    )
    parts = (
        np.split(point.coefficients, [hierarchy.clusters]),
        np.split(shifted, [hierarchy.clusters]),
    )
    for current, new, accepted in zip((population.means, population.effects), *parts, strict=True):
        current[accepted] = new[accepted]
    population.x[moved] = (point.x - hierarchy.offsets(population))[moved]
    state.e[moved], state.excess[moved] = point.e[moved], excess[moved]
    return np.exp(np.minimum(np.fmax(log_odds, -np.inf), 0))[groups[:count]]
