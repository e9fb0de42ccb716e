"""The neuronal and Balloon equations for one block of subjects.

A state has shape (region, 5): activity x, vasodilatory signal s, flow f, w = v^(1/8) for the
volume v, and deoxyhaemoglobin q. Grubb's exponent is 0.32 = 8/25, so in w every power of v is
a product, and a step needs no exponential.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.numerics.simd import (
    LaneArray,
    Lanes,
    absolute,
    allocator,
    empty_lanes_like,
    exp,
    filled,
    inlined,
    maximum,
    sqrt,
    where_less,
)

X, S, F, W, Q = range(5)
# A parameter is a row (kind, gate, target, source) of the table `terms`, sorted by kind.
# The gate is the input of a B term or the region of a D term. Target -1 means every region.
A, B, C, D, DECAY, TRANSIT, EPSILON = range(7)

GAMMA = 0.32
E0 = 0.4
V0 = 4.0
NU0 = 40.3
R0 = 25.0
KAPPA = 0.64
TAU = 2.0
LOG_UNEXTRACTED = math.log(1 - E0)
# Below this flow (1 - E0)^(1/f) is zero to 20 digits; holding it there keeps trial stages finite.
LOW_FLOW = 0.01
_LEAST_DRIVE = 1e-20  # activity that decayed into the subnormal numbers would be slow to compute


class System(NamedTuple):
    """One block's parameters, and what follows from them under the current input."""

    regions: tuple[int, ...]  # as in `Plan`
    terms: np.ndarray
    first_d: int
    end_d: int
    log_diagonal: bool
    self_offset: float
    theta: LaneArray  # (parameter,)
    hemodynamics: LaneArray  # (3, region): kappa, 1 / tau, epsilon
    linear: LaneArray  # (to, from): A + sum of u B
    coupling: LaneArray  # (to, from): the matrix J
    drive: LaneArray  # (region,)


@allocator
def empty_system(
    example: np.ndarray,
    terms: np.ndarray,
    regions: tuple[int, ...],
    log_diagonal: bool,
    self_offset: float,
) -> System:
    """In the precision of `example`."""
    first_d = end_d = 0
    for p in range(len(terms)):
        first_d += terms[p, 0] < D
        end_d += terms[p, 0] <= D
    return System(
        regions,
        terms,
        first_d,
        end_d,
        log_diagonal,
        self_offset,
        empty_lanes_like(example, (len(terms),)),
        empty_lanes_like(example, (3, len(regions))),
        empty_lanes_like(example, (len(regions), len(regions))),
        empty_lanes_like(example, (len(regions), len(regions))),
        empty_lanes_like(example, (len(regions),)),
    )


@inlined
def set_hemodynamics(system: System) -> None:
    values = system.hemodynamics
    for r in range(len(system.regions)):
        values[0, r] = KAPPA
        values[1, r] = 1 / TAU
        values[2, r] = 1.0
        for p in range(system.end_d, len(system.terms)):
            kind, target = system.terms[p, 0], system.terms[p, 2]
            if target == r or target < 0:
                values[kind - DECAY, r] *= exp(system.theta[p] * (-1.0 if kind == TRANSIT else 1.0))


@inlined
def set_input(system: System, inputs: LaneArray, gain: Lanes) -> None:
    regions = len(system.regions)
    for i in range(regions):
        system.drive[i] = _LEAST_DRIVE
        for j in range(regions):
            system.linear[i, j] = system.self_offset if i == j else 0.0
    terms = system.terms
    for p in range(system.first_d):
        kind, gate, target, source = terms[p, 0], terms[p, 1], terms[p, 2], terms[p, 3]
        if kind == A:
            system.linear[target, source] += system.theta[p]
        elif kind == B:
            system.linear[target, source] += system.theta[p] * inputs[gate]
        else:
            system.drive[target] += system.theta[p] * inputs[source] * gain


@inlined
def set_coupling(system: System, state: LaneArray) -> None:
    regions = len(system.regions)
    coupling, terms = system.coupling, system.terms
    for i in range(regions):
        for j in range(regions):
            coupling[i, j] = system.linear[i, j]
    for p in range(system.first_d, system.end_d):
        coupling[terms[p, 2], terms[p, 3]] += system.theta[p] * state[terms[p, 1], X]
    if system.log_diagonal:
        for i in range(regions):
            coupling[i, i] = -0.5 * exp(coupling[i, i])


@inlined
def powers(w: Lanes) -> tuple[Lanes, Lanes]:
    """w^7, and w^17 = v^(1/alpha) / v."""
    w2 = w * w
    w4 = w2 * w2
    w8 = w4 * w4
    return w4 * (w2 * w), w8 * (w8 * w)


@inlined
def unextracted(flow: Lanes) -> Lanes:
    """(1 - E0)^(1/flow), as the eighth power of a Pade approximant.

    It costs one division and no exponential. The error is 5e-11 at rest, and under 1e-6 always.
    """
    f, c = maximum(flow, LOW_FLOW), -LOG_UNEXTRACTED / 8
    root = (((f - 0.4 * c) * f + c**2 / 20) * f) / (
        ((f + 0.6 * c) * f + 0.15 * c**2) * f + c**3 / 60
    )
    root *= root
    root *= root
    return root * root


@inlined
def region_slopes(system: System, state: LaneArray, r: int) -> tuple[Lanes, ...]:
    """The time derivatives of one region's five states."""
    dx = system.drive[r]
    for j in range(len(system.regions)):
        dx += system.coupling[r, j] * state[j, X]
    x, s, f, w, q = state[r, X], state[r, S], state[r, F], state[r, W], state[r, Q]
    kappa, rate = system.hemodynamics[0, r], system.hemodynamics[1, r]
    w7, outflow = powers(w)
    return (
        dx,
        x - kappa * s - GAMMA * (f - 1.0),
        s,
        (f / w7 - outflow * w) * (0.125 * rate),
        (f * (1 / E0) * (1.0 - unextracted(f)) - outflow * q) * rate,
    )


# The largest rate x step that keeps BOLD within 1e-3 of its SD.
_OSCILLATION_SHARE = 0.7 / 0.75  # of the limit on decay
_VOLUME_LIMIT = 1.5


@inlined
def neuronal_pace(system: System, decay_limit: float) -> Lanes:
    """The steps a second that the neuronal equation needs."""
    regions, coupling = len(system.regions), system.coupling
    # Only loops oscillate. The summed gain of two-step paths bounds their frequency, squared.
    decay = loops = filled(system.drive, 0.0)
    for i in range(regions):
        gain = filled(system.drive, 0.0)
        for j in range(regions):
            for k in range(regions):
                if j != i and k != j:
                    gain += absolute(coupling[i, j] * coupling[j, k])
        decay, loops = maximum(decay, absolute(coupling[i, i])), maximum(loops, gain)
    frequency = sqrt(loops)
    return maximum(decay + 0.5 * frequency, frequency * (1 / _OSCILLATION_SHARE)) * (
        1 / decay_limit
    )


@inlined
def hemodynamic_pace(system: System, state: LaneArray) -> Lanes:
    """The steps a second that the Balloon needs: it stiffens as flow and volume grow."""
    pace = filled(system.drive, 0.0)
    for r in range(len(system.regions)):
        volume_rate = (0.875 * state[r, F] + 2.25 * powers(state[r, W])[1]) * system.hemodynamics[
            1, r
        ]
        pace = maximum(pace, maximum(volume_rate, 2.0 * system.hemodynamics[0, r]))
        pace = where_less(state[r, F], 0.5, maximum(pace, 4.0), pace)  # extraction bends sharply
    return pace * (1 / _VOLUME_LIMIT)


@inlined
def bold_weights(epsilon: Lanes, te: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """V0 times k1, k2 and k3."""
    return (V0 * 4.3 * NU0 * E0) * te, (V0 * R0 * E0) * epsilon * te, V0 * (1.0 - epsilon)
