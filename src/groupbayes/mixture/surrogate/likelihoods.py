"""The subjects' true likelihoods, beside a sum of Gaussian surrogates with one term for each mode.

A state says which term each subject is under. Moves use that term alone, and the excess is measured
against the whole sum, so the terms' index sums out of the target.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import Conditionals, Gaussians, Population, State
from groupbayes.mixture.surrogate.conditionals import condition, subject_marginals
from groupbayes.mixture.surrogate.gaussian import (
    Surrogate,
    assemble,
    average_expansion,
    make_surrogate,
    matched_expansion,
    times,
)
from groupbayes.mixture.surrogate.modes import nearest_modes
from groupbayes.mixture.surrogate.target import POSTERIOR, Target
from groupbayes.numerics.simd import to_blocks
from groupbayes.subjects.protocol import Expansion, Subjects

_NEGLIGIBLE = 15.0  # nats
_EXPANDED, _MATCHED = 3, 200  # draws; an expansion costs as much as dozens of gradients


def shifted(hierarchy: Hierarchy, gaussians: Gaussians, population: Population) -> Gaussians:
    """As functions of x less the covariates' effects."""
    if not len(population.effects):
        return gaussians
    anchor = gaussians.anchor - hierarchy.offsets(population)
    return gaussians._replace(anchor=anchor, block_anchor=to_blocks(anchor))


class Likelihoods:
    """`terms` leads with (mode, subject), and `present` says which of them count."""

    def __init__(self, hierarchy: Hierarchy, terms: Expansion, present: np.ndarray) -> None:
        order = np.argsort(~present, axis=0, kind="stable")[: present.sum(axis=0).max()]
        self.hierarchy, self.everyone = hierarchy, np.arange(present.shape[1])
        self._terms = Expansion._make(each[order, self.everyone] for each in terms)
        self.present = present[order, self.everyone]
        self.surrogates = [
            make_surrogate(Expansion._make(each), hierarchy.parameters)
            for each in zip(*self._terms, strict=True)
        ]
        self._chosen = order[0] * 0, self.surrogates[0]

    @property
    def is_multimodal(self) -> bool:
        return len(self.surrogates) > 1

    @cached_property
    def measured(self) -> np.ndarray:
        """For each clustered parameter, about the data's share of a subject's precision."""
        prior, precisions = self.hierarchy.prior, self.surrogates[0].gaussians.precision
        spread = np.diag(prior.scale) / prior.nu
        variances = np.linalg.inv(precisions + np.diag(1 / spread)).diagonal(axis1=1, axis2=2)
        return 1 - variances.mean(axis=0) / spread

    def weakness(self, state: State) -> float:
        """The largest share of a parameter's spread that a typical subject's data leave open."""
        typical = state.population.precisions[np.bincount(state.population.labels).argmax()]
        left = np.linalg.inv(typical + self.gaussians(state).precision).mean(axis=0)
        return float(np.max(np.diag(left) * np.diag(typical), initial=0.0))

    def surrogate(self, modes: np.ndarray) -> Surrogate:
        """Each subject's term under `modes`."""
        if self.is_multimodal and not np.array_equal(modes, self._chosen[0]):
            own = Expansion._make(each[modes, self.everyone] for each in self._terms)
            self._chosen = modes.copy(), make_surrogate(own, self.hierarchy.parameters)
        return self._chosen[1]

    def gaussians(self, state: State) -> Gaussians:
        return shifted(self.hierarchy, self.surrogate(state.modes).gaussians, state.population)

    def _log_terms(self, theta: np.ndarray, active: np.ndarray) -> np.ndarray:
        anchor, value, gradient, precision = (each[:, active] for each in self._terms)
        offsets = theta - anchor
        values = value + np.sum(offsets * (gradient - times(precision, offsets) / 2), axis=-1)
        return np.where(self.present[:, active], values, -np.inf)

    def locate(
        self, surrogate: Surrogate, active: np.ndarray, x: np.ndarray, e: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `active` subjects' parameters, and the log of their summed surrogates there."""
        theta, own = assemble(surrogate, active, x, e)
        if self.is_multimodal:
            return theta, np.logaddexp.reduce(self._log_terms(theta, active))
        return theta, own

    def excess(self, state: State, population: Population) -> np.ndarray:
        """Of all subjects, with the x of `population` and the rest of `state`."""
        x = population.x + self.hierarchy.offsets(population)
        theta, approximate = self.locate(self.surrogate(state.modes), self.everyone, x, state.e)
        return self.hierarchy.subjects.log_likelihood(theta) - approximate

    def excess_at(self, theta: np.ndarray, subjects: Subjects, active: np.ndarray) -> np.ndarray:
        return subjects.log_likelihood(theta) - np.logaddexp.reduce(self._log_terms(theta, active))

    def theta(self, state: State) -> np.ndarray:
        x = state.population.x + self.hierarchy.offsets(state.population)
        return assemble(self.surrogate(state.modes), self.everyone, x, state.e)[0]

    def state_at(self, population: Population, theta: np.ndarray) -> State:
        modes = self._log_terms(theta, self.everyone).argmax(axis=0)
        x, e = self.surrogate(modes).split(theta)
        population.x[:] = x - self.hierarchy.offsets(population)
        excess = self.excess_at(theta, self.hierarchy.subjects, self.everyone)
        return State(population, e, excess, modes)

    def conditionals(self, population: Population, target: Target) -> list[Conditionals]:
        """Under each term."""
        return [
            condition(shifted(self.hierarchy, each.gaussians, population), target, population)
            for each in self.surrogates
        ]

    def log_marginals(
        self, conditionals: Sequence[Conditionals], weights: np.ndarray
    ) -> np.ndarray:
        """(mode, cluster, subject): the weight times the term, with theta integrated out."""
        found = [subject_marginals(each, weights, len(self.everyone)) for each in conditionals]
        return np.where(self.present[:, None], found, -np.inf)

    def pruned(self, population: Population) -> "Likelihoods":
        """Without the terms to which `population` leaves no mass."""
        conditionals = self.conditionals(population, POSTERIOR)
        masses = logsumexp(self.log_marginals(conditionals, population.weights), axis=1)
        return Likelihoods(
            self.hierarchy, self._terms, ~(masses < masses.max(axis=0) - _NEGLIGIBLE)
        )

    def lowered(self, constants: np.ndarray) -> "Likelihoods":
        """With each subject's surrogates divided by exp(constant)."""
        terms = self._terms._replace(value=self._terms.value - constants)
        return Likelihoods(self.hierarchy, terms, self.present)


def _fit_term(subjects: Subjects, draws: np.ndarray, distinct: np.ndarray) -> Expansion:
    start = average_expansion(subjects, draws[:: -(-len(draws) // _EXPANDED)])
    if subjects.is_gaussian or distinct.max() <= draws.shape[2]:
        return start
    return matched_expansion(subjects, draws, distinct, start)


def fit_likelihoods(
    hierarchy: Hierarchy, thetas: np.ndarray, keep_unvisited: bool = True
) -> Likelihoods:
    """Each term fits the `thetas` that lie in its mode, or else the mode."""
    subjects, modes = hierarchy.subjects, hierarchy.modes
    assert modes is not None
    homes, present = nearest_modes(modes, thetas), np.isfinite(modes.log_mass)
    count = 1 if subjects.is_gaussian else int(np.clip(len(thetas), 1, _MATCHED))
    terms: list[Expansion] = []
    for mode, (peaks, exists) in enumerate(zip(modes.theta, present, strict=True)):
        rows, picked = np.flatnonzero(exists), np.tile(peaks, (count, 1, 1))
        for n in rows:
            if len(own := np.flatnonzero(homes[:, n] == mode)):
                picked[:, n] = thetas[own[np.linspace(len(own) - 1, 0, count).astype(int)], n]
            else:
                present[mode, n] = keep_unvisited
        distinct = np.minimum(np.sum(homes[:, rows] == mode, axis=0), count)
        found = _fit_term(subjects.take(rows) if mode else subjects, picked[:, rows], distinct)
        terms.append(Expansion._make(each.copy() for each in (terms[0] if mode else found)))
        for whole, part in zip(terms[-1], found, strict=True):
            whole[rows] = part
    return Likelihoods(hierarchy, Expansion._make(map(np.array, zip(*terms, strict=True))), present)
