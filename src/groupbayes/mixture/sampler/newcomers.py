"""A chain for subjects who were not in a fit, each under the fit's predictive distribution.

A subject's state has one of the fit's draws, its own white vector, and the deviation that gives its
spread. A move is a Crank-Nicolson step, with a new mode and cluster, and most often another draw.
"""

from typing import NamedTuple

import numpy as np

from groupbayes.mixture.kernels.labels import pick
from groupbayes.mixture.kernels.protocol import metropolis
from groupbayes.mixture.kernels.subjects import adapted_steps, crank_nicolson
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.shape import outlier_chances
from groupbayes.mixture.model.state import Population
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.gaussian import assemble, make_gaussians
from groupbayes.mixture.surrogate.likelihoods import Likelihoods, fit_likelihoods
from groupbayes.mixture.surrogate.transport import Tempered, place
from groupbayes.numerics.streams import Stream

type Predictive = list[tuple[Population, float]]  # each with the scatter of its spreads
_MOVES = 4  # a draw
_KEEPING = 8  # one in this many moves keeps each subject's draw, which costs more


class _Points(NamedTuple):
    """By subject."""

    draws: np.ndarray
    white: np.ndarray  # for x, for the others, and the deviation
    theta: np.ndarray
    labels: np.ndarray
    log_density: np.ndarray


def _placed(
    likelihoods: Likelihoods,
    design: np.ndarray,
    predictive: Predictive,
    draws: np.ndarray,
    white: np.ndarray,
    rng: Stream,
) -> _Points:
    """Modes, clusters and outliers are drawn under the surrogates, and summed out."""
    (clusters, size), count = predictive[0][0].means.shape, len(draws)
    chances = outlier_chances(len(predictive[0][0].bends) > 0)
    heights = np.empty((count, len(likelihoods.surrogates), choices := len(chances) * clusters))
    x = np.empty((*heights.shape, size))
    for draw in np.unique(draws):
        (population, scatter), rows = predictive[draw], np.flatnonzero(draws == draw)
        lanes, slots = rows.repeat(choices), np.tile(np.arange(choices), len(rows))
        outliers, labels = np.divmod(slots, clusters)
        spreads = np.where(outliers, np.inf, np.exp(scatter * white[lanes, -1]))
        for mode, (gaussians, _) in enumerate(likelihoods.surrogates):
            data = Tempered(
                make_gaussians(*(each[lanes] for each in gaussians[:4])), 1.0, design[lanes]
            )
            x[lanes, mode, slots], own = place(
                data, population._replace(spreads=spreads), labels, white[lanes, :size].copy()
            )
            heights[lanes, mode, slots] = own + np.log(
                population.weights[labels] * chances[outliers]
            )
    heights[~likelihoods.present.T] = -np.inf
    flat = heights.reshape(count, -1)
    modes, slots = pick(heights, rng)
    gaussians, others = likelihoods.surrogate(modes)
    theta = assemble(
        others, gaussians.anchor, x[np.arange(count), modes, slots], white[:, size:-1].copy()
    )
    total = np.logaddexp.reduce(flat, axis=1) - np.sum(white[:, size:] ** 2, axis=1) / 2
    if not likelihoods.subjects.is_gaussian:
        total += likelihoods.excess(theta)
    return _Points(draws, white, theta, slots % clusters, total)


def sample_newcomers(
    hierarchy: Hierarchy, predictive: Predictive, options: Options, rng: Stream
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the parameters, and of the labels. The surrogates are refitted twice in warm-up."""
    count, size = len(hierarchy.subjects.names), len(hierarchy.parameters.names)
    moves, steps = max(round(_MOVES * options.effort), 1), np.full(count, 0.5)
    thetas, quarter = np.zeros((0, count, size)), options.tune // 4 + 1
    for tune, kept in ((quarter, quarter), (quarter, quarter), (2 * quarter, options.draws)):
        given = fit_likelihoods(hierarchy, thetas), hierarchy.covariates.design, predictive
        history = []
        with np.errstate(**NAN_REFUSES):
            at = _placed(
                *given, np.zeros(count, int), rng.standard_normal((count, size + 1)) / 2, rng
            )
            for move in range((tune + kept) * moves):
                white, log_odds = crank_nicolson(at.white, steps, rng)
                keeps = move % _KEEPING == 0
                draws = at.draws if keeps else np.full(count, rng.integers(len(predictive)))
                proposal = _placed(*given, draws, white, rng)
                accepted = metropolis(log_odds + proposal.log_density - at.log_density, rng)
                for now, new in zip(at, proposal, strict=True):
                    now[accepted] = new[accepted]
                if keeps and move < tune * moves:
                    steps = adapted_steps(steps, accepted)
                if (move + 1) % moves == 0:
                    history.append((at.theta.copy(), at.labels.copy()))
        thetas, labels = map(np.array, zip(*history[-kept:], strict=True))
    return thetas, labels
