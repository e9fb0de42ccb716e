"""Does one run find subgroups that exist, and only those? 60 subjects and 24 parameters.

    detection.py STUDIES KIND... [--series]

The subjects are estimates. Their true values have an SD of 0.3 within a cluster, and the errors one
of 0.1. To keep 20 studies of a kind affordable, each run has two chains of 150 draws.
With --series the parameters are those of a DCM with four regions, and have an SD of 0.04.
"""

import argparse
import warnings

import numpy as np

import groupbayes as gb

SUBJECTS, PARAMETERS, WITHIN_SD, ERROR_SD = 60, 24, 0.3, 0.1
SCANS, SERIES_SD = 128, 0.04
KINDS = {
    "two": "two clusters, 4 SDs apart in 2 parameters",
    "two-correlated": "the same, with all correlations 0.5",
    "three": "three clusters, whose means scatter by 1.5 SDs in every parameter",
    "one": "one Gaussian cluster",
    "correlated": "one Gaussian cluster, with all correlations 0.5",
    "blocks": "one Gaussian cluster, with correlations of 0.5 within each of four blocks",
    "student": "one multivariate Student t cluster, with 4 degrees of freedom",
    "student-each": "one cluster, with a Student t for each parameter",
    "outliers": "one Gaussian cluster, and two subjects who scatter 8 times as widely",
}
BRIEF = {"draws": 150, "tune": 150, "chains": 2, "cores": 1, "log_likelihood": False}


def as_series(values, rng):
    """Each region has its own input, which also modulates it. The signal is 5 noise SDs."""
    inputs = np.repeat(rng.random((SCANS // 4, 4)) < 0.5, 16, axis=0).astype(float)
    modulated = np.einsum("ij,jk->ijk", np.eye(4), np.eye(4))
    design = {"a": np.ones((4, 4)), "b": modulated, "c": np.eye(4), "tr": 2.0, "dt": 0.5}
    design |= {"inputs": inputs, "regions": list("PQRS"), "convention": "raman", "delays": 2.0}
    blank = gb.Study.from_arrays(rng.normal(size=(SUBJECTS, SCANS, 4)), **design)
    theta = np.tile(blank.priors["mean"] + blank.priors.index.str.startswith("C:"), (SUBJECTS, 1))
    offsets = np.pad(SERIES_SD * values, [(0, 0), (0, theta.shape[1] - PARAMETERS)])
    while np.isnan(bold := np.array(list(blank.predict(theta + offsets).values()))).any():
        offsets[np.isnan(bold).any(axis=(1, 2))] *= 0.8  # an outlier's network was unstable
    return gb.Study.from_arrays(
        bold + bold.std(axis=1).mean() / 5 * rng.normal(size=bold.shape), **design
    )


def simulated(kind, seed, series=False):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(SUBJECTS, PARAMETERS))
    if kind.endswith("correlated"):
        values = (values + rng.normal(size=(SUBJECTS, 1))) / np.sqrt(2)
    elif kind == "blocks":
        values = (values + rng.normal(size=(SUBJECTS, 4)).repeat(PARAMETERS // 4, 1)) / np.sqrt(2)
    if kind.startswith("two"):
        values[: SUBJECTS // 2, :2] += 4
    elif kind == "three":
        values += np.repeat(1.5 * rng.normal(size=(3, PARAMETERS)), SUBJECTS // 3, axis=0)
    elif kind == "student":
        values /= np.sqrt(rng.gamma(2, 0.5, size=(SUBJECTS, 1)))
    elif kind == "student-each":
        values = rng.standard_t(4, size=values.shape)
    elif kind == "outliers":
        values[:2] *= 8
    if series:
        return as_series(values, rng)
    estimates = WITHIN_SD * values + ERROR_SD * rng.normal(size=values.shape)
    return gb.Study.from_estimates(estimates, ERROR_SD**2)


def run(kind, studies, series):
    counts, claims, found = [], 0, 0
    for seed in range(studies):
        fit = gb.fit(
            simulated(kind, seed, series), "auto", random_seed=seed, progressbar=False, **BRIEF
        )
        counts.append(fit.assignments.shape[1])
        claims += counts[-1] > 1 and "no evidence of subgroups" not in str(fit)
        chances = fit.differences["probability"].to_numpy()
        found += counts[-1] == 2 and chances[:2].min() > 0.9 and np.sum(chances[2:] > 0.5) <= 1
        print(seed, fit.cluster_count["probability"].round(2).tolist(), claims, flush=True)
    print(f"{KINDS[kind]}: the most probable K was {counts}; subgroups were claimed in {claims}.")
    if kind.startswith("two"):
        print(f"K = 2, with both parameters above 0.9 and at most one other above 0.5: {found}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", type=int)
    parser.add_argument("kinds", nargs="+", choices=KINDS)
    parser.add_argument("--series", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    for each in given.kinds:
        run(each, given.studies, given.series)
