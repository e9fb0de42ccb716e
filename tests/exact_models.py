"""PyMC models whose evidence is known. Each function gives the model and that value."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from builders import noise
from scipy import special, stats


def regression():
    design = noise(60, 6) + 2 * noise(60, 1, seed=1)
    y = design @ np.arange(6) + 0.5 * noise(60, seed=2)
    with pm.Model() as model:
        pm.Normal("y", pt.dot(design, pm.Normal("w", 0, 10, shape=6)), 0.5, observed=y)
    return model, stats.multivariate_normal(cov=100 * design @ design.T + np.eye(60) / 4).logpdf(y)


def unknown_variance():
    y = 3 + 2 * noise(25)
    with pm.Model() as model:
        sd = pm.InverseGamma("variance", 1, 0.5) ** 0.5
        pm.Normal("y", pm.Normal("mean", 0, 10 * sd), sd, observed=y)
    return model, stats.multivariate_t(shape=0.5 * (np.eye(25) + 100), df=2).logpdf(y)


def proportions():
    counts = np.array([30, 2, 0, 11])
    with pm.Model() as model:
        pm.Multinomial("counts", 43, pm.Dirichlet("p", np.full(4, 0.5)), observed=counts)
    return model, stats.dirichlet_multinomial(np.full(4, 0.5), 43).logpmf(counts)


def funnel():
    """Eight schools (Rubin 1981), centred, with a heavy-tailed spread."""
    y, sds = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])
    with pm.Model() as model:
        own = pm.Normal("own", pm.Normal("mean", 0, 5), pm.HalfCauchy("spread", 5), shape=8)
        pm.Normal("y", own, sds, observed=y)
    spreads = stats.halfcauchy(scale=5).ppf((np.arange(2000) + 0.5) / 2000)
    given = [stats.multivariate_normal(cov=np.diag(sds**2 + s**2) + 25).logpdf(y) for s in spreads]
    return model, special.logsumexp(given) - np.log(2000)


def impossible_draws():
    """Under most of the prior, the data have likelihood zero."""
    y = np.array([0.4, 2.5, 1.1, 0.2, 1.9])
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Pareto("top", 2, 1), observed=y)
    return model, np.log(2 / 7 / 2.5**7)


def discrete():
    y, centres = 1 + noise(6), np.array([-2.0, 0.5, 3.0])
    with pm.Model() as model:
        centre = pt.as_tensor(centres)[pm.Categorical("k", [0.7, 0.1, 0.2])]
        pm.Normal("y", pm.Normal("mean", centre, 0.5), 1, observed=y)
    given = [stats.multivariate_normal(np.full(6, c), np.eye(6) + 0.25).logpdf(y) for c in centres]
    return model, special.logsumexp(given, b=[0.7, 0.1, 0.2])


def two_modes():
    y, grid = 4 + noise(10), np.linspace(-4, 4, 8001)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("root", 0.5, 1.5) ** 2, 1, observed=y)
    joint = stats.norm.logpdf(y, grid[:, None] ** 2).sum(1) + stats.norm.logpdf(grid, 0.5, 1.5)
    return model, special.logsumexp(joint) + np.log(0.001)


CASES = [regression, unknown_variance, proportions, funnel, impossible_draws, discrete, two_modes]
