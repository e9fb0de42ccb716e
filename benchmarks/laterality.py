"""K = 1 on the 60 subjects of Zeidman et al. 2019.

Usage: python benchmarks/laterality.py FOLDER covariates|evidence [SEED] [default|tight]
The tight prior keeps the population's mean within the study's prior, and the spread near a quarter.
"""

import sys
import time
import warnings
from pathlib import Path

import pandas as pd
from scipy.io import loadmat

import groupbayes as gb

if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    folder, task, seed, kind, *_ = [*sys.argv[1:], *["1", "default"][len(sys.argv) - 3 :]]
    study, start = gb.read_study(Path(folder, "sub-*/DCM_full.mat")), time.perf_counter()
    options = {"cores": 1, "random_seed": int(seed), "progressbar": False}
    if kind == "tight":
        variances = study.priors.query("clustered")["sd"].to_numpy() ** 2
        options["prior"] = gb.ClusterPrior(kappa=1 / 16, nu=1000, scale=1000 * variances / 16)
    if task == "evidence":
        print(gb.compare_clusters(study, [1], **options))
    else:
        design = loadmat(Path(folder, "design_matrix.mat"), simplify_cells=True)
        covariates = pd.DataFrame(design["X"], study.subjects, design["labels"]).drop(
            columns="Mean"
        )
        fit = gb.fit(study, 1, covariates=covariates, log_likelihood=False, **options)
        effects = fit.effects.loc["LI"].filter(like="B:", axis=0)
        print(effects.sort_values("log_bayes_factor", ascending=False).round(3).to_string())
        print(fit)
    print(f"{time.perf_counter() - start:.0f} s")
