"""CPU time and peak memory of one chain with K = 2, by subjects and by regions."""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import groupbayes as gb
from groupbayes.core.diagnostics import statistic
from groupbayes.subjects.dcm.network import Network
from groupbayes.subjects.simulation import simulate_specification
from groupbayes.subjects.specification import find_specification, task_specification
from groupbayes.tables.toml import read_toml


def chain_of_regions(spec, count):
    """Each region drives the next, and the clusters differ in the first link and input."""
    values = {f"A:R{r}->R{r}": (-0.6, -0.6) for r in range(count)}
    values |= {f"A:R{r}->R{r + 1}": (0.5, 0.5 if r else -0.3) for r in range(count - 1)}
    values |= {"C:U1->R0": (0.4, 0.8), "C:U2->R0": (0.4, 0.4)}
    network = Network.from_names(tuple(f"R{r}" for r in range(count)), ("U1", "U2"), values)
    means = np.transpose([values[network.name(*each)] for each in network.connections])
    return replace(spec, network=network, means=means)


def measure(subjects, regions):
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    spec = task_specification(read_toml(find_specification("linear")))
    spec = replace(spec, clusters=spec.clusters._replace(sizes=[subjects // 2] * 2))
    spec = chain_of_regions(spec, regions) if regions else spec
    study, _ = simulate_specification(spec, np.random.default_rng(1))
    options = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    gb.fit(study.select(study.subjects[:4]), 2, draws=2, tune=2, **options)
    start = time.process_time()
    fit = gb.fit(study, 2, draws=500, tune=250, **options)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    ess = np.median(statistic("ess", fit.idata["posterior"]["cluster_mean"].values, method="bulk"))
    return f"{subjects}, {regions or 'linear'}, {seconds:.0f}, {peak / 1024:.0f}, {ess:.0f}"


if __name__ == "__main__":
    print("subjects, regions, CPU s, MB, median ESS of the cluster means from 500 draws")
    for case in [(n, None) for n in (40, 100, 200, 400)] + [(40, r) for r in (2, 4, 6, 8)]:
        with ProcessPoolExecutor(1) as fresh:
            print(fresh.submit(measure, *case).result(), flush=True)
