"""How far single precision moves the log-likelihood, at posterior draws: precision.py DATA.

DATA is as for real_studies.py. The chains are brief, because any typical draws will do.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from speed import FILES, OPTIONS

import groupbayes as gb

if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    studies = {name: gb.read_study(Path(sys.argv[1]) / files) for name, files in FILES.items()}
    for name, study in ({"linear": gb.simulate("linear", random_seed=1)[0]} | studies).items():
        fit = gb.fit(study, 1, draws=40, tune=60, chains=1, log_likelihood=False, **OPTIONS)
        draws = fit.idata["posterior"]["theta"].values[0]
        double, single = study._subjects, study._subjects.for_sampling(draws[0])
        errors = np.array([single.log_likelihood(t) - double.log_likelihood(t) for t in draws])
        sums = errors.sum(axis=1)
        print(
            f"{name}: at most {np.abs(errors).max():.4f} nats for a subject; "
            f"the sum has the mean {sums.mean():.4f} and the SD {sums.std():.4f}"
        )
