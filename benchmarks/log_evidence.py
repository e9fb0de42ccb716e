"""`log_evidence` against exact values, over seeds: log_evidence.py [SEEDS] [TARGET_SE]."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import groupbayes as gb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from exact_models import CASES

seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 20
target = float(sys.argv[2]) if len(sys.argv) > 2 else 0.1
warnings.simplefilter("ignore", gb.ConvergenceWarning)
print("model, exact, mean error, spread, reported se, largest |z|, flagged, CPU s a run")
for case in CASES:
    (model, exact), start = case(), time.process_time()
    results = [
        gb.log_evidence(model, target_se=target, random_seed=seed, progressbar=False)
        for seed in range(seeds)
    ]
    errors, ses = np.array([[each.value - exact, each.se] for each in results]).T
    print(
        f"{case.__name__}, {exact:.2f}, {errors.mean():.3f}, {errors.std(ddof=seeds > 1):.3f}, "
        f"{np.sqrt(np.mean(ses**2)):.3f}, {np.abs(errors / ses).max():.1f}, "
        f"{sum(not each.diagnostics.converged for each in results)}, "
        f"{(time.process_time() - start) / seeds:.1f}",
        flush=True,
    )
