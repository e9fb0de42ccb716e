"""Each subject's likelihood of the clustered parameters as one Gaussian, its *site*.

For estimates the sites are exact. For other subjects a fit keeps the Gauss-Newton curvature, and
the site is then matched to the moments of the subject's draws, as in expectation propagation.
"""

import numpy as np
import xarray as xr

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.moves.conjugate import draw_labels
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.mixture.surrogate.gaussian import average_expansion, make_surrogate, times
from groupbayes.mixture.surrogate.target import POSTERIOR
from groupbayes.subjects.protocol import Expansion

_CURVATURE_DRAWS = 12
_MOST_DRAWS = 4000
_PRIOR_DRAWS = 60
_MATCHINGS = 4
# Of the population's precision. Where the data say less, the draws' noise would pass for data.
_INFORMED = 0.25


def site_group(hierarchy: Hierarchy, draws: Draws) -> xr.Dataset:
    """What a fit keeps. The unclustered parameters are integrated out."""
    thetas = draws.pooled_thetas
    picked = np.unique(np.linspace(0, len(thetas) - 1, _CURVATURE_DRAWS).astype(int))
    expansion = average_expansion(hierarchy.subjects, thetas[picked])
    found = make_surrogate(expansion, hierarchy.parameters).gaussians
    dims = ("subject", "clustered", "clustered_2")
    return xr.Dataset(
        {
            "anchor": (dims[:2], found.anchor),
            "gradient": (dims[:2], found.gradient),
            "precision": (dims, found.precision),
        },
        dict(zip(dims, (list(hierarchy.subjects.names), draws.names, draws.names), strict=True)),
        {"exact": int(hierarchy.subjects.is_gaussian)},
    )


def saved_sites(group: xr.Dataset) -> Expansion:
    anchor, gradient, precision = (group[n].values for n in ("anchor", "gradient", "precision"))
    return Expansion(anchor, np.zeros(len(anchor)), gradient, precision)


def _matched_curvature(
    curvature: np.ndarray, covariance: np.ndarray, centres: np.ndarray, priors: np.ndarray
) -> np.ndarray:
    """Of one subject, whose draws have `covariance`. The others are draws of its prior."""
    root = np.linalg.cholesky(priors.mean(axis=0))
    whitener = np.linalg.inv(root)
    gains, axes = np.linalg.eigh(whitener @ curvature @ whitener.T)
    informed = np.outer(gains > _INFORMED, gains > _INFORMED)
    into, back = whitener.T @ axes, root @ axes
    priors, centres = into.T @ priors @ into, (centres - centres.mean(axis=0)) @ back
    observed, site = np.linalg.pinv(back.T @ covariance @ back), np.diag(np.maximum(gains, 0))
    for _ in range(_MATCHINGS):
        given = np.linalg.inv(priors + site)
        places = times(given @ priors, centres)
        implied = given.mean(axis=0) + places.T @ places / len(places)
        gains, axes = np.linalg.eigh(site + informed * (observed - np.linalg.inv(implied)))
        site = (axes * np.maximum(gains, 0)) @ axes.T
    return back @ site @ back.T


def matched_sites(sites: Expansion, draws: Draws, rng: np.random.Generator) -> Expansion:
    """By Stein's identity, the likelihood's mean gradient is the mean pull against the prior."""
    places = list(np.ndindex(draws.shape))
    places = places[:: -(-len(places) // _MOST_DRAWS)]
    pulls, centres, labels, precisions = np.zeros(sites.anchor.shape), [], [], []
    for number, at in enumerate(places):
        population = draws.population(*at)
        draw_labels(population, POSTERIOR, rng)
        means = population.means[population.labels]
        pulls += times(population.precisions[population.labels], population.x - means)
        if number % -(-len(places) // _PRIOR_DRAWS) == 0:
            centres.append(means + draws.design @ population.effects)
            labels.append(population.labels)
            precisions.append(population.precisions)
    x = draws.theta[tuple(np.transpose(places))][..., draws.clustered]
    each, all_centres, all_labels = np.arange(len(labels)), np.array(centres), np.array(labels)
    all_precisions = np.array(precisions)
    curvatures = [
        _matched_curvature(
            curvature,
            np.atleast_2d(np.cov(x[:, n], rowvar=False)),
            all_centres[:, n],
            all_precisions[each, all_labels[:, n]],
        )
        for n, curvature in enumerate(sites.precision)
    ]
    return Expansion(x.mean(axis=0), sites.value, pulls / len(places), np.array(curvatures))
