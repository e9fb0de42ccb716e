"""One model's population, of which only some subjects are members.

The others have parameters under this model too, but no data. So they follow the population, which
is their pseudo-prior (Carlin and Chib 1995), and every kernel of the mixture serves as it is.
"""

from functools import cached_property
from typing import Any

import numpy as np

from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target
from groupbayes.subjects.protocol import Expansion, Subjects


class _Members:
    """What the kernels need of `Subjects`."""

    def __init__(self, subjects: Subjects, is_member: np.ndarray) -> None:
        self._subjects, self._is_member = subjects, is_member
        self.names, self.is_gaussian = subjects.names, subjects.is_gaussian or not is_member.any()
        self.cost = subjects.cost * is_member.mean()

    @cached_property
    def _own(self) -> Subjects:
        return self._subjects.take(np.flatnonzero(self._is_member))

    def take(self, indices: np.ndarray) -> "_Members":
        return _Members(self._subjects.take(indices), self._is_member[indices])

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        values, rows = np.zeros(len(theta)), self._is_member
        if rows.any():
            values[rows] = self._own.log_likelihood(theta[rows])
        return values

    def rough_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes, rows = np.zeros(len(theta)), np.zeros(theta.shape), self._is_member
        values[rows], slopes[rows] = self._own.rough_gradient(theta[rows])
        return values, slopes


def with_members(whole: Target, is_member: np.ndarray) -> Target:
    """The others' surrogates are flat, and their terms sum to 1."""
    own = whole.likelihoods
    anchor, value, gradient, precision = own.terms
    terms = Expansion(
        anchor,
        np.where(is_member, value, -np.log(own.present.sum(axis=0))),
        gradient * is_member[:, None],
        precision * is_member[:, None, None],
    )
    subjects: Any = _Members(own.subjects, is_member.copy())
    return Target(whole.prior, Likelihoods(subjects, own.parameters, terms, own.present))
