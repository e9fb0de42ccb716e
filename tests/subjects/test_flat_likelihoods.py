"""Likelihoods without curvature, or convex ones, where a plain expansion has no peak."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import groupbayes as gb

pytestmark = pytest.mark.slow
VALUES = np.array([-0.3, 0.2, 0.5, 4.0])


def kinked(p, data):
    return -2 * np.abs(data.y - p.x).sum()


def heavy_tailed(p, data):
    return -2 * np.log1p((data.y - p.x) ** 2).sum()


@pytest.mark.parametrize(
    ("function", "on_grid"),
    [(kinked, lambda gap: -2 * np.abs(gap)), (heavy_tailed, lambda gap: -2 * np.log1p(gap**2))],
)
def test_the_evidence_matches_a_grid(function, on_grid):
    data = pd.DataFrame({"subject": list("abcd"), "y": VALUES})
    study = gb.Study.from_likelihood(data, function, {"x": (0, 1)})
    prior = gb.ClusterPrior(form="raman", mean=0, kappa=1, nu=4, scale=1.0)
    options = {
        "random_seed": 1,
        "progressbar": False,
        "target_se": 0.2,
        "chains": 2,
        "log_likelihood": False,
    }
    row = gb.compare_clusters(study, [1], prior=prior, **options).table.loc[1]
    z, variances = np.linspace(-6, 6, 401), np.geomspace(0.01, 300, 70)
    weights, sds = stats.norm.logpdf(z) - logsumexp(stats.norm.logpdf(z)), np.sqrt(variances)
    x = sds[:, None, None] * (z[::4, None] + z)  # (variance, mean, deviation)
    given = sum(logsumexp(on_grid(y - x) + weights, axis=2) for y in VALUES)
    given = logsumexp(given + weights[::4] - logsumexp(weights[::4]), axis=1)
    spread = stats.invgamma.logpdf(variances, 2, scale=0.5) + np.log(variances)
    exact = logsumexp(given + spread - logsumexp(spread))
    assert row["se"] <= 0.2
    assert row["log_evidence"] == pytest.approx(exact, abs=4 * row["se"])
