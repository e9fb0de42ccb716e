"""The evidence of ten Gaussian subjects against the sum over every assignment.

Usage: python benchmarks/exact_sum.py [SEEDS] [CASE, from 1]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import groupbayes as gb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import references

CANDIDATES = [1, 2, 3]


def cases():
    rng = np.random.default_rng(0)
    points = np.repeat([[-1.0, 0.5], [1.0, -0.5]], [6, 4], axis=0) + 0.4 * rng.normal(size=(10, 2))
    fixed = {
        "mean": np.zeros(2),
        "kappa": 0.1,
        "nu": 8,
        "scale": np.array([[1.2, 0.3], [0.3, 0.9]]),
    }
    marginals = references.noise_free_marginals(points, **fixed)
    yield (
        "2 parameters, no noise, fixed scale",
        gb.Study.from_estimates(points, 1e-8 * np.eye(2)),
        gb.ClusterPrior(form="raman", **fixed),
        [references.exact_evidence(marginals, k, 4.0) for k in CANDIDATES],
    )
    covariances = np.array([[0.1, 0.04], [0.04, 0.06]]) * rng.uniform(0.3, 2, (10, 1, 1))
    marginals = references.sampled_marginals(points, covariances, **fixed, draws=20_000)
    yield (
        "2 parameters, noisy, fixed scale",
        gb.Study.from_estimates(points, covariances),
        gb.ClusterPrior(form="raman", **fixed),
        [references.exact_evidence(marginals, k, 4.0) for k in CANDIDATES],
    )
    scalars = points[:, 0], covariances[:, 0, 0]
    yield (
        "1 parameter, noisy, learned scale",
        gb.Study.from_estimates(*scalars),
        gb.ClusterPrior(form="raman", mean=0, nu=6, within_sd=0.5),
        [
            logsumexp(references.learned_scale_terms(*scalars, 0, 0.1, 6, 0.5, 0.5, k, 4.0)[2])
            for k in CANDIDATES
        ],
    )


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 10)
    chosen = slice(int(sys.argv[2]) - 1, int(sys.argv[2])) if sys.argv[2:] else slice(None)
    warnings.simplefilter("ignore", gb.ConvergenceWarning)  # the fits are short
    options = {"draws": 250, "tune": 50, "cores": 1, "progressbar": False}
    rows = {}
    for name, study, prior, exact in list(cases())[chosen]:
        tables = [
            gb.compare_clusters(study, CANDIDATES, prior=prior, random_seed=seed, **options).table
            for seed in seeds
        ]
        for k, truth in zip(CANDIDATES, exact, strict=True):
            error, se = np.array(
                [[table.at[k, "log_evidence"] - truth, table.at[k, "se"]] for table in tables]
            ).T
            rows[name, k] = [
                truth,
                error.mean(),
                np.sqrt(np.mean(error**2)),
                se.mean(),
                np.abs(error / se).max(),
            ]
    columns = ["exact", "mean error", "RMS error", "reported se", "largest |z|"]
    print(pd.DataFrame.from_dict(rows, "index", columns=columns).round(3).to_string())
