"""The gradient of the integrator: its Runge-Kutta steps, run backwards, with `pullbacks`' names."""

import numpy as np

from groupbayes.numerics.simd import (
    LaneArray,
    Lanes,
    allocator,
    any_less,
    as_lanes,
    compiled,
    empty_lanes_like,
    inlined,
    where_less,
)
from groupbayes.subjects.dcm import equations as eq
from groupbayes.subjects.dcm import integrate, pullbacks
from groupbayes.subjects.dcm.balloon_adjoint import pull_exactly, pull_roughly
from groupbayes.subjects.dcm.equations import Q, System, W, X
from groupbayes.subjects.dcm.integrate import STAGE_OFFSETS, Plan, Solution, copy_state


@inlined
def _activity_stages(system: System, stages: LaneArray, step: Lanes) -> None:
    """The activity alone, at the stages after the first."""
    for stage in range(3):
        if system.end_d > system.first_d:
            eq.set_coupling(system, stages[stage])
        for r in range(len(system.regions)):
            slope = eq.region_slopes(system, stages[stage], r)[X]
            stages[stage + 1, r, X] = stages[0, r, X] + step * STAGE_OFFSETS[stage] * slope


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
    rough: bool | None,
) -> None:
    steps, inputs = as_lanes(plan.steps)[block], as_lanes(plan.inputs)[block]
    gain = as_lanes(plan.constants)[block, 0]
    rows = plan.input_rows[block]
    pullbacks.clear(work[0])
    pullbacks.clear(work[5])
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
            if rough is None or any_less(most + 1, count):
                integrate.runge_kutta(system, stages[most, 0], step, stages[most], work[1])
            else:
                _activity_stages(system, stages[most], step)
            most += 1
        for part in range(most - 1, -1, -1):
            step = where_less(part, count, length, 0.0)
            if rough is None:
                pull_exactly(system, d_system, stages[part], step, work)
            else:
                end = stages[part + 1, 0] if part + 1 < most else path[t + 1]
                pull_roughly(system, d_system, stages[part], end, step, work)
            pullbacks.pull_neurons(system, d_system, stages[part], step, work, d_x)
        if t == 0 or rows[t] != rows[t - 1]:
            pullbacks.pull_input(d_system, inputs[rows[t]], gain)


@allocator
def _pull(
    theta: np.ndarray, plan: Plan, solution: Solution, d_bold: np.ndarray, rough: bool | None
) -> np.ndarray:
    """`rough` is True or None, since Numba leaves out the branches that a None rules out."""
    regions = len(plan.regions)
    system, d_system = integrate.new_system(plan), integrate.new_system(plan)
    paths, parts = integrate.histories(plan, solution)
    d_path = empty_lanes_like(plan.steps, (paths.shape[1], regions, 2))
    stages = empty_lanes_like(plan.steps, (integrate.MAX_PARTS, 4, regions, 5))
    work = empty_lanes_like(plan.steps, (6, regions, 5))
    d_x = empty_lanes_like(plan.steps, (4, regions))
    gradient = np.zeros(theta.shape)
    for block in range(len(plan.steps)):
        integrate.load_parameters(system, theta, block)
        pullbacks.clear_system(d_system)
        path = paths[block]
        pullbacks.pull_readings(system, d_system, plan, block, path, d_bold, d_path)
        _pull_block(
            system, d_system, plan, block, path, parts[block], d_path, stages, work, d_x, rough
        )
        pullbacks.store_gradient(d_system, solution, block, gradient)
    return gradient


@compiled
def pull_bold(theta: np.ndarray, plan: Plan, solution: Solution, d_bold: np.ndarray) -> np.ndarray:
    """The gradient of sum(d_bold * BOLD), given the solution. Zero for an unphysical subject."""
    return _pull(theta, plan, solution, d_bold, None)


@compiled
def pull_bold_roughly(
    theta: np.ndarray, plan: Plan, solution: Solution, d_bold: np.ndarray
) -> np.ndarray:
    """Nearly the same, in less time. It only steers proposals."""
    return _pull(theta, plan, solution, d_bold, True)
