"""Hamiltonian moves of the cluster means and all subjects together, for poor surrogates.

The coordinates are those in which the surrogate's posterior is standard Normal. That part of the
dynamics is a rotation and is solved exactly; only the excess of the true likelihood gives kicks
(split HMC; Shahbaba et al. 2014). Labels and covariances stay fixed, so each cluster accepts by
itself, and so does each independent subject.
"""

from typing import NamedTuple

import numpy as np

from groupbayes.mixture.blend import Blend, correction_leverage, log_corrections
from groupbayes.mixture.prior import Hierarchy
from groupbayes.mixture.proposals import assemble
from groupbayes.mixture.state import Population, State
from groupbayes.mixture.surrogate import Surrogate, times


class _Point(NamedTuple):
    means: np.ndarray
    x: np.ndarray
    e: np.ndarray
    theta: np.ndarray
    approximate: np.ndarray  # the surrogate's log-likelihood
    force: np.ndarray


class _Frame:
    """The linear map from whitened coordinates: a row for each subject, then for each cluster."""

    def __init__(
        self, hierarchy: Hierarchy, surrogate: Surrogate, population: Population, blend: Blend
    ) -> None:
        self._subjects, self._surrogate, self._blend = hierarchy.subjects, surrogate, blend
        gaussians, prior, labels = surrogate.gaussians, hierarchy.prior, population.labels
        self._labels, self._members = labels, np.eye(hierarchy.clusters)[:, labels]
        precisions = population.precisions[labels]
        self._roots = np.linalg.cholesky(precisions + gaussians.precision)
        self._spreads = np.linalg.inv(self._roots).mT
        covariances = self._spreads @ self._spreads.mT
        self._follows = covariances @ precisions  # how x's centre moves with its cluster's mean
        curvatures = np.tensordot(self._members, gaussians.precision @ self._follows, 1)
        self._mean_roots = np.linalg.cholesky(prior.kappa * population.precisions + curvatures)
        self._mean_spreads = np.linalg.inv(self._mean_roots).mT
        gradients = gaussians.gradient - times(gaussians.precision, prior.mean - gaussians.anchor)
        pulls = self._members @ times(self._follows.mT, gradients)
        shifts = times(self._mean_spreads, times(self._mean_spreads.mT, pulls))
        self._mean_centres = prior.mean + shifts
        self._centres = (
            prior.mean + times(covariances, gradients) + times(self._follows, shifts[labels])
        )

    def position(self, state: State) -> np.ndarray:
        shifts = state.population.means - self._mean_centres
        offsets = state.population.x - self._centres - times(self._follows, shifts[self._labels])
        return self._stack(
            times(self._roots.mT, offsets), state.e, times(self._mean_roots.mT, shifts)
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
        shifts = times(self._mean_spreads, position[count:, :size])
        x = (
            self._centres
            + times(self._follows, shifts[self._labels])
            + times(self._spreads, position[:count, :size])
        )
        e = position[:count, size:].copy()
        theta, approximate = assemble(self._surrogate, np.arange(count), x, e)
        value, gradient = self._subjects.rough_gradient(theta)
        gradient -= expansion.gradient - times(expansion.precision, theta - expansion.anchor)
        gradient *= correction_leverage(value - approximate, self._blend)[:, None]
        by_others = gradient[:, others.positions]
        by_x = gradient[:, others.clustered] + times(others.follow.mT, by_others)
        by_means = times(self._mean_spreads.mT, self._members @ times(self._follows.mT, by_x))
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
    step = np.concatenate([steps, np.full(hierarchy.clusters, np.median(steps))])[:, None]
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
        log_odds, groups = gains[:count], np.arange(count)
    else:
        log_odds, groups = (
            gains[count:] + np.bincount(population.labels, gains[:count], hierarchy.clusters),
            population.labels,
        )
    accepted = -rng.standard_exponential(len(log_odds)) < log_odds
    moved = accepted[groups]
    if not hierarchy.is_independent:
        population.means[accepted] = point.means[accepted]
    population.x[moved], state.e[moved], state.excess[moved] = (
        point.x[moved],
        point.e[moved],
        excess[moved],
    )
    return np.exp(np.minimum(np.fmax(log_odds, -np.inf), 0))[groups]
