"""Do the intervals of a group difference cover it, also beside covariates that do nothing?

    idle_covariates.py SEEDS TOML [--series]

The TOML simulates two groups. Estimates are the true parameters with errors of one SD within a
group. Each run has two chains of 150 draws.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from results import record

import groupbayes as gb

BRIEF = {"draws": 150, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}


def intervals(path, seed, idle, series):
    (study, truth), rng = gb.simulate(path, random_seed=seed), np.random.default_rng(seed)
    names, differences = truth.cluster_means.columns, truth.cluster_means.diff().iloc[1]
    if not series:
        error = (
            truth.parameters[names] - truth.cluster_means.loc[truth.labels].values
        ).values.std()
        priors = {name: tuple(study.priors.loc[name, ["mean", "sd"]]) for name in names}
        means = truth.parameters[names] + error * rng.normal(size=(len(study), len(names)))
        study = gb.Study.from_estimates(means, error**2).with_priors(priors)
    table = pd.DataFrame(rng.normal(size=(len(study), idle)), study.subjects).add_prefix("idle")
    table["group"] = 1.0 * truth.labels
    fit = gb.fit(study, 1, covariates=table, random_seed=seed, log_likelihood=False, **BRIEF)
    found = fit.effects.loc["group"].assign(truth=differences)
    return found.assign(covered=found["truth"].between(found["lower"], found["upper"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int)
    parser.add_argument("toml")
    parser.add_argument("--idle", type=int, nargs="+", default=[0, 4, 8])
    parser.add_argument("--series", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    for idle in given.idle:
        seeds = range(1, given.seeds + 1)
        rows = pd.concat([intervals(given.toml, seed, idle, given.series) for seed in seeds])
        real = rows[rows["truth"] != 0]
        found = {
            "covered": f"{rows['covered'].sum()} of {len(rows)}",
            "real_covered": f"{real['covered'].sum()} of {len(real)}",
            "size": f"{(real['mean'] / real['truth']).mean():.0%}",
        }
        key = {"data": "Series" if given.series else "Estimates", "idle": idle}
        record("idle_covariates", key, found)
