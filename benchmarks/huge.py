"""Recovery on a study that TAPAS HUGE simulated: huge.py huge_linear.mat."""

import sys
from pathlib import Path

import numpy as np

import groupbayes as gb
from groupbayes.io.mat import read_variables

if __name__ == "__main__":
    truth = read_variables(Path(sys.argv[1]), ["theta_c", "labels"])
    study = gb.read_study(sys.argv[1], convention="huge")
    fit = gb.fit(study, 2, random_seed=1, progressbar=False)
    draws = fit.idata["posterior"]["theta"].values[..., :5]
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    print(f"RMSE {np.sqrt(np.mean((draws.mean(axis=(0, 1)) - truth['theta_c']) ** 2)):.4f}")
    print(f"Coverage {np.mean((low < truth['theta_c']) & (truth['theta_c'] < high)):.3f}")
    print(fit.purity(truth["labels"]), fit.diagnostics, sep="\n")
