"""`fit(model=...)` against closed forms, reweighted plain draws and NUTS, and what it refuses."""

import itertools
import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from builders import hierarchy_of, noise, two_groups
from scipy import stats
from scipy.special import softmax
from toy_subjects import DisguisedSubjects

import groupbayes as gb
from groupbayes.core.diagnostics import statistic
from groupbayes.mixture.extension.additions import additions_of
from groupbayes.mixture.runs import length

ERRORS = 4.5  # Monte Carlo standard errors; each test compares up to some dozens of numbers
ESTIMATES = np.array([-1.1, -0.9, -0.8, -0.05, 0.9, 1.2])
RAMAN = gb.ClusterPrior(form="raman", mean=0, kappa=0.2, nu=6, scale=0.9, concentration=2.0)


def fitted(study, clusters, model, draws=400, tune=100, **options):
    options = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.ConvergenceWarning)  # the errors below allow for it
        return gb.fit(study, clusters, model=model, draws=draws, tune=tune, **options)


def mean_and_error(draws):
    draws = np.asarray(draws, float)
    return draws.mean(axis=(0, 1)), statistic("mcse", draws, method="mean")


def assert_mean(draws, expected, error=0.0):
    mean, own = mean_and_error(draws)
    np.testing.assert_array_less(np.abs(mean - expected) / np.hypot(own, error), ERRORS)


def disguised(study):
    study = pickle.loads(pickle.dumps(study))
    object.__setattr__(study, "_subjects", DisguisedSubjects(study._subjects))
    return study


@pytest.mark.parametrize("tied", [False, True], ids=["separable", "not separable"])
def test_a_linear_gaussian_extension_has_its_closed_form(tied):
    study, scores = gb.Study.from_estimates(ESTIMATES, 0.25), 1 + noise(6)
    with gb.build_model(study, "independent") as model:
        theta = model["theta"][:, 0]
        pm.Normal("score", pm.Normal("intercept", 0, 2) + 2 * theta, 0.7, observed=scores)
        if tied:
            pm.Normal("total", theta.sum(), 0.5, observed=3.0)
    posterior = fitted(study, "independent", model).idata["posterior"]
    (mean, sd), unit = study.priors[["mean", "sd"]].iloc[0], np.eye(7)
    rows = [unit[:6] / sd, unit[6:] / 2, unit[:6] / 0.5, (2 * unit[:6] + unit[6]) / 0.7]
    seen = [np.full(6, mean / sd), [0.0], ESTIMATES / 0.5, scores / 0.7]
    rows, seen = rows + [unit[:6].sum(axis=0) / 0.5] * tied, seen + [[3.0 / 0.5]] * tied
    covariance = np.linalg.inv((design := np.vstack(rows)).T @ design)
    centre = covariance @ design.T @ np.concatenate(seen)
    draws = np.dstack([posterior["theta"][..., 0], posterior["intercept"]])
    assert_mean(draws, centre)
    assert_mean((draws - centre) ** 2, np.diag(covariance))


def test_a_score_for_each_cluster_changes_the_assignments_as_enumeration_says():
    study = gb.Study.from_estimates(ESTIMATES, 1e-8)
    scores = np.array([0.2, -0.3, 0.1, 1.9, 2.2, 1.8])
    with gb.build_model(study, 2, prior=RAMAN, labels=True) as model:
        level = pm.Normal("level", 1, 2, dims="cluster")
        pm.Normal("score", level[model["labels"]], 0.9, observed=scores, dims="subject")
        pm.Deterministic("own_level", level[model["labels"]], dims="subject")
    fit = fitted(study, 2, model, prior=RAMAN)
    every = np.array(list(itertools.product(range(2), repeat=6)))
    plain, further, levels = np.zeros(64), np.zeros(64), np.zeros((64, 6))
    for (row, labels), k in itertools.product(enumerate(every), range(2)):
        plain[row] += np.log(np.arange(2, 2 + (count := np.sum(own := labels == k)))).sum()
        if count:
            shape = 0.9 / 6 * (np.eye(count) + 1 / 0.2)
            plain[row] += stats.multivariate_t.logpdf(ESTIMATES[own], shape=shape, df=6)
            spread = 0.81 * np.eye(count) + 4
            further[row] += stats.multivariate_normal.logpdf(scores[own] - 1, cov=spread)
            levels[row, own] = (1 / 4 + scores[own].sum() / 0.81) / (1 / 4 + count / 0.81)
    together = every[:, 3:4] == every[:, [0, 4]]
    before, after = softmax(plain) @ together, softmax(plain + further) @ together
    assert after[1] > before[1] + 0.3
    labels = fit.idata["posterior"]["labels"].values
    assert_mean(found := labels[..., 3:4] == labels[..., [0, 4]], after)
    assert_mean(fit.idata["posterior"]["own_level"], softmax(plain + further) @ levels)
    assert np.allclose(fit.coassignment.iloc[3, [0, 4]], found.mean(axis=(0, 1)))
    # The clusters are relabelled, and their levels with them.
    assert fit.assignments.iloc[[0, 4]].max(axis=1).min() > 0.9
    assert np.ptp(fit.idata["posterior"]["level"].mean(("chain", "draw")).values) > 1.5


def test_terms_on_theta_and_on_a_numbered_cluster_agree_with_nuts():
    study = gb.Study.from_estimates(ESTIMATES, [0.04, 0.04, 0.04, 0.5, 0.04, 0.04])
    scores = np.array([-2.0, -1.9, -1.5, 2.0, 1.7, 2.5])
    with gb.build_model(study, 2, prior=RAMAN) as model:
        slope = pm.LogNormal("slope", 0.5, 0.5)
        pm.StudentT("score", 5, mu=slope * model["theta"][:, 0], sigma=0.5, observed=scores)
        pm.Normal("known", model["cluster_mean"][:, 0], 0.6, observed=[1.0, -1.0])
        spread = model["cluster_precision"][:, 0, 0] ** -0.5
        odds = pm.logp(pm.Normal.dist(model["cluster_mean"][:, 0], spread), model["theta"][3, 0])
        pm.Deterministic("first", pt.special.softmax(odds + pt.log(model["weights"]))[0])
    fit = fitted(study, 2, model, prior=RAMAN)
    options = {"nuts_sampler": "nutpie", "target_accept": 0.95, "progressbar": False, "quiet": True}
    start = {"cluster_mean": np.array([[1.0], [-1.0]])}
    nuts = pm.sample(
        1000, tune=500, chains=2, cores=1, model=model, initvals=start, random_seed=0, **options
    )
    for name in ("slope", "theta", "cluster_mean", "weights", "first"):
        assert_mean(fit.idata["posterior"][name], *mean_and_error(nuts["posterior"][name]))
    assert fit.assignments.iloc[3, 0] == pytest.approx(
        fit.idata["posterior"]["first"].values.mean(), 0.01
    )
    assert fit.assignments.iloc[3, 0] > 0.8  # its score takes it there; the estimate is undecided


@pytest.mark.parametrize("solved", [False, True])
def test_terms_on_the_population_reweight_the_plain_posterior(solved):
    study = gb.Study.from_estimates(np.column_stack([ESTIMATES, 0.5 * noise(6)]), 0.1)
    options = {"covariates": pd.DataFrame({"age": noise(6, seed=1)}, study.subjects)}
    options["prior"] = gb.ClusterPrior(shape="gaussian")  # its covariances invert to the precisions

    def features(weights, means, precisions, effects, centre, theta):
        return [
            (weights**2).sum(-1),
            (weights * means[..., 0]).sum(-1),
            np.log(precisions[..., 1, 1]).sum(-1),
            effects[..., 0, 1],
            centre[..., 1],
            theta[..., 3, 0],
            theta[..., 0, 1] * theta[..., 1, 1],
        ]

    def features_of(fit):
        draws = {name: each.values for name, each in fit.idata["posterior"].items()}
        draws["cluster_precision"] = np.linalg.inv(draws["cluster_covariance"])
        return np.stack(features(*(draws[name] for name in names)), axis=-1)

    names = "weights", "cluster_mean", "cluster_precision", "effects", "grand_mean", "theta"
    plain = features_of(fitted(study, 2, None, 999, log_likelihood=False, **options))
    widths = 1.5 * plain.std(axis=(0, 1))
    aims = plain.mean(axis=(0, 1)) + widths * 0.7
    if solved:
        study = disguised(study)
    with gb.build_model(study, 2, **options) as model:
        for n, feature in enumerate(features(*(model[name] for name in names))):
            pm.Normal(f"term{n}", feature, widths[n], observed=aims[n])
    fit = fitted(study, 2, model, 300, 60, **options)
    weights = np.exp(stats.norm.logpdf(plain, aims, widths).sum(axis=-1, keepdims=True))
    expected = np.sum(weights * plain, axis=(0, 1)) / weights.sum()
    error = mean_and_error(weights / weights.mean() * (plain - expected))[1]
    assert_mean(features_of(fit), expected, error)
    assert fit.effects["log_bayes_factor"].isna().all()
    for question in (lambda: fit.savage_dickey("p1"), lambda: fit.assign(study)):
        with pytest.raises(gb.InputError, match="assumes the plain prior"):
            question()


def test_a_cluster_that_a_term_names_keeps_its_number_and_the_others_are_relabelled():
    study = gb.Study.from_estimates(np.repeat([-3.0, 0.0, 3.0], [8, 6, 4]) + 0.1 * noise(18), 0.01)
    prior = gb.ClusterPrior(form="raman", mean=0, kappa=0.005, nu=20, scale=0.4)

    def fit_with(width):
        with gb.build_model(study, 3, prior=prior) as model:
            pm.Normal("known", model["cluster_mean"][0, 0], pm.Data("width", width), observed=3.0)
        return fitted(study, 3, model, 60, 60, prior=prior)

    fit = fit_with(0.3)
    assert np.allclose(fit.cluster_means["p1"], [3, -3, 0], atol=0.2)
    assert "trade places" not in str(fit)
    assert "trade places" in str(fit_with(30.0))


@pytest.fixture(scope="module")
def scored():
    study, scores = two_groups(), np.repeat([-2.0, 2.0], 10) + 0.3 * noise(20, seed=4)
    scores[3] = np.nan
    with gb.build_model(study, 2) as model:
        slope = pm.Bernoulli("matters", 0.3) * pm.Normal("slope", 0, 3)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("score", slope * model["theta"][:, 1], 0.3, observed=scores, dims="subject")
        pm.Deterministic("gap", pt.diff(model["cluster_mean"], axis=0)[0], dims="clustered")
    return study, model, fitted(study, 2, model, 40, 40)


def test_the_fit_holds_checks_and_saves_the_new_variables(scored, tmp_path):
    fit = gb.load(scored[2].save(tmp_path / "fit.nc"))
    posterior = fit.idata["posterior"].to_dataset()
    assert posterior.equals(scored[2].idata["posterior"].to_dataset())
    assert json.loads(fit.idata.attrs["extended"])["observed"] == ["score_observed"]
    assert float(posterior["score"][..., 3].mean()) == pytest.approx(-2, abs=0.5)
    assert np.allclose(posterior["gap"], posterior["cluster_mean"].diff("cluster")[:, :, 0])
    assert "score[sub-04]" in str(fit)
    assert "cannot be computed" not in str(fit)  # the observed scores are constant
    assert "log_likelihood" not in fit.idata.children
    with pytest.warns(gb.ConvergenceWarning):  # further data on theta leave the question open
        assert fit.savage_dickey("p2", between=(1, 2)).log_bayes_factor > 3


def test_the_draws_do_not_depend_on_where_chains_run(scored, tmp_path):
    study, model, fit = scored
    with ThreadPoolExecutor(2) as executor:
        again = fitted(study, 2, model, 40, 40, executor=executor, checkpoint=tmp_path)
    assert again.idata["posterior"].equals(fit.idata["posterior"])
    additions = additions_of(model, hierarchy_of(study, 2))
    copy = pickle.loads(pickle.dumps(additions))
    assert copy.fingerprint() == additions.fingerprint()
    assert copy.total(copy.start) == additions.total(additions.start)
    with gb.build_model(study, 2) as other:
        pm.Normal("slope")
    with pytest.raises(gb.InputError, match="other added terms"):
        fitted(study, 2, other, 40, 40, checkpoint=tmp_path)


def test_chains_that_fall_short_are_continued_with_their_new_variables(scored, monkeypatch):
    monkeypatch.setattr(length, "ENOUGH_DRAWS", 0)
    monkeypatch.setattr(length, "_APART", np.inf)
    monkeypatch.setattr(length, "_MOST_SWEEPS", 8)
    study, model, brief = scored
    fit = fitted(study, 2, model, 40, 40)
    before, after = (each.idata["posterior"]["slope"].values for each in (brief, fit))
    assert np.array_equal(after[:, :10], before[:, 3::4])
    assert after[:, 10:].mean() == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("clusters", ["auto", 1])
def test_every_kind_of_population_honours_a_constraint_on_theta(clusters):
    study = gb.Study.from_estimates(ESTIMATES, 0.25)
    with gb.build_model(study, clusters) as model:
        theta = model["theta"][:, 0]
        pm.Potential("positive", pt.switch(theta > 0, 0, -np.inf))
        pm.Potential("order", pt.switch(theta[0] > theta[5], 0, -np.inf))
    theta = fitted(study, clusters, model, 30, 30).idata["posterior"]["theta"].values[..., 0]
    assert theta.min() > 0
    assert np.all(theta[..., 0] > theta[..., 5])
    assert np.all(np.ptp(theta, axis=1) > 0.05)


def test_a_model_without_additions_gives_the_plain_fit():
    study = two_groups()
    plain, same = (fitted(study, 2, each, 5, 5) for each in (None, gb.build_model(study, 2)))
    assert plain.idata["posterior"].equals(same.idata["posterior"])
    assert "extended" not in same.idata.attrs


@pytest.mark.parametrize(
    ("term", "separable"),
    [
        (lambda x, b: pm.logp(pm.Normal.dist(x @ b, pt.exp(x[:, 0])), 1.0), True),
        (lambda x, b: pm.logp(pm.Bernoulli.dist(logit_p=x[:, 0] * b[0]), 1).sum(), True),
        (lambda x, b: pm.logp(pm.MvNormal.dist(x, np.eye(2) + 1), np.ones(2)), True),
        (lambda x, b: pt.stack([x[[3, 3, 5], 0], x[:3, 1]]).T ** 2 * b, True),
        (lambda x, b: (x[:, 0] - x[:, 0].mean()) ** 2, False),
        (lambda x, b: x[:, 0] * x[::-1, 1], False),
        (lambda x, b: pt.switch(x.max() > 99, 0, x[:, 0]), False),
        (lambda x, b: pt.sort(x[:, 0]), False),
        (lambda x, b: x[pt.argmax(b)], False),
        (lambda x, b: x.T @ x, False),
    ],
)
def test_only_terms_of_one_subject_each_join_the_likelihoods(term, separable):
    study = two_groups()
    with gb.build_model(study, "independent") as model:
        pm.Potential("term", term(model["theta"], pm.Normal("b", shape=2)))
    additions = additions_of(model, hierarchy_of(study, "independent"))
    assert (additions.has_separable_terms, not additions.joint_reads) == (separable, separable)


@pytest.mark.parametrize(
    ("clusters", "add", "message"),
    [
        ("auto", lambda m: pm.Potential("t", -m["labels"].sum()), "numbers mean nothing"),
        ("auto", lambda m: pm.Deterministic("t", m["weights"][0]), "numbers mean nothing"),
        (2, lambda m: pm.Potential("t", -m["offsets"]), "cannot read"),
        (2, lambda m: pm.Normal("t", m["estimate"]), "cannot read"),
        (2, lambda m: pm.Normal("cluster_sd"), "uses the name"),
        (2, lambda m: pm.Potential("t", pm.Normal.dist() * m["theta"]), "t is random|exact"),
        (2, lambda m: m.free_RVs.remove(m["weights"]), "own weights changed"),
    ],
)
def test_what_cannot_be_honoured_is_refused(clusters, add, message):
    with gb.build_model(study := two_groups(), clusters) as model:
        add(model)
    with pytest.raises(gb.InputError, match=message):
        gb.fit(study, clusters, model=model)


def test_a_model_of_something_else_is_refused():
    study = gb.Study.from_estimates(ESTIMATES, 0.25)
    ages = pd.DataFrame({"age": noise(6)}, study.subjects)
    with gb.build_model(study, 2, covariates=ages) as model:
        pm.Normal("slope")
    for change, message in [
        ({"study": gb.Study.from_estimates(ESTIMATES[::-1], 0.25)}, "has: study"),
        ({"clusters": 3}, "has: clusters"),
        ({"prior": RAMAN}, "has: prior"),
        ({"covariates": None}, "covariates"),
        ({"covariates": ages[::-1].set_axis(ages.index)}, "covariates"),
        ({"model": pm.do(model, {"weights": [0.5, 0.5]})}, "pm.do"),
        ({"model": pm.observe(model, {"grand_mean": [0.0]})}, "pm.observe"),
        ({"model": "extended"}, "got str"),
        ({"sampler": "nuts"}, "call pm.sample"),
    ]:
        with pytest.raises(gb.InputError, match=message):
            gb.fit(**{"study": study, "clusters": 2, "covariates": ages, "model": model} | change)


def test_terms_that_are_nowhere_finite_are_refused():
    with gb.build_model(study := gb.Study.from_estimates(ESTIMATES, 0.25), 1) as model:
        pm.Potential("never", pt.log(-pt.exp(pm.Normal("b"))))
    with pytest.raises(gb.InputError, match="-inf or NaN at each"):
        fitted(study, 1, model)


def test_a_discrete_variable_that_never_moves_fails_the_checks():
    with gb.build_model(study := gb.Study.from_estimates(ESTIMATES, 0.25), "independent") as model:
        pm.Potential("wall", pt.switch(pt.eq(pm.Poisson("count", 3, initval=50), 50), 0, -np.inf))
    checks = fitted(study, "independent", model, 499, chains=4).diagnostics
    assert not checks.converged
    assert [each[:35] for each in checks.problems] == ["count has one value in every draw, "]
