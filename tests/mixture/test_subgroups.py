"""What a user asks of clusters="auto" and of the verdict."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import noise, small_dcm_study, two_groups
from scipy.special import gammaincinv, ndtr
from toy_data import dosed

import groupbayes as gb
from groupbayes.core.diagnostics import statistic
from groupbayes.mixture.results.checks import check_discrete
from groupbayes.mixture.results.partitions import coassignment_of_labels
from groupbayes.mixture.results.subgroups import subgroup_doubt
from groupbayes.mixture.sampler.groupings import disagreement, groupings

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
    assert fit.savage_dickey("p5", between=(1, 2)).log_bayes_factor < 0
    assert len(az.summary(fit.idata, var_names=["population_mean"])) == 8
    page = gb.write_report(fit, tmp_path).read_text()
    assert "most probably form 2 subgroups" in page
    assert "Miller and Harrison" in page
    assert pd.read_csv(tmp_path / "cluster_count.csv")["probability"].sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_common_factor_neither_hides_subgroups_nor_slices_them():
    values = noise(60, 10) + noise(60, 1, seed=1) + np.outer(np.arange(60) % 2, [6, 6] + [0] * 8)
    fit = gb.fit(estimates(0.3 * values), "auto", **SHORT | {"draws": 100})
    assert fit.cluster_count["probability"].idxmax() == 2
    assert fit.assignments.idxmax(axis=1).tolist() == [1, 2] * 30
    chances = fit.differences["probability"].to_numpy()
    assert chances[:2].min() > 0.9
    assert np.sum(chances[2:] > 0.5) <= 1


@pytest.mark.slow
def test_a_small_study_tells_two_clusters_from_three():
    study = estimates(0.3 * noise(10, 3) + 4 * (np.arange(10) % 2)[:, None])
    prior = gb.ClusterPrior(form="raman")
    result = gb.compare_clusters(study, [2, 3], prior=prior, target_se=0.2, **SHORT)
    one_empty = 3 * (8 * 9 * 10 * 11) / (18 * 19 * 20 * 21)  # under Dirichlet(4, 4, 4)
    error = np.hypot(*result.table["se"])
    assert result.table["log_evidence"].diff().iloc[1] == pytest.approx(
        np.log(one_empty), abs=4 * error
    )
    assert result.indistinguishable == []
    assert "only by leaving a cluster empty" in result.verdict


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
        (lambda: gb.fit(study, "Auto"), '"independent" or "auto"'),
        (lambda: gb.fit(study, "auto", max_clusters=1), "max_clusters"),
        (lambda: gb.fit(study, "auto", sampler="nuts"), "leave sampler out"),
        (lambda: gb.fit(study.select(study.subjects[:1]), "auto"), "two subjects or more"),
        (lambda: gb.compare_clusters(study, [1, "auto"]), "Use fit"),
        (lambda: comparison.fits[2].cluster_count, 'clusters="auto"'),
        (lambda: comparison.fits[1].differences, "two clusters"),
    ]:
        with pytest.raises(gb.InputError, match=message):
            call()


SHAPES = {
    "gaussian": lambda z: z,
    "skewed": lambda z: np.exp(0.8 * z),
    "long-tailed": lambda z: 2 * gammaincinv(0.3, ndtr(z)),  # with a skewness of 3.7
    "heavy-tailed": lambda z: z / np.sqrt(np.random.default_rng(1).chisquare(3, (len(z), 1)) / 3),
    "flat": lambda z: 3 * ndtr(z),
    "correlated": lambda z: 0.4 * z + noise(len(z), 1, seed=1),
    "curved": lambda z: 0.6 * z + np.outer(z[:, 0] ** 2, [0, 0.6, 0, 0]),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_one_population_stays_one_whatever_its_shape(shape):
    values = SHAPES[shape](noise(120, 4)) + 0.05**0.5 * noise(120, 4, seed=2)
    fit = gb.fit(estimates(values), **SHORT | {"tune": 200})
    assert fit.cluster_count.at[1, "probability"] > 0.5
    lean, flatness = fit.shape["skewness_lower"], fit.shape["excess_kurtosis"]
    assert shape == "curved" or (lean.median() > 0) == (shape in ("skewed", "long-tailed"))
    assert {"flat": flatness.max() < 0, "heavy-tailed": flatness.mean() > 1}.get(shape, True)


@pytest.mark.slow
def test_with_too_few_clusters_each_chain_visits_several_ways_of_merging_the_groups():
    groups = np.arange(45) % 3
    study = gb.Study.from_estimates(0.5 * np.eye(6)[groups] + 0.05 * noise(45, 6), 0.02**2)
    fit = gb.fit(study, 2, log_likelihood=False, **SHORT | {"tune": 300, "draws": 400})
    labels = fit.idata["states"]["labels"].to_numpy()
    for chain in labels:
        assert len(np.unique(chain[:, 1:3] == chain[:, :1], axis=0)) >= 2
    assert fit.coassignment.to_numpy()[groups[:, None] == groups].min() > 0.9


@pytest.mark.slow
def test_two_wild_subjects_take_turns_in_a_spare_cluster():
    values = 0.2 * noise(30, 2, seed=1)
    values[:2] = [[2.0, -1.5], [-1.5, 2.5]]
    study = gb.Study.from_estimates(values, 0.01)
    fit = gb.fit(study, 2, log_likelihood=False, **SHORT | {"tune": 300})
    sides = fit.idata["posterior"]["cluster_mean"].sel(cluster=2, clustered="p1").to_numpy()
    for chain in sides:
        assert np.count_nonzero(np.diff(chain[np.abs(chain) > 1] > 0)) > 10


@pytest.mark.slow
def test_a_wild_subject_is_named_and_neither_earns_a_cluster_nor_moves_the_mean():
    values = 0.9 * noise(60, 1, seed=1) + 0.4 * noise(60, 4)
    values[0] = 30, -25, 20, -30
    fit = gb.fit(estimates(values), log_likelihood=False, **SHORT)
    assert fit.cluster_count.at[1, "probability"] > 0.5
    assert "Probable outliers, who hardly inform the group: sub-01 (1.00)." in str(fit)
    error = values[1:].std() / np.sqrt(59)
    np.testing.assert_allclose(fit.cluster_means.loc[1], values[1:].mean(axis=0), atol=error)


def test_a_cluster_of_a_few_subjects_is_named_and_not_called_a_subgroup():
    def doubt(*sizes):
        return subgroup_doubt(pd.DataFrame(np.eye(len(sizes)).repeat(sizes, axis=0)).rename(str))

    assert doubt(30) == doubt(26, 4) == ""
    assert "no evidence of subgroups: it rests on a few subjects (28, 29)" in doubt(28, 2)
    assert "too small to be subgroups" in doubt(15, 13, 2)


def test_the_quick_search_finds_clear_groups():
    truth = np.arange(90) % 3
    levels = groupings(noise(90, 6) + 10 * np.eye(6)[truth], np.zeros(6), 4)
    assert disagreement(levels[2][0][1], truth) == pytest.approx(0, abs=1e-9)
    assert np.argmax([level[0][0] for level in levels]) == 2
