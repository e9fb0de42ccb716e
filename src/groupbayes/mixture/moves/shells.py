"""Updates of a heavy-tailed cluster, whose shells share one mean and one covariance.

Given the labels, the covariance sees each subject as if it lay in the first shell, so the updates
of one Gaussian cluster apply to `heavy_tails.core_of`. They are the exact conditionals of a Student
t that is written as a scale mixture of Normals.
"""

import numpy as np

from groupbayes.mixture.model.heavy_tails import core_of
from groupbayes.mixture.model.state import Hyperparameters, Population, mean_units
from groupbayes.mixture.moves.collapsed import Collapsed, collapsed_prior
from groupbayes.mixture.moves.conjugate import covariance_law, draw_shared, update_clusters
from groupbayes.mixture.moves.freedom import move_freedom
from groupbayes.mixture.moves.loadings import move_loadings
from groupbayes.numerics import niw
from groupbayes.numerics.simd import compiled


@compiled
def update_spreads(prior: Hyperparameters, core: Population, rng: np.random.Generator) -> None:
    """Draw the covariances, the grand mean and the scale. The clusters' means stay."""
    units = mean_units(prior, core.scale, core.differs)
    for k in range(len(core.weights)):
        niw.draw(covariance_law(prior, units, core, k), core.means[k], core.precisions[k], rng)
    draw_shared(prior, units, core, rng)


def move_wishart(prior: Hyperparameters, core: Population, rng: np.random.Generator) -> None:
    """Move any learned nu and common factors. Redraw the covariances next."""
    if len(prior.nus) > 1:
        move_freedom(prior, core, rng)
    if len(core.loadings):
        move_loadings(prior, core, rng)


def update_population(
    prior: Hyperparameters, population: Population, rng: np.random.Generator
) -> None:
    """`update_clusters` for any population, after `move_wishart`. A t's mean stays."""
    is_robust = len(prior.shells) > 0
    core = core_of(prior.shells, population) if is_robust else population
    move_wishart(prior, core, rng)
    if is_robust:
        update_spreads(prior, core, rng)
        population.precisions[:] = prior.shells[:, None, None] * core.precisions
    else:
        update_clusters(prior, population, rng)


def collapsed_shells(
    prior: Hyperparameters, effect_sd: np.ndarray, population: Population
) -> Collapsed:
    found = collapsed_prior(prior, effect_sd, core_of(prior.shells, population))
    return found._replace(by_x=found.by_x * np.sqrt(prior.shells)[population.labels, None])
