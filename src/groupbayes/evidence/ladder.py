"""Sample a path of densities f(state, position), for positions from 0 to 1, on a ladder.

A walker holds one state for each rung, and neighbouring rungs swap states, even pairs and odd
pairs in turn (Syed et al. 2022). Walkers are independent of each other: they are the chains.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

_GRADING = 0.35


class Path(Protocol):
    """The log ratio of the normalising constants at 1 and 0 is the integral of the mean slope."""

    name: str
    rungs: tuple[int, int]  # the fewest and the most
    spacing: float  # the thermodynamic length wanted between rungs
    pilot_draws: int
    respacings: int  # pilot runs that place the rungs

    def temperature(self, position: Any) -> Any:
        """What a position stands for."""

    def start(self, chain: int, from_top: bool, rng: np.random.Generator) -> tuple[Any, Any]:
        """A state near position 1 or near 0, and step sizes, which stay with a rung."""

    def advance(
        self, state: Any, steps: Any, position: float, tuning: bool, rng: np.random.Generator
    ) -> None:
        """Update `state` in place, leaving f(., position) invariant."""

    def measure(self, state: Any, position: float) -> tuple[float, float]:
        """log f, up to terms free of the position, and its slope in the position."""

    def log_density(self, state: Any, position: float) -> float:
        """The first part of `measure`."""

    def cost(self, steps: Any) -> float:
        """Nominal seconds for one `advance` and its measurements."""


@dataclass
class Walker:
    positions: np.ndarray
    states: list[Any]
    steps: list[Any]
    rng: np.random.Generator

    def moved_to(self, positions: np.ndarray) -> "Walker":
        """Each new rung starts as a copy of the nearest old one."""
        nearest = np.abs(positions[:, None] - self.positions).argmin(axis=1)
        states, steps = ([deepcopy(each[i]) for i in nearest] for each in (self.states, self.steps))
        return Walker(positions, states, steps, self.rng)


class Record(NamedTuple):
    """The last axis is the rung or the gap above it; before it come draw, or chain and draw."""

    slopes: np.ndarray
    upward: np.ndarray  # log f at the rung above, minus at the state's own
    downward: np.ndarray  # for the state above the gap: log f below, minus at its own


def new_walker(
    path: Path, positions: np.ndarray, chain: int, draws: int, rng: np.random.Generator
) -> Walker:
    """Fill the rungs by annealing, downwards for even chains and upwards for odd ones.

    A ladder that lags behind an abrupt change then lags in opposite ways, and R-hat shows it.
    """
    from_top = chain % 2 == 0
    direction = -1 if from_top else 1
    state, steps = path.start(chain, from_top, rng)
    rungs = []
    for position in positions[::direction]:
        for _ in range(draws):
            path.advance(state, steps, position, True, rng)
        rungs.append(deepcopy((state, steps)))
    states, all_steps = map(list, zip(*rungs[::direction], strict=True))
    return Walker(positions, states, all_steps, rng)


def walk(path: Path, walker: Walker, draws: int, tuning: bool) -> tuple[Walker, Record]:
    """One draw advances every rung twice and tries every swap once."""
    positions, states, rng = walker.positions.tolist(), walker.states, walker.rng
    count = len(positions)
    record = Record(
        np.zeros((draws, count)), np.empty((draws, count - 1)), np.empty((draws, count - 1))
    )
    for draw in range(draws):
        for parity in range(2):
            own = []
            for rung, position in enumerate(positions):
                path.advance(states[rung], walker.steps[rung], position, tuning, rng)
                log_density, slope = path.measure(states[rung], position)
                own.append(float(log_density))
                record.slopes[draw, rung] += slope / 2
            for low in range(parity, count - 1, 2):
                up = float(path.log_density(states[low], positions[low + 1])) - own[low]
                down = float(path.log_density(states[low + 1], positions[low])) - own[low + 1]
                record.upward[draw, low], record.downward[draw, low] = up, down
                if -rng.standard_exponential() < up + down:
                    states[low], states[low + 1] = states[low + 1], states[low]
    return walker, record


def place_rungs(
    path: Path, positions: np.ndarray, record: Record, fineness: float = 1.0
) -> np.ndarray:
    """Positions at about equal thermodynamic distances, from a record taken at `positions`."""
    slopes, upward, downward = (part.reshape(-1, part.shape[-1]) for part in record)
    spread = np.ma.masked_invalid(slopes).std(axis=0).filled(0.0)
    smooth = (spread[1:] + spread[:-1]) / 2 * np.diff(positions)
    # An abrupt change between two rungs leaves both slopes calm, but shows in the swaps.
    with np.errstate(invalid="ignore"):
        abrupt = np.sqrt(np.clip(np.nan_to_num(-np.median(upward + downward, axis=0)), 0, 100))
    lengths = np.maximum(smooth, abrupt) + 1e-9
    gaps = (
        np.minimum(np.diff(positions) * path.spacing / lengths, 1 / (path.rungs[0] - 1)) / fineness
    )
    # Gaps may only grow gradually: a spline rings where a short gap meets a long one.
    grid = np.interp(
        np.linspace(0, len(gaps), 20 * len(gaps) + 1), range(len(positions)), positions
    )
    middles = (grid[1:] + grid[:-1]) / 2
    graded = np.min(np.repeat(gaps, 20) + _GRADING * np.abs(middles[:, None] - middles), axis=1)
    distance = np.append(0, np.cumsum(np.diff(grid) / graded))
    count = int(np.clip(np.ceil(distance[-1] - 1e-6) + 1, path.rungs[0], path.rungs[1] * fineness))
    return np.interp(np.linspace(0, 1, count), distance / distance[-1], grid)
