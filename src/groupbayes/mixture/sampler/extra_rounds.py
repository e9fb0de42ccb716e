"""The rounds of moves that `spells` and `pace` add after a sweep."""

import numpy as np

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import State
from groupbayes.mixture.moves.conjugate import draw_labels
from groupbayes.mixture.moves.corrected import move_means
from groupbayes.mixture.moves.hamiltonian import hamiltonian_move
from groupbayes.mixture.moves.shells import update_population
from groupbayes.mixture.moves.step_sizes import SWEEPS_A_TRAJECTORY, Steps
from groupbayes.mixture.moves.telescoping import occupied
from groupbayes.mixture.sampler.confinement import confined
from groupbayes.mixture.sampler.gaussian_sweep import gaussian_sweep_cost
from groupbayes.mixture.sampler.pace import Pace
from groupbayes.mixture.sampler.spells import Spells
from groupbayes.mixture.sampler.sweep import CALL_COST, NAN_REFUSES, Sweeper
from groupbayes.mixture.surrogate.target import POSTERIOR

# A small cluster's members stray far from their surrogates, where the tuned steps are refused.
_SHORTEST = 0.3


def round_cost(hierarchy: Hierarchy) -> float:
    """Nominal seconds for one of `hurry`'s rounds, outside a spell."""
    return CALL_COST + gaussian_sweep_cost(hierarchy)


def _trajectory(sweeper: Sweeper, state: State, steps: Steps, rng: np.random.Generator) -> None:
    """In one round of every few."""
    if not steps.leaps:
        move_means(sweeper.likelihoods, state, steps, POSTERIOR, rng)
    elif rng.random() * SWEEPS_A_TRAJECTORY < 1:
        shortening = rng.uniform(_SHORTEST, 1)
        hamiltonian_move(sweeper.likelihoods, state, steps, POSTERIOR, rng, shortening)


def hurry(
    sweeper: Sweeper, state: State, steps: Steps, spells: Spells, rng: np.random.Generator
) -> None:
    with np.errstate(**NAN_REFUSES):
        for _ in range(spells.rounds):
            sweeper.jump(state, POSTERIOR, rng)
            sweeper.reallocate(state, 2, POSTERIOR, rng)
            update_population(sweeper.hierarchy.prior, state.population, rng)
            if occupied(state.population) > spells.usual:
                _trajectory(sweeper, state, steps, rng)
            draw_labels(state.population, POSTERIOR, rng)


def keep_pace(
    sweeper: Sweeper, state: State, steps: Steps, pace: Pace, rng: np.random.Generator
) -> None:
    number = 0

    def is_covered() -> bool:
        return pace.covers(state.population.labels, number)

    with np.errstate(**NAN_REFUSES):
        while is_covered():
            confined(state, is_covered, lambda: sweeper.jump(state, POSTERIOR, rng))
            confined(state, is_covered, lambda: sweeper.reallocate(state, 2, POSTERIOR, rng))
            update_population(sweeper.hierarchy.prior, state.population, rng)
            _trajectory(sweeper, state, steps, rng)
            confined(state, is_covered, lambda: draw_labels(state.population, POSTERIOR, rng))
            number += 1
