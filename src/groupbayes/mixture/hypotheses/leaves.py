"""Savage-Dickey ratios under any shape, from each draw's conditional density of what is tested.

The subjects' x and labels are held. A null far from the draws is explained by a wider spread,
which no draw has. So the tested value moves along a *leaf*, on which the scale follows the
residuals. The density on a leaf is normalised by importance sampling. One of its points is the
draw itself, which makes the inverse of that estimate right on average.
"""

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from groupbayes.evidence.gaussian import Gaussian
from groupbayes.mixture.hypotheses.ratio import Ratio, Row, mean_ratio
from groupbayes.mixture.model.coordinates import parts_of, population_of
from groupbayes.mixture.model.membership import joint_densities
from groupbayes.mixture.model.moments import gaussian_cores
from groupbayes.mixture.model.shape import own_sd
from groupbayes.mixture.model.state import Population, Prior
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.mixture.surrogate.gaussian import times

_STEP, _FLATTEST = 0.7, 0.3  # of the finite differences and the curvature, in a Gaussian's units
_WORK, _FEWEST_DRAWS = 6.0, 150  # nominal seconds for all tests; draws for each


def _direction(row: Row, population: Population) -> np.ndarray:
    """Of the means and effects, along which the row's value grows by 1."""
    shares, found = population.weights, row.weights(population.weights, len(population.effects))
    if len(row.clusters) == 2:  # the population's mean stays
        found[: len(shares)] /= shares * np.sum(1 / shares[list(row.clusters)])
    elif row.covariate is None:
        found[: len(shares)] = 1.0
    return found


def row_prior(prior: Prior, population: Population, row: Row) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the row's value in each parameter, given the rest, without gaps."""
    if row.covariate is not None:
        return 0 * prior.mean, prior.effect_sd[row.covariate] ** 2
    means, value = population.means, row.weights(population.weights, 0) @ population.means
    if len(row.clusters) < 2:
        return value + prior.mean - population.weights @ means, prior.grand_sd**2
    direction = _direction(row, population)[: len(means)]
    direction -= direction.mean()
    length = direction @ direction
    return value - direction @ means / length, prior.between_sd**2 / length


class _Leaf:
    """Through one draw. Its coordinates are the change in `matrix` times the row's value."""

    def __init__(self, draws: Draws, at: tuple[int, ...], row: Row, matrix: np.ndarray) -> None:
        self._position, self._differs, self._labels = draws.state(*at)
        self._prior, self._x = draws.prior, draws.x(*at)
        prior, labels, population = (
            self._prior,
            self._labels,
            population_of(self._prior, self._position),
        )
        coefficients, clusters = (
            np.vstack([population.means, population.effects]),
            len(population.means),
        )
        self.value = matrix @ (row.weights(population.weights, len(prior.effect_sd)) @ coefficients)
        mean, variance = row_prior(prior, population, row)
        self.before = Gaussian(matrix @ mean, matrix * variance @ matrix.T)
        self._moves = np.linalg.solve(self.before.covariance, matrix * variance)
        self._rows = _direction(row, population)
        self._regressor = self._rows[labels] + prior.design @ self._rows[clusters:]
        places = parts_of(prior, np.arange(len(self._position), dtype=float))
        self._places = (
            np.vstack([places.means, places.effects]).astype(int),
            places.scale.astype(int),
        )
        # In units that do not depend on the scale, or else a leaf would depend on its start.
        units = population.sds[labels] / np.exp(self._position[self._places[1]])
        units = own_sd(units, population.spreads[:, None], population.reach)
        residuals = self._x - population.means[labels] - prior.design @ population.effects
        pair = residuals / units, self._regressor[:, None] / units
        self._sums = [np.sum(a * b, axis=0) for a, b in combinations_with_replacement(pair, 2)]

    def _likely_scale(self, shifts: np.ndarray | float) -> np.ndarray:
        squares = self._sums[0] - 2 * shifts * self._sums[1] + shifts**2 * self._sums[2]
        shape, squares = self._prior.scale_shape, np.maximum(squares, 1e-300)
        lead = len(self._x) / 2 - shape
        root = np.sqrt(lead**2 + 2 * shape * squares)
        return (
            np.log(np.where(lead > 0, squares / (root + np.abs(lead)), (root - lead) / (2 * shape)))
            / 2
        )

    def _positions(self, changes: np.ndarray) -> np.ndarray:
        shifts, positions = changes @ self._moves, np.tile(self._position, (len(changes), 1))
        positions[:, self._places[0]] += self._rows[:, None] * shifts[:, None]
        positions[:, self._places[1]] += self._likely_scale(shifts) - self._likely_scale(0.0)
        return positions

    def log_density(self, changes: np.ndarray, with_gaps: bool = True) -> np.ndarray:
        """`changes` is (point, row of the matrix)."""
        prior = self._prior if with_gaps else self._prior._replace(gap=0.0)
        return joint_densities(
            prior, self._positions(changes), self._differs, self._labels, self._x
        )

    def _rough_gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the root under Gaussian clusters. Any start on the leaf gives the same."""
        weights = self._sums[2] * np.exp(
            -2 * self._likely_scale(best := self._sums[1] / self._sums[2])
        )
        centre = np.linalg.solve(
            self._moves * weights @ self._moves.T, self._moves @ (weights * best)
        )
        population = population_of(self._prior, self._positions(centre[None])[0])
        means, precisions = gaussian_cores(population, self._prior.design, self._labels)
        pull = self._moves @ (self._regressor @ times(precisions, self._x - means))
        before = np.linalg.inv(self.before.covariance)
        pull += before @ (self.before.mean - self.value - centre)
        covariance = np.linalg.inv(
            before + self._moves @ np.tensordot(self._regressor**2, precisions, 1) @ self._moves.T
        )
        return centre + covariance @ pull, np.linalg.cholesky(covariance)

    def _proposal(self) -> tuple[np.ndarray, np.ndarray]:
        """That Gaussian after one Newton step on the true density."""
        centre, root = self._rough_gaussian()
        steps, pairs = _STEP * np.eye(size := len(root)), np.triu_indices(size, 1)
        points = np.vstack([np.zeros(size), steps, -steps, steps[pairs[0]] + steps[pairs[1]]])
        logs = np.maximum(self.log_density(centre + points @ root.T), -1e100)
        level, up, down, both = np.split(logs, [1, size + 1, 2 * size + 1])
        curvature = np.diag(2 * level - up - down)
        curvature[pairs] = curvature.T[pairs] = up[pairs[0]] + up[pairs[1]] - both - level
        sizes, axes = np.linalg.eigh(np.clip(curvature / _STEP**2, -1e3, 1e3))
        axes = axes / np.sqrt(np.maximum(sizes, _FLATTEST))
        return centre + root @ axes @ np.clip((up - down) / (2 * _STEP) @ axes, -6, 6), root @ axes

    def log_mass(self, rng: np.random.Generator) -> float:
        """The points are evenly spaced in the first coordinate's quantiles, from the draw's own."""
        centre, root = self._proposal()
        white = rng.standard_normal((4 * len(root) + 1, len(root)))
        white[0] = np.linalg.solve(root, -centre)
        white[1:, 0] = ndtri((ndtr(white[0, 0]) + np.arange(1, len(white)) / len(white)) % 1).clip(
            -8, 8
        )
        logs = (
            self.log_density(centre + white @ root.T)
            + np.sum(white**2 + np.log(2 * np.pi), axis=1) / 2
        )
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)) + np.linalg.slogdet(root)[1])


def _affordable_draws(draws: Draws, size: int, tests: int) -> float:
    count, dimension = len(draws.design), len(draws.names)
    one = 1e-5 + dimension**3 * 4e-9 + count * dimension * (10 + dimension / 3) * 1e-9
    return max(_WORK / tests / (5e-4 + one * (size**2 / 2 + 6 * size + 2)), _FEWEST_DRAWS)


def _chances(interest: np.ndarray, count: float) -> np.ndarray:
    """Of being picked: in proportion to `interest` but at most 1, for about `count` draws."""
    chances = np.minimum(count * interest / interest.sum(), 1.0)
    for _ in range(10):
        chances = np.minimum(chances * count / chances.sum(), 1.0)
    return chances


def leaf_ratio(
    draws: Draws,
    row: Row,
    matrix: np.ndarray,
    null: np.ndarray,
    rng: np.random.Generator,
    interest: np.ndarray | None = None,
    tests: int = 1,
) -> Ratio:
    """For `matrix` times the row's value. One of many `tests` reads a weighted sample of draws.

    Two clusters are compared in the draws that let them differ, against a null without gaps.
    """
    usable = np.ones(math.prod(draws.shape), bool)
    if is_difference := len(row.clusters) == 2:
        usable = draws.differs[..., matrix.any(axis=0)].all(axis=-1).ravel()
    interest = usable * (1.0 if interest is None else interest)
    chances = _chances(interest, _affordable_draws(draws, len(matrix), tests))
    logs = np.full(len(usable), -np.inf)
    for index in np.flatnonzero(
        np.diff(np.floor(chances.cumsum() + (u := rng.random())), prepend=u // 1)
    ):
        leaf = _Leaf(draws, divmod(int(index), draws.shape[1]), row, matrix)
        at_null = leaf.log_density((null - leaf.value)[None], not is_difference)[0]
        logs[index] = at_null - leaf.log_mass(rng) - leaf.before.log_density(null)
        logs[index] -= np.log(chances[index] * usable.mean())
    return mean_ratio(logs, draws.shape)


def _interests(draws: Draws) -> np.ndarray:
    """(draw, row, parameter): about how much each draw adds, by Gaussian clusters, made flatter."""
    regressors, logs = np.hstack([np.ones((len(draws.design), 1)), draws.design]), []
    for at, values in zip(np.ndindex(draws.shape), draws.coefficients(), strict=True):
        position, _, labels = draws.state(*at)
        centres, precisions = gaussian_cores(
            population_of(draws.prior, position), draws.design, labels
        )
        information = regressors.T**2 @ precisions.diagonal(0, 1, 2)
        pulls = regressors.T @ (precisions @ (draws.x(*at) - centres)[..., None])[..., 0]
        squares = (information * values + pulls) ** 2 / information
        logs.append(np.log(information) / 2 - len(labels) / 4 * np.log1p(squares / len(labels)))
    return np.exp(logs - logsumexp(logs, axis=0)) + 0.2 / len(logs)


def ratios_at_zero(draws: Draws, rows: list[Row], rng: np.random.Generator) -> list[list[Ratio]]:
    """By parameter and row, for the population's mean and the effects."""
    interests, unit, tests = (
        _interests(draws),
        np.eye(len(draws.names)),
        len(rows) * len(draws.names),
    )
    places = [0 if row.covariate is None else row.covariate + 1 for row in rows]
    return [
        [
            leaf_ratio(draws, row, unit[[j]], np.zeros(1), rng, interests[:, place, j], tests)
            for row, place in zip(rows, places, strict=True)
        ]
        for j in range(len(unit))
    ]
