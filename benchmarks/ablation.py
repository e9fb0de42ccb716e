"""What each kernel of the plan is worth: ablation.py DATA STUDY... [--kernels NAME...].

Each study is fitted briefly with the whole plan, and then without one kernel after another. The
figure is the smallest ESS a CPU second of sampling. A kernel earns its place if the figure falls
by a quarter in some study. STUDY is one of real_studies.py, or "three-groups", which is fitted
with two clusters, or "small", which has a doubtful second cluster.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import populations
from real_studies import read

import groupbayes as gb
from groupbayes.mixture.kernels.basin_jumps import BasinJumps
from groupbayes.mixture.kernels.differences import Differences
from groupbayes.mixture.kernels.hamiltonian import Hamiltonian
from groupbayes.mixture.kernels.labels import CentredLabels, Labels
from groupbayes.mixture.kernels.split_merge import SplitMerge
from groupbayes.mixture.kernels.subjects import SubjectSteps
from groupbayes.mixture.sampler.chain import Chain

KERNELS = {
    each.__name__: each
    for each in (
        Labels,
        CentredLabels,
        SubjectSteps,
        Hamiltonian,
        SplitMerge,
        Differences,
        BasinJumps,
    )
}
BRIEF = {"draws": 400, "chains": 2, "tune": 300, "cores": 1, "random_seed": 1}


def case(data, name):
    rng = np.random.default_rng(0)
    if name == "three-groups":
        return populations.measured(populations.clear_groups(rng, [15] * 3), rng), {"clusters": 2}
    if name == "small":
        return populations.measured(populations.apart(rng.normal(size=(24, 3)), 8, [0]), rng), {}
    return read(data, name)


def efficiency(study, options, without):
    draw, spent = Chain.draw, []

    def timed(chain, sweeps):
        """Warm-up keeps the whole plan. A variable that then never moves has no ESS."""
        kernels = chain.kernel.kernels
        chain.kernel.kernels = [k for k in kernels if type(getattr(k, "kernel", k)) is not without]
        start, stats = time.process_time(), draw(chain, sweeps)
        spent.append(time.process_time() - start)
        return stats

    Chain.draw = timed
    try:
        fit = gb.fit(study, progressbar=False, log_likelihood=False, effort=2, **BRIEF, **options)
    finally:
        Chain.draw = draw
    counts = fit.idata["posterior"].dataset.get("occupied_clusters")
    seen = "" if counts is None else f", {np.count_nonzero(np.diff(counts))} changes of K"
    checks = fit.diagnostics
    return f"{np.nan_to_num(checks.min_ess) / sum(spent):.2f}, R-hat {checks.max_rhat:.2f}{seen}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("studies", nargs="+")
    parser.add_argument("--kernels", nargs="+", default=list(KERNELS), choices=KERNELS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in given.studies:
        study, options = case(given.data, name)
        for kernel in ["nothing", *given.kernels]:
            found = efficiency(study, options, KERNELS.get(kernel))
            print(f"{name} without {kernel}: {found}", flush=True)
