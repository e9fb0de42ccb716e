"""The Bayes factor for several effects at once, by a bridge between two chains (Bennett 1976).

One chain samples the full model, and one the model without those effects. Each draw is carried to
the other model with its coefficients' standardised values held. For Gaussian clusters the odds of
that move are the Bayes factor given the spreads, so they vary little even where it is huge.
"""

import numpy as np
from scipy.special import log_expit, logsumexp

from groupbayes.core.diagnostics import statistic
from groupbayes.evidence.bridge import Estimate, bennett
from groupbayes.mixture.reduction.averaging import TUNE, full_draws
from groupbayes.mixture.reduction.chain import ReducedChain
from groupbayes.mixture.reduction.group import Group
from groupbayes.numerics.streams import kernel_stream

_CHAINS, _DRAWS = 4, 250
_LONGEST_RUNG = 8.0  # nats between the two sides' mean odds, beyond which they hardly overlap
_MOST_RUNGS = 16
_BLOCKS, _LEFT = 20, 0.1  # of the jackknife; the share of a correction that counts as its error


def _odds(group: Group, here: np.ndarray, there: np.ndarray, seed: int, key: int) -> np.ndarray:
    """(chain, draw): the log odds of moving from the model `here`, which says what is on."""
    found = np.empty((_CHAINS, _DRAWS))
    for number, row in enumerate(found):
        rng, target = kernel_stream(seed, 5, key, number), group.target()
        chain = ReducedChain(group.start(number, target), target, None, rng, here)
        chain.warm_up(TUNE // 2)
        for draw in range(_DRAWS):
            chain.sweep()
            row[draw] = chain.log_odds_of(there)
    return np.fmax(found, -1e9)  # not NaN


def _bridged(up: np.ndarray, down: np.ndarray) -> tuple[Estimate, float]:
    """Of the upper model over the lower, with the worse R-hat of the two sides."""

    value = bennett(up.ravel(), down.ravel())
    terms = log_expit(up - value), log_expit(down + value)
    shares = [np.exp(each - logsumexp(each)) * each.size for each in terms]
    varying = [each for each in shares if np.ptp(each) > 1e-9]
    se = np.sqrt(sum(statistic("mcse", each, method="mean") ** 2 for each in varying))
    rhat = max((float(statistic("rhat", each)) for each in varying), default=1.0)
    return Estimate(value, float(se)), rhat


def joint_log_factor(group: Group, tested: np.ndarray, seed: int) -> tuple[Estimate, float]:
    """With the largest R-hat. `tested` is a mask of the flattened coefficients.

    Where the two models lie far apart, the effects are switched on in parts.
    """
    rungs, found = [(~tested, np.ones(len(tested), bool))], list[tuple[Estimate, float]]()
    while rungs:
        lower, upper = rungs.pop()
        key = int(lower.sum() * len(lower) + upper.sum())
        up, down = (
            _odds(group, lower, upper, seed, 2 * key),
            _odds(group, upper, lower, seed, 2 * key + 1),
        )
        added = np.flatnonzero(upper & ~lower)
        is_long = -np.median(up) - np.median(down) > _LONGEST_RUNG
        if is_long and len(added) > 1 and len(rungs) + len(found) + 2 <= _MOST_RUNGS:
            middle = lower | np.isin(np.arange(len(lower)), added[: len(added) // 2])
            rungs += [(lower, middle), (middle, upper)]
        else:
            found.append(_bridged(up, down))
    values, errors = np.transpose([each for each, _ in found])
    return Estimate(float(values.sum()), float(np.linalg.norm(errors))), max(r for _, r in found)


def _gaussian_depth(draws: np.ndarray) -> Estimate:
    """Minus the log density at zero, up to a constant, of a Gaussian fit to (draw, value)."""

    def depth(own: np.ndarray) -> float:
        mean, covariance = own.mean(axis=0), np.atleast_2d(np.cov(own.T))
        return (np.linalg.slogdet(covariance)[1] + mean @ np.linalg.pinv(covariance) @ mean) / 2

    blocks = np.array_split(np.arange(len(draws)), _BLOCKS)
    left_out = np.array([depth(np.delete(draws, each, axis=0)) for each in blocks])
    unbiased = _BLOCKS * depth(draws) - (_BLOCKS - 1) * left_out.mean()
    return Estimate(float(unbiased), float(np.sqrt((_BLOCKS - 1) * left_out.var())))


def site_correction(group: Group, tested: np.ndarray, seed: int) -> Estimate:
    """What approximate sites cost the log factor, by Gaussian Savage-Dickey ratios.

    It compares the fit's own draws with those over the sites, and is exact where both are Gaussian.
    """
    if group.is_exact:
        return Estimate(0.0, 0.0)
    true, rough = (
        _gaussian_depth(each.reshape(-1, len(tested))[:, tested])
        for each in (group.draws.coefficients(), full_draws(group, seed))
    )
    change = true.value - rough.value
    return Estimate(change, float(np.linalg.norm([true.se, rough.se, _LEFT * change])))
