"""Recovery on a study that TAPAS HUGE simulated: huge.py huge_linear.mat.

The second fit is told the true SD within a cluster, to show what learning it costs.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import groupbayes as gb
from groupbayes.io.mat import read_variables

PRIORS = {
    "default": None,
    "true spread": gb.ClusterPrior(within_sd=0.05, scale_shape=1000),
}

if __name__ == "__main__":
    truth = read_variables(Path(sys.argv[1]), ["theta_c", "labels"])
    study = gb.read_study(sys.argv[1], convention="huge")
    for name, prior in PRIORS.items():
        options = {"random_seed": 1, "progressbar": False, "log_likelihood": False}
        fit = gb.fit(study, 2, prior=prior, **options)
        draws = fit.idata["posterior"]["theta"].values[..., :5]
        low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
        covered = (low < truth["theta_c"]) & (truth["theta_c"] < high)
        rmse = np.sqrt(np.mean((draws.mean(axis=(0, 1)) - truth["theta_c"]) ** 2))
        print(f"{name}: RMSE {rmse:.4f}, coverage {covered.mean():.3f}")
        sds = fit.idata["posterior"]["within_sd"].quantile([0.025, 0.5, 0.975], ("chain", "draw"))
        table = pd.DataFrame(sds.values.T, sds["clustered"], ["SD low", "SD", "SD high"])
        print(table.assign(coverage=covered.mean(axis=0)).round(3))
        print(fit.purity(truth["labels"]), fit.diagnostics, sep="\n", flush=True)
