"""What a finished fit can be asked, against quadrature and closed forms."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import references
from builders import noise, two_groups
from scipy import integrate, stats
from scipy.special import logsumexp
from toy_subjects import BentSubjects, DisguisedSubjects

import groupbayes as gb
from groupbayes.core.diagnostics import statistic

pytestmark = pytest.mark.slow
MEANS, VARIANCES = 0.5 * noise(8), np.linspace(0.05, 0.2, 8)
FIXED = gb.ClusterPrior(form="raman", mean=0.1, nu=4, scale=0.6)
QUIET = {"random_seed": 1, "progressbar": False}


def null_evidence(means, scale):
    """The population's mean is zero, and its variance keeps its prior."""
    grid = np.geomspace(1e-9, 1e4, 900)
    likelihood = stats.norm.logpdf(means, 0, np.sqrt(grid[:, None] + VARIANCES)).sum(axis=1)
    prior = stats.invgamma.logpdf(grid, 2, scale=np.reshape(scale, (-1, 1)) / 2) + np.log(grid)
    return logsumexp(likelihood + prior, axis=1) + np.log(np.log(grid[1] / grid[0]))


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("shift", [0.3, 6.0])
def test_the_test_of_a_population_mean_is_exact_also_far_in_the_tail(shift, learned):
    means, prior, scales, weights = MEANS + shift, FIXED, [0.6], 0.0
    if learned:
        prior, scales = (
            gb.ClusterPrior(form="raman", mean=0.1, nu=4, within_sd=0.5),
            np.geomspace(1e-7, 99, 200),
        )
        weights = stats.gamma.logpdf(scales, 0.5, scale=2) + np.log(scales)
    full = references.scalar_marginals(means, VARIANCES, 0.1, 0.1, 4, scales)[:, -1]
    exact = logsumexp(full + weights) - logsumexp(null_evidence(means, scales) + weights)
    # With a learned scale, a null this far away needs spreads that few draws have.
    doubtful = learned and shift > 1
    draws = 2500 if learned and not doubtful else 1000
    fit = gb.fit(gb.Study.from_estimates(means, VARIANCES), 1, prior=prior, draws=draws, **QUIET)
    test = fit.savage_dickey("p1")
    assert bool(test.bound) == doubtful
    if doubtful:
        assert 3 < test.log_bayes_factor < exact
    else:
        assert test.se < 0.1
        assert test.log_bayes_factor == pytest.approx(exact, abs=4 * test.se)


def test_clusters_differ_on_one_parameter_under_the_default_prior(comparison):
    fit = comparison.fits[2]
    assert fit.differences["probability"].round().tolist() == [0, 1]
    assert fit.savage_dickey("p1", between=(1, 2)).log_bayes_factor < 0
    assert fit.savage_dickey("p2", between=(1, 2)).log_bayes_factor > 5


def test_clusters_differ_on_one_parameter_and_not_on_the_other():
    fit = gb.fit(two_groups(), 2, prior=gb.ClusterPrior(form="raman"), **QUIET)
    assert fit.savage_dickey("p1", between=(1, 2)).log_bayes_factor < 0
    assert fit.savage_dickey("p2", between=(1, 2)).log_bayes_factor > 5
    assert fit.savage_dickey(["p1", "p2"], between=(1, 2)).log_bayes_factor > 5
    assert fit.savage_dickey("p1", between=(1, 2), null=10).bound == "at least"
    with pytest.raises(gb.InputError, match="from 1 to 2; got 3"):
        fit.savage_dickey("p1", cluster=3)
    with pytest.raises(gb.InputError, match="Name a clustered parameter"):
        fit.savage_dickey("p3")


@pytest.mark.parametrize("disguised", [False, True])
def test_loo_leaves_out_whole_subjects(disguised):
    study = gb.Study.from_estimates(MEANS, VARIANCES)
    study = gb.Study(DisguisedSubjects(study._subjects)) if disguised else study
    loo = az.loo(gb.fit(study, 1, prior=FIXED, **QUIET).idata, pointwise=True)
    (marginals,) = references.scalar_marginals(MEANS, VARIANCES, 0.1, 0.1, 4, [0.6])
    exact = marginals[-1] - marginals[255 - 2 ** np.arange(8)]
    # The weights' relative SD is below 1.5, and about 3000 draws are effective.
    np.testing.assert_allclose(loo.elpd_i, exact, atol=4 * 1.5 / np.sqrt(3000))


@pytest.fixture(scope="module")
def gaussian_fit():
    return gb.fit(two_groups(), 2, prior=gb.ClusterPrior(shape="gaussian"), **QUIET)


@pytest.mark.parametrize("disguised", [False, True])
def test_new_subjects_follow_the_predictive_distribution(gaussian_fit, disguised, tmp_path):
    fit = gb.load(gaussian_fit.save(tmp_path / "fit.nc"))
    values, covariance = np.array([[0.0, 0.9], [0.3, 0.1], [0.0, -1.2]]), 0.3 * np.eye(2)
    study = gb.Study.from_estimates(values, covariance)
    study = gb.Study(DisguisedSubjects(study._subjects)) if disguised else study
    new = fit.assign(study, random_seed=1)
    weights, means, spreads = (
        np.concatenate(fit.idata["posterior"][name].values)
        for name in ("weights", "cluster_mean", "cluster_covariance")
    )
    offsets = values[:, None, None] - means
    pulls = np.linalg.solve(spreads + covariance, offsets[..., None])
    terms = weights * np.exp(-(offsets * pulls[..., 0]).sum(-1) / 2)
    terms /= np.sqrt(np.linalg.det(spreads + covariance))
    terms /= terms.sum(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(new.assignments, terms.sum(axis=1), atol=4 * 0.5 / np.sqrt(2000))
    expected = np.einsum("nsk,nskd->nd", terms, means + (spreads @ pulls)[..., 0])
    errors = statistic("mcse", new.idata["posterior"]["theta"].values)
    np.testing.assert_array_less(np.abs(new.parameters - expected), 5 * errors)
    with pytest.raises(gb.InputError, match="Give them the fit's model"):
        fit.assign(gb.Study.from_estimates([1.0, 2.0], 0.1))


def test_subject_evidence_matches_closed_forms_and_feeds_model_selection():
    base = gb.Study.from_estimates(MEANS, VARIANCES)
    widths = {"narrow": 0.1, "wide": 2.0}
    studies = {name: base.with_priors({"p1": (0, sd)}) for name, sd in widths.items()}
    table = gb.subject_evidence(studies, **QUIET)
    for name, sd in widths.items():
        exact = stats.norm.logpdf(MEANS, 0, np.sqrt(sd**2 + VARIANCES))
        np.testing.assert_array_less(
            abs(table[name] - exact), 4 * pd.Series(table.attrs["se"][name])
        )
    assert list(gb.compare_models(table, method="exact").table.index) == list(widths)


def test_subject_evidence_of_a_curved_likelihood_matches_quadrature():
    def joint(x, h, y):
        return np.exp(-(((y - x * np.exp(h)) / 0.25) ** 2 + x**2 + 4 * h**2) / 2)

    table = gb.subject_evidence(gb.Study(BentSubjects()), **QUIET)
    for name, y in zip(BentSubjects.names, BentSubjects.data, strict=True):
        mass = integrate.dblquad(joint, -3, 3, -6, 1.3, args=(y,))[0] * 8 / (2 * np.pi) ** 1.5
        se = table.attrs["se"]["log_evidence"][name]
        assert table.at[name, "log_evidence"] == pytest.approx(np.log(mass), abs=4 * se)


def test_sensitivity_gives_the_exact_evidence_under_each_prior():
    study = gb.Study.from_estimates(MEANS, VARIANCES)
    result = gb.compare_clusters(study, [1], prior=FIXED, sensitivity=True, chains=2, **QUIET)
    for width in (0.5, 1.0, 2.0):
        prior = 0.1, 0.1 / width**2, 4, [0.6 * width**2]
        exact = references.scalar_marginals(MEANS, VARIANCES, *prior)[0, -1]
        value, se, _ = result.sensitivity.loc[width, 1]
        assert value == pytest.approx(exact, abs=4 * se)


@pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
def test_a_winner_that_depends_on_the_prior_is_reported():
    prior = gb.ClusterPrior(form="raman", mean=0, nu=40, scale=1.0)
    short = QUIET | {"draws": 100, "tune": 100, "chains": 2, "target_se": 1}
    with pytest.warns(gb.ConvergenceWarning, match="8 times as wide, K = 1 has the highest"):
        result = gb.compare_clusters(two_groups(), [1, 2], prior=prior, sensitivity=[8], **short)
    assert result.best.clusters == 2


@pytest.mark.parametrize("error", [0.03, 0.3])
def test_a_far_null_gets_a_value_or_a_bound_below_it(error):
    """Against a sum over the SD within the group, with the mean and the effect integrated out."""
    score = noise(30, seed=1)
    means, sds = score + 0.3 * noise(30), np.linspace(0.002, 3, 1500)
    study = gb.Study.from_estimates(means, error**2).with_priors({"*": (0, 1)})
    covariates, prior = (
        pd.DataFrame({"score": score}, study.subjects),
        gb.ClusterPrior(shape="gaussian"),
    )
    fit, standard = (
        gb.fit(study, 1, covariates=covariates, prior=prior, **QUIET),
        stats.zscore(score),
    )
    full, null = (
        logsumexp(
            [
                stats.multivariate_normal.logpdf(
                    means, cov=shared + (sd**2 + error**2) * np.eye(30)
                )
                for sd in sds
            ],
            b=stats.rayleigh.pdf(sds, scale=0.7 / np.sqrt(2)),
        )
        for shared in (1 + np.outer(standard, standard), np.ones((30, 30)))
    )
    (row,) = fit.effects.itertuples()
    assert row.beyond_draws == (error > 0.1) == ("log_bayes_factor_at_least" in repr(fit))
    if row.beyond_draws:
        assert 5 < row.log_bayes_factor < full - null
        assert "at least" in repr(fit.savage_dickey("p1", covariate="score"))
    else:
        assert row.log_bayes_factor == pytest.approx(full - null, abs=4 * row.log_bayes_factor_se)
