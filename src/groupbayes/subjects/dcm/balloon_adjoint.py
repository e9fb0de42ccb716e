"""The Balloon's part of one Runge-Kutta step, run backwards: exactly, and roughly.

Both carry the Balloon's states in `work[0]` to the step's start, and leave their effect on each
stage's activity in `work[1:5]`. The names are those of `pullbacks`.
"""

from groupbayes.numerics.simd import LaneArray, Lanes, inlined, maximum
from groupbayes.subjects.dcm import equations as eq
from groupbayes.subjects.dcm.equations import F, Q, S, System, W, X
from groupbayes.subjects.dcm.integrate import STAGE_OFFSETS, STAGE_WEIGHTS


@inlined
def _jacobian(f: Lanes, w: Lanes, q: Lanes, rate: Lanes) -> tuple[Lanes, ...]:
    """Of w's slope by f and w, and of q's slope by f, w and q."""
    held = maximum(f, eq.LOW_FLOW)
    both = 1.0 / (w * held)  # one division gives two inverses
    inverse_w, exponent = both * held, both * w * eq.LOG_UNEXTRACTED
    outflow, by_flow = eq.powers(w)[1] * rate, eq.powers(inverse_w)[0] * (0.125 * rate)
    return (
        by_flow,
        -7.0 * f * by_flow * inverse_w - 2.25 * outflow,
        (1.0 - eq.unextracted(f) * (1.0 - exponent)) * (rate * (1 / eq.E0)),
        -17.0 * outflow * inverse_w * q,
        0.0 - outflow,
    )


@inlined
def _pull_slopes(
    jacobian: tuple[Lanes, ...], kappa: Lanes, d_slopes: tuple[Lanes, ...]
) -> tuple[Lanes, ...]:
    """The derivative by s, f, w and q, from that by their slopes."""
    (w_by_f, w_by_w, q_by_f, q_by_w, q_by_q), (d_s, d_f, d_w, d_q) = jacobian, d_slopes
    return (
        d_f - kappa * d_s,
        d_w * w_by_f + d_q * q_by_f - eq.GAMMA * d_s,
        d_w * w_by_w + d_q * q_by_w,
        d_q * q_by_q,
    )


@inlined
def _by_slopes(
    d_end: LaneArray, r: int, d_next: tuple[Lanes, ...], step: Lanes, stage: int
) -> tuple[Lanes, ...]:
    """A stage's slopes reach the step's end, and the next stage."""
    weight, ahead = step * STAGE_WEIGHTS[stage], step * STAGE_OFFSETS[stage]
    return (
        weight * d_end[r, S] + ahead * d_next[0],
        weight * d_end[r, F] + ahead * d_next[1],
        weight * d_end[r, W] + ahead * d_next[2],
        weight * d_end[r, Q] + ahead * d_next[3],
    )


@inlined
def _pull_stage(
    system: System, d_system: System, state: LaneArray, step: Lanes, work: LaneArray, stage: int
) -> None:
    d_stage, d_next = work[stage + 1], work[stage + 2]
    for r in range(len(system.regions)):
        kappa, rate = system.hemodynamics[0, r], system.hemodynamics[1, r]
        later = d_next[r, S], d_next[r, F], d_next[r, W], d_next[r, Q]
        d_slopes, slopes = (
            _by_slopes(work[0], r, later, step, stage),
            eq.region_slopes(system, state, r),
        )
        jacobian = _jacobian(state[r, F], state[r, W], state[r, Q], rate)
        # By the logarithms of kappa and tau, which are the parameters.
        d_system.hemodynamics[0, r] -= d_slopes[0] * kappa * state[r, S]
        d_system.hemodynamics[1, r] -= d_slopes[2] * slopes[W] + d_slopes[3] * slopes[Q]
        d_stage[r, X] = d_slopes[0]
        d_stage[r, S], d_stage[r, F], d_stage[r, W], d_stage[r, Q] = _pull_slopes(
            jacobian, kappa, d_slopes
        )


@inlined
def pull_exactly(
    system: System, d_system: System, stages: LaneArray, step: Lanes, work: LaneArray
) -> None:
    _pull_stage(system, d_system, stages[3], step, work, 3)
    _pull_stage(system, d_system, stages[2], step, work, 2)
    _pull_stage(system, d_system, stages[1], step, work, 1)
    _pull_stage(system, d_system, stages[0], step, work, 0)
    for r in range(len(system.regions)):
        for i in range(S, 5):
            work[0, r, i] += (work[1, r, i] + work[2, r, i]) + (work[3, r, i] + work[4, r, i])


@inlined
def _signal_stages(stages: LaneArray, r: int, kappa: Lanes, step: Lanes) -> tuple[Lanes, ...]:
    """s at the stages after the first, and f in the middle of the step."""
    s0, f0, half = stages[0, r, S], stages[0, r, F], 0.5 * step
    s1 = s0 + half * (stages[0, r, X] - kappa * s0 - eq.GAMMA * (f0 - 1.0))
    f1 = f0 + half * s0
    s2 = s0 + half * (stages[1, r, X] - kappa * s1 - eq.GAMMA * (f1 - 1.0))
    f2 = f0 + half * s1
    s3 = s0 + step * (stages[2, r, X] - kappa * s2 - eq.GAMMA * (f2 - 1.0))
    return s1, s2, s3, 0.5 * (f1 + f2)


@inlined
def pull_roughly(
    system: System,
    d_system: System,
    stages: LaneArray,
    end: LaneArray,
    step: Lanes,
    work: LaneArray,
) -> None:
    """With the Jacobian at the step's middle, so later stages need to hold only the activity."""
    start, d_end = stages[0], work[0]
    for r in range(len(system.regions)):
        kappa, rate = system.hemodynamics[0, r], system.hemodynamics[1, r]
        s1, s2, s3, f = _signal_stages(stages, r, kappa, step)
        df, dw, dq = end[r, F] - start[r, F], end[r, W] - start[r, W], end[r, Q] - start[r, Q]
        jacobian = _jacobian(f, start[r, W] + 0.5 * dw, start[r, Q] + 0.5 * dq, rate)
        sixth = step * STAGE_WEIGHTS[3]
        a3 = sixth * d_end[r, S], sixth * d_end[r, F], sixth * d_end[r, W], sixth * d_end[r, Q]
        a2 = _by_slopes(d_end, r, _pull_slopes(jacobian, kappa, a3), step, 2)
        a1 = _by_slopes(d_end, r, _pull_slopes(jacobian, kappa, a2), step, 1)
        a0 = _by_slopes(d_end, r, _pull_slopes(jacobian, kappa, a1), step, 0)
        work[1, r, X], work[2, r, X], work[3, r, X], work[4, r, X] = a0[0], a1[0], a2[0], a3[0]
        total = (
            a0[0] + a1[0] + a2[0] + a3[0],
            a0[1] + a1[1] + a2[1] + a3[1],
            a0[2] + a1[2] + a2[2] + a3[2],
            a0[3] + a1[3] + a2[3] + a3[3],
        )
        d_system.hemodynamics[0, r] -= kappa * (
            a0[0] * start[r, S] + a1[0] * s1 + a2[0] * s2 + a3[0] * s3
        )
        # The slopes of w and q are taken to change evenly. A spare lane's step is zero.
        w_bend = jacobian[0] * df + jacobian[1] * dw
        q_bend = jacobian[2] * df + jacobian[3] * dw + jacobian[4] * dq
        d_system.hemodynamics[1, r] -= (total[2] * dw + total[3] * dq) / maximum(
            step, 1e-9
        ) + 0.5 * ((a3[2] - a0[2]) * w_bend + (a3[3] - a0[3]) * q_bend)
        gained = _pull_slopes(jacobian, kappa, total)
        for i in range(4):
            d_end[r, S + i] += gained[i]
