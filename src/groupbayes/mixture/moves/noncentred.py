"""Non-centred updates of the means and of the scale, which carry the subjects' x along.

Where a subject's data say little, x and its cluster hold each other in place, and the conjugate
updates crawl. These moves shift both at once. Each is reversible under Gaussian likelihoods, so
for other likelihoods it serves as a proposal that the ratio of true to Gaussian likelihood accepts.
Alternating them with the centred updates follows Papaspiliopoulos et al. (2007).
"""

import math

import numpy as np

from groupbayes.mixture.model.factors import set_correlations
from groupbayes.mixture.model.state import (
    Conditionals,
    Gaussians,
    Hyperparameters,
    Population,
)
from groupbayes.mixture.moves.factor_steps import stretch_factor
from groupbayes.mixture.moves.means import move_cluster_means
from groupbayes.mixture.moves.toggles import toggle_differences
from groupbayes.mixture.surrogate.conditionals import (
    colour,
    condition,
    label_log_weights,
    recentre,
    whiten,
)
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import WIDTH, compiled, helper


@helper
def _rescale_axis(
    prior: Hyperparameters, population: Population, j: int, factor: float, with_means: bool
) -> None:
    population.scale[j, j] *= factor**2
    set_correlations(population.scale, population.loadings)
    for k in range(len(population.weights)):
        if with_means:
            population.means[k, j] += (factor - 1) * (population.means[k, j] - prior.mean[j])
        for i in range(len(population.scale)):
            population.precisions[k, i, j] /= factor
            population.precisions[k, j, i] /= factor


@helper
def _rescaled_terms(
    prior: Hyperparameters,
    conditionals: Conditionals,
    population: Population,
    j: int,
    with_means: bool,
) -> float:
    """The terms of the log density, Jacobian included, that `_rescale_axis` changes."""
    scale, offset = population.scale[j, j], np.empty(len(prior.mean))
    total = prior.scale_shape[j] * math.log(scale) - prior.scale_rate[j] * scale
    clusters = 1 if len(prior.shells) else len(population.weights)
    for k in range(0 if with_means or prior.learn_centre else clusters):
        linalg.subtract(population.means[k], prior.mean, offset)
        total -= (
            math.log(scale) + prior.kappa * linalg.quadratic(population.precisions[k], offset)
        ) / 2
    for n in range(len(population.labels)):
        total += conditionals.log_marginals[population.labels[n], n // WIDTH, n % WIDTH]
    return total


@helper
def _rescale(
    prior: Hyperparameters,
    gaussians: Gaussians,
    target: Target,
    conditionals: Conditionals,
    population: Population,
    tries: int,
    rng: np.random.Generator,
) -> tuple[Conditionals, int]:
    """Metropolis steps that multiply one parameter's spread, in the scale and in every cluster."""
    log_weights, accepted = np.empty(len(prior.mean)), 0
    for _ in range(tries):
        for j in range(len(log_weights)):  # a spread that its prior holds needs fewer tries
            log_weights[j] = -math.log1p(prior.scale_shape[j]) / 2
        j = linalg.draw_category(log_weights, rng.random())
        with_means = not prior.learn_centre and rng.random() < 0.25
        # The width must not depend on the state, so it is drawn: 0.2 to 1.2 on the log scale.
        factor = math.exp(rng.standard_normal() * 1.2 * math.exp(-1.8 * rng.random()))
        log_odds = -_rescaled_terms(prior, conditionals, population, j, with_means)
        _rescale_axis(prior, population, j, factor, with_means)
        trial = condition(gaussians, target, population)
        log_odds += _rescaled_terms(prior, trial, population, j, with_means)
        if -rng.standard_exponential() < log_odds:
            conditionals, accepted = trial, accepted + 1
        else:
            _rescale_axis(prior, population, j, 1 / factor, with_means)
    return conditionals, accepted


@helper
def _whitened(conditionals: Conditionals, population: Population) -> np.ndarray:
    white = np.empty(population.x.shape)
    for n in range(len(white)):
        whiten(conditionals, population.labels[n], n, population.x[n], white[n])
    return white


@helper
def _place_subjects(conditionals: Conditionals, population: Population, white: np.ndarray) -> None:
    for n in range(len(white)):
        for i in range(white.shape[1]):
            population.x[n, i] = white[n, i]
        colour(conditionals, population.labels[n], n, population.x[n])


@compiled
def shift_means(
    prior: Hyperparameters,
    gaussians: Gaussians,
    target: Target,
    population: Population,
    step: float,
    rng: np.random.Generator,
) -> None:
    """Move every cluster's mean. Each x keeps its place within its conditional Gaussian."""
    conditionals = condition(gaussians, target, population)
    white = _whitened(conditionals, population)
    move_cluster_means(prior, conditionals, population, step, rng)
    recentre(gaussians, target, population, conditionals)
    _place_subjects(conditionals, population, white)


@compiled
def shift_differences(
    prior: Hyperparameters,
    gaussians: Gaussians,
    target: Target,
    population: Population,
    tries: int,
    rng: np.random.Generator,
) -> None:
    """Change where the clusters differ. Each x keeps its place within its conditional Gaussian."""
    conditionals = condition(gaussians, target, population)
    white = _whitened(conditionals, population)
    if toggle_differences(prior, conditionals, population, tries, rng):
        recentre(gaussians, target, population, conditionals)
        _place_subjects(conditionals, population, white)


@compiled
def rescale_spreads(
    prior: Hyperparameters,
    gaussians: Gaussians,
    target: Target,
    population: Population,
    tries: int,
    rng: np.random.Generator,
) -> None:
    """Move the learned scale. Each x keeps its place within its conditional Gaussian."""
    conditionals = condition(gaussians, target, population)
    white = _whitened(conditionals, population)
    _place_subjects(
        _rescale(prior, gaussians, target, conditionals, population, tries, rng)[0],
        population,
        white,
    )


@compiled
def redraw_subjects(
    prior: Hyperparameters,
    gaussians: Gaussians,
    target: Target,
    population: Population,
    with_population: bool,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """For Gaussian likelihoods: move the labels and perhaps the population, then draw x anew.

    Returns how many steps of the scale were accepted, and how many were tried.
    """
    clusters, size = population.means.shape
    log_weights, white = np.empty(clusters), np.empty(population.x.shape)
    conditionals = condition(gaussians, target, population)
    for n in range(len(white)):
        label_log_weights(conditionals, population.weights, n, log_weights)
        population.labels[n] = linalg.draw_category(log_weights, rng.random())
        for i in range(size):
            white[n, i] = rng.standard_normal()
    if not with_population:
        _place_subjects(conditionals, population, white)
        return 0, 0
    tries = 2 + size // 8 if prior.learn_scale and size else 0
    conditionals, accepted = _rescale(
        prior, gaussians, target, conditionals, population, tries, rng
    )
    for _ in range(len(population.loadings)):
        conditionals = stretch_factor(prior, gaussians, target, conditionals, population, rng)
    has_differences = prior.sparse and clusters > 1
    if has_differences and toggle_differences(prior, conditionals, population, 3 * size, rng):
        recentre(gaussians, target, population, conditionals)
    move_cluster_means(prior, conditionals, population, 1.0, rng)
    recentre(gaussians, target, population, conditionals)
    _place_subjects(conditionals, population, white)
    return accepted, tries
