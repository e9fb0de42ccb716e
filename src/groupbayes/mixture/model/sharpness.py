"""What a typical subject's data can show, from the posterior covariances under the fixed priors.

Both results are rounded, so that other machines find the same prior.
"""

import numpy as np

_UNSEEN = 2.0  # the squared distance between clusters that unmeasured parameters usually add


def resolution_of(covariances: np.ndarray) -> np.ndarray:
    """Half the median posterior SD."""
    sds = np.median(np.sqrt(covariances.diagonal(0, 1, 2)), axis=0)
    return np.array([float(f"{each / 2:.2g}") for each in sds])


def blur_of(covariances: np.ndarray, prior_variance: np.ndarray) -> np.ndarray:
    """The covariance of the likelihood alone, with a limit along axes that it leaves open.

    The posterior's would not do: it never exceeds the prior's, so differences in many unmeasured
    parameters would add up to a gap.
    """
    units = np.sqrt(np.outer(prior_variance, prior_variance))
    mean = covariances.mean(axis=0) / units
    factors = np.median(covariances.diagonal(0, 1, 2), axis=0) / prior_variance / mean.diagonal()
    shares, axes = np.linalg.eigh(mean * np.sqrt(np.outer(factors, factors)))
    shares = np.clip(shares, 0, 1)
    blur = axes * (shares / (1 - shares + _UNSEEN * shares / len(shares))) @ axes.T * units
    return np.reshape([float(f"{each:.6g}") for each in (blur + blur.T).ravel() / 2], blur.shape)
