"""Dormand and Prince's 5(4) pair, for a user's ODE. Steps end on the observation times."""

from typing import NamedTuple

import numpy as np

from groupbayes.numerics.caching import cached_njit
from groupbayes.subjects.custom.functions import call

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
MOST_STEPS = 20_000  # beyond those that the times and max_step call for


class Problem(NamedTuple):
    initial: int  # these four are addresses
    rhs: int
    observe: int
    constants: int
    record_size: int
    states: int
    channels: int
    times: np.ndarray  # of every subject, one after the other
    starts: np.ndarray  # (subject + 1,)
    start_time: float
    max_step: float
    tolerance: float


@cached_njit(error_model="numpy")
def _run(
    problem: Problem,
    subject: int,
    p: np.ndarray,
    ends: np.ndarray,
    adaptive: bool,
    work: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill `out` and return the tries, or -1. `ends` takes the steps, or else dictates them."""
    first, last = problem.starts[subject], problem.starts[subject + 1]
    c, size = problem.constants + subject * problem.record_size, problem.states
    x, trial, peak, slopes = work[0], work[1], work[2], work[3:]
    t = problem.start_time
    if not (
        call(problem.initial, t, trial, p, c, 1, x) and call(problem.rhs, t, x, p, c, 1, slopes[0])
    ):
        return -1
    peak[:] = 0.0
    span = problem.times[last - 1] - t
    h, taken, tries = min(span / 1000, problem.max_step), 0, 0
    for row in range(first, last):
        goal = problem.times[row]
        while t < goal:
            if (tries := tries + 1) >= len(ends):
                return -1
            end = (goal if t + 1.05 * h >= goal else t + h) if adaptive else ends[taken]
            step = end - t
            for stage in range(1, 7):
                for i in range(size):
                    total = 0.0
                    for j in range(stage):
                        total += _WEIGHTS[stage, j] * slopes[j, i]
                    trial[i] = x[i] + step * total
                if not call(problem.rhs, t + _NODES[stage] * step, trial, p, c, 1, slopes[stage]):
                    slopes[stage, :] = np.nan
            if adaptive:
                # Relative to each state's largest value so far, so that units do not matter.
                error, floor = 1e-12, 1e-300
                for i in range(size):
                    floor = max(floor, 1e-9 * abs(trial[i]))
                for i in range(size):
                    total = 0.0
                    for j in range(7):
                        total += _ERROR[j] * slopes[j, i]
                    scale = max(max(peak[i], abs(x[i])), max(abs(trial[i]), floor))
                    ratio = abs(step * total) / (problem.tolerance * scale)
                    error = max(error, ratio if ratio < np.inf else np.inf)
                # A jump in the right-hand side is crossed by one tiny step.
                tiny = step <= 1e-11 * span
                if tiny and error == np.inf:
                    return -1
                wanted = step * min(max(0.9 * error**-0.2, 0.2), 5.0)
                accepted = error <= 1 or tiny
                h = max(wanted, h) if accepted and end == goal else max(wanted, 5e-12 * span)
                h = min(h, problem.max_step)
                if not accepted:
                    continue
                ends[taken] = end
            t, taken = end, taken + 1
            for i in range(size):
                x[i], slopes[0, i], peak[i] = trial[i], slopes[6, i], max(peak[i], abs(x[i]))
        if not call(problem.observe, goal, x, p, c, 1, out[row]):
            return -1
    return tries


@cached_njit(error_model="numpy")
def solve(problem: Problem, thetas: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray]:
    """(variant, row, channel) from (variant, subject, parameter), and each subject's tries.

    Variants repeat the first one's steps, so their differences hold no noise from step control.
    """
    out = np.full((len(thetas), len(problem.times), problem.channels), np.nan)
    work, ends = np.empty((10, problem.states)), np.empty(room + MOST_STEPS)
    tries = np.zeros(thetas.shape[1], np.int64)
    for n in range(len(tries)):
        for variant in range(len(thetas)):
            found = _run(problem, n, thetas[variant, n], ends, variant == 0, work, out[variant])
            if variant == 0:
                tries[n] = found
            if found < 0:
                out[variant, problem.starts[n] : problem.starts[n + 1]] = np.nan
                break
    return out, tries


@cached_njit()
def evaluate(
    address: int, data: int, size: int, starts: np.ndarray, thetas: np.ndarray
) -> np.ndarray:
    """A user's log-likelihood as (variant, subject); NaN where it fails."""
    values, out = np.full(thetas.shape[:2], np.nan), np.empty(1)
    for variant in range(len(thetas)):
        for n in range(thetas.shape[1]):
            own, rows = data + starts[n] * size, starts[n + 1] - starts[n]
            if call(address, 0.0, out, thetas[variant, n], own, rows, out):
                values[variant, n] = out[0]
    return values
