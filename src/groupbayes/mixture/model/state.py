"""The arrays that the compiled updates share.

N subjects fall into K clusters. Of their parameters, d are clustered; those are called x.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from groupbayes.numerics.simd import compiled, inner

SPIKE = 1e-3  # the share of between_sd that is left where the clusters do not differ


class Hyperparameters(NamedTuple):
    """weights ~ Dirichlet(concentration); Sigma ~ IW(nu, scale); g (mu - centre) ~ N(0, Sigma).

    If `learn_centre`, centre ~ N(mean, grand_sd^2) and g = sqrt(diag(scale) / nu) / between_sd.
    Otherwise centre = mean and g = sqrt(kappa).
    If `learn_scale`, the scale has diagonal entries ~ Gamma(scale_shape, scale_rate).
    If `sparse`, the clusters differ in some parameters only; see `between_sd_of`.
    The degrees of freedom are uniform on `nus`. At the value v, Sigma ~ IW(v, scale v / nu).
    A heavy-tailed cluster is held as several *shells* with one mean; see `heavy_tails`.
    """

    concentration: float
    mean: np.ndarray  # (d,)
    kappa: float
    nu: float
    scale: np.ndarray  # (d, d): the fixed value, or the prior mean
    learn_scale: bool
    scale_shape: np.ndarray  # (d,)
    scale_rate: np.ndarray  # (d,)
    learn_centre: bool
    grand_sd: np.ndarray  # (d,)
    between_sd: np.ndarray  # (d,)
    sparse: bool
    nus: np.ndarray  # just nu, unless they are learned
    factors: int  # common ones, in the scale; see `factors`
    shells: np.ndarray  # the factor on each shell's precision, 1 first; empty for Gaussian clusters


@inner
def between_sd_of(prior: Hyperparameters, j: int, differs: bool) -> float:
    return prior.between_sd[j] * (1.0 if differs else SPIKE)


@inner
def grand_sd_of(prior: Hyperparameters, j: int, differs: bool) -> float:
    """What the clusters do not use goes to the grand mean, so a cluster's mean keeps its prior."""
    return prior.grand_sd[j] if differs else math.hypot(prior.grand_sd[j], prior.between_sd[j])


@inner
def log_centre_prior(prior: Hyperparameters, j: int, centre: float, differs: bool) -> float:
    sd = grand_sd_of(prior, j, differs)
    return -(((centre - prior.mean[j]) / sd) ** 2) / 2 - math.log(sd)


@compiled
def mean_units(prior: Hyperparameters, scale: np.ndarray, differs: np.ndarray) -> np.ndarray:
    """g, which turns a cluster's mean into a deviation that has the cluster's own covariance."""
    units = np.empty(len(scale))
    for j in range(len(units)):
        square = scale[j, j] / (prior.nu * between_sd_of(prior, j, differs[j]) ** 2)
        units[j] = math.sqrt(square if prior.learn_centre else prior.kappa)
    return units


class Population(NamedTuple):
    """One state of the mixture. The updates write into these arrays."""

    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    precisions: np.ndarray  # (K, d, d)
    scale: np.ndarray  # (d, d)
    labels: np.ndarray  # (N,)
    x: np.ndarray  # (N, d), less the effects of the covariates
    effects: np.ndarray  # (covariates, d)
    centre: np.ndarray  # (d,): the grand mean, about which the clusters' means lie
    differs: np.ndarray  # (d,): whether the clusters' means differ in each parameter
    nu: np.ndarray  # (1,)
    loadings: np.ndarray  # (factors, d): they give the scale its correlations; see `factors`

    def copy(self) -> "Population":
        return Population(*(array.copy() for array in self))


@dataclass
class State:
    """A population, with what the true likelihoods add to it."""

    population: Population
    e: np.ndarray  # (N, h): the unclustered parameters, whitened by the surrogate
    excess: np.ndarray  # (N,): true minus surrogate log-likelihood
    modes: np.ndarray  # (N,): which of its surrogates each subject is under
    companion: "State | None" = None  # a chain under the surrogates alone; see `swap`

    def copy(self) -> "State":
        """Without the companion."""
        return State(self.population.copy(), self.e.copy(), self.excess.copy(), self.modes.copy())


class Modes(NamedTuple):
    """Each subject's posterior modes under the study's fixed priors, the heaviest first."""

    theta: np.ndarray  # (M, N, parameter); a subject with fewer modes repeats its first
    precision: np.ndarray  # (M, N, parameter, parameter), of the Laplace approximation
    log_mass: np.ndarray  # (M, N); -inf for a repeat


class Gaussians(NamedTuple):
    """Each subject's Gaussian likelihood of x, the other parameters integrated out.

    log g(x) = value + gradient . (x - anchor) - (x - anchor)' precision (x - anchor) / 2
    """

    anchor: np.ndarray  # (N, d)
    value: np.ndarray  # (N,)
    gradient: np.ndarray  # (N, d)
    precision: np.ndarray  # (N, d, d)
    # The same four as (block, ..., lane).
    block_anchor: np.ndarray
    block_value: np.ndarray
    block_gradient: np.ndarray
    block_precision: np.ndarray


class Conditionals(NamedTuple):
    """The Gaussian posterior of each subject's x under each cluster, as (K, block, ..., lane)."""

    roots: np.ndarray  # Cholesky factors of the precisions, with the diagonal inverted
    centres: np.ndarray
    log_marginals: np.ndarray  # the likelihood with x integrated out
