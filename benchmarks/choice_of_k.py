"""How often the true K wins, and how often 95% intervals cover: choice_of_k.py [STUDIES] [FIRST].

Studies are like `linear`, with one, two or three clusters. Runs are a tenth of the default.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import groupbayes as gb
from groupbayes.subjects.simulation import simulate_specification
from groupbayes.subjects.specification import find_specification, task_specification
from groupbayes.tables.toml import read_toml

SIZES = {1: [[40]], 2: [[20, 20], [30, 10]], 3: [[14, 13, 13], [20, 12, 8]]}
LINEAR = task_specification(read_toml(find_specification("linear")))
MEANS = np.vstack([LINEAR.clusters.means, [-0.5, 0.15, -0.5, 0.8, 0.8]])
BRIEF = {"draws": 200, "tune": 150, "chains": 2, "cores": 1, "target_se": 0.8}


def covered(draws, truth):
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    return np.mean((low < truth) & (truth < high))


def one_study(k, seed):
    sizes, means = SIZES[k][seed % len(SIZES[k])], np.roll(MEANS, seed // 2, axis=0)[:k]
    spec = replace(
        LINEAR,
        clusters=LINEAR.clusters._replace(sizes=sizes, means=means, within_sd=np.full(k, 0.05)),
    )
    study, truth = simulate_specification(spec, np.random.default_rng([k, seed]))
    candidates = range(1, max(k + 2, 4))
    result = gb.compare_clusters(study, candidates, random_seed=seed, progressbar=False, **BRIEF)
    evidence, fit = result.table["log_evidence"], result.fits[k]
    homes = fit.assignments.groupby(truth.labels).mean().to_numpy().argmax(axis=1)
    posterior = fit.idata["posterior"]
    return {
        "K": k,
        "won": result.best.clusters == k,
        "lead": evidence[k] - evidence.drop(k).max(),
        "se": result.table["se"].max(),
        "subjects covered": covered(posterior["theta"][..., :5], truth.parameters.values[:, :5]),
        "means covered": covered(posterior["cluster_mean"].values[:, :, homes], means),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    count, first, *_ = [*map(int, sys.argv[1:]), *[10, 0][len(sys.argv) - 1 :]]
    rows = []
    for seed, k in ((seed, k) for seed in range(first, first + count) for k in SIZES):
        rows.append(one_study(k, seed))
        print(seed, *(f"{name} {value:.3f}" for name, value in rows[-1].items()), flush=True)
    table = pd.DataFrame(rows).groupby("K")
    print(table.mean().assign(least_lead=table["lead"].min()).round(3).to_string())
