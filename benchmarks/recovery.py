"""Fit or compare a ready model with the defaults, and score it against the truth.

Usage: python benchmarks/recovery.py MODEL SEED [CANDIDATE ...]
Without candidates, one K = 2 fit is timed.
"""

import sys
import time

import numpy as np

import groupbayes as gb

if __name__ == "__main__":
    start = time.perf_counter()
    model, seed, *words = sys.argv[1:]
    study, truth = gb.simulate(model, random_seed=int(seed))
    options = {"random_seed": int(seed), "progressbar": False}
    if words:
        result = gb.compare_clusters(
            study, [int(w) if w.isdigit() else w for w in words], **options
        )
        print(result)
        fits = result.fits
    else:
        fits = {2: gb.fit(study, 2, **options)}
    for clusters, fit in fits.items():
        errors = (fit.parameters - truth.parameters)[truth.cluster_means.columns].to_numpy()
        checks, rmse = fit.diagnostics, np.sqrt(np.mean(errors**2))
        line = f"{clusters}: R-hat {checks.max_rhat:.4f}, ESS {checks.min_ess:.0f}, RMSE {rmse:.3f}"
        if clusters == truth.labels.nunique() > 1:
            line += f", {fit.purity(truth.labels).purity * len(study):.0f} of {len(study)} right"
        print(line)
    print(f"{time.perf_counter() - start:.0f} s")
