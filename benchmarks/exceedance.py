"""Accuracy of `exceedance`, and its speed beside three other ways, on 53,268 count vectors.

Needs `pip install groupBMC`.
"""

import math
import sys
import time
from pathlib import Path

import numpy as np
from scipy import integrate, special, stats

import groupbayes as gb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from selection_references import precise_exceedance

VECTORS = 53_268


def by_quad(alpha):
    """Eq. 27 of Soch and Allefeld, with SciPy's fastest functions."""

    def integrand(x, own, others, constant):
        density = math.exp((own - 1) * math.log(x) - x - constant)
        return density * special.gammainc(others, x).prod()

    return [
        integrate.quad(integrand, 0, np.inf, (own, np.delete(alpha, j), math.lgamma(own)))[0]
        for j, own in enumerate(alpha)
    ]


def by_sampling(alpha):
    draws = np.random.default_rng(0).standard_gamma(alpha, (100_000, len(alpha)))
    return np.bincount(draws.argmax(axis=1), minlength=len(alpha)) / len(draws)


def by_groupbmc(alpha):
    from groupBMC.groupBMC import exceedance_probability

    return exceedance_probability(stats.dirichlet(alpha))


def accuracy(rng):
    worst = 0.0
    for models in (2, 3, 9, 30, 100):
        for scale in (0.01, 0.3, 5, 200, 1e4, 9.9e5):
            near = scale * np.exp(np.abs(rng.normal(size=3)) / np.sqrt(1 + scale))
            alpha = np.resize([*near, 0.01], models)
            worst = max(worst, np.abs(gb.exceedance(alpha) - precise_exceedance(alpha)).max())
    print(f"Largest error against 30 digits, 2 to 100 models, counts 0.01 to 1e6: {worst:.1e}")


def speed(models, rng):
    alpha = 1 + 22 * rng.dirichlet(np.ones(models), VECTORS)
    gb.exceedance(alpha[:1])
    start = time.process_time()
    ours = gb.exceedance(alpha)
    each = (time.process_time() - start) / VECTORS
    print(f"{models} models: {each * VECTORS:.3f} s for all, {each * 1e6:.2f} us each")
    for method, count in ((by_quad, 200), (by_groupbmc, 100), (by_sampling, 50)):
        method(alpha[0])
        start = time.process_time()
        theirs = [method(row) for row in alpha[:count]]
        ratio = (time.process_time() - start) / count / each
        gap = np.abs(theirs - ours[:count]).max()
        print(f"  {ratio:.0f} times faster than {method.__name__[3:]}, which differs by {gap:.0e}")


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    speed(3, generator)
    speed(9, generator)
    accuracy(generator)
