"""The exact gradient of the integrator: its Runge-Kutta steps, run backwards.

A name that starts with `d_` holds the derivative of the final scalar by that quantity.
"""

import numpy as np

from groupbayes.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    any_less,
    as_lanes,
    broadcast,
    compiled,
    empty_lanes,
    inlined,
    lane,
    maximum,
    where_less,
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
def _pull_slopes(
    system: System, d_system: System, state: LaneArray, d_slopes: LaneArray, d_state: LaneArray
) -> None:
    """Set `d_state`, and add to `d_system`, from the derivative by the slopes at `state`."""
    regions = len(state)
    for r in range(regions):
        s, f, w, q = state[r, S], state[r, F], state[r, W], state[r, Q]
        kappa, rate = system.hemodynamics[0, r], system.hemodynamics[1, r]
        w7, outflow = eq.powers(w)
        inverse_w, inverse_w7 = 1.0 / w, 1.0 / w7
        exponent = eq.LOG_UNEXTRACTED / maximum(f, eq.LOW_FLOW)
        unextracted = eq.unextracted(f)
        d_s, d_w, d_q = d_slopes[r, S], d_slopes[r, W] * (0.125 * rate), d_slopes[r, Q] * rate
        d_state[r, X] = d_s
        d_state[r, S] = d_slopes[r, F] - kappa * d_s
        d_state[r, F] = (
            d_w * inverse_w7
            + d_q * (1.0 - unextracted * (1.0 - exponent)) * (1 / eq.E0)
            - eq.GAMMA * d_s
        )
        d_state[r, W] = d_w * (-7.0 * f * inverse_w7 * inverse_w - 18.0 * outflow) - d_q * (
            17.0 * outflow * inverse_w * q
        )
        d_state[r, Q] = 0.0 - d_q * outflow
        # By the logarithms of kappa and tau, which are the parameters.
        d_system.hemodynamics[0, r] -= d_s * kappa * s
        d_system.hemodynamics[1, r] -= d_w * (f * inverse_w7 - outflow * w) + d_q * (
            f * (1 / eq.E0) * (1.0 - unextracted) - outflow * q
        )
    for i in range(regions):
        d_system.drive[i] += d_slopes[i, X]
        for j in range(regions):
            d_state[j, X] += system.coupling[i, j] * d_slopes[i, X]
            d_entry = d_slopes[i, X] * state[j, X]
            if i == j and system.log_diagonal:
                d_entry *= system.coupling[i, i]
            d_system.coupling[i, j] = d_entry
            d_system.linear[i, j] += d_entry
    for p in range(system.first_d, system.end_d):
        gate, d_entry = (
            system.terms[p, 1],
            d_system.coupling[system.terms[p, 2], system.terms[p, 3]],
        )
        d_system.theta[p] += d_entry * state[gate, X]
        d_state[gate, X] += d_entry * system.theta[p]


@inlined
def _pull_step(
    system: System, d_system: System, stages: LaneArray, step: Lanes, work: LaneArray
) -> None:
    """Carry `work[0]` from the end of a step to its start; `stages` are that step's."""
    d_state, d_end, d_slopes, d_stage = work[0], work[1], work[2], work[3]
    copy_state(d_state, d_end)
    _clear(d_stage)
    for stage in range(3, -1, -1):
        ahead, weight = step * STAGE_OFFSETS[stage], step * STAGE_WEIGHTS[stage]
        for r in range(len(d_state)):
            for i in range(5):
                d_slopes[r, i] = weight * d_end[r, i] + ahead * d_stage[r, i]
        if system.end_d > system.first_d:
            eq.set_coupling(system, stages[stage])
        _pull_slopes(system, d_system, stages[stage], d_slopes, d_stage)
        for r in range(len(d_state)):
            for i in range(5):
                d_state[r, i] += d_stage[r, i]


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
    for r in range(len(d_system.drive)):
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
    te = as_lanes(plan.constants)[block, 1]
    for r in range(d_bold.shape[2]):
        epsilon = system.hemodynamics[2, r]
        k1, k2, k3 = eq.bold_weights(epsilon, te)
        for scan in range(d_bold.shape[1]):
            steps = plan.readings[block, scan, r]
            d_signal = broadcast(0.0)
            for slot in range(min(WIDTH, len(d_bold) - block * WIDTH)):
                d_signal = with_lane(d_signal, slot, d_bold[block * WIDTH + slot, scan, r])
            w, q = integrate.read_state(path, steps, r)
            w7 = eq.powers(w)[0]
            v = w7 * w
            d_w = d_signal * (k2 * q / (v * v) - k3) * (8.0 * w7)
            d_q = d_signal * (0.0 - k1 - k2 / v)
            d_system.hemodynamics[2, r] += d_signal * (
                k2 * (1.0 - q / v) - eq.V0 * epsilon * (1.0 - v)
            )
            for slot in range(WIDTH):
                d_path[steps[slot], r, 0] += with_lane(broadcast(0.0), slot, lane(d_w, slot))
                d_path[steps[slot], r, 1] += with_lane(broadcast(0.0), slot, lane(d_q, slot))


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
) -> None:
    steps, inputs = as_lanes(plan.steps)[block], as_lanes(plan.inputs)[block]
    gain = as_lanes(plan.constants)[block, 0]
    rows = plan.input_rows[block]
    _clear(work[0])
    for t in range(len(steps) - 1, -1, -1):
        for r in range(work.shape[1]):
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
            _pull_step(system, d_system, stages[part], where_less(part, count, length, 0.0), work)
        if t == 0 or rows[t] != rows[t - 1]:
            _pull_input(d_system, inputs[rows[t]], gain)
    for p in range(system.end_d, len(system.terms)):
        for r in range(work.shape[1]):
            if system.terms[p, 2] == r or system.terms[p, 2] < 0:
                d_system.theta[p] += d_system.hemodynamics[system.terms[p, 0] - eq.DECAY, r]


@compiled
def pull_bold(theta: np.ndarray, plan: Plan, solution: Solution, d_bold: np.ndarray) -> np.ndarray:
    """The gradient of sum(d_bold * BOLD), given the solution. Zero for an unphysical subject."""
    regions = len(plan.regions)
    system, d_system = integrate.new_system(plan), integrate.new_system(plan)
    paths, parts = integrate.histories(plan, solution)
    d_path = empty_lanes((paths.shape[1], regions, 2))
    stages, work = empty_lanes((integrate.MAX_PARTS, 4, regions, 5)), empty_lanes((4, regions, 5))
    gradient = np.zeros(theta.shape)
    for block in range(len(plan.steps)):
        integrate.load_parameters(system, theta, block)
        for p in range(theta.shape[1]):
            d_system.theta[p] = 0.0
        _clear(d_system.hemodynamics)
        _clear_input(d_system)
        _pull_readings(system, d_system, plan, block, paths[block], d_bold, d_path)
        _pull_block(system, d_system, plan, block, paths[block], parts[block], d_path, stages, work)
        for slot in range(min(WIDTH, len(theta) - block * WIDTH)):
            if not np.isnan(solution.bold[block, 0, 0, slot]):
                for p in range(theta.shape[1]):
                    gradient[block * WIDTH + slot, p] = lane(d_system.theta[p], slot)
    return gradient
