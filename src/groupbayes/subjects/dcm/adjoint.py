"""The exact gradient of the integrator: its Runge-Kutta steps, run backwards.

A name that starts with `d_` holds the derivative of the final scalar by that quantity.
"""

import numpy as np

from groupbayes.numerics.simd import (
    LaneArray,
    Lanes,
    any_less,
    as_lanes,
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
from groupbayes.subjects.dcm import integrate
from groupbayes.subjects.dcm.equations import F, Q, S, System, W, X
from groupbayes.subjects.dcm.integrate import (
    STAGE_OFFSETS,
    STAGE_WEIGHTS,
    Plan,
    Solution,
    copy_state,
)


@inlined
def _clear(values: LaneArray) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            values[i, j] = 0.0


@inlined
def _pull_balloon(
    system: System, d_system: System, state: LaneArray, r: int, d_slopes: tuple[Lanes, ...]
) -> tuple[Lanes, ...]:
    """The derivative by a region's five states, from that by the slopes of the last four."""
    s, f, w, q = state[r, S], state[r, F], state[r, W], state[r, Q]
    kappa, rate = system.hemodynamics[0, r], system.hemodynamics[1, r]
    d_s, d_f, d_w, d_q = d_slopes[0], d_slopes[1], d_slopes[2] * (0.125 * rate), d_slopes[3] * rate
    held = maximum(f, eq.LOW_FLOW)
    both = 1.0 / (w * held)  # one division gives two inverses
    inverse_w, exponent = both * held, both * w * eq.LOG_UNEXTRACTED
    outflow, inverse_w7, unextracted = eq.powers(w)[1], eq.powers(inverse_w)[0], eq.unextracted(f)
    inflow = f * inverse_w7
    # By the logarithms of kappa and tau, which are the parameters.
    d_system.hemodynamics[0, r] -= d_s * kappa * s
    d_system.hemodynamics[1, r] -= d_w * (inflow - outflow * w) + d_q * (
        f * (1 / eq.E0) * (1.0 - unextracted) - outflow * q
    )
    extraction = (1.0 - unextracted * (1.0 - exponent)) * (1 / eq.E0)
    return (
        d_s,
        d_f - kappa * d_s,
        d_w * inverse_w7 + d_q * extraction - eq.GAMMA * d_s,
        d_w * (-7.0 * inflow * inverse_w - 18.0 * outflow) - d_q * (17.0 * outflow * inverse_w * q),
        0.0 - d_q * outflow,
    )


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
    """Set `work[stage + 1]`, the derivative by this stage's state. `work[5]` stays zero."""
    d_end, d_stage, d_next, state = work[0], work[stage + 1], work[stage + 2], stages[stage]
    ahead, weight = step * STAGE_OFFSETS[stage], step * STAGE_WEIGHTS[stage]
    regions, gated = len(system.regions), system.end_d > system.first_d
    if gated:
        eq.set_coupling(system, state)
    for r in range(regions):
        d_x[stage, r] = weight * d_end[r, X] + ahead * d_next[r, X]
    for r in range(regions):
        d_slopes = (
            weight * d_end[r, S] + ahead * d_next[r, S],
            weight * d_end[r, F] + ahead * d_next[r, F],
            weight * d_end[r, W] + ahead * d_next[r, W],
            weight * d_end[r, Q] + ahead * d_next[r, Q],
        )
        total, d_stage[r, S], d_stage[r, F], d_stage[r, W], d_stage[r, Q] = _pull_balloon(
            system, d_system, state, r, d_slopes
        )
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
def _pull_step(
    system: System,
    d_system: System,
    stages: LaneArray,
    step: Lanes,
    work: LaneArray,
    d_x: LaneArray,
) -> None:
    """Carry `work[0]` from the end of a step to its start; `stages` are that step's."""
    _pull_stage(system, d_system, stages, step, work, d_x, 3)
    _pull_stage(system, d_system, stages, step, work, d_x, 2)
    _pull_stage(system, d_system, stages, step, work, d_x, 1)
    _pull_stage(system, d_system, stages, step, work, d_x, 0)
    if system.end_d == system.first_d:
        _pull_coupling(system, d_system, stages, d_x, 0, 4)
    for r in range(len(system.regions)):
        for i in range(5):
            work[0, r, i] += (work[1, r, i] + work[2, r, i]) + (work[3, r, i] + work[4, r, i])


@inlined
def _pull_input(d_system: System, inputs: LaneArray, gain: Lanes) -> None:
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
    _clear(d_system.linear)
    for r in range(len(d_system.regions)):
        d_system.drive[r] = 0.0


@inlined
def _pull_readings(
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
        _clear(d_path[t])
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
def _pull_block(
    system: System,
    d_system: System,
    plan: Plan,
    block: int,
    path: LaneArray,
    parts: LaneArray,
    d_path: LaneArray,
    stages: LaneArray,
    work: LaneArray,
    d_x: LaneArray,
) -> None:
    steps, inputs = as_lanes(plan.steps)[block], as_lanes(plan.inputs)[block]
    gain = as_lanes(plan.constants)[block, 0]
    rows = plan.input_rows[block]
    _clear(work[0])
    _clear(work[5])
    for t in range(len(steps) - 1, -1, -1):
        for r in range(len(system.regions)):
            work[0, r, W] += d_path[t + 1, r, 0]
            work[0, r, Q] += d_path[t + 1, r, 1]
        if t == len(steps) - 1 or rows[t] != rows[t + 1]:
            eq.set_input(system, inputs[rows[t]], gain)
            eq.set_coupling(system, path[t])
        count = parts[t]
        most, length = 0, steps[t] / count
        while any_less(most, count):
            step = where_less(most, count, length, 0.0)
            copy_state(work[1] if most else path[t], stages[most, 0])
            integrate.runge_kutta(system, stages[most, 0], step, stages[most], work[1])
            most += 1
        for part in range(most - 1, -1, -1):
            _pull_step(
                system, d_system, stages[part], where_less(part, count, length, 0.0), work, d_x
            )
        if t == 0 or rows[t] != rows[t - 1]:
            _pull_input(d_system, inputs[rows[t]], gain)
    for p in range(system.end_d, len(system.terms)):
        for r in range(len(system.regions)):
            if system.terms[p, 2] == r or system.terms[p, 2] < 0:
                d_system.theta[p] += d_system.hemodynamics[system.terms[p, 0] - eq.DECAY, r]


@compiled
def pull_bold(theta: np.ndarray, plan: Plan, solution: Solution, d_bold: np.ndarray) -> np.ndarray:
    """The gradient of sum(d_bold * BOLD), given the solution. Zero for an unphysical subject."""
    regions, width = len(plan.regions), width_of(plan.steps)
    system, d_system = integrate.new_system(plan), integrate.new_system(plan)
    paths, parts = integrate.histories(plan, solution)
    d_path = empty_lanes_like(plan.steps, (paths.shape[1], regions, 2))
    stages, work = (
        empty_lanes_like(plan.steps, (integrate.MAX_PARTS, 4, regions, 5)),
        empty_lanes_like(plan.steps, (6, regions, 5)),
    )
    d_x = empty_lanes_like(plan.steps, (4, regions))
    gradient = np.zeros(theta.shape)
    for block in range(len(plan.steps)):
        integrate.load_parameters(system, theta, block)
        for p in range(theta.shape[1]):
            d_system.theta[p] = 0.0
        _clear(d_system.hemodynamics)
        _clear_input(d_system)
        _pull_readings(system, d_system, plan, block, paths[block], d_bold, d_path)
        _pull_block(
            system, d_system, plan, block, paths[block], parts[block], d_path, stages, work, d_x
        )
        for slot in range(min(width, len(theta) - block * width)):
            if not np.isnan(solution.bold[block, 0, 0, slot]):
                for p in range(theta.shape[1]):
                    gradient[block * width + slot, p] = lane(d_system.theta[p], slot)
    return gradient
