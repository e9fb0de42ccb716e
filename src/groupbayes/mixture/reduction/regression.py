"""A Gaussian regression in which each coefficient can be switched off (Kuo and Mallick 1998).

The coefficients u keep their prior whatever the switches, and the likelihood sees `on * u`. So a
reduced model leaves the prior of the other coefficients as it is, as SPM's model reduction does.

Switching some on multiplies the likelihood by exp(p' z - z' Q z / 2), where z = (a, c), a are
those coefficients, and c is the pull of all others on them. Its mean under the current posterior
is the Bayes factor of the switch.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from groupbayes.numerics.simd import compiled


class Regression(NamedTuple):
    """log prior = prior_pull' u - u' prior_precision u / 2, and likewise the log-likelihood."""

    prior_precision: np.ndarray
    prior_pull: np.ndarray
    precision: np.ndarray
    pull: np.ndarray

    def _solved(self, on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.cholesky(self.prior_precision + self.precision * np.outer(on, on))
        return root, cho_solve((root, True), self.prior_pull + on * self.pull, check_finite=False)

    def posterior(self, on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance."""
        root, mean = self._solved(on)
        lower = lapack.dpotri(root, lower=True)[0]
        return mean, np.ascontiguousarray(lower + np.tril(lower, -1).T)

    def whitened(self, on: np.ndarray, values: np.ndarray) -> np.ndarray:
        root, mean = self._solved(on)
        return root.T @ (values - mean)

    def values(self, on: np.ndarray, white: np.ndarray) -> np.ndarray:
        """The inverse of `whitened`."""
        root, mean = self._solved(on)
        return mean + solve_triangular(root, white, trans=1, lower=True, check_finite=False)

    def log_likelihood(self, seen: np.ndarray) -> float:
        return float(seen @ (self.pull - self.precision @ seen / 2))

    def log_evidence(self, on: np.ndarray) -> float:
        """Up to a constant."""
        root, mean = self._solved(on)
        return float(mean @ (self.prior_pull + on * self.pull) / 2 - np.log(root.diagonal()).sum())

    def log_evidences(self, on: np.ndarray, block: slice, masks: np.ndarray) -> np.ndarray:
        """Of each of `masks` for the `block`, against none, with the other switches as in `on`."""
        rest, size = on.copy(), masks.shape[1]
        rest[block] = False
        mean, covariance = self.posterior(rest)
        links = self.precision[block] * rest
        own = np.linalg.inv(covariance[block, block])
        # Given a, c is Gaussian, which integrates out and leaves a regression on a alone.
        follows = links @ covariance[:, block] @ own
        spread = links @ covariance @ links.T - follows @ covariance[block] @ links.T
        pulls = masks * (self.pull[block] - links @ mean + follows @ mean[block])
        pulls += own @ mean[block]
        crossed = masks[:, :, None] * follows
        curvatures = masks[:, :, None] * (self.precision[block, block] - spread) * masks[:, None]
        roots = np.linalg.cholesky(own + curvatures + crossed + crossed.mT)
        white = np.linalg.solve(roots, pulls.reshape(-1, size, 1))
        logs = np.sum(white**2, axis=(1, 2)) / 2 - np.log(roots.diagonal(0, 1, 2)).sum(axis=1)
        return logs - (mean[block] @ own @ mean[block] - np.linalg.slogdet(own)[1]) / 2


@compiled
def switch_each(
    regression: Regression,
    mean: np.ndarray,
    covariance: np.ndarray,
    on: np.ndarray,
    pools: np.ndarray,
    order: np.ndarray,
    uniforms: np.ndarray,
) -> np.ndarray:
    """A Gibbs scan of the switches in `order`, with all coefficients integrated out.

    In each pool the number that are on has a uniform prior. Returns each conditional probability
    of being on, and keeps the posterior's `mean` and `covariance` up to date.
    """
    size, chances, link = len(on), on.astype(np.float64), np.empty(len(on))
    for j in order:
        members, others = 0, 0
        for i in range(len(pools)):
            members += pools[i] == pools[j]
            others += pools[i] == pools[j] and on[i] and i != j
        row, own, c, cc = regression.precision[j], covariance[j].copy(), 0.0, 0.0
        link[:] = 0.0  # the covariance of u with c
        for i in range(size):
            if on[i] and i != j:
                c += row[i] * mean[i]
                for k in range(size):
                    link[k] += row[i] * covariance[i, k]
        for i in range(size):
            cc += row[i] * link[i] if on[i] and i != j else 0.0
        sign, a, aa, ac, q = -1.0 if on[j] else 1.0, mean[j], own[j], link[j], row[j]
        determinant = (1 + sign * ac) ** 2 + aa * (sign * q - cc)
        if not determinant > 0:  # by rounding, where the data pin a coefficient beyond doubt
            continue
        # R = (Q^-1 + S)^-1, where S is the covariance of z, and r is the factor's gradient.
        raa, rac, rcc = (sign * q - cc) / determinant, (sign + ac) / determinant, -aa / determinant
        ra, rc = sign * (regression.pull[j] - q * a - c), -sign * a
        sa, sc = aa * ra + ac * rc, ac * ra + cc * rc
        ta, tc = ra - raa * sa - rac * sc, rc - rac * sa - rcc * sc
        gain = sign * a * (regression.pull[j] - q * a / 2 - c)
        gain += (sa * ta + sc * tc - math.log(determinant)) / 2
        log_odds = sign * gain + math.log((others + 1) / (members - others))
        chances[j] = 1 / (1 + math.exp(-log_odds))
        if (uniforms[j] < chances[j]) != on[j]:
            on[j] = not on[j]
            for i in range(size):
                mean[i] += own[i] * ta + link[i] * tc
                first, second = raa * own[i] + rac * link[i], rac * own[i] + rcc * link[i]
                for k in range(size):
                    covariance[i, k] -= first * own[k] + second * link[k]
    return chances
