"""The evidence against exact values. Each tolerance is four reported standard errors."""

import warnings

import numpy as np
import pytest
import references
from builders import noise, small_dcm_study, two_groups
from scipy import stats
from scipy.special import logsumexp
from toy_subjects import BentSubjects, bent_reference

import groupbayes as gb
from groupbayes.core.diagnostics import statistic
from groupbayes.mixture.sampler.chain import Chain


def quiet_comparison(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.ConvergenceWarning)
        options = {"chains": 2, "draws": 300, "tune": 100, "target_se": 0.22} | options
        return gb.compare_clusters(*arguments, random_seed=1, progressbar=False, **options)


def assert_within_error(table, expected, largest_se):
    np.testing.assert_array_less(table["se"], largest_se)
    np.testing.assert_array_less(np.abs(table["log_evidence"] - expected), 4 * table["se"])


@pytest.mark.slow
def test_ten_gaussian_subjects_match_the_sum_over_assignments():
    points = np.repeat([[-1.0, 0.5], [1.0, -0.5]], [6, 4], axis=0) + 0.4 * noise(10, 2)
    covariances = np.array([[0.1, 0.04], [0.04, 0.06]]) * np.linspace(0.3, 2, 10)[:, None, None]
    fixed = {
        "mean": np.zeros(2),
        "kappa": 0.1,
        "nu": 12,
        "scale": np.array([[1.8, 0.4], [0.4, 1.4]]),
    }
    marginals = references.sampled_marginals(points, covariances, **fixed)
    result = quiet_comparison(
        gb.Study.from_estimates(points, covariances),
        [1, 2, 3],
        prior=gb.ClusterPrior(form="raman", **fixed),
    )
    assert_within_error(
        result.table, [references.exact_evidence(marginals, k, 4.0) for k in (1, 2, 3)], 0.25
    )
    assert result.indistinguishable == [3]
    assert "cannot be told apart from K = 3" in result.verdict


@pytest.mark.slow
def test_a_learned_scale_and_an_unclustered_parameter_keep_every_constant():
    means, variances = noise(7, 2) + np.arange(2), np.tile([0.1, 0.3], (7, 1))
    study = gb.Study.from_estimates(means, variances).with_priors({"p2": (0.5, 2)})
    result = quiet_comparison(
        study,
        [1, 2],
        prior=gb.ClusterPrior(form="raman", mean=0, nu=3, within_sd=0.5),
        clustered="p1",
    )
    clustered = [
        logsumexp(
            references.learned_scale_terms(
                means[:, 0], variances[:, 0], 0, 0.1, 3, 0.5, 0.5, k, 4.0
            )[2]
        )
        for k in (1, 2)
    ]
    assert_within_error(
        result.table, clustered + stats.norm.logpdf(means[:, 1], 0.5, np.sqrt(4.3)).sum(), 0.25
    )


@pytest.mark.parametrize("clusters", ["independent", 2])
@pytest.mark.slow
def test_a_curved_likelihood_with_a_forbidden_region_matches_quadrature(clusters):
    options = {"prior": BentSubjects.prior, "target_se": 0.1}
    result = quiet_comparison(gb.Study(BentSubjects()), [clusters], **options)
    assert_within_error(result.table, bent_reference(clusters)[0], 0.12)
    theta = result.best.idata["posterior"]["theta"].values
    errors = np.abs(theta.mean(axis=(0, 1)) - bent_reference(clusters)[1])
    np.testing.assert_array_less(errors, 4 * statistic("mcse", theta, method="mean"))


@pytest.mark.slow
def test_a_tiny_dcm_study_matches_averaging_over_the_prior():
    study, _ = small_dcm_study(subjects=2, scans=16, noise_sd=1.0)
    priors, count = study.priors, 100_000
    expected, variance = 0.0, 0.0
    for subject in range(2):
        copies = study._subjects.take(np.full(1000, subject))
        thetas = priors["mean"].to_numpy() + priors["sd"].to_numpy() * noise(
            count // 1000, 1000, 10, seed=subject
        )
        values = np.concatenate([copies.log_likelihood(theta) for theta in thetas])
        assert np.isneginf(values).mean() > 0.1  # much of the prior cannot be solved
        expected += logsumexp(values) - np.log(count)
        variance += stats.variation(np.exp(values - values.max())) ** 2 / count
    value, se, _ = quiet_comparison(study, ["independent"], tune=150, target_se=0.18).table.iloc[0]
    assert se < 0.2
    assert value == pytest.approx(expected, abs=4 * np.sqrt(se**2 + variance))


def test_the_table_the_best_fit_and_the_closed_form(comparison):
    table, study = comparison.table, two_groups()
    assert (list(table.index), list(table.columns)) == (
        ["independent", 1, 2],
        ["log_evidence", "se", "probability"],
    )
    exact = stats.norm.logpdf(
        study._subjects.means, study.priors["mean"], np.hypot(study.priors["sd"], np.sqrt(0.005))
    ).sum()
    assert table.loc["independent"].tolist()[:2] == pytest.approx([exact, 0])
    assert table.at[2, "probability"] == pytest.approx(1, abs=1e-3)
    assert (comparison.best.clusters, comparison.indistinguishable) == (2, [])
    assert "No larger K was tried" in comparison.verdict


@pytest.mark.slow
def test_a_tie_and_a_missed_target_warn():
    # The data say nothing, so every candidate has the same evidence.
    study = gb.Study.from_estimates([0.0, 0.1], 1e4)
    with pytest.warns(
        gb.ConvergenceWarning, match="(?s)above the target of 1e-09.*cannot be told apart"
    ):
        result = gb.compare_clusters(
            study,
            [1, 2],
            prior=gb.ClusterPrior(form="raman", scale=1e-3),
            draws=5,
            tune=5,
            target_se=1e-9,
            random_seed=1,
            progressbar=False,
        )
    assert not result.diagnostics.converged
    assert "do not rely" in result.verdict


@pytest.mark.parametrize("clusters", [2, "independent", [], [1, 1]])
def test_candidates_must_be_a_list_without_repeats(clusters):
    with pytest.raises(gb.InputError, match="clusters must list"):
        gb.compare_clusters(two_groups(), clusters)


@pytest.mark.slow
@pytest.mark.usefixtures("mock_evidence")
def test_a_candidate_whose_chains_never_move_fails_and_costs_the_others_nothing(monkeypatch):
    def draw(chain, sweeps, moving=Chain.draw):
        return moving(chain, sweeps * (chain.hierarchy.clusters == 1)) | {
            "sweeps": sweeps,
            "work": sweeps,
        }

    monkeypatch.setattr(Chain, "draw", draw)
    result = quiet_comparison(
        two_groups(), [1, 2], draws=1000, effort=0.5, tune=50, log_likelihood=False
    )
    assert not result.fits[2].diagnostics.max_rhat < 100
    assert not result.diagnostics.converged
    assert any(each.startswith("K = 2: R-hat") for each in result.diagnostics.problems)
    alone = quiet_comparison(
        two_groups(), [1], draws=1000, effort=0.5, tune=50, log_likelihood=False
    )
    assert alone.fits[1].idata["posterior"].equals(result.fits[1].idata["posterior"])
