"""How slowly a chain moves, from the short series that tuning has."""

import numpy as np

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.numerics.simd import WIDTH

_SHORT_LAG, _LONG_TAIL = 3, 1.1


def autocorrelation_times(series: np.ndarray) -> np.ndarray:
    """Rough integrated autocorrelation times along the first axis.

    The sum to the first dip is noisy in a short series, and one excursion can multiply it. So it
    may exceed only by a little what the first few lags imply.
    """
    centred = series - series.mean(axis=0)
    spectrum = np.fft.rfft(centred, 2 * len(series), axis=0)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: len(series)]
    correlation = np.divide(
        covariance, covariance[0], out=np.ones_like(covariance), where=covariance[0] > 0
    )
    summed = 2 * np.sum(correlation * np.cumprod(correlation > 0.05, axis=0), axis=0) - 1
    decay = np.clip(correlation[min(_SHORT_LAG, len(series) - 1)], 0, 0.999) ** (1 / _SHORT_LAG)
    return np.minimum(summed, _LONG_TAIL * (1 + decay) / (1 - decay))


def slowest_subjects(hierarchy: Hierarchy, thetas: np.ndarray) -> np.ndarray | None:
    if hierarchy.subjects.is_gaussian:  # each sweep draws them afresh
        return None
    times = autocorrelation_times(thetas).max(axis=1)
    return np.sort(np.argsort(-times, kind="stable")[:WIDTH])
