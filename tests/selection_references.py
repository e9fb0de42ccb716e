"""Answers for group model selection that share no code with the package."""

import itertools
import math
from collections import Counter

import mpmath as mp
import numpy as np
from scipy import integrate, stats
from scipy.special import gammaln, logsumexp


def precise_exceedance(alpha):
    """Soch and Allefeld's Eq. 27 at 30 digits, by the trapezoid rule in t: x = exp(t - exp(-t))."""
    repeats, top = Counter(map(float, alpha)), max(*alpha, 1.0)
    step = 0.25 / math.sqrt(top + 16)
    low = math.log(top - 9 * math.sqrt(top)) if top > 200 else -math.log(40 / min(sum(alpha), 1))
    sums = dict.fromkeys(repeats, 0)
    with mp.workdps(30):
        for node in range(int((math.log(top + 10 * math.sqrt(top) + 45) - low) / step) + 2):
            t = low + node * mp.mpf(step)
            x = mp.exp(t - mp.exp(-t))
            density = {a: mp.exp(a * mp.log(x) - x - mp.loggamma(a)) for a in repeats}
            below = {
                a: 1
                if x > a + 14 * math.sqrt(a) + 80
                else density[a] / a * mp.hyp1f1(1, mp.mpf(a) + 1, x, maxterms=10**6)
                for a in repeats
            }
            product = mp.fprod(below[a] ** count for a, count in repeats.items())
            for a in repeats:
                sums[a] += density[a] / below[a] * product * (1 + mp.exp(-t)) * step
    return np.array([float(sums[float(a)]) for a in alpha])


def quad_exceedance(alpha):
    def integrand(x, j):
        return stats.gamma.pdf(x, alpha[j]) * stats.gamma.cdf(x, np.delete(alpha, j)).prod()

    return np.array([integrate.quad(integrand, 0, np.inf, (j,))[0] for j in range(len(alpha))])


def log_beta(alpha):
    return gammaln(alpha).sum(-1) - gammaln(alpha.sum(-1))


def labellings(table):
    """Every labelling, as one-hot (labelling, subject, model), with its log likelihood."""
    subjects, models = table.shape
    labels = np.array(list(itertools.product(range(models), repeat=subjects)))
    return np.eye(models)[labels], table[np.arange(subjects), labels].sum(axis=1)


def enumerated(table, prior):
    """Log evidence, frequencies and attributions, as a sum over every labelling."""
    labels, likelihood = labellings(table)
    alpha = prior + labels.sum(axis=1)
    joint = likelihood + log_beta(alpha) - log_beta(prior)
    weights = np.exp(joint - logsumexp(joint))
    return logsumexp(joint), weights @ alpha / alpha[0].sum(), np.tensordot(weights, labels, 1)


def random_table(subjects, models, seed, spread=2.0):
    rng = np.random.default_rng(seed)
    return spread * rng.normal(size=(subjects, models)) + np.linspace(1, 0, models) - 100
