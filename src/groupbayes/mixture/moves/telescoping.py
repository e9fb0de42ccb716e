"""Draw the number of clusters given the partition (Fruehwirth-Schnatter et al. 2021).

Weights and empty clusters are integrated out, so the arrays only change their length here. Redraw
both afterwards.
"""

import numpy as np

from groupbayes.mixture.model.state import Hyperparameters, Population, mean_units
from groupbayes.mixture.moves.conjugate import draw_empty_cluster
from groupbayes.numerics.simd import compiled


def occupied(population: Population) -> int:
    """The number of clusters that have members."""
    return int(np.count_nonzero(np.bincount(population.labels)))


def resized(population: Population, clusters: int) -> Population:
    """The occupied clusters first, then placeholders for empty ones."""
    is_occupied = np.bincount(population.labels) > 0
    slots = np.flatnonzero(is_occupied).take(range(clusters), mode="wrap")
    return population._replace(
        weights=population.weights[slots],
        means=population.means[slots],
        precisions=population.precisions[slots],
        labels=(np.cumsum(is_occupied) - 1)[population.labels],
    )


def draw_count(terms: np.ndarray, population: Population, rng: np.random.Generator) -> Population:
    """`terms` is `counts.log_count_terms`."""
    own = terms[occupied(population)]
    return resized(population, 1 + int(np.argmax(own + rng.gumbel(size=len(own)))))


@compiled
def draw_from_prior(
    prior: Hyperparameters, population: Population, first: int, rng: np.random.Generator
) -> None:
    """The clusters from `first` on."""
    units = mean_units(prior, population.scale, population.differs)
    for k in range(first, len(population.weights)):
        draw_empty_cluster(prior, units, population, k, rng)


def with_unused_clusters(
    prior: Hyperparameters, population: Population, most: int, rng: np.random.Generator
) -> Population:
    """As the PyMC model holds it: `most` clusters, whose weights are not normalised."""
    count = len(population.weights)
    slots, weights = np.arange(most) % count, rng.gamma(prior.concentration, size=most)
    weights[:count] = weights[:count].sum() * population.weights
    whole = population._replace(
        weights=np.maximum(weights, 1e-300),
        means=population.means[slots],
        precisions=population.precisions[slots],
    )
    draw_from_prior(prior, whole, count, rng)
    return whole
