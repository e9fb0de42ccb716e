"""The arrays that the compiled code shares.

N subjects fall into K clusters. Of their parameters, d are clustered; those are called x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Prior(NamedTuple):
    """A `ClusterPrior` with every default filled in, and the covariates that it is given."""

    is_raman: bool
    is_sparse: bool  # whether the clusters' means differ in some parameters only
    learns_shape: bool
    learns_scale: bool
    concentration: float
    kappa: float
    nu: float  # NaN if it is learned
    gap: float  # 0 lets the clusters overlap
    mean: np.ndarray  # (d,)
    grand_sd: np.ndarray  # (d,)
    between_sd: np.ndarray  # (d,)
    within_sd: np.ndarray  # (d,)
    blur: np.ndarray  # (d, d): the covariance that the subjects' errors add to a cluster's
    resolution: np.ndarray  # (d,): the finest detail of a shape that the data show
    scale_shape: np.ndarray  # (d,)
    scale_correlation: np.ndarray  # (d, d), of a fixed scale
    design: np.ndarray  # (N, covariate), centred
    effect_sd: np.ndarray  # (covariate, d), for one unit of the covariate
    log_counts: np.ndarray  # by K, from 0: its prior, over the chance that its clusters lie apart


class Population(NamedTuple):
    """What a subject's x is drawn from. In cluster k, subject n has

    x = means[k] + design[n] @ effects + own_sd(sds[k], spreads[n]) bend(warp(y)),

    where y ~ Normal(0, correlation), and the three functions are those of `shape`.
    """

    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    sds: np.ndarray  # (K, d)
    precisions: np.ndarray  # (K, d, d): the inverse of each correlation matrix
    log_roots: np.ndarray  # (K,): half its log determinant
    effects: np.ndarray  # (covariate, d)
    skew: np.ndarray  # (d,)
    tail: np.ndarray  # (d,)
    bends: np.ndarray  # (d, d), or (0, d) for Gaussian clusters
    spreads: np.ndarray  # (N,); infinite for an outlier
    reach: np.ndarray  # (d,): the most variance that a spread can add


@dataclass
class State:
    """One point of the posterior. The subjects are held in the coordinates of `transport`."""

    position: np.ndarray  # the population, as `coordinates` lays it out
    differs: np.ndarray  # (d,): whether the clusters' means differ in each parameter
    labels: np.ndarray  # (N,)
    modes: np.ndarray  # (N,): which of its surrogates each subject is under
    white: np.ndarray  # (N, d), which gives x
    others: np.ndarray  # (N, h), which gives the unclustered parameters
    excess: np.ndarray  # (N,): the true minus the surrogate log-likelihood

    @property
    def outliers(self) -> np.ndarray:
        """A view of the position's first part."""
        return self.position[: len(self.labels)]

    def copy(self) -> "State":
        return State(*(array.copy() for array in vars(self).values()))

    def become(self, other: "State") -> None:
        vars(self).update(vars(other))

    def adopt(self, other: "State", subjects: np.ndarray | int) -> None:
        """Take these subjects from a state with the same population."""
        for name in ("outliers", "labels", "modes", "white", "others", "excess"):
            getattr(self, name)[subjects] = getattr(other, name)[subjects]


class Modes(NamedTuple):
    """Each subject's posterior modes under some Normal priors, the heaviest first."""

    theta: np.ndarray  # (M, N, parameter); a subject with fewer modes repeats its first
    precision: np.ndarray  # (M, N, parameter, parameter), of the Laplace approximation
    log_mass: np.ndarray  # (M, N); -inf for a repeat
