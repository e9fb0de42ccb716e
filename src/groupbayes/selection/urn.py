"""The one form that every hypothesis about model frequencies takes.

A subject of group g uses model k of family f with probability total[f] share[g, k]. The shares
within a family are Dirichlet(prior), apart for each group. The totals are common to the groups, and
are either Dirichlet(summed prior) or all equal. Plain random effects are one family and one group.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from groupbayes.selection.space import Space


class Urn(NamedTuple):
    """Subjects are sorted by group, and models by family."""

    likelihood: np.ndarray  # (subject, model), with 1 as each row's largest entry
    prior: np.ndarray
    family_starts: np.ndarray
    group_starts: np.ndarray
    equal_totals: bool


def relative_likelihood(log_evidence: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.exp(log_evidence - log_evidence.max(axis=-1, keepdims=True)))


def plain_urn(log_evidence: np.ndarray, prior: np.ndarray) -> Urn:
    subjects, models = log_evidence.shape
    return Urn(
        relative_likelihood(log_evidence),
        prior.copy(),
        np.array([0, models]),
        np.array([0, subjects]),
        False,
    )


def family_urn(groups: Sequence[np.ndarray], space: Space, equal_totals: bool) -> Urn:
    order = np.argsort(space.homes, kind="stable")
    return Urn(
        relative_likelihood(np.concatenate(groups)[:, order]),
        space.prior[order],
        np.cumsum([0, *np.bincount(space.homes)]),
        np.cumsum([0, *map(len, groups)]),
        equal_totals,
    )
