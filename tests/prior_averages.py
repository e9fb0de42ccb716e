"""The default model's posterior for a few noisy subjects, by weighting draws from its prior.

It follows the manual's equations, for two parameters. Each answer is a value for each of `BATCHES`,
whose scatter gives its error.
"""

import itertools

import numpy as np
from scipy.special import expit

BATCHES, _DRAWS, _POINTS = 16, 20_000, 6


def _warp(y, skew, tail):
    def raw(y):
        c = np.sqrt(np.where(tail > 0, tail, -tail / 2))
        v = np.where(tail > 0, np.sinh(c * y), np.arcsinh(np.arcsinh(c * y))) / c
        return v + 0.9 * (np.sqrt(1 + (skew * v) ** 2) - 1) / skew

    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    moments = [sum(w * raw(x) ** p for x, w in zip(nodes, weights, strict=True)) for p in (1, 2)]
    mean, square = np.divide(moments, weights.sum())
    return (raw(y) - mean) / np.sqrt(square - mean**2)


def _square(z):
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    mean = weights @ (nodes**2 / np.hypot(1, nodes**2 / 16)) / weights.sum()
    return z**2 / np.hypot(1, z**2 / 16) - mean


def _widened(sd, factor, reach):
    return sd * np.sqrt((sd**2 + reach) / (sd**2 + reach / factor**2))


def _batch(points, variance, prior, clusters, rng):
    """By draw: the gaps' factor, which parameters differ, and (subject, cluster) densities."""

    def normal(*shape):
        return rng.normal(size=(*shape, _DRAWS))

    weights = rng.dirichlet(np.full(clusters, prior["concentration"]), _DRAWS).T[:, None]
    differs = np.array([[1, 0], [0, 1], [1, 1], [1, 1]])[rng.integers(4, size=_DRAWS)].T
    offsets = prior["between_sd"][0] * normal(clusters, 2) * differs
    means = (
        prior["mean"][0] + prior["grand_sd"][0] * normal(2) + offsets - (weights * offsets).sum(0)
    )
    stretches = 0.5 * np.tanh(0.5 * np.abs(normal())) * normal(clusters, 5)
    stretches -= (weights * stretches).sum(axis=0)
    typical = prior["within_sd"][0] * np.sqrt(rng.exponential(size=(2, _DRAWS)))
    reach = 2 * prior["between_sd"][0] ** 2
    sds = _widened(typical, np.exp(stretches[:, :2] + stretches[:, 4:]), reach)
    blur = np.array(prior["blur"])
    reliability = 1 / (1 + (np.array(prior["resolution"])[:, None] / typical) ** 2)
    ties = np.sqrt(reliability) * expit(2 + 4 * normal(2) + 6 * stretches[:, 2:4])
    half = (3.5 + np.exp(1.8 + 1.5 * normal())) / 2  # (nu - 1) / 2
    r = ties.prod(axis=1) * (2 * rng.beta(half, half) - 1)
    skew, tail = rng.logistic(0, 1, (2, 2, _DRAWS))
    skew, tail = 3 * np.tanh(0.15 * skew / 3) * reliability, 0.2 * tail
    heavy, flat = np.tanh(tail) * reliability**2, 3 * np.tanh(tail / 3) * reliability**6
    tail = np.where(tail > 0, heavy, flat)
    grown = np.exp(2 * 0.85 * rng.standard_t(7, (2, _DRAWS)))
    bends = 0.03 * np.log((1 + grown / 24) / (1 + 1 / (24 * grown)))
    bends /= np.hypot(
        1, bends / (0.7 * prior["between_sd"][0] / typical * reliability.prod(0) ** 6)
    )
    penalty, gap = np.zeros(_DRAWS), prior["gap"] * (2 - 2 / clusters)
    scatter = 0.5 * np.tanh(0.5 * np.abs(normal()))
    widths = sds * np.sqrt((1 + 1.5 * np.maximum(-tail, 0)) * np.exp(2 * scatter**2))
    for a, b in itertools.combinations(range(clusters), 2):
        first, second = np.mean(widths[[a, b]] ** 2, axis=0) + blur.diagonal()[:, None]
        both = np.mean((r * widths.prod(axis=1))[[a, b]], axis=0) + blur[0, 1]
        u, v = means[a] - means[b]
        square = (u**2 * second + v**2 * first - 2 * u * v * both) / (first * second - both**2)
        penalty += ((gap**2 + differs.sum(axis=0) - 1) / square) ** 6
    y = normal(len(points), _POINTS, clusters, 2)
    y[..., 1, :] = r * y[..., 0, :] + np.sqrt(1 - r**2) * y[..., 1, :]
    z = _warp(y, skew, tail)
    z[..., 1, :] += bends[1] * _square(z[..., 0, :])
    z[..., 0, :] += bends[0] * _square(z[..., 1, :])
    g = scatter * normal(len(points), _POINTS, 1, 1)
    x = means + _widened(sds, np.exp(g), reach) * z
    wild = means + np.sqrt(sds**2 + reach) * normal(len(points), _POINTS, clusters, 2)
    x = np.where(rng.random(g.shape) < 0.01, wild, x)
    squares = np.sum((x - points[:, None, None, :, None]) ** 2, axis=3) / variance
    densities = np.exp(-squares / 2).mean(axis=1) / (2 * np.pi * variance)
    return np.exp(-penalty), differs * (clusters > 1), weights[:, 0] * densities


def mixture(points, variance, prior, most):
    """For K = 1 to `most`: the labels, and as (batch, K, assignment, quantity) the joint density of
    the data and the assignment times 1 and each indicator. `prior` is a fit's setting.
    """
    labels = np.array(list(itertools.product(range(most), repeat=len(points))))
    found = np.zeros((BATCHES, most, len(labels), 3))
    for batch, k in itertools.product(range(BATCHES), range(most)):
        gaps, differs, terms = _batch(
            points, variance, prior, k + 1, np.random.default_rng([batch, k])
        )
        possible = labels.max(axis=1) <= k
        joint = terms[np.arange(len(points)), labels[possible]].prod(axis=1)
        found[batch, k, possible] = joint @ (gaps * [np.ones(_DRAWS), *differs]).T / gaps.sum()
    return labels, found


def count_prior(points, variance, prior, most):
    """It halves with each cluster, and falls further where under 2% of the draws leave gaps."""
    rooms = [
        np.mean(
            [
                _batch(points[:1], variance, prior, k, np.random.default_rng([b, k]))[0]
                for b in range(8)
            ]
        )
        for k in range(1, most + 1)
    ]
    weights = 0.5 ** np.arange(most) * np.minimum(np.divide(rooms, 0.02), 1)
    return weights / weights.sum()


def ratio(numerators, denominators):
    """Of the batches' means, with its standard error."""
    value = numerators.mean(axis=0) / denominators.mean(axis=0)
    errors = (numerators - value * denominators) / denominators.mean(axis=0)
    return value, errors.std(axis=0, ddof=1) / np.sqrt(BATCHES)
