"""K = 1 on the 60 subjects of Zeidman et al. 2019.

Usage: python benchmarks/laterality.py FOLDER covariates|evidence [SEED] [EFFORT]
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
    folder, task, seed, effort, *_ = [*sys.argv[1:], *["1", "1"][len(sys.argv) - 3 :]]
    study, start = gb.read_study(Path(folder, "sub-*/DCM_full.mat")), time.perf_counter()
    options = {"random_seed": int(seed), "effort": float(effort), "progressbar": False}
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
