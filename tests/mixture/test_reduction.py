import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import MASKS, noise, small_dcm_study, write_mat
from reduced_models import averaged, every_pattern, regression
from scipy.linalg import block_diag
from scipy.special import expit

import groupbayes as gb
from groupbayes.mixture.reduction.regression import Regression, switch_each
from groupbayes.mixture.reduction.sites import matched_sites, saved_sites
from groupbayes.mixture.results.term_test import term_test

pytestmark = pytest.mark.slow
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1, "log_likelihood": False}
SAVED = Path(__file__).parents[1] / "io/saved"
SIGMA, MANY = np.array([[0.3, 0.2], [0.2, 0.4]]), 10**7  # so many degrees of freedom fix Sigma


def _design(study, count):
    values = noise(len(study), count, seed=4)
    values[:, -1] += 0.8 * values[:, 0]
    table = pd.DataFrame(values, study.subjects, ["age", "dose"][:count])
    return table, np.column_stack([np.ones(len(study)), values - values.mean(axis=0)])


def _agrees(found, expected, se):
    np.testing.assert_array_less(np.abs(np.array(found) - expected), 3.5 * np.array(se))


def test_the_updates_equal_evidences_that_are_computed_afresh():
    size, rng = 6, np.random.default_rng(0)
    rows, y, root = rng.normal(size=(9, size)), rng.normal(size=(9, 1)), rng.normal(size=(8, size))
    centre, before = rng.normal(size=size), root.T @ root
    model = Regression(before, before @ centre, rows.T @ rows, (rows.T @ y).ravel())

    def exact(on):
        return regression(y, np.eye(9), rows, centre, np.linalg.inv(before), on)[0]

    on, uniforms = np.array([1, 0, 1, 0, 0, 1], bool), np.array([1.0, 0, 0, 1, 0, 1])
    masks = np.array(list(product([False, True], repeat=3)))
    expected = [exact(np.r_[on[:2], mask, on[5:]]) for mask in masks]
    found = model.log_evidences(on, slice(2, 5), masks)
    np.testing.assert_allclose(found, np.subtract(expected, expected[0]), atol=1e-9)
    state, (mean, covariance) = on.copy(), model.posterior(on)
    chances = switch_each(model, mean, covariance, on, np.arange(size), np.arange(size), uniforms)
    for j in range(size):
        with_it, without = (np.where(np.arange(size) == j, each, state) for each in (True, False))
        assert chances[j] == pytest.approx(expit(exact(with_it) - exact(without)))
        state[j] = not uniforms[j]
    np.testing.assert_allclose(covariance, model.posterior(state)[1], atol=1e-9)


@pytest.fixture(scope="module")
def known_spread():
    """A fit, and the arguments of its exact regression."""
    variances = 0.05 + noise(14, 2, seed=1) ** 2 / 4
    study = gb.Study.from_estimates(noise(14, 2), variances)
    table, design = _design(study, 2)
    y = 0.7 * noise(14, 2, seed=2) + design @ [[0.5, 0.1], [0.5, 0], [0, 0.3]]
    prior = gb.ClusterPrior(
        form="raman", mean=0.2, kappa=0.5, nu=MANY, scale=MANY * SIGMA, effect_sd=0.7
    )
    study = gb.Study.from_estimates(y, variances)
    fit = gb.fit(study, 1, prior=prior, covariates=table, tune=200, **QUIET)
    effects = np.diag(np.repeat(0.7**2 / design[:, 1:].var(axis=0), 2))
    spread = np.kron(np.eye(14), SIGMA) + np.diag(variances.ravel())
    return fit, (y, spread, design, np.r_[0.2, 0.2, np.zeros(4)], block_diag(SIGMA / 0.5, effects))


@pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
def test_means_that_are_switched_off_leave_the_others_their_standard_error():
    """Under the default prior, where subjects who seemed far from those means would be outliers."""
    values = 0.06 * noise(30, 4)
    values = values - values.mean(axis=0) + [0, 0, 0, 1]
    study = gb.Study.from_estimates(values, [0.004] * 3 + [0.0005]).with_priors({"*": (0, 0.4)})
    fit = gb.fit(study, 1, draws=30, tune=100, chains=2, **QUIET)
    found = fit.compare_effects(draws=300, chains=2, random_seed=1).table.loc["mean"]
    assert found["probability"].round().tolist() == [0, 0, 0, 1]
    assert found.at["p4", "sd"] == pytest.approx(values[:, 3].std(ddof=1) / 30**0.5, rel=0.2)


def test_the_search_equals_the_sum_over_all_patterns(known_spread):
    fit, arguments = known_spread
    masks, log_priors = every_pattern(2, 4)
    chances, means = averaged(masks, log_priors, [(0, arguments)])
    found = fit.compare_effects()
    table = found.table
    assert list(table.index) == list(product(["mean", "age", "dose"], ["p1", "p2"]))
    _agrees(table["probability"], chances @ masks, table["se"])
    _agrees(table["mean"], means, table["mean_se"])
    assert table["se"].max() < 0.011
    empty = found.models.loc["none"]
    _agrees(empty["probability"], chances[~masks[:, 2:].any(axis=1)].sum(), empty["se"])
    assert found.families.empty


def test_named_models_and_families_equal_their_sums(known_spread):
    fit, arguments = known_spread
    models = {"both": ["p*"], "first": "p1", "none": []}
    found = fit.compare_effects(models, families={"some": ["both", 2], "no": "none"})
    own, priors = np.array([[1, 1], [1, 0], [0, 0]], bool), np.array([0.25, 0.25, 0.5])
    picks = np.array(list(product(range(3), repeat=3)))
    log_priors = np.log(priors)[picks].sum(axis=1)
    chances, means = averaged(own[picks].reshape(-1, 6), log_priors, [(0, arguments)])
    expected = np.einsum("c,cbm->bm", chances, np.eye(3)[picks])
    _agrees(found.models["probability"], expected.ravel(), found.models["se"])
    pooled = expected @ [[1, 0], [1, 0], [0, 1]]
    _agrees(found.families["probability"], pooled.ravel(), found.families["se"])
    _agrees(found.table["mean"], means, found.table["mean_se"])


def test_a_parameter_that_no_model_names_stays_free(known_spread):
    fit, arguments = known_spread
    found = fit.compare_effects({"first": "p1", "none": []})
    patterns = np.array([[1, 1], [0, 1]], bool)[np.array(list(product(range(2), repeat=3)))]
    means = averaged(patterns.reshape(-1, 6), np.zeros(len(patterns)), [(0, arguments)])[1]
    _agrees(found.table["mean"], means, found.table["mean_se"] + 1e-9)
    assert found.table["probability"].isna().tolist() == [False, True] * 3


def test_a_learned_spread_is_integrated_out():
    table, design = _design(gb.Study.from_estimates(np.arange(8), 1), 1)
    y = 0.5 * noise(8, 1, seed=2) + design @ [[0.45], [0.25]]
    prior = gb.ClusterPrior(shape="gaussian", mean=0, grand_sd=0.5, within_sd=0.4, effect_sd=1)
    study = gb.Study.from_estimates(y, 0.05)
    fit = gb.fit(study, 1, prior=prior, covariates=table, **QUIET)

    def cases():
        for variance in np.geomspace(1e-5, 3, 200):
            arguments = y, (variance + 0.05) * np.eye(8), design, np.zeros(2)
            before = np.diag([0.25, 1 / design[:, 1].var()])
            yield np.log(variance) - variance / 0.16, (*arguments, before)

    masks, log_priors = every_pattern(1, 1)
    chances, means = averaged(masks, log_priors, cases())
    table = fit.compare_effects(draws=1500).table
    _agrees(table["probability"], chances @ masks, table["se"])
    _agrees(table["mean"], means, table["mean_se"])


def test_under_a_learned_shape_one_switch_has_the_odds_of_the_savage_dickey_ratio():
    table, design = _design(gb.Study.from_estimates(np.arange(40), 1), 1)
    y = np.exp(0.8 * noise(40, 1, seed=2)) + 0.08 * design[:, 1:]
    fit = gb.fit(gb.Study.from_estimates(y, 0.02), 1, covariates=table, **QUIET)
    factor, se = fit.effects.loc["age", "p1"][["log_bayes_factor", "log_bayes_factor_se"]]
    row = fit.compare_effects().table.loc["age", "p1"]
    chance = expit(factor)
    assert 0.05 < chance < 0.95
    _agrees(row["probability"], chance, np.hypot(row["se"], se * chance * (1 - chance)))


def test_a_joint_test_is_corrected_for_sites_that_claim_too_much(known_spread):
    fit = known_spread[0]
    group = fit._group("")
    wrong = group._replace(
        is_exact=False, sites=group.sites._replace(precision=30 * group.sites.precision)
    )
    with warnings.catch_warnings(action="ignore", category=gb.ConvergenceWarning):
        found, exact = term_test(wrong, "age", None, 0), fit.test("age")
    assert found.log_bayes_factor == pytest.approx(exact.log_bayes_factor, abs=4 * found.se)
    assert found.se < 0.5


def test_sites_that_start_wrong_are_matched_to_the_draws(known_spread):
    fit, _ = known_spread
    exact = saved_sites(fit.idata["sites"].to_dataset())
    wrong = exact._replace(precision=3 * exact.precision, gradient=exact.gradient + 5)
    found = matched_sites(wrong, fit._draws())
    posterior = np.linalg.inv(SIGMA) + exact.precision
    sds = np.sqrt(np.diagonal(posterior, axis1=1, axis2=2))
    gradient = -(exact.precision @ (found.anchor - exact.anchor)[..., None])[..., 0]
    error = 5 / np.sqrt(np.prod(fit._draws().shape))
    assert np.abs((found.gradient - gradient) / sds).max() < error
    gaps = (found.precision - exact.precision) / (sds[:, None] * sds[..., None])
    assert np.abs(gaps).max() < np.sqrt(2) * error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"models": {"a": ["p1"], "b": ["p9"]}}, "Model b: No parameter matches 'p9'"),
        ({"models": {"a": ["p1", "p2"], "b": ["p*"]}}, "a and b have the same"),
        ({"models": {"a": ["p1"]}}, "at least two"),
        ({"models": ["p1"]}, "must map names"),
        ({"families": {"a": [1], "b": [2]}}, "Give models too"),
        ({"models": {"a": "p1", "b": []}, "families": {"x": "a", "y": 3}}, "unknown model 3"),
        ({"models": "templates.mat"}, "need a study of DCMs"),
    ],
)
def test_bad_models_are_named(known_spread, arguments, message):
    with pytest.raises(gb.InputError, match=message):
        known_spread[0].compare_effects(**arguments)


def test_too_few_draws_warn_and_a_fit_without_sites_is_refused(known_spread):
    with pytest.warns(gb.SamplingWarning, match="Raise draws"):
        assert not known_spread[0].compare_effects(draws=10).diagnostics.converged
    with pytest.raises(gb.InputError, match="Fit the study again"):
        gb.load(SAVED / "covariates-format-1.nc").compare_effects()


@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
def test_templates_are_read_by_their_masks(tmp_path):
    fit = gb.fit(small_dcm_study(4)[0], 1, draws=40, tune=40, chains=2, **QUIET)

    def compare(**templates):
        cells = np.array([[MASKS | {"a": a, "name": name} for name, a in templates.items()]])
        path = write_mat(tmp_path / "GCM.mat", GCM=cells)
        return fit.compare_effects(path, draws=20)

    found = compare(forward=MASKS["a"], apart=np.eye(2))
    chances = found.table.loc["mean", "probability"]
    assert chances["A:V1->V5"] == pytest.approx(found.models.at[("mean", "forward"), "probability"])
    assert chances.drop("A:V1->V5").isna().all()  # both templates have them
    cells = np.array([[{"a": MASKS["a"]}, {"a": np.eye(2)}]])  # they say nothing of c
    lacking = fit.compare_effects(write_mat(tmp_path / "lacking.mat", GCM=cells), draws=20)
    pd.testing.assert_frame_equal(lacking.table, found.table)
    with pytest.raises(gb.InputError, match=r"GCM\.mat: template both has A:V5->V1, which"):
        compare(forward=MASKS["a"], both=np.ones((2, 2)))
