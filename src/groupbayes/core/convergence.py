"""The rank-normalised R-hat and effective sample sizes of Vehtari et al. (2021), for many entries.

The values are ArviZ's. It takes one entry at a time, which costs minutes in a large study.
Arrays are (entry, chain, draw), with finite values and at least four draws.
"""

import numpy as np
from scipy import fft, special

TAILS = (0.05, 0.95)


def _halves(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[2] // 2
    return np.concatenate([draws[..., :length], draws[..., -length:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(len(draws), -1)
    count, order = flat.shape[1], flat.argsort(axis=1)
    by_twice_the_rank = special.ndtri((np.arange(2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    ordered, places = np.take_along_axis(flat, order, axis=1), np.arange(count)
    is_last = np.diff(ordered, axis=1, append=np.inf) > 0
    # Equal values share the mean of their first and last rank.
    first = np.maximum.accumulate(np.roll(is_last, 1, axis=1) * places, axis=1)
    last = np.minimum.accumulate(np.where(is_last, places, count)[:, ::-1], axis=1)[:, ::-1]
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_twice_the_rank[first + last + 2], axis=1)
    return scores.reshape(draws.shape)


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and the pooled estimate that includes the variance between them."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / chains.shape[2]) + chains.mean(axis=2).var(axis=1, ddof=1)


def _rhat(chains: np.ndarray) -> np.ndarray:
    within, pooled = _variances(chains)
    return np.sqrt(pooled / within)


def _ess(chains: np.ndarray) -> np.ndarray:
    """By Geyer's (1992) initial monotone sequence."""
    (within, pooled), length, count = _variances(chains), chains.shape[2], chains[0].size
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=2, keepdims=True), size)
    covariance = fft.irfft(np.mean(spectrum.real**2 + spectrum.imag**2, axis=1), size) / length
    lags = 2 * max((length - 1) // 2, 1)
    correlation = 1 - (within[:, None] - covariance[:, :lags]) / pooled[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    counts = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    summed = np.sum(np.minimum.accumulate(pairs[:, :-1], axis=1), axis=1, where=counts)
    end = np.arange(len(chains)), counts.sum(axis=1)
    next_lag = correlation[:, ::2][end]
    time = 2 * summed - 1 + next_lag * ((next_lag > 0) | (pairs[end] >= 0))
    is_constant = np.ptp(chains, axis=(1, 2)) == 0
    return count / np.where(is_constant, 1, np.maximum(time, 1 / np.log10(count)))


def rank_rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ESS is the smaller of the bulk's and the tails'."""
    halves = _halves(draws)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    edges = np.quantile(draws, TAILS, axis=(1, 2), keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):  # a constant has no R-hat
        bulk, spread = _rhat(scores), _rhat(folded)
        sizes = [_ess(scores), *(_ess(1.0 * (halves <= edge)) for edge in edges)]
    return np.where(spread > bulk, spread, bulk), np.min(sizes, axis=0)
