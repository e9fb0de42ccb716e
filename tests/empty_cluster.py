"""K - 1 clusters are K clusters of which one is empty, so one fit gives their Bayes factor."""

import numpy as np
from scipy.special import betaln, softmax

from groupbayes.diagnostics import statistic


def log_factor_of_one_fewer(fit):
    """log p(y | K - 1) - log p(y | K) and its Monte Carlo error, from the fit of K."""
    posterior = fit.idata["posterior"]
    x = posterior["theta"].sel(parameter=posterior["clustered"]).values
    offsets = x[:, :, None] - posterior["cluster_mean"].values[..., None, :]
    covariances = posterior["cluster_covariance"].values
    squares = np.sum(offsets @ np.linalg.inv(covariances) * offsets, axis=-1)
    heights = np.log(posterior["weights"].values) - np.linalg.slogdet(covariances)[1] / 2
    empty = np.prod(1 - softmax(heights[..., None] - squares / 2, axis=2), axis=3).mean(axis=2)
    own = fit.settings["cluster_prior"]["concentration"]
    others = own * (fit.clusters - 1)
    log_prior = betaln(own, others + x.shape[2]) - betaln(own, others)
    return np.log(empty.mean()) - log_prior, statistic("mcse", empty, method="mean") / empty.mean()
