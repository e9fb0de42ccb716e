"""The real studies with the defaults, on one core, each task with its CPU time.

DATA holds laterality/ (Zeidman et al. 2019), pain/, core-faces/, limbic/, measurements/ and
attention/. STUDY is a name in `STUDIES`. The tasks:
    real_studies.py DATA STUDY auto              learn the number of clusters
    real_studies.py DATA STUDY one               fit K = 1
    real_studies.py DATA STUDY independent 1 2   the evidence of those candidates
    real_studies.py DATA STUDY covariates        K = 1 with the covariates of laterality or pain
    real_studies.py DATA alone                   single subjects, from three seeds
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from results import record
from scipy.io import loadmat

import groupbayes as gb

FILES = {
    "laterality": "laterality/sub-*/DCM_full.mat",
    "pain": "pain/study.toml",
    "faces": "core-faces/A/*.mat",
    "limbic": "limbic/DCM*.mat",
}
ESTIMATES = FILES | {"laterality": "laterality/GCM_estimated.mat"}
RULERS = {"iris": 0.1, "diabetes": np.array([0.01, 1, 1, 1, 1])}  # to which they were measured
STUDIES = [*FILES, *(f"{name}-estimates" for name in ESTIMATES if name != "pain"), *RULERS]
OPTIONS = {"cores": 1, "progressbar": False}


def read(data, name):
    """The study, and the options that go with it."""
    if name in RULERS:
        table = pd.read_csv(data / f"measurements/{name}.csv").select_dtypes("number")
        return gb.Study.from_estimates(table, RULERS[name] ** 2 / 12), {}
    if name in FILES:
        return gb.read_study(data / FILES[name]), {}
    study = gb.read_study(data / ESTIMATES[name.removesuffix("-estimates")], estimates=True)
    return study, {"clustered": "B"} if name == "laterality-estimates" else {}


def covariates(data, name, study):
    if name == "pain":
        return data / "pain/participants.tsv"
    design = loadmat(data / "laterality/design_matrix.mat", simplify_cells=True)
    return pd.DataFrame(design["X"], study.subjects, design["labels"]).drop(columns="Mean")


def describe(fit, study):
    checks, stats = fit.diagnostics, fit.idata["sample_stats"].to_dataset().mean().to_pandas()
    print(f"The fit: R-hat {checks.max_rhat:.4f}, ESS {checks.min_ess:.0f}")
    print(
        stats.filter(regex="_acceptance|_divergences|sweeps")
        .loc[lambda each: each > 0]
        .round(2)
        .to_dict()
    )
    if fit.clusters != "independent":
        away = (fit.cluster_means - study.priors["mean"]).abs() / study.priors["sd"]
        print(f"Sizes {fit.assignments.sum().round(1).tolist()}", end=", ")
        print(f"furthest mean {away.max().idxmax()} at {away.max().max():.1f} prior SDs")


def answer(result):
    if not isinstance(result, gb.Fit):
        return "Log evidence {log_evidence:.2f} ± {se:.2f}".format(**result.table.iloc[0])
    if result.clusters != "auto":
        return ""
    counts = result.cluster_count.query("probability >= 0.005")
    chances = (f"P(K = {k}) = {e.probability:.2f} ± {e.se:.2f}" for k, e in counts.iterrows())
    sizes = " + ".join(f"{each:.0f}" for each in result.assignments.sum())
    return ", ".join(chances) + f", with {sizes} subjects" * ("+" in sizes)


def run(data, name, task, seed):
    (study, options), start = read(data, name), time.process_time()
    options |= OPTIONS | {"random_seed": seed}
    if task in ("auto", "one"):
        result = fit = gb.fit(study, 1 if task == "one" else task, **options)
        print(fit)
    elif task == "covariates":
        table = covariates(data, name, study)
        result = fit = gb.fit(study, 1, covariates=table, **options)
        print(fit)
        if name != "pain":
            print(fit.effects.loc["LI"].filter(like="B:", axis=0).round(2).to_string())
    else:
        candidate = int(task) if task.isdigit() else task
        print(result := gb.compare_clusters(study, [candidate], **options))
        fit = result.best
        for leg, ladder in result.ladders[candidate].children.items():
            print(leg, dict(ladder.sizes), f"se {ladder.attrs['se']:.2f}")
    describe(fit, study)
    minutes, peak = (time.process_time() - start) / 60, resource.getrusage(0).ru_maxrss // 1024
    checks, key = result.diagnostics, {"study": name, "task": task, "seed": seed}
    found = {"answer": answer(result), "converged": checks.converged}
    found |= {"rhat": f"{checks.max_rhat:.3f}", "ess": f"{checks.min_ess:.0f}"}
    record("real_studies", key, found | {"minutes": f"{minutes:.1f}", "megabytes": peak})


def alone(data):
    paths = [
        *sorted(data.glob("attention/DCM_*.mat")),
        *sorted(data.glob(FILES["laterality"]))[:10],
    ]
    for path in paths:
        study, start = gb.read_study(path), time.process_time()
        options = {"log_likelihood": False, **OPTIONS}
        fits = [gb.fit(study, "independent", random_seed=seed, **options) for seed in (1, 2, 3)]
        sds = fits[0].idata["posterior"]["theta"].std(("chain", "draw")).values
        gap = np.max(np.ptp([fit.parameters for fit in fits], axis=0) / sds)
        checks = [fit.diagnostics for fit in fits]
        print(
            f"{path.parent.name}/{path.stem}:",
            f"converged {sum(each.converged for each in checks)} of 3,",
            f"R-hat {max(each.max_rhat for each in checks):.4f},",
            f"ESS {min(each.min_ess for each in checks):.0f},",
            f"means at most {gap:.2f} posterior SDs apart,",
            f"{(time.process_time() - start) / 3:.0f} CPU s a fit",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("study", choices=[*STUDIES, "alone"])
    parser.add_argument("tasks", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    if given.study == "alone":
        alone(given.data)
    for task in given.tasks:
        run(given.data, given.study, task, given.seed)
