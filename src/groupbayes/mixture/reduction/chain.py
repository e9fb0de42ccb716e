"""A Gibbs sampler of the group model over sites, in which coefficients can be switched off.

Each sweep draws the labels, the switches and the coefficients with the subjects integrated out,
then the subjects, and then the spreads. The population holds the clusters' means as the prior sees
them. Where the population's mean is switched off, the subjects see them plus `shift`, and the
population's x is less that shift, so that the usual updates of the spreads apply.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from groupbayes.mixture.model.coefficients import (
    data_precision,
    distinct_means,
    prior_precision,
    regressors,
    set_coefficients,
)
from groupbayes.mixture.model.heavy_tails import core_of
from groupbayes.mixture.model.state import Gaussians, Population
from groupbayes.mixture.moves.noncentred import rescale_spreads
from groupbayes.mixture.moves.shells import move_wishart, update_spreads
from groupbayes.mixture.reduction.group import Group
from groupbayes.mixture.reduction.regression import Regression
from groupbayes.mixture.sampler.population import move_population
from groupbayes.mixture.surrogate.conditionals import condition, subject_marginals
from groupbayes.mixture.surrogate.gaussian import make_surrogate, times
from groupbayes.mixture.surrogate.target import POSTERIOR
from groupbayes.numerics.simd import to_blocks

type Switcher = Callable[[Regression, np.ndarray, np.random.Generator], Any]


class ReducedChain:
    """The flattened coefficients are the population's mean, the effects, and then the rest."""

    def __init__(self, group: Group, population: Population, rng: np.random.Generator) -> None:
        self.hierarchy, self.population, self.rng = group.hierarchy, population, rng
        self._prior, self._design = group.hierarchy.prior, group.hierarchy.covariates.design
        self._sites = make_surrogate(group.sites, group.hierarchy.parameters).gaussians
        self._pulls = group.sites.gradient + times(group.sites.precision, group.sites.anchor)
        self.size = len(self._prior.mean)
        self.on = np.ones(len(self._basis()) * self.size, bool)

    def _basis(self) -> np.ndarray:
        """Turns the coefficients' rows into those of `model.coefficients`."""
        clusters, count = distinct_means(self._prior, self.population), self._design.shape[1]
        basis = np.zeros((clusters + count + self._prior.learn_centre,) * 2)
        basis[:clusters, 0] = 1
        basis[clusters : clusters + count, 1 : count + 1] = np.eye(count)
        if clusters > 1:  # the others' differences from the first
            differences = np.eye(clusters)[:, 1:] - self.population.weights[1:]
            basis[:clusters, count + 1 : count + clusters] = differences
        if self._prior.learn_centre:
            basis[-1, -1] = 1
        return basis

    def _shift(self, weights: np.ndarray) -> np.ndarray:
        return -(weights @ self.population.means) * ~self.on[: self.size]

    def _offsets(self) -> np.ndarray:
        return self.hierarchy.offsets(self.population) + self._shift(self.population.weights)

    def _gaussians(self) -> Gaussians:
        anchor = self._sites.anchor - self._offsets()
        return self._sites._replace(anchor=anchor, block_anchor=to_blocks(anchor))

    def _draw_labels(self) -> None:
        population = self.population
        if len(population.weights) > 1:
            conditionals = condition(self._gaussians(), POSTERIOR, population)
            logs = subject_marginals(conditionals, population.weights, len(self._design))
            population.labels[:] = np.argmax(logs + self.rng.gumbel(size=logs.shape), axis=0)

    def _regression(self, basis: np.ndarray, follows: np.ndarray) -> Regression:
        rows = regressors(self._prior, self._design, self.population) @ basis
        before = prior_precision(self._prior, self.hierarchy.effect_sd, self.population)
        for _ in range(2):  # on either side
            before = (basis.T @ before.reshape(len(basis), -1)).reshape(before.shape).T
        return Regression(
            np.ascontiguousarray(before),
            before[:, : self.size] @ self._prior.mean,
            data_precision(rows, self._sites.precision @ follows),
            (rows.T @ times(follows.mT, self._pulls)).ravel(),
        )

    def _draw_coefficients(self, switch: Switcher | None) -> tuple[np.ndarray, Any]:
        """And the subjects after them."""
        population, basis, count = self.population, self._basis(), self._design.shape[1]
        precisions = population.precisions[population.labels]
        covariances = np.linalg.inv(precisions + self._sites.precision)
        regression = self._regression(basis, follows := covariances @ precisions)
        chances = switch(regression, self.on, self.rng) if switch else None
        values = regression.draw(self.on, self.rng).reshape(len(basis), -1)
        seen = (values * self.on.reshape(values.shape))[: count + 1]
        values[0], values[1 : count + 1] = values[0] - self._prior.mean, seen[1:]
        set_coefficients(self._prior, population, basis @ values)
        offsets = self._offsets()
        centres = times(follows, population.means[population.labels] + offsets)
        noise = times(np.linalg.cholesky(covariances), self.rng.normal(size=centres.shape))
        population.x[:] = centres + times(covariances, self._pulls) + noise - offsets
        return seen, chances

    def _move_weights(self) -> None:
        """Their usual conditional is a proposal, since the shift depends on them."""
        population = self.population
        counts = np.bincount(population.labels, minlength=len(population.weights))
        weights = np.maximum(self.rng.dirichlet(self._prior.concentration + counts), 1e-300)
        move = self._shift(population.weights) - self._shift(weights)
        residuals = population.x - population.means[population.labels]
        pulls = times(population.precisions[population.labels], residuals + move / 2)
        if self.rng.exponential() > np.sum(pulls @ move):
            population.weights[:] = weights
            population.x[:] += move

    def _move_spreads(self) -> None:
        prior, population, is_full = self._prior, self.population, self.on[: self.size].all()
        if prior.learn_scale and (prior.learn_centre or is_full):  # Raman's moves the means too
            tries = 2 + self.size // 4
            rescale_spreads(prior, self._gaussians(), POSTERIOR, population, tries, self.rng)
        if is_full and self.hierarchy.clusters > 1:
            move_population(self.hierarchy, population, None, POSTERIOR, self.rng)
            return
        core = core_of(prior.shells, population) if self.hierarchy.is_robust else population
        move_wishart(prior, core, self.rng)
        update_spreads(prior, core, self.rng)
        if self.hierarchy.is_robust:
            population.precisions[:] = prior.shells[:, None, None] * core.precisions
        if self.hierarchy.clusters > 1:
            self._move_weights()

    def sweep(self, switch: Switcher | None = None) -> tuple[np.ndarray, Any]:
        """The population's mean and the effects, with their zeros, and what `switch` returns."""
        self._draw_labels()
        found = self._draw_coefficients(switch)
        self._move_spreads()
        return found
