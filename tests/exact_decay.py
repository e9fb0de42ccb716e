"""Three subjects of an ODE, whose evidence is an integral on a grid."""

from math import exp

import numpy as np
import pandas as pd
from builders import noise
from scipy import stats
from scipy.special import logsumexp

import groupbayes as gb


def decay_study():
    """The study, a cluster prior, each subject's own log evidence, and that of K = 1."""
    times, rates = np.array([0.5, 1, 2, 4]), np.array([-0.6, 0.1, 0.4])
    y = np.exp(-np.exp(rates)[:, None] * times) + 0.1 * noise(3, 4)
    data = pd.DataFrame({"id": np.repeat([1, 2, 3], 4), "time": np.tile(times, 3), "y": y.ravel()})
    functions = lambda t, x, p, c: -exp(p.k) * x[0], lambda p, c: 1.0, lambda t, x, p, c: x[0]
    study = gb.Study.from_ode(
        data, *functions, {"k": (0, 1), "log_noise_sd": (-2, 0.5)}, observed="y"
    )
    k, log_sd = np.linspace(-7, 7, 701), np.linspace(-5, 1, 121)
    curves = np.exp(-np.exp(k)[:, None, None, None] * times)
    terms = stats.norm.logpdf(y, curves, np.exp(log_sd)[:, None, None]).sum(axis=-1)
    given_k = logsumexp(terms + stats.norm.logpdf(log_sd, -2, 0.5)[:, None], axis=1) + np.log(0.05)
    alone = logsumexp(given_k + stats.norm.logpdf(k)[:, None], axis=0) + np.log(0.02)
    # With the population integrated out, the three rates are multivariate t.
    grid = np.stack(np.meshgrid(*[k[::5]] * 3, indexing="ij"), axis=-1)
    joint = stats.multivariate_t(shape=(np.eye(3) + 1) / 4, df=4).logpdf(grid)
    together = logsumexp(joint + sum(np.ix_(*given_k[::5].T))) + 3 * np.log(0.1)

    prior = gb.ClusterPrior(form="raman", mean=0, kappa=1, nu=4, scale=1)
    return study, prior, alone, together
