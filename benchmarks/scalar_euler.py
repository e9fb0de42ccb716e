"""The paper's integrator, as a baseline: one subject at a time, Euler steps, compiled."""

import math

import numpy as np
from numba import njit


@njit(cache=True, fastmath=True)
def euler_bold(a, c, kappa, tau, epsilon, inputs, dt, bins_a_scan, te):
    """BOLD of a linear DCM. Flow, volume and deoxyhaemoglobin are logarithms, as in SPM."""
    regions = len(a)
    state = np.zeros((regions, 5))
    dx = np.zeros(regions)
    bold = np.empty((len(inputs) // bins_a_scan, regions))
    for t in range(len(inputs)):
        for r in range(regions):
            dx[r] = 0.0
            for j in range(regions):
                dx[r] += a[r, j] * state[j, 0]
            for j in range(inputs.shape[1]):
                dx[r] += c[r, j] * inputs[t, j] / 16
        for r in range(regions):
            x, s = state[r, 0], state[r, 1]
            f, v, q = math.exp(state[r, 2]), math.exp(state[r, 3]), math.exp(state[r, 4])
            if t % bins_a_scan == bins_a_scan - 1:
                bold[t // bins_a_scan, r] = 4 * (
                    4.3 * 40.3 * 0.4 * te * (1 - q)
                    + epsilon[r] * 25 * 0.4 * te * (1 - q / v)
                    + (1 - epsilon[r]) * (1 - v)
                )
            outflow = math.exp(state[r, 3] / 0.32)
            extracted = (1 - math.exp(math.log(0.6) / f)) / 0.4
            state[r, 0] += dt * dx[r]
            state[r, 1] += dt * (x - kappa[r] * s - 0.32 * (f - 1))
            state[r, 2] += dt * s / f
            state[r, 3] += dt * (f - outflow) / (tau[r] * v)
            state[r, 4] += dt * (f * extracted - outflow * q / v) / (tau[r] * q)
    return bold
