"""Tables 2 and 3 of Raman et al. 2016, and its comparison of K = 1 to 4: raman.py [MODEL ...].

Runs are an eighth of the default.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import groupbayes as gb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from empty_cluster import log_factor_of_one_fewer

LINEAR = {"published gain": [-108, 0, 3], "published RMSE": [2.353, 0.1165, 0.0894]}
BILINEAR = {"published gain": [-219, 0, 2], "published RMSE": [2.7939, 0.3793, 0.3625]}

if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    for model in sys.argv[1:] or ["linear", "linear-wide", "bilinear"]:
        study, truth = gb.simulate(model, random_seed=1)
        options = {"draws": 250, "tune": 150, "chains": 2, "cores": 1, "progressbar": False}
        result = gb.compare_clusters(
            study, ["independent", 1, 2, 3, 4], target_se=0.6, random_seed=1, **options
        )
        table, names = result.table, truth.cluster_means.columns
        table["gain over K = 1"] = table["log_evidence"] - table.at[1, "log_evidence"]
        errors = [(fit.parameters - truth.parameters)[names].values for fit in result.fits.values()]
        table["RMSE"] = np.sqrt(np.mean(np.square(errors), axis=(1, 2)))
        table["R-hat"] = [fit.diagnostics.max_rhat for fit in result.fits.values()]
        for name, values in (BILINEAR if model == "bilinear" else LINEAR).items():
            table[name] = [*values, np.nan, np.nan]
        print(model, table.round(3).to_string(), sep="\n", flush=True)
        for k in (3, 4):
            gap = table.at[k - 1, "log_evidence"] - table.at[k, "log_evidence"]
            se = np.hypot(table.at[k - 1, "se"], table.at[k, "se"])
            other, error = log_factor_of_one_fewer(result.fits[k])
            print(f"K = {k - 1} over {k}: {gap:.2f} ± {se:.2f} by integration,", end=" ")
            print(f"{other:.2f} ± {error:.2f} by the odds of an empty cluster", flush=True)
