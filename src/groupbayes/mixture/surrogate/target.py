"""What a kernel samples: the posterior, or a tempered version of it on the evidence's path.

    target  =  prior x surrogates^power  x  correction

The first part is cheap and compiled. The *correction* solves the subjects' models. With r a
subject's true log-likelihood minus its surrogate's, its *excess*, each subject has a factor h(t, r)
that is 1 at the progress t = 0, and exp(r) at t = 1. The power is 1 wherever t is above 0.

For r >= 0, h = exp(t r). For r < 0 that would drop all unsolvable parameters at once as t leaves
0, so h = (1 - t + t exp(r / q))^q, which fades them out. q is the softness.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from groupbayes.mixture.model.coordinates import blank_like, parts_of, population_of
from groupbayes.mixture.model.density import log_prior
from groupbayes.mixture.model.state import Population, Prior, State
from groupbayes.mixture.surrogate.gaussian import Gaussians, assemble
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.transport import Tempered, heights_by_cluster, place, whiten
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled

FREE = -1  # in `anchors`, which is empty if all are
_CALL_COST = 1e-4  # nominal seconds of Python around one likelihood


@compiled
def label_heights(
    data: Tempered, population: Population, anchors: np.ndarray, white: np.ndarray
) -> np.ndarray:
    """(subject, cluster): the log odds of each label, with the white vectors held."""
    heights = heights_by_cluster(data, population, white)
    for n, anchor in enumerate(anchors):
        for k in range(heights.shape[1] * (anchor != FREE)):
            heights[n, k] = heights[n, k] if k == anchor else -np.inf
    return heights


@compiled
def collapsed_density(
    prior: Prior,
    data: Tempered,
    anchors: np.ndarray,
    white: np.ndarray,
    position: np.ndarray,
    differs: np.ndarray,
) -> float:
    """The log of the target's cheap part, with the labels summed out. NaN counts as zero."""
    parts, population = parts_of(prior, position), population_of(prior, position)
    unused = parts_of(prior, np.zeros(len(position)))
    total = log_prior(prior, parts, differs, population, blank_like(parts), unused)
    if total > -np.inf:
        for heights in label_heights(data, population, anchors, white):
            total += linalg.log_sum_exp(heights)
    return total if total > -np.inf else -np.inf


@dataclass(frozen=True, eq=False)
class Target:
    prior: Prior
    likelihoods: Likelihoods
    power: float = 1.0
    progress: float = 1.0
    softness: float = 8.0
    anchors: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # fixed labels
    held: np.ndarray | None = None  # which of the population's mean and the effects stay put
    joint: Callable[[State, "Target"], float] | None = None  # a user's terms that tie subjects
    stand_ins: Gaussians | None = None  # in place of the surrogates, while subjects are pinned

    @property
    def solves(self) -> bool:
        """Whether the correction needs the true likelihoods. If not, the excess is stale."""
        return self.progress > 0 and not self.likelihoods.subjects.is_gaussian

    @property
    def solve_cost(self) -> float:
        """Nominal seconds for the likelihoods of all. A clock would make seeds unrepeatable."""
        subjects = self.likelihoods.subjects
        return (_CALL_COST + len(subjects.names) * subjects.cost) * self.solves

    @property
    def place_cost(self) -> float:
        """Nominal seconds for the heights of all under one label."""
        size = len(self.prior.mean)
        return 1e-5 + (len(self.prior.design) + 16) * (size**3 / 40 + 25 * size) * 1e-9

    def data(self, state: State) -> Tempered:
        gaussians = self.stand_ins or self.likelihoods.surrogate(state.modes).gaussians
        return Tempered(gaussians, self.power, self.prior.design)

    def population(self, state: State) -> Population:
        return population_of(self.prior, state.position)

    def arguments(self, state: State) -> tuple[Any, ...]:
        """Those of `collapsed_density`."""
        return (
            self.prior,
            self.data(state),
            self.anchors,
            state.white,
            state.position,
            state.differs,
        )

    def collapsed(self, state: State) -> float:
        return collapsed_density(*self.arguments(state))

    def place(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The subjects' parameters, and their heights."""
        x, heights = place(self.data(state), self.population(state), state.labels, state.white)
        surrogate = self.likelihoods.surrogate(state.modes)
        return assemble(surrogate.others, surrogate.gaussians.anchor, x, state.others), heights

    def theta(self, state: State) -> np.ndarray:
        return self.place(state)[0]

    def refresh(self, state: State) -> None:
        """Make the state's excess true."""
        if self.solves:
            state.excess = self.likelihoods.excess(self.theta(state))

    def state_at(
        self, position: np.ndarray, differs: np.ndarray, labels: np.ndarray, theta: np.ndarray
    ) -> State:
        modes = self.likelihoods.modes_of(theta := np.array(theta, float, order="C"))
        x, others = self.likelihoods.surrogate(modes).split(theta)
        state = State(position, differs, labels, modes, x, others, np.zeros(len(x))).copy()
        state.white = whiten(self.data(state), self.population(state), state.labels, x)
        self.refresh(state)
        return state

    def log_corrections(self, excess: np.ndarray) -> np.ndarray:
        """log h for each subject."""
        if not self.solves or self.progress == 1:
            return excess if self.solves else np.zeros(len(excess))
        loss = np.expm1(np.minimum(excess, 0) / self.softness)
        gain = self.progress * np.maximum(excess, 0)
        return gain + self.softness * np.log1p(self.progress * loss)

    def leverage(self, excess: np.ndarray) -> np.ndarray:
        """The derivative of each log h by r."""
        if self.progress == 1:
            return np.ones(len(excess))
        kept = self.progress * np.exp(np.minimum(excess, 0) / self.softness)
        return kept / (1 - self.progress + kept)

    def correction_slope(self, excess: np.ndarray) -> float:
        """The derivative of the sum of log h by the progress."""
        loss = np.expm1(np.minimum(excess, 0) / self.softness)
        return float(
            np.sum(np.maximum(excess, 0) + self.softness * loss / (1 + self.progress * loss))
        )

    def log_joint(self, state: State) -> float:
        return 0.0 if self.joint is None else self.joint(state, self)
