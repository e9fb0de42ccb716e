"""Checks of `compare_effects`, `predict` and sessions.

effects.py null 50          studies without effects: 60 subjects, 24 parameters, 4 covariates
effects.py noise 40         prediction of a covariate that is pure noise
effects.py visits 40        a change of half the between-subject SD in 20 subjects
effects.py laterality DATA  SPM's estimates of that study, and predictions against refits
effects.py series DATA      its time series; two fits are kept in the working folder
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

import groupbayes as gb
from groupbayes.mixture.model.covariates import read_covariates
from groupbayes.mixture.reduction.averaging import site_errors

QUIET = {"cores": 1, "progressbar": False, "log_likelihood": False}
KEY = "B:Words:rdF->rdF"


def without_effects(rng, subjects, size, covariates):
    """Correlated parameters, measured with errors of about half their spread."""
    spread = rng.normal(size=(subjects, size)) + 0.5 * rng.normal(size=(subjects, 1))
    variances = rng.uniform(0.1, 0.5, spread.shape)
    study = gb.Study.from_estimates(
        rng.normal(rng.normal(size=size) + spread, variances**0.5), variances
    )
    table = pd.DataFrame(rng.normal(size=(subjects, covariates)), study.subjects)
    return study, table.add_prefix("c")


def null(count):
    largest = []
    for seed in range(int(count)):
        study, table = without_effects(np.random.default_rng(seed), 60, 24, 4)
        # For estimates the fit only starts the search, so it can be short.
        fit = gb.fit(
            study, 1, covariates=table, draws=10, tune=20, chains=2, random_seed=seed, **QUIET
        )
        found = fit.compare_effects(draws=150, chains=2, random_seed=seed).table.drop("mean")
        largest.append(found["probability"].max())
        print(seed, f"{largest[-1]:.3f}, se at most {found['se'].max():.3f}", flush=True)
    print(f"Above 0.95 in {np.sum(np.greater(largest, 0.95))}; the largest is {max(largest):.2f}")


def noise(count):
    scores = []
    for seed in range(int(count)):
        study, table = without_effects(np.random.default_rng(seed), 40, 4, 1)
        fit = gb.fit(
            study, 1, covariates=table, draws=250, tune=50, chains=2, random_seed=seed, **QUIET
        )
        found = fit.predict("c0", random_seed=seed)
        scores.append((found.coverage, found.correlation))
    print(pd.DataFrame(scores, columns=["coverage", "correlation"]).agg(["mean", "sem"]).round(3))


def visits(count):
    rows = []
    for seed in range(int(count)):
        rng, options = np.random.default_rng(seed), {"draws": 300, "tune": 100, "chains": 2} | QUIET
        level = rng.normal(size=20)
        before, after = (
            rng.normal(level + shift, 0.2) + rng.normal(0, 0.1, 20) for shift in (0, 0.5)
        )
        each = {"placebo": before, "drug": after}
        paired = gb.Study.from_sessions(
            {k: gb.Study.from_estimates(v, 0.01) for k, v in each.items()}
        )
        apart = gb.Study.from_estimates(np.r_[before, after], 0.01)
        drug = pd.DataFrame({"drug": np.repeat([0, 1], 20)}, apart.subjects)
        for name, study, table in [("paired", paired, None), ("separate", apart, drug)]:
            fit = gb.fit(study, 1, covariates=table, random_seed=seed, **options)
            row = fit.effects.loc[("drug", "p1")]
            is_covered = row["lower"] < 0.5 < row["upper"]
            rows.append(
                (
                    name,
                    row["log_bayes_factor"] > 3,
                    row["lower"] > 0,
                    is_covered,
                    row["sd"],
                    row["mean"],
                )
            )
    table = pd.DataFrame(rows, columns=["fit", "found", "positive", "covered", "sd", "mean"])
    print(table.groupby("fit").mean().round(3), "\nSD of the means:")
    print(table.groupby("fit")["mean"].std().round(3))


def refitted_mean(study, table, full, subject):
    """From a new fit to the others, by plain Gaussian algebra on the subject's estimate."""
    others = [name for name in study.subjects if name != subject]
    fit = gb.fit(study.select(others), 1, clustered="B", covariates=table, random_seed=1, **QUIET)
    draws = (
        fit.idata["posterior"].to_dataset().stack(sample=("chain", "draw")).transpose("sample", ...)
    )
    site = full.idata["sites"].to_dataset().sel(subject=subject)
    covariance = np.linalg.inv(site["precision"].values)
    estimate = site["anchor"].values + covariance @ site["gradient"].values
    roots = np.linalg.cholesky(draws["cluster_covariance"].values[:, 0] + covariance)
    known, rest = table.loc[others], table.loc[subject] - table.loc[others].mean()
    grid, effects = np.linspace(-2, 2, 401), draws["effects"].values
    gaps = estimate - draws["cluster_mean"].values[:, 0] - rest.values[1:] @ effects[:, 1:]
    white = np.linalg.solve(
        roots, gaps[..., None] - effects[:, 0, :, None] * (grid - known["LI"].mean())
    )
    logs = -np.sum(white**2, axis=1) / 2 - np.log(roots.diagonal(0, 1, 2)).sum(axis=1)[:, None]
    scale = known["LI"].std() * np.sqrt(1 + 1 / len(others))
    logs += stats.t.logpdf(grid, len(others) - 1, known["LI"].mean(), scale)
    return softmax(logs).sum(axis=0) @ grid


def print_templates(fit, folder):
    models = fit.compare_effects(folder / "GCM_templates.mat").models["probability"]
    for name in ("mean", "LI"):
        print(name, models[name].set_axis(range(1, 29)).nlargest(4).round(3).to_dict())


def laterality(data):
    folder, start = Path(data) / "laterality", time.process_time()
    study = gb.read_study(folder / "GCM_estimated.mat", estimates=True)
    table = read_covariates(folder / "design_matrix.mat", study.subjects, None)
    fit = gb.fit(
        study, 1, clustered="B", covariates=table, random_seed=1, cores=1, progressbar=False
    )
    search, left_out = fit.compare_effects(), fit.predict("LI")
    print(f"Fit, search and prediction: {time.process_time() - start:.0f} CPU s")
    print(fit, fit.idata["posterior"]["cluster_sd"].mean(("chain", "draw")).values.round(2), search)
    print(left_out, fit.predict("LI", parameters=KEY), sep="\n")
    print_templates(fit, folder)
    for subject in [*study.subjects[:4], table["LI"].idxmin(), table["LI"].idxmax()]:
        row, refit = left_out.table.loc[subject], refitted_mean(study, table, fit, subject)
        print(f"{subject}, {row['method']}: {row['mean']:.3f} ± {row['se']:.3f}, refit {refit:.3f}")


def kept_fit(path, study, table, seed):
    if not Path(path).exists():
        gb.fit(study, 1, clustered="B", covariates=table, random_seed=seed, **QUIET).save(path)
    return gb.load(path)


def series(data):
    """How much the sites change the search, and what is predicted from noise."""
    study, real = gb.datasets.laterality(Path(data) / "laterality")
    table = real.assign(noise=np.random.default_rng(0).normal(size=len(real)))
    fit = kept_fit("laterality-series.nc", study, table, 1)
    logs, gaps = site_errors(fit._group("effects"), 0)
    gaps /= fit._draws().coefficients().std(axis=0).ravel()
    print(fit, fit.compare_effects(), fit.predict("LI"), fit.predict("noise"), sep="\n")
    print(f"The sites move log Bayes factors by {np.median(abs(logs)):.2f} in the median,", end=" ")
    print(f"and means by at most {abs(gaps).max():.2f} posterior SDs.")
    print_templates(fit, Path(data) / "laterality")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    tasks = {each.__name__: each for each in (null, noise, visits, laterality, series)}
    tasks[sys.argv[1]](sys.argv[2])
