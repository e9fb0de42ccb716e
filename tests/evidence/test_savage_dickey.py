import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import groupbayes as gb


def draws(distribution, count=4000):
    return distribution.rvs(count, random_state=0)


def agrees(test, expected, largest_se):
    assert abs(test.log_bayes_factor - expected) < 3 * test.se < 3 * largest_se


@pytest.mark.parametrize(
    ("posterior", "prior", "null"),
    [
        (stats.norm(0.1, 0.1), stats.norm(), 0),
        (stats.beta(9, 3), stats.beta(1, 1), 0.5),
        (stats.gamma(4, scale=0.2), stats.gamma(2), 1.5),
        (stats.skewnorm(5, 0.1, 0.5), stats.norm(), 0),
        (stats.truncnorm(-1, np.inf, 0.2, 0.2), stats.halfnorm(), 0),
        (stats.beta(12, 1), stats.beta(1, 1), 1),
    ],
)
@pytest.mark.slow
def test_draws_agree_with_closed_forms(posterior, prior, null):
    test = gb.savage_dickey(draws(posterior), prior, null=null)
    agrees(test, prior.logpdf(null) - posterior.logpdf(null), 0.2)


@pytest.mark.parametrize(
    ("posterior", "prior"),
    [
        (stats.norm(1, 0.1), stats.norm()),
        (stats.t(4, 1, 0.05), stats.norm()),  # a Gaussian fit would give about 100
        (stats.gamma(30, scale=0.03), stats.halfnorm()),
    ],
)
def test_a_far_null_gets_a_bound_that_is_shown_as_one(posterior, prior, tmp_path):
    test = gb.savage_dickey(draws(posterior), prior)
    assert 4 < test.log_bayes_factor < prior.logpdf(0) - posterior.logpdf(0)
    assert (test.bound, np.isnan(test.se)) == ("at least", True)
    assert "at least" in repr(gb.load(test.save(tmp_path / "test.nc")))
    assert "at most" in gb.write_report(test, tmp_path / "report").read_text()


def test_a_null_between_two_modes_is_not_trusted():
    modes = draws(stats.norm(0, 0.05)) + np.resize([-1, 1], 4000)
    with pytest.warns(gb.ConvergenceWarning, match="sparse"):
        assert gb.savage_dickey(modes, stats.norm()).log_bayes_factor > 3


def test_several_dimensions_and_contrasts():
    mean, covariance = np.array([0.3, 0.1]), 0.03 * (np.eye(2) + 1)
    posterior = stats.multivariate_normal(mean, covariance)
    frame = pd.DataFrame(draws(posterior), columns=["a", "b"])
    agrees(
        gb.savage_dickey(frame, stats.norm()),
        2 * stats.norm.logpdf(0) - posterior.logpdf([0, 0]),
        0.2,
    )
    expected = stats.norm.logpdf(0.1, 0, 2**0.5) - stats.norm.logpdf(0.1, 0.2, 0.06**0.5)
    agrees(
        gb.savage_dickey(frame, stats.norm(), contrast={"a": 1, "b": -1}, null=0.1), expected, 0.1
    )
    exact = gb.savage_dickey(posterior, stats.norm(), contrast=[1, -1], null=0.1)
    assert (exact.log_bayes_factor, exact.se) == (pytest.approx(expected), 0)


@pytest.mark.slow
def test_every_kind_of_prior_gives_the_same_answer():
    posterior, prior = stats.gamma(9, scale=0.1), stats.gamma(2)
    groups = {"posterior": draws(posterior), "prior": draws(prior, 20_000)}
    tree = xr.DataTree.from_dict(
        {
            name: xr.Dataset({"rate": (("chain", "draw"), x.reshape(4, -1))})
            for name, x in groups.items()
        }
    )
    expected = prior.logpdf(1) - posterior.logpdf(1)
    for given in (None, groups["prior"], pm.Gamma.dist(2, 1)):
        agrees(gb.savage_dickey(tree, given, null=1), expected, 0.1)


@pytest.mark.slow
def test_a_pymc_prior_has_its_boundary_and_its_parents():
    posterior = stats.expon(scale=0.2)
    expected = stats.halfnorm.logpdf(0) - posterior.logpdf(0)
    for prior in (pm.HalfNormal.dist(1), draws(stats.halfnorm(), 20_000)):
        agrees(gb.savage_dickey(draws(posterior), prior), expected, 0.15)
    nested = pm.Normal.dist(pm.Normal.dist(0, 4), 3)
    agrees(gb.savage_dickey(stats.norm(), nested), -np.log(5), 0.05)


def test_chains_that_disagree_warn():
    with pytest.warns(gb.ConvergenceWarning, match="R-hat"):
        gb.savage_dickey(
            draws(stats.norm()).reshape(2, -1) + np.array([[0], [1]]), stats.norm(0, 3)
        )


@pytest.mark.parametrize(
    ("posterior", "prior", "options", "message"),
    [
        (draws(stats.gamma(3)), stats.gamma(2), {}, "density at the null, 0.0, is 0"),
        (draws(stats.norm()), stats.expon(), {"null": 1}, "outside the prior's support"),
        (draws(stats.expon()).reshape(-1, 2), stats.expon(), {"null": [0, 0]}, "boundary"),
        (draws(stats.norm()).reshape(-1, 4), stats.norm(), {}, "several chains"),
        (draws(stats.norm()), stats.poisson(2), {}, "discrete"),
        (draws(stats.norm()), None, {}, "Give a prior"),
        (np.ones(100), stats.norm(), {}, "constant"),
        ([1.0, np.nan] * 50, stats.norm(), {}, "finite"),
    ],
)
def test_what_has_no_answer_is_refused(posterior, prior, options, message):
    with pytest.raises(gb.InputError, match=message):
        gb.savage_dickey(posterior, prior, **options)


def test_reduced_models_have_their_exact_evidence():
    rng = np.random.default_rng(0)
    design, variances = rng.normal(size=(12, 3)), np.array([1.0, 4.0, 0.5])
    data = rng.normal(size=(4, 3)) @ design.T + rng.normal(size=(4, 12))

    def exact(kept):
        part = design[:, kept]
        return stats.multivariate_normal.logpdf(
            data, cov=part * variances[kept] @ part.T + np.eye(12)
        )

    covariance = np.linalg.inv(design.T @ design + np.diag(1 / variances))
    table = gb.reduced_evidence(
        [(covariance @ design.T @ y, covariance) for y in data],
        (np.zeros(3), variances),
        {"full": None, "no a": "a", "only a": ["b", "c"], "no c": [0, 0, 1]},
        parameters=["a", "b", "c"],
        log_evidence=exact([0, 1, 2]),
    )
    expected = np.transpose([exact(kept) for kept in ([0, 1, 2], [1, 2], [0], [0, 1])])
    np.testing.assert_allclose(table, expected, rtol=0, atol=1e-8)
    assert gb.compare_models(table, method="exact").attributions.shape == (4, 4)
