"""Runge-Kutta integration of every subject's DCM, a block of subjects at a time.

Each subject follows its own schedule of steps, which ends a step at every change of input and
every reading. A step is cut into equal parts where that subject's dynamics are fast. A subject
whose flow leaves the physical range is parked at rest and gets NaN for its whole series.
"""

import threading
from typing import NamedTuple

import numpy as np

from groupbayes.numerics.simd import (
    LaneArray,
    Lanes,
    aligned_lanes,
    allocator,
    any_less,
    as_lanes,
    ceil,
    compiled,
    empty_lanes_like,
    filled,
    inlined,
    lane,
    maximum,
    where_less,
    width_of,
    with_lane,
)
from groupbayes.subjects.dcm import equations as eq
from groupbayes.subjects.dcm.equations import F, Q, System, W

MAX_FLOW = 32.0  # times the resting flow
MAX_PARTS = 64
STAGE_OFFSETS = (0.5, 0.5, 1.0, 0.0)  # how far the next stage lies along this stage's slope
STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Plan(NamedTuple):
    """All that the integrator needs beside the parameters. The last axes are lanes.

    The integrator works in the precision of `steps`.
    """

    terms: np.ndarray  # (parameter, 4)
    settings: np.ndarray  # log diagonal (0 or 1), self offset, pace, decay limit
    steps: np.ndarray  # (block, step, lane): seconds; zero past a subject's end
    input_rows: np.ndarray  # (block, step): the row of `inputs` in force
    inputs: np.ndarray  # (block, row, input, lane)
    readings: np.ndarray  # (block, scan, region, lane): the number of steps before each reading
    constants: np.ndarray  # (block, 2, lane): the gain of C, and the echo time
    # A tuple's length is part of its type, so the loops over regions compile unrolled.
    regions: tuple[int, ...]


class Solution(NamedTuple):
    bold: np.ndarray  # (block, scan, region, lane); zero past a subject's last scan
    paths: np.ndarray  # flat buffers, which `histories` gives their shape
    parts: np.ndarray


@inlined
def _stage(
    system: System, start: LaneArray, step: Lanes, stages: LaneArray, end: LaneArray, stage: int
) -> None:
    state = stages[stage] if stage else start
    if system.end_d > system.first_d:
        eq.set_coupling(system, state)
    ahead, weight = step * STAGE_OFFSETS[stage], step * STAGE_WEIGHTS[stage]
    for r in range(len(system.regions)):
        slopes = eq.region_slopes(system, state, r)
        for i in range(5):
            first = start[r, i]
            total = (end[r, i] if stage else first) + weight * slopes[i]
            if stage < 3:
                stages[stage + 1, r, i] = first + ahead * slopes[i]
            end[r, i] = total


@inlined
def runge_kutta(
    system: System, start: LaneArray, step: Lanes, stages: LaneArray, end: LaneArray
) -> None:
    """Advance from `start` to another array, `end`. The trial states go to `stages[1:]`."""
    _stage(system, start, step, stages, end, 0)
    _stage(system, start, step, stages, end, 1)
    _stage(system, start, step, stages, end, 2)
    _stage(system, start, step, stages, end, 3)


@inlined
def copy_state(source: LaneArray, target: LaneArray) -> None:
    for r in range(len(source)):
        for i in range(5):
            target[r, i] = source[r, i]


@inlined
def _physical(system: System, state: LaneArray) -> Lanes:
    """1 in the lanes whose flows lie in the physical range, and 0 elsewhere."""
    alive = filled(state, 1.0)
    for r in range(len(system.regions)):
        alive = where_less(0.0, state[r, F], where_less(state[r, F], MAX_FLOW, alive, 0.0), 0.0)
    return alive


@inlined
def integrate_block(
    system: System, plan: Plan, block: int, stages: LaneArray, path: LaneArray, parts: LaneArray
) -> Lanes:
    """Fill `path` with the state before each step, and `parts` with how each step was cut.

    Returns 1 in the lanes that stayed physical and 0 in the others.
    """
    steps, inputs = as_lanes(plan.steps)[block], as_lanes(plan.inputs)[block]
    gain = as_lanes(plan.constants)[block, 0]
    for r in range(len(system.regions)):
        for i in range(5):
            path[0, r, i] = 0.0 if i < F else 1.0
    alive, pace = filled(path, 1.0), filled(path, 0.0)
    row = -1
    for t in range(len(steps)):
        state, end = path[t], path[t + 1]
        changed = plan.input_rows[block, t] != row
        if changed:
            row = plan.input_rows[block, t]
            eq.set_input(system, inputs[row], gain)
        if changed or system.end_d > system.first_d:
            eq.set_coupling(system, state)
            pace = eq.neuronal_pace(system, plan.settings[3])
        needed = maximum(pace, eq.hemodynamic_pace(system, state)) * plan.settings[2]
        count = maximum(ceil(steps[t] * needed), 1.0)
        alive = where_less(count, MAX_PARTS + 0.5, alive, 0.0)
        count = where_less(0.5, alive, count, 1.0)
        parts[t] = count
        if any_less(1.0, count):
            part = 0
            while any_less(part, count):
                length = where_less(part, count, steps[t] / count, 0.0)
                copy_state(end if part else state, stages[0])
                runge_kutta(system, stages[0], length, stages, end)
                part += 1
        else:  # on its own branch, the usual step need not wait for `count`
            runge_kutta(system, state, steps[t], stages, end)
        alive *= _physical(system, end)
        if any_less(alive, 0.5):
            for r in range(len(end)):
                for i in range(5):
                    end[r, i] = where_less(0.5, alive, end[r, i], path[0, r, i])
    return alive


@inlined
def load_parameters(system: System, theta: np.ndarray, block: int) -> None:
    width = width_of(system.theta)
    for p in range(theta.shape[1]):
        for slot in range(width):
            subject = min(block * width + slot, len(theta) - 1)
            system.theta[p] = with_lane(system.theta[p], slot, theta[subject, p])
    eq.set_hemodynamics(system)


@inlined
def all_alike(steps: np.ndarray, width: int) -> bool:
    alike = True
    for slot in range(1, width):
        alike &= steps[slot] == steps[0]
    return alike


@inlined
def read_state(path: LaneArray, steps: np.ndarray, r: int) -> tuple[Lanes, Lanes]:
    """A region's w and q, taken in each lane after that lane's own number of steps."""
    w, q, width = path[steps[0], r, W], path[steps[0], r, Q], width_of(path)
    for slot in range(width if all_alike(steps, width) else 1, width):
        w = with_lane(w, slot, lane(path[steps[slot], r, W], slot))
        q = with_lane(q, slot, lane(path[steps[slot], r, Q], slot))
    return w, q


@allocator
def new_system(plan: Plan) -> System:
    return eq.empty_system(
        plan.steps, plan.terms, plan.regions, plan.settings[0] > 0, plan.settings[1]
    )


@allocator
def histories(plan: Plan, solution: Solution) -> tuple[LaneArray, LaneArray]:
    """The solution's paths, (block, step, region, 5), and parts, (block, step)."""
    blocks, steps = plan.steps.shape[:2]
    return (
        aligned_lanes(solution.paths, (blocks, steps + 1, len(plan.regions), 5)),
        aligned_lanes(solution.parts, (blocks, steps)),
    )


@inlined
def read_bold(
    system: System, plan: Plan, block: int, path: LaneArray, alive: Lanes, bold: LaneArray
) -> None:
    te = as_lanes(plan.constants)[block, 1]
    for r in range(bold.shape[1]):
        k1, k2, k3 = eq.bold_weights(system.hemodynamics[2, r], te)
        for scan in range(bold.shape[0]):
            w, q = read_state(path, plan.readings[block, scan, r], r)
            v = eq.powers(w)[0] * w
            signal = k1 * (1.0 - q) + k2 * (1.0 - q / v) + k3 * (1.0 - v)
            bold[scan, r] = where_less(0.5, alive, signal, np.nan)


@compiled
def history_size(plan: Plan, for_gradient: bool) -> int:
    """The floats that `solve_in` needs. Unless `for_gradient`, the blocks share one history."""
    steps = (len(plan.steps) if for_gradient else 1) * (plan.steps.shape[1] + 2)
    return steps * (5 * len(plan.regions) + 1) * width_of(plan.steps)


@compiled
def solve_in(history: np.ndarray, theta: np.ndarray, plan: Plan, for_gradient: bool) -> Solution:
    """Solve for `theta`, which is (subject, parameter)."""
    system, stages = new_system(plan), empty_lanes_like(plan.steps, (4, len(plan.regions), 5))
    split = history_size(plan, for_gradient) // (5 * len(plan.regions) + 1)
    solution = Solution(
        np.empty(plan.readings.shape, history.dtype), history[split:], history[:split]
    )
    paths, parts = histories(plan, solution)
    for block in range(len(plan.steps)):
        slot = block if for_gradient else 0
        load_parameters(system, theta, block)
        alive = integrate_block(system, plan, block, stages, paths[slot], parts[slot])
        read_bold(system, plan, block, paths[slot], alive, as_lanes(solution.bold)[block])
    return solution


@compiled
def from_blocks(blocks: np.ndarray, subjects: int) -> np.ndarray:
    series, width = np.empty((subjects, blocks.shape[1], blocks.shape[2])), width_of(blocks)
    for n in range(subjects):
        for scan in range(blocks.shape[1]):
            for r in range(blocks.shape[2]):
                series[n, scan, r] = blocks[n // width, scan, r, n % width]
    return series


_scratch = threading.local()


def solve(theta: np.ndarray, plan: Plan, for_gradient: bool = False) -> Solution:
    """`solve_in` a buffer that this thread's next call reuses: fresh pages are slow."""
    size = history_size(plan, for_gradient)
    if len(getattr(_scratch, "history", ())) < size:
        _scratch.history = np.empty(size)
    history = _scratch.history.view(plan.steps.dtype)
    return solve_in(history, np.array(theta, dtype=float, order="C"), plan, for_gradient)


def predict_bold(theta: np.ndarray, plan: Plan) -> np.ndarray:
    """BOLD as (subject, scan, region)."""
    return from_blocks(solve(theta, plan).bold, len(theta))
