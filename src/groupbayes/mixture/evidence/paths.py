"""The two legs from the prior to the posterior of a mixture. Every rung runs the one plan.

The first raises the subjects' Gaussian surrogates from power 0 to 1 and solves no ODE. The second
turns the surrogates into the true likelihoods. Each leg's position is warped so that its
integrand is smooth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from groupbayes.mixture.kernels.protocol import Kernel, Tuning
from groupbayes.mixture.model.state import State
from groupbayes.mixture.sampler.plan import SWEEP_COST, plan
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.target import Target

_NUDGE = 1e-6  # of the position, for a slope
_SHORT = 2.5  # a thermodynamic length, which three evenly spaced rungs span


@dataclass
class Rung:
    """The tuning that stays with a rung. One that moves begins its adaptation anew."""

    tuning: Tuning = field(default_factory=dict)
    position: float = math.nan
    kernel: Kernel | None = None

    def sweep(self, state: State, target: Target, position: float, tuning: bool, rng: Any) -> float:
        """Returns the nominal seconds."""
        if self.kernel is None or position != self.position:
            self.kernel, self.position = plan(self.tuning), position
        with np.errstate(**NAN_REFUSES):
            info = self.kernel.step(state, target, rng)
            if tuning:
                self.kernel.adapt()
        return SWEEP_COST + sum(each.cost for each in info.values())


class _Leg:
    """What the two share of `Path`. Chains start at the ends, which `sweeps` have tuned."""

    def __init__(
        self, bottom: Sequence[State], top: Sequence[State], sweeps: int, rng: Any
    ) -> None:
        self._ends = bottom, top
        self._tunings, costs = [], []
        for position, states in enumerate(self._ends):
            rung, state = Rung(), states[0].copy()
            costs += [
                rung.sweep(state, self.target(position), position, True, rng)
                for _ in range(sweeps // 2 if self.target(position).solves else sweeps)
            ][-20:]
            self._tunings.append(rung.tuning)
        self._cost = float(np.mean(costs[-20:]))

    def target(self, position: float) -> Target:
        raise NotImplementedError

    def start(self, chain: int, from_top: bool, rng: np.random.Generator) -> tuple[State, Rung]:
        return self._ends[from_top][chain].copy(), Rung(dict(self._tunings[from_top]))

    def cost(self, steps: Rung) -> float:
        return self._cost


class GaussianLeg(_Leg):
    """Implements `Path`. The labels are summed out of the density and its slope."""

    name = "gaussian"
    rungs = (10, 32)
    spacing = 1.7
    respacings = 2
    pilot_draws = 12

    def __init__(self, top: Target, posterior: Sequence[State], sweeps: int, rng: Any) -> None:
        # The surrogates' constants are large and known, so they stay out of the integral.
        likelihoods = top.likelihoods
        constants = likelihoods.surrogates[0].gaussians.value
        self._top = replace(top, likelihoods=likelihoods.lowered(constants), progress=0.0)
        # At power 0, each of a subject's terms has the mass 1.
        self.closed_form = float(np.sum(constants + np.log(likelihoods.present.sum(axis=0))))
        # The data first matter where power x (prior mean of log g) is about 1. The power grows
        # geometrically from there, and as a square below, which mutes the prior's heavy tails.
        state, rung, prior, slopes = posterior[0].copy(), Rung(), replace(self._top, power=0.0), []
        bottom = []
        for _ in posterior:
            for _ in range(sweeps // 2):
                rung.sweep(state, prior, 0.0, True, rng)
                slopes.append(replace(prior, power=1e-12).collapsed(state) - prior.collapsed(state))
            bottom.append(state.copy())
        spread = np.subtract(*np.quantile(slopes[len(slopes) // 3 :], [0.9, 0.1])) / 1e-12
        self._rate = math.log(4 + spread) / 2
        super().__init__(bottom, posterior, sweeps, rng)

    def temperature(self, position: Any) -> Any:
        return (np.expm1(self._rate * position) / np.expm1(self._rate)) ** 2

    def target(self, position: float) -> Target:
        return replace(self._top, power=float(self.temperature(position)))

    def advance(self, state: State, steps: Rung, position: float, tuning: bool, rng: Any) -> None:
        steps.sweep(state, self.target(position), position, tuning, rng)

    def measure(self, state: State, position: float) -> tuple[float, float]:
        level = self.log_density(state, position)
        if position == 0:  # the power grows as a square
            return level, 0.0
        return level, (self.log_density(state, position + _NUDGE) - level) / _NUDGE

    def log_density(self, state: State, position: float) -> float:
        return self.target(position).collapsed(state)


class ExactLeg(_Leg):
    """Implements `Path`. `excess` is (draw, subject), from the posterior."""

    name = "exact"
    rungs: tuple[int, int] = (4, 10)
    spacing = 1.5
    pilot_draws = 12
    respacings = 2

    def __init__(
        self,
        top: Target,
        gaussian: Sequence[State],
        posterior: Sequence[State],
        excess: np.ndarray,
        sweeps: int,
        rng: Any,
    ) -> None:
        length = excess.sum(axis=1).std()
        if length < 3 * _SHORT:
            self.respacings = 1
        if length < _SHORT:
            self.rungs, self.respacings = (3, 6), 0
        # A posterior much wider than its surrogate opens up only as the progress nears 1.
        self._rate = math.log(1.1 + length / 8)
        # The slope at the top grows as exp(-r / softness), so the softness must cover the worst r.
        self._top = replace(top, softness=max(top.softness, float(-2 * excess.min())))
        bottom = [each.copy() for each in gaussian]
        for state in bottom:
            state.others = rng.standard_normal(state.others.shape)
            top.refresh(state)
        super().__init__(bottom, posterior, sweeps, rng)

    def temperature(self, position: Any) -> Any:
        return np.expm1(-self._rate * position) / np.expm1(-self._rate)

    def target(self, position: float) -> Target:
        return replace(self._top, progress=float(self.temperature(position)))

    def advance(self, state: State, steps: Rung, position: float, tuning: bool, rng: Any) -> None:
        steps.sweep(state, self.target(position), position, tuning, rng)
        if position == 0:  # nothing was solved
            self._top.refresh(state)

    def measure(self, state: State, position: float) -> tuple[float, float]:
        speed = -self._rate * math.exp(-self._rate * position) / math.expm1(-self._rate)
        slope = self.target(position).correction_slope(state.excess)
        return self.log_density(state, position), speed * slope

    def log_density(self, state: State, position: float) -> float:
        with np.errstate(**NAN_REFUSES):
            return float(self.target(position).log_corrections(state.excess).sum())
