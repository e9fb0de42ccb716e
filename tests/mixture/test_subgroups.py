"""What a user asks of clusters="auto" and of the verdict."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import prior_averages
import pytest
import xarray as xr
from builders import noise, small_dcm_study, two_groups
from toy_data import dosed

import groupbayes as gb
from groupbayes.diagnostics import statistic
from groupbayes.mixture.results.checks import check_discrete
from groupbayes.mixture.results.partitions import coassignment_of_labels
from groupbayes.mixture.results.subgroups import are_slices
from groupbayes.mixture.sampler.clear_groups import clear_groups

QUIET = {"random_seed": 1, "progressbar": False}
SHORT = {"draws": 200, "tune": 100, "chains": 2, "cores": 1} | QUIET
BRIEF = {"draws": 12, "tune": 12, "chains": 2, "effort": 0.2} | QUIET
pytestmark = pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
GROUP = np.repeat([0, 1], [24, 16])


def estimates(values):
    return gb.Study.from_estimates(values, 0.05)


@pytest.fixture(scope="module")
def found():
    """The groups differ by 6 SDs in p1 and p2. Age acts on p3."""
    age = noise(40, seed=3)
    study = estimates(
        noise(40, 8) + np.outer(GROUP, [6, 6] + [0] * 6) + np.outer(age, np.eye(8)[2])
    )
    return gb.fit(study, "auto", covariates=pd.Series(age, study.subjects, name="age"), **SHORT)


@pytest.mark.slow
def test_it_finds_the_groups_and_what_sets_them_apart(found):
    assert found.cluster_count["probability"].idxmax() == 2
    assert found.assignments.idxmax(axis=1).tolist() == (GROUP + 1).tolist()
    np.testing.assert_array_equal(found.coassignment > 0.5, GROUP[:, None] == GROUP)
    table = found.differences
    assert list(table.index[table["probability"] > 0.5]) == ["p1", "p2"]
    assert table.at["p1", "lower"] < 6 < table.at["p1", "upper"]
    assert found.effects["log_bayes_factor"].idxmax() == ("age", "p3")
    assert "no evidence" not in str(found)


@pytest.mark.slow
def test_a_saved_fit_answers_everything(found, tmp_path):
    fit = gb.load(found.save(tmp_path / "fit.nc"))
    xr.testing.assert_equal(fit.idata, found.idata)
    assert repr(fit) == repr(found)
    new = estimates(np.outer([0, 1], [6, 6] + [0] * 6) + 0.1 * noise(2, 8))
    ages = pd.Series([0.0, 0.1], new.subjects, name="age")
    assigned = fit.assign(new, covariates=ages, draws=100, tune=50, random_seed=1)
    assert assigned.assignments.idxmax(axis=1).tolist() == [1, 2]
    assert fit.savage_dickey("p1", between=(1, 2)).log_bayes_factor > 5
    with pytest.warns(gb.PriorWarning, match="fit.differences"):
        fit.savage_dickey("p5", between=(1, 2))
    assert len(az.summary(fit.idata, var_names=["population_mean"])) == 8
    page = gb.write_report(fit, tmp_path).read_text()
    assert "K = 2 is the most probable" in page
    assert "Miller and Harrison" in page
    assert pd.read_csv(tmp_path / "cluster_count.csv")["probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
@pytest.mark.slow
def test_one_gaussian_stays_one_cluster(correlation):
    values = np.sqrt(1 - correlation) * noise(40, 8) + np.sqrt(correlation) * noise(40, 1, seed=1)
    fit = gb.fit(estimates(values), "auto", **SHORT)
    assert fit.cluster_count["probability"].idxmax() == 1
    assert "leave the number open" in str(fit)  # small differences cannot be ruled out


@pytest.mark.slow
def test_a_common_factor_neither_hides_subgroups_nor_slices_them():
    values = noise(60, 16) + noise(60, 1, seed=1) + np.outer(np.arange(60) % 2, [6, 6] + [0] * 14)
    fit = gb.fit(estimates(0.3 * values), "auto", **SHORT | {"tune": 500})
    assert fit.cluster_count["probability"].idxmax() == 2
    assert fit.assignments.idxmax(axis=1).tolist() == [1, 2] * 30
    chances = fit.differences["probability"].to_numpy()
    assert chances[:2].min() > 0.9
    assert np.sum(chances[2:] > 0.5) <= 1
    strongest = (fit.idata["posterior"]["loadings"] ** 2).mean("clustered").max("factor")
    assert strongest.median() > 0.5  # the truth is 1


@pytest.mark.slow
def test_two_outliers_are_named_and_not_called_a_subgroup():
    values = noise(30, 4) + np.outer(np.arange(30) < 2, [12, -12, 12, 0])
    with pytest.warns(gb.PriorWarning, match=r"rests on a few subjects \(sub-01, sub-02\)"):
        fit = gb.fit(estimates(values), "auto", **SHORT)
    assert "no evidence of subgroups" in gb.Fit(fit.idata).diagnostics.problems[-1]


@pytest.mark.slow
def test_a_lead_from_spread_alone_is_not_called_subgroups():
    study = estimates(noise(40, 3) * np.where(GROUP, 6.0, 0.5)[:, None])
    prior = gb.ClusterPrior(form="grand-mean", nu=3)
    with pytest.warns(gb.PriorWarning, match="spread and not on their means"):
        result = gb.compare_clusters(study, [1, 2], prior=prior, **SHORT)
    assert result.best.clusters == 2
    assert "no evidence of subgroups" in result.verdict


@pytest.mark.parametrize("clusters", [2, 3])
def test_slices_of_one_long_cloud_are_told_from_subgroups(clusters):
    labels, found = np.arange(60) * clusters // 60, []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        units, round_cloud = np.exp(rng.normal(size=12)), rng.normal(size=(60, 12))
        long_cloud = round_cloud + rng.normal(size=(60, 1))
        studies = (
            long_cloud[np.argsort(long_cloud.sum(axis=1))],
            long_cloud + 8 * labels[:, None],
            round_cloud + 2 * labels[:, None] * (np.arange(12) == 0),
        )
        found.append([are_slices(x * units, labels) for x in studies])
    slices, far_apart, overlapping = np.sum(found, axis=0)
    assert slices >= 18
    assert far_apart == overlapping == 0


@pytest.mark.slow
def test_clusters_that_a_common_factor_makes_are_not_called_subgroups():
    study = estimates(0.4 * noise(40, 8) + noise(40, 1, seed=1))
    with pytest.warns(gb.PriorWarning, match="slices of one population"):
        gb.compare_clusters(study, [1, 2], prior=gb.ClusterPrior(form="sparse", nu=1000), **SHORT)


@pytest.mark.slow
def test_a_small_study_tells_two_clusters_from_three():
    study = estimates(0.3 * noise(10, 6) + 4 * (np.arange(10) % 2)[:, None])
    result = gb.compare_clusters(study, [2, 3], prior=gb.ClusterPrior(form="grand-mean"), **SHORT)
    assert -3 < result.table["log_evidence"].diff().iloc[1] < 0
    assert result.indistinguishable == []
    assert "only by leaving a cluster empty" in result.verdict


@pytest.mark.slow
def test_under_a_grand_mean_a_difference_is_weighed_at_even_odds():
    points = np.array([[-1.0, 0.3], [-0.7, -0.2], [0.2, 0.5], [0.9, 0], [1.2, 0.4]])
    fields = {"mean": 0.1, "grand_sd": 0.3, "between_sd": 0.6, "within_sd": 0.4, "nu": 8}
    prior = gb.ClusterPrior(**fields, concentration=1.5)
    fit = gb.fit(gb.Study.from_estimates(points, 0.12), 2, prior=prior, tune=100, **QUIET)
    sparse = gb.ClusterPrior(form="sparse", **fields, concentration=1.5)
    labels, terms = prior_averages.mixture(points, 0.12, sparse, [8], 2)
    # A sparse prior gives both parameters a half, and each alone a quarter.
    everything, first, second = np.moveaxis(terms[:, 1, :, :3], -1, 0)
    both, is_split = (first + second - everything) * 2, np.ptp(labels, axis=1) > 0
    without = 4 * np.stack([everything - first, everything - second], axis=-1).sum(axis=1)
    value, se = prior_averages.ratio(
        both[:, is_split].sum(axis=1, keepdims=True), both.sum(axis=1, keepdims=True) + without
    )
    table = fit.differences
    np.testing.assert_array_less(
        np.abs(table["probability"] - value), 4 * np.hypot(table["se"], se)
    )
    value, se = prior_averages.ratio(both @ (labels[:, 0] == labels[:, 4]), both.sum(axis=1))
    assert fit.coassignment.iloc[0, 4] == pytest.approx(value, abs=4 * np.hypot(se, 0.01))


def test_every_fit_has_a_coassignment(comparison):
    fits = comparison.fits
    np.testing.assert_array_equal(fits["independent"].coassignment, np.eye(20))
    np.testing.assert_allclose(fits[1].coassignment, 1)
    np.testing.assert_allclose(
        fits[2].coassignment, np.kron(np.eye(2), np.ones((10, 10))), atol=0.01
    )
    assert fits[1].plot("coassignment").axes[0].images


def test_the_checks_see_chains_that_disagree_but_not_their_labels():
    labels = np.random.default_rng(0).integers(3, size=(4, 200, 5))
    labels[0, :, 1] = labels[0, :, 0]
    rhat = coassignment_of_labels(labels)[1]
    together = 1.0 * (labels[..., :1] == labels[..., 1:])
    np.testing.assert_allclose(rhat[0, 1:], statistic("rhat", together, method="split"), rtol=1e-6)
    labels[1] = 2 - labels[1]
    np.testing.assert_allclose(coassignment_of_labels(labels)[1], rhat)
    stuck = xr.Dataset(
        {"occupied_clusters": (("chain", "draw"), np.repeat([[2], [3]], 500, axis=1))}
    )
    assert "R-hat exceeds 1.01 for the number of clusters" in check_discrete(stuck, "").problems[0]
    assert check_discrete(stuck * 0 + 2, "").converged


@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["dcm", "ode"])
@pytest.mark.slow
def test_series_give_one_result_wherever_they_run(kind, tmp_path):
    study = small_dcm_study(4, 32)[0] if kind == "dcm" else gb.ready_model("drug").study(dosed(3))
    plain = gb.fit(study, "auto", cores=1, **BRIEF)
    with ThreadPoolExecutor(2) as pool:
        pooled = gb.fit(study, "auto", executor=pool, checkpoint=tmp_path, **BRIEF)
    resumed = gb.fit(study, "auto", cores=1, checkpoint=tmp_path, **BRIEF)
    for other in (pooled, resumed):
        xr.testing.assert_equal(other.idata, plain.idata)
    assert list(plain.cluster_count.index) == list(range(1, len(study) + 1))


def test_what_cannot_be_done_is_refused(comparison):
    study = two_groups()
    for call, message in [
        (lambda: gb.fit(study, "Auto"), '"robust" or "auto"'),
        (lambda: gb.fit(study, "auto", max_clusters=1), "max_clusters"),
        (lambda: gb.fit(study, "auto", sampler="nuts"), "Leave sampler out"),
        (lambda: gb.fit(study.select(study.subjects[:1]), "auto"), "two subjects or more"),
        (lambda: gb.compare_clusters(study, [1, "auto"]), "Use fit"),
        (lambda: comparison.fits[2].cluster_count, 'clusters="auto"'),
        (lambda: comparison.fits[1].differences, "two clusters"),
    ]:
        with pytest.raises(gb.InputError, match=message):
            call()


def test_chains_start_from_clear_groups_and_only_from_those():
    rng, truth = np.random.default_rng(0), np.arange(300) % 3
    x = rng.normal(size=(300, 6))
    assert not clear_groups(x, 8, rng).any()
    x[:5] += 20  # outliers
    assert not clear_groups(x, 8, rng).any()
    x[:5] -= 20
    x[:, :2] += 10 * np.eye(3)[truth, :2]
    labels = clear_groups(x, 8, rng)
    np.testing.assert_array_equal(labels[:, None] == labels, truth[:, None] == truth)
    assert clear_groups(x, 2, rng).max() == 1
