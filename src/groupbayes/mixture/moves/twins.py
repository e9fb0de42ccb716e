"""Turn a spare cluster into the twin of another, or back, with x and the labels integrated out.

With one cluster too many, the posterior either leaves it empty or lets it share a group with
another. Weak data keep each x near its cluster, so moves at fixed x seldom cross between the two.
A *split* parts two means about that of the host, as in Richardson and Green (1997). A *merge* gives
the host their weighted mean, and draws the spare's from its prior. The pair's total weight stays,
and so do the parameters in which the clusters do not differ. Both maps have the Jacobian 1.

These are Metropolis-Hastings steps under Gaussian likelihoods. Draw the labels and x next.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.model.state import (
    Conditionals,
    Gaussians,
    Hyperparameters,
    Population,
    mean_units,
)
from groupbayes.mixture.moves.conjugate import add_mean_prior
from groupbayes.mixture.surrogate.conditionals import (
    condition,
    recentre,
    responsibilities,
    summed_covariance,
)
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper, inner

_TIGHTEST = 8.0  # the precision of the twins' gap, over that of one subject's data; the least is 1
# Steps from or to a heavier spare or a wider gap are refused both ways, which saves their solves.
_HEAVIEST, _WIDEST = 0.5, 5.0  # a share of the pair's weight; in SDs, beyond the typical length


class _Gaussian(NamedTuple):
    """Over the parameters that differ."""

    centre: np.ndarray
    root: np.ndarray  # of the precision


@helper
def _length(law: _Gaussian, point: np.ndarray) -> float:
    total = 0.0
    for j in range(len(point)):
        white = 0.0
        for i in range(j, len(point)):
            white += law.root[i, j] * (point[i] - law.centre[i])
        total += white**2
    return total


@helper
def _log_density(law: _Gaussian, point: np.ndarray) -> float:
    return linalg.half_log_determinant(law.root) - _length(law, point) / 2


@helper
def _draw(law: _Gaussian, rng: np.random.Generator) -> np.ndarray:
    point = np.empty(len(law.centre))
    for i in range(len(point)):
        point[i] = rng.standard_normal()
    linalg.solve_upper(law.root, point)
    for i in range(len(point)):
        point[i] += law.centre[i]
    return point


@helper
def _block(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
    found = np.empty((len(places), len(places)))
    for i in range(len(places)):
        for j in range(len(places)):
            found[i, j] = matrix[places[i], places[j]]
    return found


@helper
def _entries(vector: np.ndarray, places: np.ndarray) -> np.ndarray:
    found = np.empty(len(places))
    for i in range(len(places)):
        found[i] = vector[places[i]]
    return found


@helper
def _mean_prior(
    prior: Hyperparameters, population: Population, k: int, places: np.ndarray
) -> tuple[_Gaussian, np.ndarray]:
    """Of mean k given its other entries; also its precision."""
    size, units = len(prior.mean), mean_units(prior, population.scale, population.differs)
    whole, pull = np.zeros((size, size)), np.zeros(size)
    add_mean_prior(units, population, k, whole, pull)
    precision, centre = _block(whole, places), _entries(pull, places)
    root = linalg.cholesky(precision)
    linalg.solve_lower(root, centre)
    linalg.solve_upper(root, centre)
    for i in range(len(places)):
        centre[i] += population.means[k, places[i]]
    return _Gaussian(centre, root), precision


@helper
def _typical_precision(conditionals: Conditionals, population: Population) -> np.ndarray:
    """What one subject says of a cluster's mean. No step here changes it."""
    count, precision = len(population.labels), population.precisions[0]
    found = linalg.transformed(
        precision, summed_covariance(conditionals, np.zeros(count, np.int64), np.int64(0))
    )
    for i in range(len(found)):
        for j in range(len(found)):
            found[i, j] = precision[i, j] - found[i, j] / count
    return found


@inner
def _log_spare_odds(concentration: float, members: float, share: float) -> float:
    """The prior of the spare's share, over its law if the host has all `members`."""
    total = math.lgamma(2 * concentration) - math.lgamma(concentration)
    total += math.lgamma(concentration + members) - math.lgamma(2 * concentration + members)
    return total - members * math.log1p(-share)


@helper
def _share(own: float, other: float, rng: np.random.Generator) -> float:
    first, second = rng.standard_gamma(own), rng.standard_gamma(other)
    return first / (first + second)


@inner
def _set(population: Population, k: int, places: np.ndarray, mean: np.ndarray) -> None:
    for i in range(len(places)):
        population.means[k, places[i]] = mean[i]


@compiled
def split_or_merge_twins(
    prior: Hyperparameters,
    gaussians: Gaussians,
    target: Target,
    population: Population,
    tries: int,
    rng: np.random.Generator,
) -> int:
    """For two or more clusters. Returns how many steps were accepted."""
    weights, each = population.weights, prior.concentration
    clusters, places, size = len(weights), np.empty(len(prior.mean), np.int64), 0
    for j in range(len(places)):
        places[size], size = j, size + population.differs[j]
    places, conditionals = places[:size], condition(gaussians, target, population)
    typical = _block(_typical_precision(conditionals, population), places)
    fit, accepted = responsibilities(conditionals, population)[1], 0
    for _ in range(tries):
        host = int(rng.random() * clusters)
        spare = (host + 1 + int(rng.random() * (clusters - 1))) % clusters
        kept, splitting = (weights[host], weights[spare]), rng.random() < 0.5
        whole = kept[0] + kept[1]
        members = max(whole * (len(population.labels) + clusters * each) - 2 * each, 0.0)
        if splitting:
            apart, together = kept[1] / whole, _share(each, each, rng)
        else:
            apart, together = _share(each, each + members, rng), kept[1] / whole
        if not (0 < apart < _HEAVIEST and 0 < together < 1):
            continue
        hosts, precision = _mean_prior(prior, population, host, places)
        tightness = _TIGHTEST ** rng.random()
        for i in range(size):
            for j in range(size):
                precision[i, j] = precision[i, j] / 2 + tightness * typical[i, j]
        gaps = _Gaussian(np.zeros(size), linalg.cholesky(precision))
        old = _entries(population.means[host], places), _entries(population.means[spare], places)
        gap = _draw(gaps, rng)
        if not splitting:
            linalg.subtract(old[0], old[1], gap)
        if not math.sqrt(_length(gaps, gap)) < math.sqrt(size) + _WIDEST:
            continue
        spares = _mean_prior(prior, population, spare, places)[0]
        new, sign = (np.empty(size), _draw(spares, rng)), 1 if splitting else -1
        for i in range(size):
            new[0][i] = old[0][i] + sign * together * gap[i]
            if splitting:
                new[1][i] = new[0][i] - gap[i]
        log_odds = _log_density(spares, new[1] if splitting else old[1]) - _log_density(gaps, gap)
        log_odds = sign * (log_odds - _log_spare_odds(each, members, apart))
        log_odds += _log_density(hosts, new[0]) - _log_density(hosts, old[0])
        share = together if splitting else apart
        weights[host], weights[spare] = whole * (1 - share), whole * share
        _set(population, host, places, new[0])
        _set(population, spare, places, new[1])
        recentre(gaussians, target, population, conditionals)
        found = responsibilities(conditionals, population)[1]
        if -rng.standard_exponential() < log_odds + found - fit:
            fit, accepted = found, accepted + 1
        else:
            weights[host], weights[spare] = kept
            _set(population, host, places, old[0])
            _set(population, spare, places, old[1])
    return accepted
