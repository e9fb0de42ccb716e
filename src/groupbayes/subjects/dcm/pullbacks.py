"""What the exact and the rough gradient share: all but the Balloon's steps, run backwards.

A name that starts with `d_` holds the derivative of the final scalar by that quantity. Within a
step, `work[0]` is that by its end, `work[stage + 1]` that by a stage's state, and `work[5]` zero.
"""

import numpy as np

from groupbayes.numerics.simd import (
    LaneArray,
    Lanes,
    as_lanes,
    filled,
    inlined,
    lane,
    width_of,
    with_lane,
)
from groupbayes.subjects.dcm import equations as eq
from groupbayes.subjects.dcm import integrate
from groupbayes.subjects.dcm.equations import System, X
from groupbayes.subjects.dcm.integrate import STAGE_OFFSETS, STAGE_WEIGHTS, Plan, Solution


@inlined
def clear(values: LaneArray) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            values[i, j] = 0.0


@inlined
def _pull_coupling(
    system: System, d_system: System, stages: LaneArray, d_x: LaneArray, first: int, end: int
) -> None:
    """Add the share of some stages with one J. `d_x` is by their neuronal slopes."""
    for i in range(len(system.regions)):
        total = d_system.drive[i]
        for stage in range(first, end):
            total += d_x[stage, i]
        d_system.drive[i] = total
        for j in range(len(system.regions)):
            d_entry = filled(d_x, 0.0)
            for stage in range(first, end):
                d_entry += d_x[stage, i] * stages[stage, j, X]
            if i == j and system.log_diagonal:
                d_entry *= system.coupling[i, i]
            d_system.coupling[i, j] = d_entry
            d_system.linear[i, j] += d_entry


@inlined
def _pull_stage(
    system: System,
    d_system: System,
    stages: LaneArray,
    step: Lanes,
    work: LaneArray,
    d_x: LaneArray,
    stage: int,
) -> None:
    d_end, d_stage, d_next, state = work[0], work[stage + 1], work[stage + 2], stages[stage]
    ahead, weight = step * STAGE_OFFSETS[stage], step * STAGE_WEIGHTS[stage]
    regions, gated = len(system.regions), system.end_d > system.first_d
    if gated:
        eq.set_coupling(system, state)
    for r in range(regions):
        d_x[stage, r] = weight * d_end[r, X] + ahead * d_next[r, X]
    for r in range(regions):
        total = d_stage[r, X]
        for i in range(regions):
            total += system.coupling[i, r] * d_x[stage, i]
        d_stage[r, X] = total
    if gated:
        _pull_coupling(system, d_system, stages, d_x, stage, stage + 1)
        terms = system.terms
        for p in range(system.first_d, system.end_d):
            gate, d_entry = terms[p, 1], d_system.coupling[terms[p, 2], terms[p, 3]]
            d_system.theta[p] += d_entry * state[gate, X]
            d_stage[gate, X] += d_entry * system.theta[p]


@inlined
def pull_neurons(
    system: System,
    d_system: System,
    stages: LaneArray,
    step: Lanes,
    work: LaneArray,
    d_x: LaneArray,
) -> None:
    """Carry activity's part of `work[0]` to the step's start.

    Activity does not depend on the Balloon, whose share must already be in `work[1:5]`.
    """
    _pull_stage(system, d_system, stages, step, work, d_x, 3)
    _pull_stage(system, d_system, stages, step, work, d_x, 2)
    _pull_stage(system, d_system, stages, step, work, d_x, 1)
    _pull_stage(system, d_system, stages, step, work, d_x, 0)
    if system.end_d == system.first_d:
        _pull_coupling(system, d_system, stages, d_x, 0, 4)
    for r in range(len(system.regions)):
        work[0, r, X] += (work[1, r, X] + work[2, r, X]) + (work[3, r, X] + work[4, r, X])


@inlined
def pull_input(d_system: System, inputs: LaneArray, gain: Lanes) -> None:
    """Move what gathered under one input to the parameters of A, B and C."""
    terms = d_system.terms
    for p in range(d_system.first_d):
        kind, gate, target, source = terms[p, 0], terms[p, 1], terms[p, 2], terms[p, 3]
        if kind == eq.A:
            d_system.theta[p] += d_system.linear[target, source]
        elif kind == eq.B:
            d_system.theta[p] += d_system.linear[target, source] * inputs[gate]
        else:
            d_system.theta[p] += d_system.drive[target] * inputs[source] * gain
    _clear_input(d_system)


@inlined
def _clear_input(d_system: System) -> None:
    clear(d_system.linear)
    for r in range(len(d_system.regions)):
        d_system.drive[r] = 0.0


@inlined
def pull_readings(
    system: System,
    d_system: System,
    plan: Plan,
    block: int,
    path: LaneArray,
    d_bold: np.ndarray,
    d_path: LaneArray,
) -> None:
    """Set `d_path`, (step, region, 2), to the direct effect of w and q on the readings."""
    for t in range(len(d_path)):
        clear(d_path[t])
    te, zero, width = as_lanes(plan.constants)[block, 1], filled(path, 0.0), width_of(path)
    for r in range(len(system.regions)):
        epsilon = system.hemodynamics[2, r]
        k1, k2, k3 = eq.bold_weights(epsilon, te)
        for scan in range(d_bold.shape[1]):
            steps = plan.readings[block, scan, r]
            d_signal = zero
            for slot in range(min(width, len(d_bold) - block * width)):
                d_signal = with_lane(d_signal, slot, d_bold[block * width + slot, scan, r])
            w, q = integrate.read_state(path, steps, r)
            w7 = eq.powers(w)[0]
            v = w7 * w
            d_w = d_signal * (k2 * q / (v * v) - k3) * (8.0 * w7)
            d_q = d_signal * (0.0 - k1 - k2 / v)
            d_system.hemodynamics[2, r] += d_signal * (
                k2 * (1.0 - q / v) - eq.V0 * epsilon * (1.0 - v)
            )
            if integrate.all_alike(steps, width):
                d_path[steps[0], r, 0] += d_w
                d_path[steps[0], r, 1] += d_q
                continue
            for slot in range(width):
                d_path[steps[slot], r, 0] += with_lane(zero, slot, lane(d_w, slot))
                d_path[steps[slot], r, 1] += with_lane(zero, slot, lane(d_q, slot))


@inlined
def clear_system(d_system: System) -> None:
    for p in range(len(d_system.terms)):
        d_system.theta[p] = 0.0
    clear(d_system.hemodynamics)
    _clear_input(d_system)


@inlined
def store_gradient(d_system: System, solution: Solution, block: int, gradient: np.ndarray) -> None:
    """Fill this block's rows, except those of unphysical subjects."""
    terms, width = d_system.terms, width_of(d_system.theta)
    for p in range(d_system.end_d, len(terms)):
        for r in range(len(d_system.regions)):
            if terms[p, 2] == r or terms[p, 2] < 0:
                d_system.theta[p] += d_system.hemodynamics[terms[p, 0] - eq.DECAY, r]
    for slot in range(min(width, len(gradient) - block * width)):
        if not np.isnan(solution.bold[block, 0, 0, slot]):
            for p in range(len(terms)):
                gradient[block * width + slot, p] = lane(d_system.theta[p], slot)
