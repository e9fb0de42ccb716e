"""Savage-Dickey tests of means and effects, against integration on a grid."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from builders import noise
from scipy import stats
from scipy.special import logsumexp

import groupbayes as gb

pytestmark = pytest.mark.slow
SIZES, VARIANCE, NU, WITHIN_SD, KAPPA = (24, 16), 0.01, 30, 0.3, 0.02
# So far apart that the partition is certain.
VALUES = np.repeat([0.12, 4.0], SIZES) + 0.3 * noise(40)
QUIET = {"random_seed": 1, "progressbar": False, "log_likelihood": False, "draws": 400, "tune": 200}
TESTS = [
    ({"cluster": 1}, [1, 0], -0.1),
    ({"cluster": 2}, [0, 1], 4.0),
    ({"between": (1, 2)}, [1, -1], -3.75),
]


def fitted(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=gb.SamplingWarning):
        return gb.fit(*arguments, **QUIET | options)


def exact_log_factor(weights, spreads, before, contrast, null):
    """Under the null, the means are conditioned on it and all else keeps its prior."""
    totals, groups = spreads + VARIANCE, np.split(VALUES, SIZES[:1])
    means, squares = np.transpose([(x.mean(), len(x) * x.var()) for x in groups])
    weights = weights - np.sum((np.array(SIZES) - 1) * np.log(totals) + squares / totals, -1) / 2

    def evidence(centre, covariance):
        covariance = covariance + (totals / SIZES)[..., None] * np.eye(2)
        offset = np.broadcast_to(means - centre, totals.shape)
        distance = np.sum(offset * np.linalg.solve(covariance, offset[..., None])[..., 0], axis=-1)
        return logsumexp(weights - (distance + np.linalg.slogdet(covariance)[1]) / 2)

    pull = before @ contrast
    gain = pull / (pull @ contrast)[..., None]
    return evidence(0, before) - evidence(
        gain * null, before - gain[..., None] * pull[..., None, :]
    )


def scale_prior(scale, shape):
    return stats.gamma.logpdf(scale, shape, scale=WITHIN_SD**2 / shape) + np.log(scale)


@pytest.mark.parametrize("shape", [2, 20])
def test_under_the_papers_prior_also_with_a_shape_of_half_the_subjects(shape):
    fields = {"mean": 0, "nu": NU, "within_sd": WITHIN_SD, "scale_shape": shape, "kappa": KAPPA}
    fit = fitted(
        gb.Study.from_estimates(VALUES, VARIANCE), 2, prior=gb.ClusterPrior(form="raman", **fields)
    )
    assert fit.assignments[1].sum() == pytest.approx(SIZES[0], abs=0.01)
    grid = np.geomspace(0.2, 5, 60)
    scale, *units = np.meshgrid(grid * WITHIN_SD**2, grid, grid, indexing="ij")
    units = np.stack(units, axis=-1)
    weights = np.sum(stats.invgamma.logpdf(units, NU / 2, scale=NU / 2) + np.log(units), axis=-1)
    spreads = scale[..., None] * units
    model = weights + scale_prior(scale, shape), spreads, spreads[..., None] * np.eye(2) / KAPPA
    for where, contrast, null in TESTS:
        test = fit.savage_dickey("p1", null=null, random_seed=1, **where)
        assert test.se < 0.15
        exact = exact_log_factor(*model, np.array(contrast), null)
        assert test.log_bayes_factor == pytest.approx(exact, abs=4 * test.se)


def test_the_difference_of_two_clusters_under_the_default_prior():
    """The log SDs differ by 2 x unlikeness x a standard Normal, and average to zero."""
    fields = {"mean": 0, "grand_sd": 1.5, "between_sd": 2.0, "within_sd": WITHIN_SD}
    prior = gb.ClusterPrior(shape="gaussian", gap=0, **fields)
    fit = fitted(gb.Study.from_estimates(VALUES, VARIANCE), 2, prior=prior)
    axes = (
        np.geomspace(0.2, 5, 40) * WITHIN_SD**2,
        np.linspace(-1, 1, 80),
        np.linspace(0.3, 0.85, 23),
    )
    scale, apart, share = np.meshgrid(*axes, indexing="ij")
    unlikeness = 0.5 * np.tanh(0.5 * stats.halfnorm.ppf((np.arange(200) + 0.5) / 200))
    edges = stats.norm.cdf((axes[1][:, None, None] + [-1 / 79, 1 / 79]) / (2 * unlikeness[:, None]))
    weights = scale_prior(scale, 1) + np.log(np.diff(edges).mean(axis=(1, 2)))[:, None]
    weights += stats.beta.logpdf(share, 4 + SIZES[0], 4 + SIZES[1])
    loads = np.stack([1 - share, -share], axis=-1)
    before = 1.5**2 + 2 * 2.0**2 * loads[..., None] * loads[..., None, :]
    spreads = scale[..., None] * np.exp(2 * apart[..., None] * loads)
    test = fit.savage_dickey("p1", between=(1, 2), null=-3.75)
    assert test.se < 0.1
    exact = exact_log_factor(weights, spreads, before, np.array([1, -1]), -3.75)
    assert test.log_bayes_factor == pytest.approx(exact, abs=4 * test.se)


@pytest.mark.parametrize("slope", [0.3, 1.5])
def test_an_effect_and_a_mean_also_far_in_the_tail(slope):
    age, y = stats.zscore(noise(16, seed=1)), 0.2 + 0.5 * noise(16)
    study = gb.Study.from_estimates(y := y + slope * age, 0.05).with_priors({"p1": (0, 1)})
    fit = fitted(
        study,
        1,
        prior=gb.ClusterPrior(shape="gaussian"),
        covariates=pd.Series(age, study.subjects, name="age"),
    )

    def evidence(*columns):
        grid, shared = np.geomspace(1e-4, 20, 300), sum(np.outer(each, each) for each in columns)
        logs = [
            stats.multivariate_normal.logpdf(y, cov=shared + (v + 0.05) * np.eye(16)) for v in grid
        ]
        return logsumexp(logs - grid / 0.49 + np.log(grid))

    full, row = evidence(np.ones(16), age), fit.effects.loc["age", "p1"]
    assert row["log_bayes_factor_se"] < 0.2
    assert row["log_bayes_factor"] == pytest.approx(
        full - evidence(np.ones(16)), abs=4 * row["log_bayes_factor_se"]
    )
    test = fit.savage_dickey("p1")
    assert test.log_bayes_factor == pytest.approx(full - evidence(age), abs=4 * test.se)


def test_under_a_learned_shape_the_ratio_is_that_of_the_draws_density():
    study = gb.Study.from_estimates(np.exp(0.7 * noise(40, 2)), 0.02).with_priors({"*": (1, 1)})
    fit = fitted(study, 1, draws=499, effort=2)
    draws = np.concatenate(fit.idata["posterior"]["cluster_mean"].values[:, :, 0])
    null, widths = draws.mean(axis=0) + 0.3 * draws.std(axis=0), 0.5 * draws.std(axis=0)
    for tested in itertools.chain(*(itertools.combinations(range(2), n) for n in (1, 2))):
        at = list(tested)
        count = np.all(np.abs(draws - null)[:, at] < widths[at], axis=1).sum()
        expected = stats.norm.logpdf(null[at], 1).sum() - np.log(
            count / len(draws) / np.prod(2 * widths[at])
        )
        test = fit.savage_dickey([f"p{j + 1}" for j in at], null=null[at])
        # The box lowers a Gaussian's density by 4% in each dimension.
        assert test.log_bayes_factor == pytest.approx(
            expected - 0.04 * len(at), abs=4 * np.hypot(test.se, np.sqrt(2 / count))
        )
