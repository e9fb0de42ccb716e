"""Preconditioned Crank-Nicolson steps (Cotter et al. 2013) of single subjects and their labels.

The target is a subject's conditional given the population, so each subject accepts by itself. The
step is reversible under a Student t in whitened coordinates. The odds are therefore the change in
the excess, and in the surrogate's Normal density over that t.
"""

import math

import numpy as np

from groupbayes.mixture.model.state import Conditionals, Population, State
from groupbayes.mixture.moves.info import MoveInfo, judged, metropolis
from groupbayes.mixture.moves.step_sizes import Steps
from groupbayes.mixture.surrogate.conditionals import colour, label_log_weights, whiten
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target, log_corrections
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, inner
from groupbayes.subjects.protocol import Subjects

_ESCAPES = 0.25  # the share of short, heavy-tailed steps, which free a subject caught in a tail


@inner
def _log_normal_over_t(length: float, freedom: float, size: int) -> float:
    return (freedom + size) / 2 * math.log1p(length / freedom) - length / 2


@compiled
def propose_subjects(
    conditionals: Conditionals,
    population: Population,
    e: np.ndarray,
    active: np.ndarray,
    steps: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """New labels, x and e for the `active` subjects, and each proposal's log Hastings factor.

    The whitened parameters take a Crank-Nicolson step about a Student t, whose tails let a
    subject return from where the surrogate is too narrow. Step 1 is an independent draw.
    """
    size, extra = population.x.shape[1], e.shape[1]
    total = size + extra
    labels, log_factors = np.empty(len(active), dtype=np.int64), np.empty(len(active))
    new_x, new_e = np.empty((len(active), size)), np.empty((len(active), extra))
    white, log_weights = np.empty(total), np.empty(len(population.weights))
    for row, n in enumerate(active):
        label = population.labels[n]
        whiten(conditionals, label, n, population.x[n], white)
        for i in range(extra):
            white[size + i] = e[n, i]
        length = linalg.dot(white, white, total)
        step, freedom = min(steps[n] * math.exp(2 * rng.random() - 1), 1.0), 10.0 + 4 * total
        if rng.random() < _ESCAPES:
            step, freedom = step * math.exp(-2.5 * rng.random()), 1.0
        spread = step * math.sqrt(
            (freedom + length) / (2 * rng.standard_gamma((freedom + total) / 2))
        )
        for i in range(total):
            white[i] = math.sqrt(1 - step**2) * white[i] + spread * rng.standard_normal()
        log_factors[row] = _log_normal_over_t(linalg.dot(white, white, total), freedom, total)
        log_factors[row] -= _log_normal_over_t(length, freedom, total)
        if step == 1 or rng.random() < 0.5:
            label_log_weights(conditionals, population.weights, n, log_weights)
            label = linalg.draw_category(log_weights, rng.random())
        labels[row] = label
        for i in range(size):
            new_x[row, i] = white[i]
        for i in range(extra):
            new_e[row, i] = white[size + i]
        colour(conditionals, label, n, new_x[row])
    return labels, new_x, new_e, log_factors


def move_subjects(
    likelihoods: Likelihoods,
    state: State,
    steps: Steps,
    target: Target,
    rng: np.random.Generator,
    conditionals: Conditionals,
    active: np.ndarray,
    subjects: Subjects,
) -> MoveInfo:
    """`subjects` are the `active` ones."""
    population = state.population
    labels, x, e, log_odds = propose_subjects(
        conditionals, population, state.e, active, steps.subjects, rng
    )
    whole = x + likelihoods.hierarchy.offsets(population)[active]
    theta, approximate = likelihoods.locate(likelihoods.surrogate(state.modes), active, whole, e)
    excess = subjects.log_likelihood(theta) - approximate
    log_odds += log_corrections(excess, target) - log_corrections(state.excess[active], target)
    accepted = metropolis(log_odds, rng)
    if steps.adapting:
        stayed = labels == population.labels[active]  # a refused label says nothing of the step
        steps.subjects[active[stayed]] = steps.adapted(steps.subjects[active], accepted)[stayed]
    moved = active[accepted]
    population.labels[moved], population.x[moved] = labels[accepted], x[accepted]
    state.e[moved], state.excess[moved] = e[accepted], excess[accepted]
    return judged(accepted, log_odds, len(active))
