"""Posteriors of a few noisy subjects, by weighting draws from the prior and summing over labels.

Nothing here comes from the package. Each answer is a value for each of `BATCHES`, whose scatter
gives its error.
"""

import itertools

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

BATCHES, _DRAWS, _SPIKE = 16, 25_000, 1e-3


def _populations(prior, size, nus, clusters, rng):
    """Under the sparse prior: the indicators, nu, the SDs, the means and the covariances."""
    differs = rng.random((_DRAWS, size)).argsort() <= rng.integers(size, size=(_DRAWS, 1))
    differs |= prior.form != "sparse"
    nu = rng.choice(nus, _DRAWS)
    sds = prior.within_sd * np.sqrt(rng.gamma(prior.scale_shape, size=differs.shape))
    sds /= np.sqrt(prior.scale_shape)
    grand = np.where(differs, prior.grand_sd, np.hypot(prior.grand_sd, prior.between_sd))
    units = np.empty((_DRAWS, clusters, size, size))
    for each in np.unique(nu):
        law, own = stats.invwishart(each, each * np.eye(size)), nu == each
        units[own] = law.rvs((own.sum(), clusters), rng).reshape(-1, clusters, size, size)
    if len(nus) > 1:
        loadings = stats.multivariate_t(shape=0.15**2 * np.eye(size), df=2).rvs(
            (_DRAWS, (size - 1) // 2), rng
        )
        loadings = loadings.reshape(_DRAWS, -1, size)
        roots = np.linalg.cholesky(np.eye(size) + loadings.mT @ loadings)
        roots /= np.linalg.norm(roots, axis=2, keepdims=True)
        units = roots[:, None] @ units @ roots.mT[:, None]
    offsets = (np.linalg.cholesky(units) @ rng.normal(size=(_DRAWS, clusters, size, 1)))[..., 0]
    between = prior.between_sd * np.where(differs, 1, _SPIKE)
    means = rng.normal(prior.mean, grand)[:, None] + between[:, None] * offsets
    return differs, nu, sds, means, units * (sds[:, :, None] * sds[:, None])[:, None]


def _log_densities(points, variance, means, covariances):
    """(draw, cluster, subject)."""
    total = covariances + variance * np.eye(points.shape[1])
    offsets = points - means[:, :, None]
    squares = np.sum(offsets @ np.linalg.inv(total) * offsets, axis=-1)
    return -(squares + np.linalg.slogdet(2 * np.pi * total)[1][..., None]) / 2


def mixture(points, variance, prior, nus, most):
    """For K = 1 to `most`: the labels, and as (batch, K, assignment, quantity) the joint density
    of the data and the assignment times 1, each indicator, log nu and the first SD.
    """
    count, size = points.shape
    labels = np.array(list(itertools.product(range(most), repeat=count)))
    members = np.eye(most)[labels].swapaxes(1, 2)
    sizes, counts = members.sum(axis=2), np.arange(1, most + 1)[:, None]
    log_priors = np.sum(gammaln(prior.concentration + sizes) - gammaln(prior.concentration), axis=1)
    log_priors = log_priors + gammaln(counts * prior.concentration)
    log_priors -= gammaln(counts * prior.concentration + count)
    priors, found = np.exp(log_priors) * (labels.max(axis=1) < counts), []
    for batch in range(BATCHES):
        differs, nu, sds, *own = _populations(prior, size, nus, most, np.random.default_rng(batch))
        densities = _log_densities(points, variance, *own).reshape(_DRAWS, -1)
        quantities = np.column_stack([np.ones(_DRAWS), differs, np.log(nu), sds[:, 0]])
        likelihoods = np.exp(members.reshape(len(labels), -1) @ densities.T)
        found.append(priors[..., None] * (likelihoods @ quantities / _DRAWS))
    return labels, np.array(found)


def student(points, variance, prior, nus):
    """For one Student t cluster with 4 degrees of freedom, as (batch, quantity): the density of the
    data times 1, the first mean and the first SD.
    """
    factors, found = np.geomspace(2e-3, 9, 16), []
    log_weights = stats.gamma.logpdf(factors, 2, scale=0.5) + np.log(factors)
    for batch in range(BATCHES):
        rng = np.random.default_rng(batch)
        *_, sds, means, covariances = _populations(prior, points.shape[1], nus, 1, rng)
        densities = _log_densities(points, variance, means, covariances / factors[:, None, None])
        each = logsumexp(densities + (log_weights - logsumexp(log_weights))[:, None], axis=1)
        quantities = np.column_stack([np.ones(_DRAWS), means[:, 0, 0], sds[:, 0]])
        found.append(np.exp(each.sum(axis=1)) @ quantities / _DRAWS)
    return np.array(found)


def ratio(numerators, denominators):
    """Of the batches' means, with its standard error."""
    value = numerators.mean(axis=0) / denominators.mean(axis=0)
    errors = (numerators - value * denominators) / denominators.mean(axis=0)
    return value, errors.std(axis=0, ddof=1) / np.sqrt(BATCHES)
