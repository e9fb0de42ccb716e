"""The sampler's plan over sites, with one more kernel, which switches coefficients on and off.

The coefficients are the population's mean and then the effects. Without warp and bend they would
be a Gaussian regression, with the subjects integrated out. That regression proposes new switches,
and the coefficients keep their standardised values. The true heights then accept or refuse.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from groupbayes.mixture.kernels.protocol import Info, Tally, metropolis
from groupbayes.mixture.model.coordinates import parts_of
from groupbayes.mixture.model.moments import gaussian_cores
from groupbayes.mixture.model.state import Population, Prior, State
from groupbayes.mixture.reduction.regression import Regression
from groupbayes.mixture.reduction.spaces import Named, Search
from groupbayes.mixture.sampler.compose import Sequence
from groupbayes.mixture.sampler.plan import plan
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.gaussian import data_precision, times
from groupbayes.mixture.surrogate.target import Target
from groupbayes.mixture.surrogate.transport import Tempered
from groupbayes.numerics.streams import Stream

_ACCEPTANCE, _GAIN = 0.5, 0.1


def mean_prior(prior: Prior, population: Population) -> tuple[np.ndarray, np.ndarray]:
    """The precision and the pull of the population's mean, if all clusters move with it."""
    if not prior.is_raman:
        return np.diag(prior.grand_sd**-2), prior.mean / prior.grand_sd**2
    sds, offsets = population.sds, population.means - population.weights @ population.means
    precisions = prior.kappa * population.precisions / (sds[:, None] * sds[:, :, None])
    return precisions.sum(axis=0), times(precisions, prior.mean - offsets).sum(axis=0)


@dataclass(frozen=True, eq=False)
class ReducedTarget(Target):
    """A mean that is off keeps its value under the prior, and the subjects see zero."""

    def data(self, state: State) -> Tempered:
        data, means = super().data(state), parts_of(self.prior, state.position).means
        if self.held is None:
            return data
        anchor = data.gaussians.anchor + means[0] * self.held[: means.shape[1]]
        return data._replace(gaussians=data.gaussians._replace(anchor=anchor))


def _regression(state: State, target: Target) -> Regression:
    prior, population = target.prior, target.population(state)
    sites = target.likelihoods.surrogates[0].gaussians
    precisions = gaussian_cores(population, prior.design, state.labels)[1]
    follows = np.linalg.solve(precisions + sites.precision, precisions)
    offsets = population.means[state.labels] - population.weights @ population.means
    pulls = sites.gradient + times(sites.precision, sites.anchor - offsets)
    rows = np.hstack([np.ones((len(offsets), 1)), prior.design])
    precision, pull = mean_prior(prior, population)
    return Regression(
        block_diag(precision, np.diag(prior.effect_sd.ravel() ** -2)),
        np.append(pull, np.zeros(prior.effect_sd.size)),
        data_precision(rows, sites.precision @ follows),
        (rows.T @ times(follows.mT, pulls)).ravel(),
    )


def _coefficients(state: State, target: Target) -> np.ndarray:
    population = target.population(state)
    return np.append(population.weights @ population.means, population.effects)


def _with_coefficients(state: State, target: Target, values: np.ndarray, on: np.ndarray) -> State:
    """An effect that is off is zero in the position."""
    parts, size = parts_of(target.prior, position := state.position.copy()), len(target.prior.mean)
    parts.means[:] += values[:size] - _coefficients(state, target)[:size]
    parts.effects[:] = (on * values)[size:].reshape(parts.effects.shape)
    return replace(state, position=position)


def _with_unseen(state: State, target: Target, held: np.ndarray, rng: Stream) -> np.ndarray:
    """The coefficients, with the effects that are off drawn from their prior."""
    values, size = _coefficients(state, target), len(target.prior.mean)
    unseen = target.prior.effect_sd.ravel() * rng.standard_normal(len(values) - size)
    values[size:] += held[size:] * unseen
    return values


def _mismatch(
    state: State, target: Target, regression: Regression, on: np.ndarray, values: np.ndarray
) -> float:
    """What the true heights add to the regression's log-likelihood."""
    heights = replace(target, held=~on).place(state)[1]
    return float(heights.sum() - regression.log_likelihood(on * values))


class Switches:
    """A kernel of the state and of `target.held`, which it changes in place."""

    def __init__(self, space: Search | Named) -> None:
        self._space, self._sizes = space, np.ones(2)  # the share of switches, and a step
        self._accepted, self.chances = np.zeros(2), np.zeros(0)

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        held, regression = target.held, _regression(state, target)
        assert held is not None
        values = _with_unseen(state, target, held, rng)

        def mismatch(state: State, on: np.ndarray, values: np.ndarray) -> float:
            return _mismatch(state, target, regression, on, values)

        white, level = regression.whitened(~held, values), mismatch(state, ~held, values)

        def attempt(number: int, on: np.ndarray, proposed: np.ndarray) -> None:
            nonlocal white, level
            values = regression.values(on, proposed)
            reached = mismatch(trial := _with_coefficients(state, target, values, on), on, values)
            self._accepted[number] = metropolis(reached - level, rng)
            if self._accepted[number]:
                state.position, held[:], white, level = trial.position, ~on, proposed, reached

        share, step = self._sizes
        chances = self._space.update(regression, on := ~held, share, rng)
        attempt(0, on, white)
        # What the proposal's own randomness adds has the mean zero, and is taken out.
        self.chances = self._space.indicators(~held) + (chances - self._space.indicators(on))
        attempt(1, ~held, math.sqrt(1 - step**2) * white + step * rng.standard_normal(len(white)))
        return {"switch": Tally(self._accepted.sum(), 2)}

    def adapt(self) -> None:
        self._sizes = np.clip(self._sizes * np.exp(_GAIN * (self._accepted - _ACCEPTANCE)), 0.02, 1)


class ReducedChain:
    """Without a `space` it samples one model, in which all coefficients are `on` by default."""

    def __init__(
        self,
        state: State,
        target: Target,
        space: Search | Named | None,
        rng: Stream,
        on: np.ndarray | None = None,
    ) -> None:
        self.state, self._rng = state, rng
        self._switches = None if space is None else Switches(space)
        self._kernel = plan({}) if self._switches is None else Sequence(self._switches, plan({}))
        on = np.ones(len(_coefficients(state, target)), bool) if on is None else on
        if space is not None:
            # Each chain starts in a model of its own, which the data allow: without a clear effect
            # the shape would learn to mimic it, and the switch would then seldom be accepted.
            space.start(on, rng)
            space.update(_regression(state, target), on, 1.0, rng)
        if space is not None or not on.all():
            values = _regression(state, target).values(on, rng.standard_normal(len(on)))
            self.state = _with_coefficients(state, target, values, on)
        self._held = ~on
        self._target = ReducedTarget(target.prior, target.likelihoods, held=self._held)

    def _step(self, adapting: bool) -> None:
        with np.errstate(**NAN_REFUSES):
            self._kernel.step(self.state, self._target, self._rng)
            if adapting:
                self._kernel.adapt()

    def warm_up(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self._step(True)

    def sweep(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients with their zeros, the models' probabilities, and the log SDs."""
        self._step(False)
        target, chances = self._target, self._switches.chances if self._switches else np.ones(1)
        values = np.where(self._held, 0.0, _coefficients(self.state, target))
        return values, chances, np.log(target.population(self.state).sds[self.state.labels]).mean(0)

    def log_odds_of(self, other: np.ndarray) -> float:
        """Of a move to the model that has the `other` coefficients on, without taking it."""
        state, target, on = self.state, self._target, ~self._held
        regression, values = (
            _regression(state, target),
            _with_unseen(state, target, self._held, self._rng),
        )
        moved = regression.values(other, regression.whitened(on, values))
        trial = _with_coefficients(state, target, moved, other)
        gain = _mismatch(trial, target, regression, other, moved) + regression.log_evidence(other)
        return gain - _mismatch(state, target, regression, on, values) - regression.log_evidence(on)
