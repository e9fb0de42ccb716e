import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import array_study, noise, small_dcm_study, two_groups
from scipy import stats

import groupbayes as gb
from groupbayes.core.diagnostics import diagnose, statistic
from groupbayes.mixture.results.purity import balanced_purity
from groupbayes.mixture.sampler.relabel import matching_orders


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.ConvergenceWarning)
        return gb.fit(*arguments, progressbar=False, **options)


def test_dcm_clusters_parameters_and_noise_come_back(dcm_fit):
    fit, theta = dcm_fit
    homes = fit.assignments.idxmax(axis=1).to_numpy()
    assert len(set(homes[:6])) == len(set(homes[6:11])) == 1
    assert homes[0] != homes[6]
    posterior = fit.idata["posterior"]
    low, high = np.quantile(posterior["theta"], [0.025, 0.975], axis=(0, 1))
    covered = ((low < theta) & (theta < high))[:11]
    assert covered.sum() >= stats.binom.ppf(0.001, covered.size, 0.95)
    # The data halve the width that the true SD of 0.04 within a cluster would give, at best.
    assert 0.08 < np.median((high - low)[:11, :4]) < 2 * 1.96 * 0.04
    assert posterior["noise_sd"][:, :, :11].mean() == pytest.approx(
        0.08, rel=4 / np.sqrt(2 * 22 * 64)
    )


@pytest.mark.slow
def test_hemodynamics_away_from_their_prior_mean_come_back():
    study, theta = small_dcm_study(subjects=4)
    prior_sd, theta[:, :4] = study.priors["sd"].to_numpy()[4:], theta[0, :4]
    # Free connections could stand in for the hemodynamics.
    known = {
        name: (value, 1e-8) for name, value in zip(study.priors.index[:4], theta[0], strict=False)
    }
    theta[:, 4:] += 1.5 * prior_sd * np.sign(noise(*theta[:, 4:].shape, seed=4))
    bold = np.array(list(study.predict(theta).values()))
    study = array_study(bold + 0.005 * noise(*bold.shape, seed=2), convention="raman")
    study = study.with_priors(known)
    fit = quiet_fit(study, "independent", draws=200, tune=150, chains=2, random_seed=1)
    draws = fit.idata["posterior"]["theta"].values[..., 4:]
    errors, sds = draws.mean(axis=(0, 1)) - theta[:, 4:], draws.std(axis=(0, 1))
    measured = sds < 0.4 * prior_sd
    assert measured.mean() > 0.4
    assert np.max(np.abs(errors / sds)[measured]) < 4


def test_a_pure_noise_subject_stays_near_the_prior_and_is_flagged(dcm_fit):
    fit, _ = dcm_fit
    assert fit.explained_variance["sub-12"] < 0.05 < 0.9 < fit.explained_variance.iloc[:11].min()
    assert any("1 of 12 subjects: sub-12" in problem for problem in fit.diagnostics.problems)
    assert fit.parameters.at["sub-12", "A:V1->V1"] == pytest.approx(-0.5, abs=0.25)


def test_arviz_takes_the_tree_as_it_is(dcm_fit):
    idata = dcm_fit[0].idata
    assert "cluster_mean[2, A:V1->V5]" in az.summary(idata, var_names="cluster_mean").index
    for plot in (az.plot_trace, az.plot_rank):
        assert plot(idata, var_names=["cluster_mean", "weights"]).viz["figure"].item().axes
    assert az.plot_ppc_dist(idata).viz["figure"].item().axes[0].lines
    plt.close("all")


def test_predictive_draws_cover_the_data(dcm_fit):
    idata = dcm_fit[0].idata
    replicas, observed = idata["posterior_predictive"]["bold"], idata["observed_data"]["bold"]
    z = (observed - replicas.mean(("chain", "draw"))) / replicas.std(("chain", "draw"))
    assert z.std() == pytest.approx(1, abs=0.1)


def test_relabelled_means_are_unimodal(comparison):
    fit = comparison.fits[2]
    second = fit.idata["posterior"]["cluster_mean"].sel(clustered="p2")
    assert second.sel(cluster=1).max() < 0 < second.sel(cluster=2).min()
    assert fit.diagnostics.converged


def test_relabelling_undoes_any_shuffle():
    rng = np.random.default_rng(0)
    shares = np.array(
        [
            [rng.dirichlet(1 + 30 * np.eye(3)[home]) for home in [2] * 5 + [0] * 3 + [1]]
            for _ in range(60)
        ]
    )
    shuffled = np.array([each[:, rng.permutation(3)] for each in shares])
    np.testing.assert_array_equal(
        np.take_along_axis(shuffled, matching_orders(shuffled)[:, None], axis=2),
        shares[..., [2, 0, 1]],
    )


def test_independent_gaussian_subjects_have_the_conjugate_posterior(comparison):
    study, fit = two_groups(), comparison.fits["independent"]
    mean, sd = study.priors["mean"].to_numpy(), study.priors["sd"].to_numpy()
    variance = 1 / (1 / sd**2 + 1 / 0.005)
    expected = variance * (mean / sd**2 + study._subjects.means / 0.005)
    np.testing.assert_allclose(fit.parameters, expected, atol=4 * np.sqrt(0.005 / 4000))
    assert fit.assignments.shape == (20, 0)
    with pytest.raises(gb.InputError, match="Independent subjects have no purity"):
        fit.purity([0, 1] * 10)


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_one_core_or_two():
    study, _ = small_dcm_study()
    one, two, other = (
        quiet_fit(study, 2, draws=10, tune=20, chains=2, cores=cores, random_seed=seed).idata
        for cores, seed in [(1, 5), (2, 5), (2, 6)]
    )
    xr.testing.assert_equal(one, two)
    assert not one["posterior"].equals(other["posterior"])


@pytest.mark.slow
def test_nuts_finds_the_same_posterior():
    # More noise leaves long tails, in which NUTS at times sticks.
    study, _ = small_dcm_study(subjects=3, scans=32, noise_sd=0.2)
    options = {
        "prior": gb.ClusterPrior(form="raman", scale=1.0, nu=12),
        "clustered": ["A:V1->V5", "C"],
        "chains": 2,
        "random_seed": 1,
    }
    fits = [
        quiet_fit(study, 1, draws=400, tune=300, sampler=sampler, **options)
        for sampler in ("mixture", "nuts")
    ]
    for name in ("theta", "cluster_mean", "cluster_sd"):
        draws = [fit.idata["posterior"][name].to_numpy() for fit in fits]
        sds = draws[1].std(axis=(0, 1))
        for method, summary in (("mean", np.mean), ("sd", np.std)):
            error = np.hypot(*(statistic("mcse", each, method=method) for each in draws))
            # A sampler that mixed badly would otherwise widen its own tolerance.
            assert np.median(error / sds) < 0.1
            assert np.max(error / sds) < 0.3
            gap = np.subtract(*(summary(each, axis=(0, 1)) for each in draws))
            np.testing.assert_array_less(np.abs(gap), 4 * error)


def test_diagnostics_name_what_failed():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
    posterior = xr.Dataset({"mu": (("chain", "draw", "region"), draws)}, {"region": ["V1", "V5"]})
    assert diagnose(posterior, "").converged
    draws[0, :, 1] += 2
    result = diagnose(posterior, "Do this.")
    assert result.max_rhat == pytest.approx(float(az.rhat(posterior)["mu"].max()))
    assert "1 of 2 in mu. The worst: mu[V5]" in result.problems[0]
    assert not result.converged
    assert not diagnose(posterior.isel(chain=[1]), "").converged


def test_balanced_purity_and_its_test_match_the_hypergeometric():
    clusters = pd.Series([1] * 8 + [2] * 12, [f"s{n}" for n in range(20)])
    labels = ["ill"] * 5 + ["well"] * 3 + ["ill"] * 1 + ["well"] * 11
    result = balanced_purity(clusters, labels, 20_000, 0)
    assert (result.purity, result.balanced_purity) == pytest.approx(
        (0.8, 0.5 * (0.8 - 0.7) / 0.3 + 0.5)
    )
    exact = stats.hypergeom.sf(4, 20, 6, 8)
    assert result.p_value == pytest.approx(exact, abs=4 * np.sqrt(exact / 20_000))
    by_name = pd.Series(labels, clusters.index).iloc[::-1]
    assert balanced_purity(clusters, by_name, 10, 0).purity == 0.8
    with pytest.raises(gb.InputError, match="no row for s19"):
        balanced_purity(clusters, by_name.iloc[1:], 10, 0)


@pytest.mark.slow
def test_nuts_samples_the_default_model_too():
    study = gb.Study.from_estimates(
        np.exp(0.6 * noise(12, 2)) + np.outer(np.arange(12) < 4, [7, 0]), 0.1
    )
    fits = [
        quiet_fit(study, 2, draws=300, tune=300, chains=2, sampler=each, random_seed=1)
        for each in ("mixture", "nuts")
    ]
    for name in ("cluster_mean", "within_sd", "skew", "weights"):
        draws = [fit.idata["posterior"][name].values for fit in fits]
        error = np.hypot(*(statistic("mcse", each, method="mean") for each in draws))
        np.testing.assert_array_less(error, 0.25 * draws[0].std(axis=(0, 1)))
        np.testing.assert_array_less(np.abs(np.subtract(*draws).mean(axis=(0, 1))), 4 * error)
