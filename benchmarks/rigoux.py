"""Table 1 and Fig. 3 of Rigoux et al. 2014, beside the published values."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import groupbayes as gb

RUNS = 1024
PUBLISHED = {  # area under the ROC curve, power, threshold, total error rate
    (16, "1 - risk"): (0.90, 0.653, 0.55, 0.38),
    (16, "exceedance"): (0.81, 0.475, 0.74, 0.52),
    (16, "protected"): (0.88, 0.593, 0.48, 0.35),
    (64, "1 - risk"): (0.98, 0.946, 0.49, 0.09),
    (64, "exceedance"): (0.90, 0.682, 0.79, 0.34),
    (64, "protected"): (0.95, 0.948, 0.51, 0.09),
}
SCENARIOS = {
    "A": ([1] * 16, "p < 1e-5, about 1"),
    "B": ([1, -1] * 8, "p = 0.98, about 1"),
    "C": ([1, 0] * 8, "p < 1e-3, about 0.5"),
    "D": ([1, -1, 0, 0] * 4, "p = 0.99, about 0.5"),
}


@cache
def statistics(counts):
    """The urn's labels are certain, which makes the quick variational scheme exact."""
    table = np.where(np.repeat(np.eye(4), counts, axis=0), 0, -np.inf)
    result = gb.compare_models(table, method="variational", draws=1, chains=1)
    top = result.table.max()
    return 1 - result.omnibus_risk, top["exceedance"], top["protected_exceedance"]


def roc(null, alternative):
    area = stats.mannwhitneyu(alternative, null).statistic / RUNS**2
    thresholds = np.unique([null, alternative])
    alarms, hits = ((each[:, None] > thresholds).mean(axis=0) for each in (null, alternative))
    errors = alarms + 1 - hits
    return area, hits[alarms <= 0.05].max(), thresholds[errors.argmin()], errors.min()


def table_1(rng):
    rows = {}
    for subjects in (16, 64):
        null, alternative = (
            np.round([statistics(tuple(sorted(each))) for each in rng.multinomial(subjects, r)], 10)
            for r in (np.full((RUNS, 4), 0.25), rng.dirichlet(np.ones(4), RUNS))
        )
        for index, name in enumerate(("1 - risk", "exceedance", "protected")):
            pairs = zip(
                roc(null[:, index], alternative[:, index]), PUBLISHED[subjects, name], strict=True
            )
            rows[subjects, name] = [f"{ours:.2f} ({theirs:.2f})" for ours, theirs in pairs]
    print("Ours (published)")
    print(pd.DataFrame(rows, ["area", "power", "threshold", "error rate"]).T)


def figure_3(rng, scans=100, repeats=25):
    """The paper gives the SNR, 1 dB. The length, the regressor and the N(0, 1) prior are ours."""
    x, sd = rng.normal(size=scans), 10 ** (-1 / 20)
    se = sd / np.linalg.norm(x)
    for name, (effects, published) in SCENARIOS.items():
        found = []
        for _ in range(repeats):
            estimates = (np.outer(effects, x) + sd * rng.normal(size=(16, scans))) @ x / (x @ x)
            table = stats.norm.logpdf(estimates[:, None], scale=[se, np.hypot(1, se)])
            protected = gb.compare_models(table, method="exact").table["protected_exceedance"][1]
            found.append([stats.ttest_1samp(estimates, 0).pvalue, protected])
        p, protected = np.median(found, axis=0)
        print(f"{name}: median p = {p:.2g}, protected exceedance {protected:.2f} ({published})")


if __name__ == "__main__":
    table_1(np.random.default_rng(1))
    figure_3(np.random.default_rng(2))
