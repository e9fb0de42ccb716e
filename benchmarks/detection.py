"""Does the default fit find the subgroups that exist, and only those?

    detection.py SEEDS KIND:SUBJECTS...    a kind of populations.py, or "choices"
    detection.py SEEDS clear:15,15,15      clear groups of these sizes

With --brief a run has two chains of 100 draws, which is too short to converge.
"""

import argparse
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from populations import ONE, TWO, clear_groups, measured
from results import record
from scipy.special import expit

import groupbayes as gb

BRIEF = {"draws": 100, "tune": 200, "chains": 2}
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


def run(case, seed, is_brief):
    (kind, sizes), start = case.split(":"), time.process_time()
    sizes = list(map(int, sizes.split(",")))
    study, truth = simulated(kind, sizes, np.random.default_rng(seed))
    fit = gb.fit(study, random_seed=seed, **QUIET, **(BRIEF if is_brief else {}))
    chances = fit.cluster_count["probability"]
    key = {"kind": kind, "subjects": " + ".join(map(str, sizes)), "seed": seed}
    found = {"true_k": truth, "leading_k": chances.idxmax(), "chance_of_one": f"{chances[1]:.3f}"}
    record("detection", key, found | {"seconds": round(time.process_time() - start)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--brief", action="store_true")
    parser.add_argument("--first", type=int, default=0, help="The seed to go on from.")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    for seed, case in product(range(given.first, given.seeds), given.cases):
        run(case, seed, given.brief)
