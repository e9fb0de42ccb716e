"""Runge-Kutta integration of every subject's DCM, eight subjects at a time.

Each subject follows its own schedule of steps, which ends a step at every change of input and
every reading. A step is cut into equal parts where that subject's dynamics are fast. A subject
whose flow leaves the physical range is parked at rest and gets NaN for its whole series.
"""

from typing import NamedTuple

import numpy as np

from groupbayes.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    allocator,
    as_lanes,
    broadcast,
    ceil,
    compiled,
    empty_lanes,
    inlined,
    lane,
    largest,
    maximum,
    where_less,
    with_lane,
)
from groupbayes.subjects.dcm import equations as eq
from groupbayes.subjects.dcm.equations import Balloon, F, Q, S, System, W, X

MAX_FLOW = 32.0  # times the resting flow
MAX_PARTS = 64
STAGE_OFFSETS = (0.5, 0.5, 1.0, 0.0)  # how far the next stage lies along this stage's slope
STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Plan(NamedTuple):
    """All that the integrator needs beside the parameters. The last axes are lanes."""

    terms: np.ndarray  # (parameter, 4)
    settings: np.ndarray  # log diagonal (0 or 1), self offset, parts a step at the least
    steps: np.ndarray  # (block, step, lane): seconds; zero past a subject's end
    input_rows: np.ndarray  # (block, step): the row of `inputs` in force
    inputs: np.ndarray  # (block, row, input, lane)
    readings: np.ndarray  # (block, scan, region, lane): the number of steps before each reading
    constants: np.ndarray  # (block, 2, lane): the gain of C, and the echo time
    # A tuple's length is part of its type, so the loops over regions compile unrolled.
    regions: tuple[int, ...]


@inlined
def _moved(balloon: Balloon, time: Lanes, slopes: Balloon) -> Balloon:
    return (
        balloon[0] + time * slopes[0],
        balloon[1] + time * slopes[1],
        balloon[2] + time * slopes[2],
        balloon[3] + time * slopes[3],
    )


@inlined
def _store(state: LaneArray, r: int, balloon: Balloon) -> None:
    state[r, S], state[r, F], state[r, W], state[r, Q] = balloon


@inlined
def runge_kutta(
    system: System, start: LaneArray, step: Lanes, stages: LaneArray, end: LaneArray
) -> None:
    """Advance from `start` to `end`, which may be one array. `stages` gets the trial states."""
    regions = len(start)
    for r in range(regions):
        stages[0, r, X] = end[r, X] = start[r, X]
    for stage in range(4):
        if system.end_d > system.first_d:
            eq.set_coupling(system, stages[stage])
        ahead, weight = step * STAGE_OFFSETS[stage], step * STAGE_WEIGHTS[stage]
        for r in range(regions):
            slope = eq.neuronal_slope(system, stages[stage], r)
            stages[stage + 1, r, X] = stages[0, r, X] + ahead * slope
            end[r, X] += weight * slope
    # Nothing feeds back from a Balloon, so each runs its four stages in registers.
    for r in range(regions):
        kappa, rate = system.hemodynamics[0, r], system.hemodynamics[1, r]
        first = trial = total = (start[r, S], start[r, F], start[r, W], start[r, Q])
        for stage in range(4):
            _store(stages[stage], r, trial)
            slopes = eq.balloon_slopes(stages[stage, r, X], trial, kappa, rate)
            trial = _moved(first, step * STAGE_OFFSETS[stage], slopes)
            total = _moved(total, step * STAGE_WEIGHTS[stage], slopes)
        _store(end, r, total)


@inlined
def _physical(state: LaneArray) -> Lanes:
    """1 in the lanes whose flows lie in the physical range, and 0 elsewhere."""
    alive = broadcast(1.0)
    for r in range(len(state)):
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
    refinement = plan.settings[2]
    eq.set_hemodynamics(system)
    for r in range(len(system.drive)):
        for i in range(5):
            path[0, r, i] = 0.0 if i < F else 1.0
    alive = broadcast(1.0)
    pace = broadcast(0.0)
    row = -1
    for t in range(len(steps)):
        state, end = path[t], path[t + 1]
        changed = plan.input_rows[block, t] != row
        if changed:
            row = plan.input_rows[block, t]
            eq.set_input(system, inputs[row], gain)
        if changed or system.end_d > system.first_d:
            eq.set_coupling(system, state)
            pace = eq.neuronal_pace(system)
        count = maximum(ceil(steps[t] * maximum(pace, eq.hemodynamic_pace(system, state))), 1.0)
        alive = where_less(count, MAX_PARTS + 0.5, alive, 0.0)
        count = where_less(0.5, alive, count * refinement, 1.0)
        parts[t] = count
        most = int(largest(count))
        # Dividing only when needed keeps the usual step from waiting for `count`.
        length = steps[t] / count if most > 1 else steps[t]
        for part in range(most):
            runge_kutta(system, state, length, stages, end)
            state, length = end, where_less(part + 1, count, length, 0.0)
        alive *= _physical(end)
        if largest(1.0 - alive) > 0:
            for r in range(len(end)):
                for i in range(5):
                    end[r, i] = where_less(0.5, alive, end[r, i], path[0, r, i])
    return alive


@inlined
def load_parameters(system: System, theta: np.ndarray, block: int) -> None:
    for p in range(theta.shape[1]):
        for slot in range(WIDTH):
            subject = min(block * WIDTH + slot, len(theta) - 1)
            system.theta[p] = with_lane(system.theta[p], slot, theta[subject, p])


@inlined
def read_state(path: LaneArray, steps: np.ndarray, r: int) -> tuple[Lanes, Lanes]:
    """A region's w and q, taken in each lane after that lane's own number of steps."""
    w = q = broadcast(0.0)
    for slot in range(WIDTH):
        w = with_lane(w, slot, lane(path[steps[slot], r, W], slot))
        q = with_lane(q, slot, lane(path[steps[slot], r, Q], slot))
    return w, q


@allocator
def workspace(plan: Plan) -> tuple[System, LaneArray, LaneArray, LaneArray]:
    regions, steps = len(plan.regions), plan.steps.shape[1]
    return (
        eq.empty_system(plan.terms, regions, plan.settings[0] > 0, plan.settings[1]),
        empty_lanes((5, regions, 5)),
        empty_lanes((steps + 1, regions, 5)),
        empty_lanes((steps,)),
    )


@inlined
def _read_bold(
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
def bold_in_blocks(theta: np.ndarray, plan: Plan) -> np.ndarray:
    """BOLD as (block, scan, region, lane), for `theta` as (subject, parameter)."""
    system, stages, path, parts = workspace(plan)
    bold = np.empty(plan.readings.shape)
    for block in range(len(bold)):
        load_parameters(system, theta, block)
        alive = integrate_block(system, plan, block, stages, path, parts)
        _read_bold(system, plan, block, path, alive, as_lanes(bold)[block])
    return bold


@compiled
def predict_bold(theta: np.ndarray, plan: Plan) -> np.ndarray:
    """BOLD as (subject, scan, region). It is zero past a subject's last scan."""
    blocks = bold_in_blocks(theta, plan)
    bold = np.empty((len(theta), blocks.shape[1], blocks.shape[2]))
    for n in range(len(theta)):
        for scan in range(blocks.shape[1]):
            for r in range(blocks.shape[2]):
                bold[n, scan, r] = blocks[n // WIDTH, scan, r, n % WIDTH]
    return bold
