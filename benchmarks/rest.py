"""Resting-state studies, on one core.

rest.py subjects          simulated subjects, fitted independently, unfiltered and band-passed
rest.py groups SEEDS      brief fits of groups with and without subgroups, sites and a covariate
rest.py real SHARED       200 children: K = 1 with covariates, beside SPM's estimates
rest.py auto SHARED       the number of clusters among them
rest.py halves SHARED     K = 1 in two halves of them
rest.py large             100 simulated subjects with 10 regions
"""

import json
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import groupbayes as gb
from groupbayes.subjects.rest.arrays import rest_network
from groupbayes.subjects.rest.simulation import band_passed, resting_series, stable_draws

QUIET = {"cores": 1, "progressbar": False, "log_likelihood": False}
BRIEF = {"draws": 80, "tune": 150, "chains": 2, **QUIET}
TR, SCANS = 2.5, 156


def network_of(regions):
    return rest_network(None, tuple(f"R{n + 1}" for n in range(regions)))


def timed(study, *given, **options):
    start = time.process_time()
    fit = gb.fit(study, *given, random_seed=1, **QUIET | options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    print(f"{fit.diagnostics}\n{time.process_time() - start:.0f} CPU s, {peak} MB", flush=True)
    return fit


def subjects(count=40):
    network, rng = network_of(4), np.random.default_rng(0)
    theta = stable_draws(network, np.full((count, 16), 1 / 128), 0.125, rng)
    series = sum(resting_series(network, theta, TR, SCANS, rng))
    for name, each in (
        ("Unfiltered", series),
        ("Band-passed", band_passed(series, (0.01, 0.1), TR)),
    ):
        draws = timed(gb.Study.from_rest(each, tr=TR), "independent").idata["posterior"]["theta"]
        errors = np.concatenate(draws.values - theta)[..., :16]
        covered = np.prod(np.quantile(errors, [0.025, 0.975], axis=0), axis=0) < 0
        print(f"{name}: RMSE {errors.mean(axis=0).std(mean=0):.3f}, coverage {covered.mean():.1%}")


def two_sites(rng, count=25):
    """The second has a shorter TR, a filter, twice the noise and another scale."""
    network, mean = network_of(3), rng.normal(0.05, 0.08, 9)
    theta = stable_draws(network, np.tile(mean, (2 * count, 1)), 0.06, rng)
    first = sum(resting_series(network, theta[:count], 2.5, 160, rng))
    signal, noise = resting_series(network, theta[count:], 1.0, 480, rng)
    second = 300 * band_passed(signal + 2 * noise, (0.01, 0.08), 1.0)
    return gb.Study.from_rest([*first, *second], tr=[2.5] * count + [1.0] * count)


def with_a_covariate(rng, count=50):
    network, score, effects = network_of(3), rng.normal(size=count), np.zeros(9)
    effects[[1, 5]] = 0.06, -0.06
    means = rng.normal(0.05, 0.08, 9) + np.outer(score, effects)
    series = sum(resting_series(network, stable_draws(network, means, 0.06, rng), 2.0, 240, rng))
    study = gb.Study.from_rest(band_passed(series, (0.01, 0.1), 2.0), tr=2.0)
    return study, pd.DataFrame({"score": score}, study.subjects), effects


def groups(seeds):
    rows = []
    for seed in range(int(seeds)):
        rng, options = np.random.default_rng(seed), {"random_seed": seed, **BRIEF}
        study, covariates, effects = with_a_covariate(rng)
        found = gb.fit(study, covariates=covariates, **options)
        fits = [
            gb.fit(each, **options)
            for each in (gb.simulate("rest", random_seed=seed)[0], two_sites(rng))
        ]
        counts = [each.cluster_count["probability"] for each in (found, *fits)]
        covered = found.effects["lower"].le(effects) & found.effects["upper"].ge(effects)
        rows.append(
            [
                counts[0].idxmax() == 1,
                counts[1].idxmax() == 2,
                counts[2].idxmax() == 1,
                covered.mean(),
            ]
        )
        print(seed, [each[1].round(2) for each in counts], flush=True)
    print(pd.Series(np.mean(rows, axis=0), ["one", "two subgroups", "two sites", "coverage"]))


def children(shared):
    files = sorted(Path(shared, "data/rest").glob("sub-*.tsv"))
    return gb.Study.from_rest({each.stem: pd.read_csv(each, sep="\t") for each in files}, tr=TR)


def real(shared):
    table = Path(shared, "data/rest/participants.tsv")
    fit = timed(children(shared), 1, covariates=table, formula="diagnosis + age + sex")
    print(fit, *(f"{each}: {fit.test(each)}" for each in ("diagnosis", "age", "sex")), sep="\n")
    spm = json.loads(Path(shared, "reference/spm_spectral.json").read_text())["estimates"][
        "subjects"
    ]
    ours = fit.parameters.loc[[each["participant_id"] for each in spm]].mean().iloc[:16]
    theirs = np.mean([each["A"] for each in spm], axis=0).ravel(order="F")
    print(f"The mean of A in SPM's {len(spm)} correlates {np.corrcoef(ours, theirs)[0, 1]:.3f}")
    return fit


def auto(shared):
    print(timed(children(shared)))


def halves(shared):
    study = children(shared)
    fits = [timed(study.select(study.subjects[start::2]), 1) for start in (0, 1)]
    draws = [each.idata["posterior"]["cluster_mean"].values.reshape(-1, 16) for each in fits]
    means, variances = np.mean(draws, axis=1), np.var(draws, axis=1)
    gaps = np.abs(np.diff(means, axis=0)) / np.sqrt(variances.sum(axis=0))
    print(f"The means correlate {np.corrcoef(means)[0, 1]:.3f}; at most {gaps.max():.1f} SDs apart")


def large():
    network, rng = network_of(10), np.random.default_rng(0)
    theta = stable_draws(network, np.tile(rng.normal(0, 0.07, 100), (100, 1)), 0.05, rng)
    timed(gb.Study.from_rest(sum(resting_series(network, theta, 2.0, 240, rng)), tr=2.0), 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    tasks = {each.__name__: each for each in (subjects, groups, real, auto, halves, large)}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]](*sys.argv[2:])
