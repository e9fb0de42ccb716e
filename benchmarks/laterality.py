"""The 60 subjects of Zeidman et al. 2019, under the prior that holds A to SPM's own."""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd
from scipy.io import loadmat

import groupbayes as gb

HELD = gb.ClusterPrior(nu=1000, scale_shape={"A": 1000})

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("task", choices=["evidence", "covariates", "fit"])
    parser.add_argument("--clusters", type=int, default=1)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--effort", type=float, default=4.0)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--default-prior", action="store_true")
    parser.add_argument("--checkpoint", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    study, start = gb.read_study(given.folder / "sub-*/DCM_full.mat"), time.perf_counter()
    options = {
        "prior": None if given.default_prior else HELD,
        "tune": 200,
        "effort": given.effort,
        "cores": given.cores,
        "random_seed": given.seed,
        "checkpoint": given.checkpoint,
        "progressbar": False,
    }
    if given.task == "evidence":
        print(gb.compare_clusters(study, [given.clusters], target_se=1.0, **options))
    else:
        if given.task == "covariates":
            design = loadmat(given.folder / "design_matrix.mat", simplify_cells=True)
            table = pd.DataFrame(design["X"], study.subjects, design["labels"])
            options["covariates"] = table.drop(columns="Mean")
        fit = gb.fit(study, given.clusters, log_likelihood=False, **options)
        print(fit)
        if given.task == "covariates":
            effects = fit.effects.loc["LI"].filter(like="B:", axis=0)
            print(effects.sort_values("log_bayes_factor", ascending=False).round(3).to_string())
    print(f"{time.perf_counter() - start:.0f} s")
