"""Each subject's likelihood of the clustered parameters as one Gaussian, its *site*.

For estimates the sites are exact. For other subjects a fit keeps the Gauss-Newton curvature, and
the site is then matched to the moments of the subject's draws, as in expectation propagation.

Those draws have seen the subject's covariates, which a prediction must not. So a fit also keeps
*blind* sites, from a short run without any.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from groupbayes.mixture.model.covariates import Covariates
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.membership import cluster_densities
from groupbayes.mixture.model.moments import gaussian_cores
from groupbayes.mixture.model.state import Population
from groupbayes.mixture.sampler.draws import Draws, Summaries
from groupbayes.mixture.sampler.survey import make_survey
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.gaussian import average_expansion, make_surrogate, times
from groupbayes.mixture.surrogate.likelihoods import fit_term
from groupbayes.numerics.streams import Stream
from groupbayes.subjects.protocol import Expansion

BLIND = "blind_"
_KEPT, _DIMS = ("anchor", "gradient", "precision"), ("subject", "clustered", "clustered_2")
_CURVATURE_DRAWS = 12
_MOST_DRAWS = 2000
_NUDGE = 1e-6  # SDs
_PRIOR_DRAWS = 60
_MATCHINGS = 4
_TRUSTED = 4.0
# Of the population's precision. Where the data say less, the draws' noise would pass for data.
_INFORMED = 0.25


def _variables(expansion: Expansion, hierarchy: Hierarchy, prefix: str = "") -> dict[str, Any]:
    """The unclustered parameters are integrated out."""
    found = make_surrogate(expansion, hierarchy.parameters).gaussians
    arrays = {prefix + name: getattr(found, name) for name in _KEPT}
    return {name: (_DIMS[: each.ndim], each) for name, each in arrays.items()}


def _blind_expansion(hierarchy: Hierarchy, tune: int, rng: Stream) -> Expansion:
    own = hierarchy.with_one_cluster()
    prior = own.prior._replace(
        design=own.prior.design[:, :0].copy(), effect_sd=own.prior.effect_sd[:0]
    )
    none = Covariates.of(prior.design, None)
    with np.errstate(**NAN_REFUSES):
        thetas = make_survey(replace(own, prior=prior, covariates=none), tune, rng).thetas
        return fit_term(own.subjects, thetas, np.full(thetas.shape[1], len(thetas)))


def site_group(hierarchy: Hierarchy, draws: Summaries, tune: int, rng: Stream) -> xr.Dataset:
    """What a fit keeps."""
    subjects = hierarchy.subjects
    found = _variables(average_expansion(subjects, draws.some_thetas(_CURVATURE_DRAWS)), hierarchy)
    if hierarchy.covariates.names and not subjects.is_gaussian:
        found |= _variables(_blind_expansion(hierarchy, tune, rng), hierarchy, BLIND)
    coords = dict(zip(_DIMS, (list(subjects.names), draws.names, draws.names), strict=True))
    return xr.Dataset(found, coords, {"exact": int(subjects.is_gaussian)})


def saved_sites(group: xr.Dataset, prefix: str = "") -> Expansion:
    anchor, gradient, precision = (group[prefix + name].values for name in _KEPT)
    return Expansion(anchor, np.zeros(len(anchor)), gradient, precision)


def trusted(sites: Expansion, draws: Summaries) -> Expansion:
    """With the least curvature that puts each peak within `_TRUSTED` SDs of the population.

    Where the data say little, a site is nearly a straight line. It holds only near the draws but
    would rise for ever, and the group's spread would run away along it.
    """
    root = np.linalg.cholesky(
        np.einsum("csk,cskij->ij", draws.weights, draws.covariances) / np.prod(draws.shape)
    )
    gains, axes = np.linalg.eigh(root.T @ sites.precision @ root)
    gains = np.maximum(gains, np.abs(times(axes.mT, sites.gradient @ root)) / _TRUSTED)
    back = np.linalg.inv(root).T @ axes
    return sites._replace(precision=back * gains[:, None] @ back.mT)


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


def _pulls(
    population: Population, design: np.ndarray, x: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Minus the gradient of each subject's log density in its cluster."""
    found = np.empty(x.shape)
    for k, steps in enumerate(_NUDGE * population.sds):
        rows = np.flatnonzero(labels == k)
        level, *moved = (
            cluster_densities(population, design, x + shift, rows, k)
            for shift in [0.0, *np.diag(steps)]
        )
        found[rows] = (level - moved).T / steps
    return found


def matched_sites(sites: Expansion, draws: Draws) -> Expansion:
    """By Stein's identity, the likelihood's mean gradient is the mean pull against the prior."""
    places = [(c, at) for c in range(draws.shape[0]) for at in draws.spaced(_MOST_DRAWS)]
    pulls, cores = np.zeros(sites.anchor.shape), []
    for number, at in enumerate(places):
        population, labels = draws.population(*at), draws.state(*at)[2]
        pulls += _pulls(population, draws.design, draws.x(*at), labels)
        if number % -(-len(places) // _PRIOR_DRAWS) == 0:
            cores.append(gaussian_cores(population, draws.design, labels))
    x = np.array([draws.x(*at) for at in places])
    centres, precisions = map(np.array, zip(*cores, strict=True))
    curvatures = [
        _matched_curvature(own, np.atleast_2d(np.cov(x[:, n].T)), centres[:, n], precisions[:, n])
        for n, own in enumerate(sites.precision)
    ]
    return Expansion(x.mean(axis=0), sites.value, pulls / len(places), np.array(curvatures))
