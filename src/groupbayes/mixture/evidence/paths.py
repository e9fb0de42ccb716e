"""The two legs from the prior to the posterior of a mixture.

The first raises the subjects' Gaussian surrogates from power 0 to 1 and solves no ODE. The second
turns the surrogates into the true likelihoods. Each leg's position is warped so that its
integrand is smooth.
"""

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from groupbayes.mixture.model.state import State
from groupbayes.mixture.moves.noncentred import rescale_spreads
from groupbayes.mixture.moves.step_sizes import Steps
from groupbayes.mixture.sampler.gaussian_sweep import gaussian_sweep_cost
from groupbayes.mixture.sampler.sweep import Sweeper
from groupbayes.mixture.surrogate.conditionals import population_log_likelihood, power_derivative
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target, correction_slope, log_corrections

_PRIOR_SWEEPS = 200
_FEW_PARAMETERS, _RESCALES = 10, 5  # the latter are tries for each
_SHORT = 2.5  # a thermodynamic length, which three evenly spaced rungs span


class GaussianLeg:
    """Implements `Path`. Labels and subjects are integrated out of the density and its slope."""

    name = "gaussian"
    rungs = (16, 48)
    spacing = 1.1
    respacings = 2

    def __init__(
        self,
        likelihoods: Likelihoods,
        top: Target,
        posterior: Sequence[State],
        rng: np.random.Generator,
    ) -> None:
        # The surrogates' constants are large and known, so they stay out of the integral.
        constants = likelihoods.surrogates[0].gaussians.value
        self._sweeper, self._top = Sweeper(likelihoods.lowered(constants)), top
        # At power 0, each of a subject's terms has the mass 1.
        self.closed_form = float(np.sum(constants + np.log(likelihoods.present.sum(axis=0))))
        self._posterior = posterior
        # With few parameters a sweep forgets more, so the rungs settle sooner.
        size = len(likelihoods.hierarchy.prior.mean)
        self.pilot_draws = int(np.clip(3 * size, 16, 40))
        # The scale moves slowest, and with few parameters its steps cost less than a second sweep.
        self._rescales = likelihoods.hierarchy.prior.learn_scale and size <= _FEW_PARAMETERS
        self._cost = 3 * gaussian_sweep_cost(likelihoods.hierarchy)
        # The data first matter where power x (prior mean of log g) is about 1. The power grows
        # geometrically from there, and as a square below, which mutes the prior's heavy tails.
        state, slopes = self._from_prior(rng), []
        for _ in range(50):
            self._sweep(state, 0.0, 5, rng)
            slopes.append(power_derivative(*self._at(state, 0.0))[1])
        self._rate = math.log(4 + np.subtract(*np.quantile(slopes, [0.9, 0.1]))) / 2

    def _at(self, state: State, power: float) -> tuple[Any, ...]:
        target = self._top._replace(power=float(power), progress=0.0)
        return self._sweeper.likelihoods.gaussians(state), target, state.population

    def _sweep(self, state: State, power: float, count: int, rng: np.random.Generator) -> None:
        for _ in range(count):
            self._sweeper.gaussian_sweep(
                state, self._top._replace(power=float(power), progress=0.0), rng
            )

    def _from_prior(self, rng: np.random.Generator) -> State:
        state = deepcopy(self._posterior[0])
        self._sweep(state, 0.0, _PRIOR_SWEEPS, rng)
        return state

    def temperature(self, position: Any) -> Any:
        return (np.expm1(self._rate * position) / np.expm1(self._rate)) ** 2

    def start(self, chain: int, from_top: bool, rng: np.random.Generator) -> tuple[State, None]:
        return (deepcopy(self._posterior[chain]) if from_top else self._from_prior(rng)), None

    def advance(
        self, state: State, steps: None, position: float, tuning: bool, rng: np.random.Generator
    ) -> None:
        power, prior = self.temperature(position), self._sweeper.hierarchy.prior
        self._sweep(state, power, 2 - self._rescales, rng)
        if self._rescales:
            rescale_spreads(prior, *self._at(state, power), _RESCALES * len(prior.mean), rng)

    def measure(self, state: State, position: float) -> tuple[float, float]:
        log_density, derivative = power_derivative(*self._at(state, self.temperature(position)))
        grown = math.expm1(self._rate * position)
        speed = 2 * self._rate * grown * (grown + 1) / math.expm1(self._rate) ** 2
        return log_density, derivative * speed

    def log_density(self, state: State, position: float) -> float:
        return population_log_likelihood(*self._at(state, self.temperature(position)))

    def cost(self, steps: None) -> float:
        return self._cost


class ExactLeg:
    """Implements `Path`. `excess` is (draw, subject), from the posterior."""

    name = "exact"
    rungs: tuple[int, int] = (4, 10)
    spacing = 1.5
    pilot_draws = 20
    respacings = 2

    def __init__(
        self,
        sweeper: Sweeper,
        top: Target,
        gaussian: Sequence[State],
        posterior: Sequence[State],
        excess: np.ndarray,
    ) -> None:
        self._sweeper, self._gaussian, self._posterior = sweeper, gaussian, posterior
        length = excess.sum(axis=1).std()
        if length < 3 * _SHORT:
            self.pilot_draws, self.respacings = 12, 1
        if length < _SHORT:
            self.rungs, self.respacings = (3, 6), 0
        # A posterior much wider than its surrogate opens up only as the progress nears 1.
        self._rate = math.log(1.1 + length / 8)
        # The slope at the top grows as exp(-r / softness), so the softness must cover the worst r.
        self._top = top._replace(softness=max(top.softness, float(-2 * excess.min())))

    def _target(self, position: float) -> Target:
        return self._top._replace(progress=float(self.temperature(position)))

    def temperature(self, position: Any) -> Any:
        return np.expm1(-self._rate * position) / np.expm1(-self._rate)

    def start(self, chain: int, from_top: bool, rng: np.random.Generator) -> tuple[State, Steps]:
        state = deepcopy((self._posterior if from_top else self._gaussian)[chain])
        if not from_top:
            state.e = rng.normal(size=state.e.shape)
            state.excess = self._sweeper.likelihoods.excess(state, state.population)
        return state, Steps.initial(len(state.e), not self._sweeper.hierarchy.is_independent)

    def advance(
        self, state: State, steps: Steps, position: float, tuning: bool, rng: np.random.Generator
    ) -> None:
        steps.adapting = tuning
        self._sweeper.sweep(state, steps, self._target(position), rng)

    def measure(self, state: State, position: float) -> tuple[float, float]:
        speed = -self._rate * math.exp(-self._rate * position) / math.expm1(-self._rate)
        return self.log_density(state, position), speed * correction_slope(
            state.excess, self._target(position)
        )

    def log_density(self, state: State, position: float) -> float:
        return log_corrections(state.excess, self._target(position)).sum()

    def cost(self, steps: Steps) -> float:
        return self._sweeper.cost(steps)
