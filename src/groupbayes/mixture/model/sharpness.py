"""What the subjects' data can show, from the posterior covariances under the fixed priors.

It is rounded, so that other machines find the same prior.
"""

import numpy as np

# Quantiles of the subjects' errors. Most must show a gap, but the sharper ones can show a shape.
_FOR_GAPS, _FOR_SHAPES = 0.75, 0.25
_UNSEEN = 2.0  # the squared distance between clusters that unmeasured parameters usually add


def _errors(covariances: np.ndarray, prior_variance: np.ndarray, quantile: float) -> np.ndarray:
    """The covariance of the likelihood alone, with a limit along axes that it leaves open.

    The posterior's would not do: it never exceeds the prior's, so differences in many unmeasured
    parameters would add up to a gap.
    """
    units = np.sqrt(np.outer(prior_variance, prior_variance))
    mean = covariances.mean(axis=0) / units
    typical = np.quantile(covariances.diagonal(0, 1, 2), quantile, axis=0)
    factors = typical / prior_variance / mean.diagonal()
    shares, axes = np.linalg.eigh(mean * np.sqrt(np.outer(factors, factors)))
    shares = np.clip(shares, 0, 1)
    blur = axes * (shares / (1 - shares + _UNSEEN * shares / len(shares))) @ axes.T * units
    return np.reshape([float(f"{each:.6g}") for each in (blur + blur.T).ravel() / 2], blur.shape)


def blur_of(covariances: np.ndarray, prior_variance: np.ndarray) -> np.ndarray:
    return _errors(covariances, prior_variance, _FOR_GAPS)


def resolution_of(covariances: np.ndarray, prior_variance: np.ndarray) -> np.ndarray:
    return np.sqrt(_errors(covariances, prior_variance, _FOR_SHAPES).diagonal()) / 2
