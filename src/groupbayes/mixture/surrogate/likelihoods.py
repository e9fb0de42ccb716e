"""The subjects' true likelihoods, beside a sum of Gaussian surrogates with one term for each mode.

A state says which term each subject is under. Moves use that term alone, and the excess is measured
against the whole sum, so the terms' index sums out of the target.
"""

from typing import TYPE_CHECKING

import numpy as np

from groupbayes.mixture.surrogate.gaussian import (
    Surrogate,
    average_expansion,
    make_surrogate,
    matched_expansion,
)
from groupbayes.mixture.surrogate.modes import nearest_modes
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled
from groupbayes.subjects.protocol import Expansion, Parameters, Subjects

if TYPE_CHECKING:  # the kernels are compiled anew whenever a file that they import changes
    from groupbayes.mixture.model.hierarchy import Hierarchy

_EXPANDED, _MATCHED = 3, 200  # draws; an expansion costs as much as dozens of gradients
_MOST_KEPT = 64  # choices of modes


@compiled
def _summed_terms(
    terms: Expansion, present: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By subject: the log of the terms' sum, its gradient, and the largest term."""
    (count, size), modes = theta.shape, len(present)
    totals, gradient, largest = np.empty(count), np.zeros(theta.shape), np.zeros(count, np.int64)
    offset, logs, slopes = np.empty(size), np.empty(modes), np.zeros((modes, size))
    for n in range(count):
        for m in range(modes):
            logs[m] = terms.value[m, n] if present[m, n] else -np.inf
            linalg.subtract(theta[n], terms.anchor[m, n], offset)
            for i in range(size * present[m, n]):
                pull = linalg.dot(terms.precision[m, n, i], offset, size)
                slopes[m, i] = terms.gradient[m, n, i] - pull
                logs[m] += offset[i] * (slopes[m, i] + pull / 2)
            largest[n] = m if logs[m] > logs[largest[n]] else largest[n]
        totals[n] = linalg.log_sum_exp(logs)
        for m in range(modes):
            share = np.exp(logs[m] - totals[n])
            for i in range(size * present[m, n]):
                gradient[n, i] += share * slopes[m, i]
    return totals, gradient, largest


class Likelihoods:
    """`terms` leads with (mode, subject), and `present` says which of them count."""

    def __init__(
        self, subjects: Subjects, parameters: Parameters, terms: Expansion, present: np.ndarray
    ) -> None:
        order = np.argsort(~present, axis=0, kind="stable")[: present.sum(axis=0).max()]
        self.subjects, self.parameters = subjects, parameters
        self._everyone = np.arange(present.shape[1])
        self.terms = Expansion._make(np.array(e[order, self._everyone], order="C") for e in terms)
        self.present = np.array(present[order, self._everyone], order="C")
        self.surrogates = [
            make_surrogate(Expansion._make(each), parameters)
            for each in zip(*self.terms, strict=True)
        ]
        self._chosen: dict[bytes, Surrogate] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_chosen": {}}

    def surrogate(self, modes: np.ndarray) -> Surrogate:
        """Each subject's term under `modes`."""
        if len(self.surrogates) == 1:
            return self.surrogates[0]
        if (key := modes.tobytes()) not in self._chosen:
            if len(self._chosen) == _MOST_KEPT:
                del self._chosen[next(iter(self._chosen))]
            own = Expansion._make(each[modes, self._everyone] for each in self.terms)
            self._chosen[key] = make_surrogate(own, self.parameters)
        return self._chosen[key]

    def modes_of(self, theta: np.ndarray) -> np.ndarray:
        return _summed_terms(self.terms, self.present, theta)[2]

    def excess(self, theta: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Of all subjects, or of those in `rows` alone."""
        approximate = _summed_terms(self.terms, self.present, theta)[0]
        if rows is None:
            return self.subjects.log_likelihood(theta) - approximate
        return self.subjects.take(rows).log_likelihood(theta[rows]) - approximate[rows]

    def rough_excess(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With its gradient. They only steer proposals."""
        value, gradient = self.subjects.rough_gradient(theta)
        approximate, slope, _ = _summed_terms(self.terms, self.present, theta)
        return value - approximate, gradient - slope

    def lowered(self, constants: np.ndarray) -> "Likelihoods":
        """With each subject's surrogates divided by exp(constant)."""
        terms = self.terms._replace(value=self.terms.value - constants)
        return Likelihoods(self.subjects, self.parameters, terms, self.present)


def fit_term(subjects: Subjects, draws: np.ndarray, distinct: np.ndarray) -> Expansion:
    start = average_expansion(subjects, draws[:: -(-len(draws) // _EXPANDED)])
    if subjects.is_gaussian or distinct.max() <= draws.shape[2]:
        return start
    return matched_expansion(subjects, draws, distinct, start)


def fit_likelihoods(
    hierarchy: "Hierarchy", thetas: np.ndarray, keep_unvisited: bool = True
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
        found = fit_term(subjects.take(rows) if mode else subjects, picked[:, rows], distinct)
        terms.append(Expansion._make(each.copy() for each in (terms[0] if mode else found)))
        for whole, part in zip(terms[-1], found, strict=True):
            whole[rows] = part
    stacked = Expansion._make(map(np.array, zip(*terms, strict=True)))
    return Likelihoods(subjects, hierarchy.parameters, stacked, present)
