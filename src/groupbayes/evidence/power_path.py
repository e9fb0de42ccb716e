"""The path prior x likelihood^power, for any PyMC model."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from groupbayes.evidence.pymc_density import ModelDensity, Point

_WINDOW, _REFRESH = 100, 20  # tuning draws
_MOST_DENSE = 100
_MOST_LEAPS = 40
_ACCEPTANCE = 0.8
_MOST_WHOLE_MOVES = 50
# Near the prior the mean log-likelihood often grows as power^(-1/2). With a fourth power of the
# position the integrand still starts smoothly at zero.
_ORDER = 4


def is_possible(point: Point) -> bool:
    return math.isfinite(point.terms[0, 0] + point.terms[1, 0])


@dataclass
class State:
    point: Point


@dataclass
class Steps:
    root: np.ndarray  # of the inverse mass: a matrix, or its diagonal
    size: float = 0.5
    fresh_rate: float = 1.0  # how often a draw from the prior is accepted
    count: int = 0
    history: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    @property
    def leaps(self) -> float:
        return min(1.6 / self.size, _MOST_LEAPS)


def _matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-12) ** power) @ axes.T


def _metric(steps: Steps) -> np.ndarray:
    """The geometric mean of the draws' covariance and the gradients' inverse covariance.

    That is exact for a Gaussian, from few draws and even before they have spread out.
    """
    x, slopes = (np.array(each) for each in zip(*steps.history, strict=True))
    scales = np.sqrt(x.std(axis=0) / slopes.std(axis=0))
    if len(np.unique(x[:, 0])) < 8 or not np.all((scales > 0) & (scales < np.inf)):
        return steps.root
    if x.shape[1] > min(_MOST_DENSE, len(x) / 3):
        return scales
    spread, pull = (np.atleast_2d(np.cov(each.T)) for each in (x / scales, slopes * scales))
    ridge = 1e-4 * np.diag(np.diag(spread))
    half, inverse = (_matrix_power(pull + ridge, power) for power in (0.5, -0.5))
    covariance = inverse @ _matrix_power(half @ (spread + ridge) @ half, 0.5) @ inverse
    return scales[:, None] * _matrix_power(covariance, 0.5)


class PowerPath:
    """Implements `Path`. It starts from the prior, restricted to where the data are possible."""

    name = "power"
    rungs = (14, 80)
    spacing = 0.7
    pilot_draws = 25
    respacings = 2

    def __init__(self, density: ModelDensity, sample: list[Point]) -> None:
        self._density = density
        likelihoods = [each.terms[1, 0] for each in sample]
        spread = max(np.subtract(*np.quantile(likelihoods, [0.9, 0.3])), 1.0)
        self._growth = math.log1p(min(spread, 1e100) ** (1 / _ORDER))
        self._scales, self._whole_scales = (
            np.subtract(*np.quantile([each[part] for each in sample], [0.84, 0.16], axis=0)) / 2
            for part in (0, 1)
        )

    def temperature(self, position: Any) -> Any:
        return (np.expm1(self._growth * position) / math.expm1(self._growth)) ** _ORDER

    def log_density(self, state: State, position: float) -> float:
        return self.temperature(position) * state.point.terms[1, 0]

    def measure(self, state: State, position: float) -> tuple[float, float]:
        rise, whole = math.expm1(self._growth * position), math.expm1(self._growth)
        slope = _ORDER * rise ** (_ORDER - 1) * self._growth * (rise + 1) / whole**_ORDER
        return self.log_density(state, position), slope * state.point.terms[1, 0]

    def cost(self, steps: Steps) -> float:
        moves = min(len(self._whole_scales), _MOST_WHOLE_MOVES)
        return 1e-4 + 2.5e-5 * (steps.leaps + moves)

    def _possible_draw(self) -> Point:
        while not is_possible(point := self._density.draw()):
            pass
        return point

    def start(self, chain: int, from_top: bool, rng: np.random.Generator) -> tuple[State, Steps]:
        state, steps = State(self._possible_draw()), Steps(self._scales.copy())
        for position in np.minimum(np.linspace(0.01, 1.2, 600), 1) if from_top else ():
            self.advance(state, steps, position, True, rng)
        return state, steps

    def advance(
        self, state: State, steps: Steps, position: float, tuning: bool, rng: np.random.Generator
    ) -> None:
        if position == 0:
            state.point = self._possible_draw()
            return
        power = float(self.temperature(position))
        with np.errstate(all="ignore"):
            if steps.fresh_rate > 0.05 or (tuning and steps.count % 5 == 0):
                chance = self._offer(state, self._density.draw(), 0.0, power, rng)
                steps.fresh_rate += 0.1 * tuning * (chance - steps.fresh_rate)
            self._move_whole_numbers(state, power, rng)
            if self._density.size:
                chance = self._trajectory(state, steps, power, rng)
                if tuning:
                    self._adapt(state, steps, power, chance)
            steps.count += 1

    @staticmethod
    def _offer(
        state: State, point: Point, prior: float, power: float, rng: np.random.Generator
    ) -> float:
        """Accept or refuse. `prior` is the rest of the log ratio, beside the likelihood's."""
        gain = prior + power * (point.terms[1, 0] - state.point.terms[1, 0])
        chance = math.exp(min(gain, 0)) if is_possible(point) and gain == gain else 0.0
        if rng.random() < chance:
            state.point = point
        return chance

    def _move_whole_numbers(self, state: State, power: float, rng: np.random.Generator) -> None:
        if not len(self._whole_scales):
            return
        for place in rng.permutation(len(self._whole_scales))[:_MOST_WHOLE_MOVES]:
            whole, reach = state.point.whole.copy(), max(self._whole_scales[place], 1)
            whole[place] += rng.geometric(reach ** -rng.random()) * (2 * rng.integers(2) - 1)
            point = self._density.at(state.point.x, whole)
            self._offer(state, point, point.terms[0, 0] - state.point.terms[0, 0], power, rng)

    def _trajectory(
        self, state: State, steps: Steps, power: float, rng: np.random.Generator
    ) -> float:
        # Now and then a far smaller step, which can enter the neck of a funnel.
        size = steps.size * (rng.uniform(0.7, 1.2) if rng.random() < 0.85 else 30 ** -rng.random())
        root, point = size * steps.root, state.point
        times = np.dot if root.ndim == 2 else np.multiply
        momentum = rng.normal(size=len(root))
        before = momentum @ momentum / 2 - point.terms[0, 0]
        kick = times(root.T, point.tempered(power)[1:]) / 2
        for _ in range(math.ceil(steps.leaps * rng.uniform(0.5, 1.5))):
            momentum += kick
            point = self._density.at(point.x + times(root, momentum), point.whole)
            if not is_possible(point):
                return 0.0
            kick = times(root.T, point.tempered(power)[1:]) / 2
            momentum += kick
        return self._offer(
            state, point, before - momentum @ momentum / 2 + point.terms[0, 0], power, rng
        )

    @staticmethod
    def _adapt(state: State, steps: Steps, power: float, chance: float) -> None:
        steps.size = min(max(steps.size * math.exp(0.3 * (chance - _ACCEPTANCE)), 1e-10), 1.5)
        latest = state.point.x, state.point.tempered(power)[1:]
        steps.history = [*steps.history[-_WINDOW:], latest]
        if steps.count % _REFRESH == _REFRESH - 1:
            steps.root = _metric(steps)
