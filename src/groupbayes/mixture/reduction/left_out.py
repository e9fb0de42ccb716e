"""The evidence for each value of one subject's covariate, from a group that has not seen it.

The likelihood of a value c is the mean, over the posterior given the others, of the subject's
likelihood L(c) with its parameters integrated out. Draws given all subjects serve when weighted by
1 / L(c observed), and by the change of the prior that the others' centring and scaling bring. Where
those weights have a heavy tail (Vehtari et al. 2024), the others are sampled anew.

The weights use the clusters' whole shape. The guess itself takes each cluster as a Gaussian with
its mean and covariance.

L is always integrated over the subject's site. Reweighting the subject's own draws would need no
site, but they seldom reach far values of c. That pulls the guess towards the observed value, even
where the weights pass every check.
"""

from typing import NamedTuple

import numpy as np

from groupbayes.mixture.evidence.pointwise import log_likelihoods_at
from groupbayes.mixture.model.coordinates import parts_of, scatter_of
from groupbayes.mixture.model.moments import covariances_of
from groupbayes.mixture.reduction.chain import ReducedChain, mean_prior
from groupbayes.mixture.reduction.group import Group
from groupbayes.mixture.surrogate.gaussian import make_surrogate, times
from groupbayes.numerics.streams import Stream
from groupbayes.subjects.protocol import Expansion, Parameters

_MOST_DRAWS = 2000
_REFIT_CHAINS, _REFIT_TUNE, _REFIT_DRAWS = 2, 60, 200


class Stack(NamedTuple):
    """Draws of the clusters' moments, the chains one after another."""

    chains: int
    weights: np.ndarray
    means: np.ndarray
    precisions: np.ndarray
    effects: np.ndarray


class Terms(NamedTuple):
    """By (draw, cluster): log L = value + slope' v - v' curvature v / 2.

    v is the change of the covariate's columns from their observed values.
    """

    chains: int
    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def weighted(self, log_weights: np.ndarray) -> "Terms":
        return self._replace(value=self.value + log_weights[:, None])

    def at(self, changes: np.ndarray) -> np.ndarray:
        """(draw, candidate), from `changes` as (candidate, column)."""
        squares = (changes[:, :, None] * changes[:, None]).reshape(len(changes), -1)
        bent = self.curvature.reshape(*self.value.shape, -1) @ squares.T
        logs = self.value[..., None] + self.slope @ changes.T - bent / 2
        top = logs.max(axis=1)
        return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))


def fit_stack(group: Group) -> Stack:
    draws, kept = group.draws, group.draws.spaced(_MOST_DRAWS)
    weights, means, covariances, effects = (
        np.concatenate(each[:, kept])
        for each in (draws.weights, draws.means, draws.covariances, draws.effects)
    )
    return Stack(draws.shape[0], weights, means, np.linalg.inv(covariances), effects)


def refitted(group: Group, subject: int, rng: Stream) -> tuple[Stack, np.ndarray]:
    """Draws without the subject, and the centre of the others' covariates."""
    (others, centre), rows = group.without(subject), []
    target = others.target()
    for number in range(_REFIT_CHAINS):
        chain = ReducedChain(group.start(number, target, subject), target, None, rng)
        chain.warm_up(_REFIT_TUNE)
        for _ in range(_REFIT_DRAWS):
            chain.sweep()
            own, parts = (
                target.population(chain.state),
                parts_of(target.prior, chain.state.position),
            )
            precisions = np.linalg.inv(covariances_of(own, scatter_of(target.prior, parts)))
            rows.append((own.weights, own.means, precisions, own.effects))
    return Stack(_REFIT_CHAINS, *map(np.array, zip(*rows, strict=True))), centre


def narrowed_sites(group: Group, mask: np.ndarray) -> Expansion:
    """Flat in the other parameters, which are integrated out under the study's priors."""
    own = group.hierarchy.parameters
    found = make_surrogate(group.sites, Parameters(own.names, own.mean, own.variance, mask))
    places = np.eye(len(mask))[mask]
    _, value, gradient, precision = found.gaussians[:4]
    return Expansion(group.sites.anchor, value, gradient @ places, places.T @ precision @ places)


def site_terms(
    draws: Stack, sites: Expansion, subject: int, row: np.ndarray, slopes: np.ndarray
) -> Terms:
    """With the subject's parameters integrated out. `row` holds its centred covariates.

    `slopes` is (column, covariate): how the row changes with what is predicted.
    """
    anchor, _, gradient, own = (each[subject] for each in sites)
    offsets = draws.means + (row @ draws.effects)[:, None] - anchor
    covariances = np.linalg.inv(draws.precisions + own)
    follows, pulls = covariances @ draws.precisions, gradient - offsets @ own
    value = np.log(draws.weights) + np.linalg.slogdet(follows)[1] / 2
    value += np.sum(offsets * (gradient + pulls) + pulls * times(covariances, pulls), axis=-1) / 2
    effects = (slopes @ draws.effects)[:, None]
    seen = effects @ follows.mT
    return Terms(draws.chains, value, times(seen, pulls), effects @ own @ seen.mT)


def log_weights(group: Group, stack: Stack, rng: Stream) -> np.ndarray:
    """(draw, subject), which turn the draws of `fit_stack` into those given the others."""
    draws, target, logs = group.draws, group.target(), []
    without = [group.without(n) for n in range(len(draws.design))]
    centres = np.array([centre for _, centre in without])
    tighter = np.array([others.hierarchy.prior.effect_sd**-2 for others, _ in without])
    tighter -= draws.prior.effect_sd**-2
    for at in ((c, s) for c in range(stack.chains) for s in draws.spaced(_MOST_DRAWS)):
        state = target.state_at(*draws.state(*at), draws.x(*at))
        population = target.population(state)
        precision, pull = mean_prior(draws.prior, population)
        moves, mean = centres @ population.effects, population.weights @ population.means
        change = np.sum(moves * (pull - (mean + moves / 2) @ precision), axis=1)
        change -= np.sum(tighter * population.effects**2, axis=(1, 2)) / 2
        logs.append(change - log_likelihoods_at(state, target, rng, 5))
    return np.array(logs)
