"""Does the stated error of `savage_dickey` cover closed forms? 4,000 draws, 20 seeds a case."""

import warnings

import numpy as np
from scipy import stats

import groupbayes as gb

CORRELATED = stats.multivariate_normal([0.3, -0.2, 0.1], 0.03 * (np.eye(3) + 1))
CASES = {  # posterior, prior, null
    "Normal, 1 SD": (stats.norm(0.1, 0.1), stats.norm(), 0),
    "Normal, 3 SD": (stats.norm(0.3, 0.1), stats.norm(), 0),
    "Normal, 10 SD": (stats.norm(1, 0.1), stats.norm(), 0),
    "Normal, 3 dimensions": (CORRELATED, stats.multivariate_normal(np.zeros(3)), np.zeros(3)),
    "Beta, bulk": (stats.beta(9, 3), stats.beta(1, 1), 0.5),
    "Beta, tail": (stats.beta(60, 6), stats.beta(1, 1), 0.5),
    "Gamma, short tail": (stats.gamma(12, scale=0.5), stats.gamma(2), 1),
    "Gamma, long tail": (stats.gamma(5, scale=0.05), stats.gamma(2), 1.5),
    "Skew-Normal, bulk": (stats.skewnorm(5, 0.1, 0.5), stats.norm(), 0),
    "Skew-Normal, tail": (stats.skewnorm(5, 0.4, 0.5), stats.norm(), 0),
    "Student t, tail": (stats.t(5, 1.5, 0.1), stats.norm(), 0),
    "Two modes": (stats.dweibull(1.8, 0.1, 0.4), stats.norm(), 0),
    "Boundary": (stats.truncnorm(-1, np.inf, 0.2, 0.2), stats.halfnorm(), 0),
    "Boundary, Beta": (stats.beta(1, 12), stats.beta(1, 1), 0),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    print("case | true | RMS error | median se | within 2 se | warned")
    for name, (posterior, prior, null) in CASES.items():
        truth = prior.logpdf(null) - posterior.logpdf(null)
        tests = [
            gb.savage_dickey(posterior.rvs(4000, random_state=seed), prior, null=null)
            for seed in range(20)
        ]
        errors, se, warned = np.transpose(
            [(t.log_bayes_factor - truth, t.se, bool(t.diagnostics.problems)) for t in tests]
        )
        print(
            f"{name} | {truth:.2f} | {np.sqrt(np.mean(errors**2)):.2f} | {np.median(se):.2f} | "
            f"{np.sum(np.abs(errors) < 2 * se)} | {warned.sum():.0f}",
            flush=True,
        )
