"""The evidence of an ODE study against integration on a grid: exact_ode.py [SEEDS]."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import groupbayes as gb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from exact_decay import decay_study

if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.ConvergenceWarning)  # the candidates tie
    study, prior, alone, together = decay_study()
    exact = pd.Series({"independent": alone.sum(), 1: together})
    options = {"draws": 200, "tune": 100, "cores": 1, "target_se": 0.15, "progressbar": False}
    tables = [
        gb.compare_clusters(study, exact.index, prior=prior, random_seed=seed, **options).table
        for seed in range(int(sys.argv[1]) if sys.argv[1:] else 20)
    ]
    errors = pd.DataFrame([table["log_evidence"] - exact for table in tables])
    ses = pd.DataFrame([table["se"].to_numpy() for table in tables], errors.index, errors.columns)
    summary = {
        "exact": exact,
        "mean error": errors.mean(),
        "spread": errors.std(),
        "reported se": np.sqrt((ses**2).mean()),
        "largest |z|": np.abs(errors.to_numpy() / ses).max(),
    }
    print(pd.DataFrame(summary).round(3).to_string())
