"""A prior that holds some spreads and learns the others."""

import numpy as np
import pytest
import xarray as xr
from builders import hierarchy_of, noise
from scipy import stats

import groupbayes as gb
from groupbayes.core.diagnostics import statistic
from groupbayes.mixture.results.checks import strayed_means
from groupbayes.report.methods import methods_of

MEANS = noise(12, 2) * [0.5, 2.0] + [0.4, 0.0]
STUDY = gb.Study.from_estimates(MEANS, 0.1 * np.eye(2)).with_priors({"*": (0, 1)})


@pytest.fixture(scope="module")
def fit():
    prior = gb.ClusterPrior(form="raman", nu=5000, within_sd=0.5, scale_shape={"p1": 5000})
    return gb.fit(STUDY, 1, prior=prior, tune=100, cores=1, random_seed=1, progressbar=False)


def exact_mean():
    """With a known SD of 0.5 and no correlation, the mean of p1 is conjugate."""
    precision = 12 / (0.25 + 0.1) + 0.1 / 0.25
    return stats.norm(MEANS[:, 0].sum() / 0.35 / precision, precision**-0.5)


def test_one_spread_stays_and_the_other_follows_the_data(fit):
    posterior = fit.idata["posterior"]
    held, learned = posterior["within_sd"].mean(("chain", "draw")).values
    assert held == pytest.approx(0.5, abs=0.005)
    assert learned > 1
    draws = posterior["cluster_mean"].values[..., 0, 0]
    error = statistic("mcse", draws, method="mean")
    assert draws.mean() == pytest.approx(exact_mean().mean(), abs=4 * error)


def test_savage_dickey_and_the_report_read_each_shape(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    saved = gb.load(tmp_path / "fit.nc")
    exact = stats.norm.logpdf(0, 0, 0.5 / 0.1**0.5) - exact_mean().logpdf(0)
    test = saved.savage_dickey("p1")
    assert test.log_bayes_factor == pytest.approx(exact, abs=4 * test.se + 0.01)
    assert "held the scale of p1." in methods_of([saved])[0][0]


@pytest.mark.parametrize(
    ("shape", "message"), [({"p1": 0}, "must be positive"), ({"q": 2}, "No parameter matches")]
)
def test_a_bad_shape_is_refused(shape, message):
    with pytest.raises(gb.InputError, match=message):
        hierarchy_of(STUDY, 1, gb.ClusterPrior(scale_shape=shape))


def test_a_mean_far_outside_the_studys_prior_is_named_with_the_cure():
    means = np.zeros((2, 5, 1, 2))
    posterior = xr.Dataset({"cluster_mean": (("chain", "draw", "cluster", "clustered"), means)})
    assert strayed_means(hierarchy_of(STUDY, 1, gb.ClusterPrior(form="raman")), posterior) == []
    means[1, :, 0, 1] = -8
    (problem,) = strayed_means(hierarchy_of(STUDY, 1, gb.ClusterPrior(form="raman")), posterior)
    assert "p2 8 of the study's prior SDs" in problem
    assert "use the default prior" in problem
