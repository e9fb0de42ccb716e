"""How well clusters match known groups (Brodersen et al. 2014)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, naming, whole_number
from groupbayes.core.labels import rows_of
from groupbayes.core.seeds import root_seed


@dataclass(frozen=True, eq=False)
class Purity:
    """Agreement between clusters and known groups.

    Attributes
    ----------
    purity : float
        The share of subjects who belong to their cluster's most frequent group.
    balanced_purity : float
        Purity rescaled so that ignoring the data scores 1 / groups, whatever the groups' sizes.
    p_value : float
        The share of label permutations, the observed one included, that score at least as high.
    counts : DataFrame, cluster x group
    """

    purity: float
    balanced_purity: float
    p_value: float
    counts: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Balanced purity {self.balanced_purity:.3f} (purity {self.purity:.3f}), permutation "
            f"p = {self.p_value:.2g}"
        )


def _aligned(labels: Any, subjects: pd.Index) -> pd.Series:
    if not isinstance(labels, Mapping | pd.Series) and np.ndim(labels) != 1:
        raise InputError(f"labels needs one value for each subject; got shape {np.shape(labels)}.")
    given = pd.Series(labels if isinstance(labels, Mapping | pd.Series) else list(labels))
    series = naming("labels", rows_of, given.astype("category").to_frame("group"), list(subjects))[
        "group"
    ]
    series = series.astype(object).infer_objects()
    if series.isna().any():
        raise InputError(
            f"labels has no value for {listing(subjects[series.isna()])}. Give every subject one."
        )
    if series.nunique() < 2:
        raise InputError("labels must name at least two groups.")
    is_score = series.dtype.kind == "f" and not series.map(float.is_integer).all()
    if is_score or series.nunique() > max(len(series) / 2, 4):
        raise InputError(
            f"labels has {series.nunique()} different values, so it is a score and not groups. "
            "Give it as a covariate, or cut it into groups."
        )
    return series


def balanced_purity(
    clusters: pd.Series, labels: Any, permutations: int, random_seed: Any
) -> Purity:
    groups = _aligned(labels, clusters.index)
    codes, members = pd.factorize(groups)[0], pd.get_dummies(clusters).to_numpy(dtype=float)
    rng = np.random.default_rng(root_seed(random_seed))
    shuffled = rng.permuted(
        np.tile(codes, (whole_number("permutations", permutations, 1), 1)), axis=1
    )
    every = np.vstack([codes, shuffled])
    count = codes.max() + 1
    majorities = np.max([(every == group) @ members for group in range(count)], axis=0).sum(axis=1)
    purity, largest = majorities[0] / len(codes), np.bincount(codes).max() / len(codes)
    return Purity(
        purity=float(purity),
        balanced_purity=float((1 - 1 / count) * (purity - largest) / (1 - largest) + 1 / count),
        p_value=float(np.mean(majorities >= majorities[0])),
        counts=pd.crosstab(clusters, groups),
    )
