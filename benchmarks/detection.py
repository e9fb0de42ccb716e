"""Does the default fit find the subgroups that exist, and only those?

    detection.py SEEDS KIND:SUBJECTS...    a kind of populations.py, or "choices"
    detection.py SEEDS clear:15,15,15      clear groups of these sizes

With --brief a run has two chains of 100 draws, which is too short to converge.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from populations import ONE, TWO, clear_groups, measured
from scipy.special import expit

import groupbayes as gb

BRIEF = {"draws": 100, "tune": 250, "chains": 2}
QUIET = {"cores": 1, "progressbar": False, "log_likelihood": False}


def choices(rng, count, trials=100):
    """From the learning model and its own priors."""
    model, rows = gb.ready_model("learning"), []
    rate, sharpness = (rng.normal(*prior, count) for prior in model.PRIORS.values())
    values, everyone = np.zeros((count, 2)), np.arange(count)
    for _ in range(trials):
        choice = 1 * (rng.random(count) < expit(np.exp(sharpness) * np.diff(values)[:, 0]))
        reward = 1.0 * (rng.random(count) < np.where(choice, 0.7, 0.3))
        values[everyone, choice] += expit(rate) * (reward - values[everyone, choice])
        rows.append(pd.DataFrame({"subject": everyone, "choice": choice, "reward": reward}))
    return model.study(pd.concat(rows))


def simulated(kind, sizes, rng):
    """A study, and its true number of clusters."""
    if kind == "choices":
        return choices(rng, *sizes), 1
    if kind == "clear":
        return measured(clear_groups(rng, sizes), rng), len(sizes)
    return measured((ONE | TWO)[kind](rng, *sizes), rng), 1 + (kind in TWO)


def run(case, seeds, options):
    (kind, sizes), start, rows = case.split(":"), time.process_time(), []
    for seed in range(seeds):
        study, truth = simulated(
            kind, list(map(int, sizes.split(","))), np.random.default_rng(seed)
        )
        fit = gb.fit(study, random_seed=seed, **QUIET, **options)
        chances = fit.cluster_count["probability"]
        rows.append((chances.idxmax() == truth, chances[1] < 0.1, fit.diagnostics.converged))
    right, claimed, converged = np.sum(rows, axis=0)
    print(
        f"{case}: of {seeds}, the true K leads in {right}, P(K > 1) is above 0.9 in {claimed}, and "
        f"{converged} converge; {(time.process_time() - start) / seeds:.0f} CPU s each",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--brief", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    for case in given.cases:
        run(case, given.seeds, BRIEF if given.brief else {})
