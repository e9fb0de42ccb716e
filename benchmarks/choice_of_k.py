"""Does the true K win with the defaults, and do the intervals cover?

    choice_of_k.py SEEDS CASE...               by "auto"
    choice_of_k.py SEEDS CASE... --compare 5   by the evidences of K = 1 to 5

A CASE is a model of `gb.simulate`, which gives series, or clear:15,15,15 for estimates of clear
groups with those sizes. With --brief a run has two chains of 100 draws, which is too short to
converge.
"""

import argparse
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from detection import BRIEF
from populations import clear_groups, measured
from results import record

import groupbayes as gb


def simulated(case, seed):
    """A study, its true K, and its subjects' true clustered parameters."""
    if not case.startswith("clear:"):
        study, truth = gb.simulate(case, random_seed=seed)
        return study, truth.labels.nunique(), truth.parameters[truth.cluster_means.columns]
    sizes, rng = list(map(int, case[6:].split(","))), np.random.default_rng(seed)
    study = measured(x := clear_groups(rng, sizes), rng)
    return study, len(sizes), pd.DataFrame(x, columns=study.priors.index)


def run(case, seed, most, is_brief):
    (study, true_k, truth), start = simulated(case, seed), time.process_time()
    options = {"random_seed": seed, "cores": 1, "progressbar": False} | (BRIEF if is_brief else {})
    if most:
        print(result := gb.compare_clusters(study, range(1, most + 1), **options))
        fit, leading = result.best, result.best.clusters
    else:
        result = fit = gb.fit(study, **options)
        leading = fit.cluster_count["probability"].idxmax()
    draws = fit.idata["posterior"]["theta"].sel(parameter=list(truth.columns))
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    route = (f"K = 1 to {most}" if most else "auto") + ", brief" * is_brief
    key = {"case": case, "route": route, "seed": seed}
    found = {"true_k": true_k, "leading_k": leading, "converged": result.diagnostics.converged}
    found["covered"] = f"{np.mean((low < truth) & (truth < high)):.3f}"
    record("choice_of_k", key, found | {"minutes": f"{(time.process_time() - start) / 60:.1f}"})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--compare", type=int, default=0)
    parser.add_argument("--brief", action="store_true")
    parser.add_argument("--first", type=int, default=0, help="The seed to go on from.")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    for seed, case in product(range(given.first, given.seeds), given.cases):
        run(case, seed, given.compare, given.brief)
