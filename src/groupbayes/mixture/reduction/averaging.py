"""Sample over the reduced models until their probabilities are precise, and say how precise."""

from typing import NamedTuple

import numpy as np

from groupbayes.core.diagnostics import MAX_RHAT, MIN_ESS, statistic
from groupbayes.mixture.reduction.chain import ReducedChain
from groupbayes.mixture.reduction.group import Group
from groupbayes.mixture.reduction.spaces import Named, Search
from groupbayes.numerics.streams import Stream, kernel_stream

TUNE = 200
_ROUND, _MOST_ROUNDS = 500, 10  # draws a chain
_TARGET_SE = 0.01
_UNDECIDED = 0.01  # a probability nearer to 0 or 1 hangs on rare draws, and its ESS means little


class Sample(NamedTuple):
    """Arrays lead with (chain, draw)."""

    values: np.ndarray  # the flattened coefficients, with their zeros
    chances: np.ndarray  # (block, parameter or model)
    log_scales: np.ndarray

    def rhat_and_ess(self) -> tuple[float, float]:
        """Of the spreads, the undecided probabilities, and the coefficients that are mostly on."""
        means = self.chances.mean(axis=(0, 1))
        series = np.concatenate(
            [
                self.chances[:, :, (means > _UNDECIDED) & (means < 1 - _UNDECIDED)],
                self.values[:, :, np.mean(self.values != 0, axis=(0, 1)) > 0.5],
                self.log_scales,
            ],
            axis=-1,
        )
        series = series[:, :, np.ptp(series, axis=(0, 1)) > 1e-9 * np.abs(series).max(axis=(0, 1))]
        rhat = statistic("rhat", series, method="split")
        return float(rhat.max()), float(statistic("ess", series, method="mean").min())


def mean_error(draws: np.ndarray) -> np.ndarray:
    """Of (chain, draw, ...)."""
    se, varies = np.zeros(draws.shape[2:]), np.ptp(draws, axis=(0, 1)) > 1e-12
    if varies.any():
        se[varies] = statistic("mcse", draws[:, :, varies], method="mean")
    return se


def chance_error(chances: np.ndarray) -> np.ndarray:
    """The chains may have missed a state that is rarer than one of their draws."""
    return np.hypot(mean_error(chances), 1 / np.prod(chances.shape[:2]))


def _advance(chain: ReducedChain, length: int) -> list[np.ndarray]:
    return [np.array(each) for each in zip(*(chain.sweep() for _ in range(length)), strict=True)]


def _tuned_chain(
    group: Group, space: Search | Named | None, number: int, rng: Stream
) -> ReducedChain:
    chain = ReducedChain(group.start(number, target := group.target()), target, space, rng)
    chain.warm_up(TUNE)
    return chain


def sample_models(
    group: Group, space: Search | Named, draws: int | None, count: int, seed: int
) -> Sample:
    chains = [_tuned_chain(group, space, c, kernel_stream(seed, 1, c)) for c in range(count)]
    rounds = []
    for _ in range(1 if draws else _MOST_ROUNDS):
        each = [_advance(chain, draws or _ROUND) for chain in chains]
        rounds.append([np.array(part) for part in zip(*each, strict=True)])
        sample = Sample(*(np.concatenate(part, axis=1) for part in zip(*rounds, strict=True)))
        rhat, ess = sample.rhat_and_ess()
        if rhat <= MAX_RHAT and ess >= MIN_ESS and mean_error(sample.chances).max() <= _TARGET_SE:
            break
    return sample


def full_draws(group: Group, seed: int) -> np.ndarray:
    """(chain, draw, coefficient), of the full model over the sites."""
    chains = [_tuned_chain(group, None, c, kernel_stream(seed, 2, c)) for c in range(4)]
    return np.array([_advance(chain, 2 * _ROUND)[0] for chain in chains])


def site_errors(group: Group, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """How far approximate sites move each coefficient's log Bayes factor, and its mean.

    The full model over the sites is compared with the fit, by Gaussian Savage-Dickey ratios.
    """
    exact = group.draws.coefficients()
    exact = exact.reshape(len(exact), -1)
    if group.is_exact:
        return np.zeros(exact.shape[1]), np.zeros(exact.shape[1])
    found = np.concatenate(full_draws(group, seed))
    logs = [np.log(own.std(0)) + own.mean(0) ** 2 / own.var(0) / 2 for own in (exact, found)]
    return logs[0] - logs[1], exact.mean(axis=0) - found.mean(axis=0)
