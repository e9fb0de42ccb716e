"""Priors that are not Normal, PyMC models of one subject, and simulated responses."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import groupbayes as gb
from groupbayes.subjects.custom.data import make_priors
from groupbayes.subjects.units import Units

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
BRIEF = {"draws": 150, "tune": 100, "chains": 2} | QUIET
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")]


@pytest.mark.parametrize(
    ("own", "scipys"),
    [
        (pm.Beta.dist(0.7, 3), stats.beta(0.7, 3)),
        (pm.Gamma.dist(2, 0.01), stats.gamma(2, scale=100)),
        (pm.Cauchy.dist(1e4, 0.1), stats.cauchy(1e4, 0.1)),
        (pm.Uniform.dist(-2, 5), stats.uniform(-2, 7)),
        (pm.TruncatedNormal.dist(1, 2, upper=0.5), stats.truncnorm(-np.inf, -0.25, 1, 2)),
        (pm.Laplace.dist(0, 2), stats.laplace(0, 2)),
    ],
)
def test_a_score_gives_the_priors_quantile(own, scipys):
    units, scores = Units(["a"], make_priors({"a": own})[1]), np.linspace(-4.03, 4.03, 41)[:, None]
    values = units.values(scores)
    np.testing.assert_allclose(stats.norm.ppf(scipys.cdf(values)), scores, atol=2e-4)
    np.testing.assert_allclose(units.scores(values), scores, atol=1e-5)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (pm.Poisson.dist(2), "continuous"),
        (pm.Beta.dist(2, 2, shape=2), "is an array"),
        (pm.Flat.dist(), "cannot be used"),
        (pm.Normal.dist(pm.Normal.dist(), 1), "depends on another"),
        (pm.Censored.dist(pm.Normal.dist(), lower=0, upper=None), "integrates to"),
    ],
)
def test_a_prior_that_cannot_serve_is_named(prior, message):
    with pytest.raises(gb.InputError, match=f"prior of a .*{message}"):
        make_priors({"a": prior})


def hits(rates, trials, seed=0):
    rng, counts = np.random.default_rng(seed), np.broadcast_to(trials, len(rates))
    rows = np.repeat(np.arange(len(rates)), counts)
    return pd.DataFrame({"subject": rows, "hit": 1 * (rng.random(len(rows)) < rates[rows])})


def bernoulli(p, data):
    return np.log(np.where(data.hit == 1, p.rate, 1 - p.rate))


def toss(p, data, rng):
    return {"hit": rng.random(len(data)) < p.rate}


def coin(data):
    with pm.Model() as model:
        pm.Bernoulli("hit", pm.Beta("rate", 2, 3), observed=data["hit"])
    return model


def coins(data, route="function"):
    if route == "pymc":
        return gb.Study.from_pymc(data, coin, simulate=toss)
    return gb.Study.from_likelihood(data, bernoulli, {"rate": pm.Beta.dist(2, 3)}, simulate=toss)


@pytest.mark.parametrize("route", ["function", "pymc"])
def test_a_beta_prior_gives_the_beta_posterior(route):
    data = hits(np.array([0.1, 0.5, 0.95]), [8, 12, 9])
    study, totals = coins(data, route), data.groupby("subject")["hit"].agg(["sum", "size"])
    assert study.priors.loc["rate", "distribution"] == "Beta(2, 3)"
    fit = gb.fit(study, "independent", **BRIEF)
    exact = stats.beta(2 + totals["sum"], 3 + totals["size"] - totals["sum"])
    errors = az.mcse(fit.idata, var_names="theta")["theta"].values[:, 0]
    np.testing.assert_array_less(abs(fit.parameters["rate"] - exact.mean()), 4 * errors)
    predicted = fit.idata["posterior_predictive"]["hit"].mean(("chain", "draw", "trial"))
    np.testing.assert_allclose(predicted, exact.mean(), atol=0.1)
    assert fit.idata["observed_data"]["hit"].count() == len(data)


@pytest.fixture(scope="module")
def two_groups(once):
    group = np.arange(24) % 2
    data = hits(np.where(group, 0.9, 0.6), 150)
    covariates = pd.DataFrame({"subject": np.arange(24), "group": group})
    return data, once("coins", lambda: gb.fit(coins(data), 1, covariates=covariates, **BRIEF))


def test_results_are_in_the_users_units(two_groups, tmp_path):
    data, fit = two_groups[0], gb.load(two_groups[1].save(tmp_path / "fit.nc"))
    rates = data.groupby("subject")["hit"].mean().to_numpy()
    effect = fit.effects.loc[("group", "rate")]
    assert effect["mean"] == pytest.approx(rates[1::2].mean() - rates[::2].mean(), abs=0.01)
    assert np.abs(fit.parameters["rate"] - rates).max() < 0.1
    assert 0.72 < fit.cluster_means.at[1, "rate"] < 0.8
    sizes = fit.compare_effects(draws=100, chains=2).table.loc[("group", "rate")]
    assert sizes["mean"] == pytest.approx(effect["mean"], abs=0.01)
    centre = fit.cluster_means.at[1, "rate"]
    assert fit.savage_dickey("rate", null=centre).log_bayes_factor < -2
    with pytest.raises(gb.InputError, match=r"Beta\(2, 3\), which rules out 0"):
        fit.savage_dickey("rate")
    new = {"subject": [0], "group": [1]}
    found = fit.assign(
        coins(hits(np.array([0.9]), 50)), covariates=new, draws=100, tune=40, random_seed=1
    )
    assert found.parameters.at["0", "rate"] == pytest.approx(0.9, abs=0.04)
    page = gb.write_report(fit, tmp_path).read_text()
    assert "Observed and simulated responses" in page


def test_changes_between_sessions_are_in_the_users_units():
    sessions = {
        name: coins(hits(np.full(10, rate), 200)) for name, rate in (("a", 0.6), ("b", 0.9))
    }
    fit = gb.fit(gb.Study.from_sessions(sessions), 1, **BRIEF)
    assert fit.effects.loc[("b", "rate"), "mean"] == pytest.approx(0.3, abs=0.03)
    np.testing.assert_allclose(fit.parameters.mean(), [0.75, 0.3], atol=0.03)


def test_arviz_finds_that_a_narrow_prior_matters(two_groups):
    narrow = gb.ClusterPrior(mean=-1, grand_sd=0.1, within_sd=0.3, scale_shape=50)
    fits = two_groups[1], gb.fit(coins(two_groups[0]), 1, prior=narrow, **BRIEF)
    wide, tight = (
        float(
            az.psense(each.idata, var_names="grand_mean", group_var_names="grand_mean")[
                "grand_mean"
            ][0]
        )
        for each in fits
    )
    assert wide < 0.05 < tight
    drawn = fits[0].idata["prior"]["cluster_mean"].values.ravel()
    assert stats.kstest(drawn, stats.beta(2, 3).cdf).pvalue > 1e-3


def logit_bernoulli(p, data):
    return data.hit * p.logit - np.logaddexp(0.0, p.logit)


def test_leaving_out_a_subject_agrees_with_sums_over_a_grid():
    data = hits(expit(np.random.default_rng(1).normal(1, 0.8, 20)), 12)
    study = gb.Study.from_likelihood(data, logit_bernoulli, {"logit": (0, 1.5)})
    found = az.loo(
        gb.fit(study, 1, prior=gb.ClusterPrior(shape="gaussian"), **BRIEF | {"draws": 400}).idata
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    mean, sd = np.meshgrid(np.linspace(-2, 4, 90), np.linspace(0.01, 3.5, 90))
    logits = (mean[..., None] + sd[..., None] * nodes)[..., None]
    heads = data.groupby("subject")["hit"].sum().to_numpy()
    each = logsumexp(
        heads * logits - 12 * np.logaddexp(0, logits), 2, (weights / weights.sum())[:, None]
    )
    prior = stats.norm.logpdf(mean, 0, 1.5) + stats.rayleigh.logpdf(sd, scale=1.05 / 2**0.5)
    joint = (prior + each.sum(axis=-1))[..., None]
    left_out = np.sum(logsumexp(joint) - logsumexp(joint - each, axis=(0, 1)))
    within = np.sum(logsumexp(joint + each, axis=(0, 1)) - logsumexp(joint))
    assert found.elpd == pytest.approx(left_out, abs=0.5)
    assert found.p == pytest.approx(within - left_out, rel=0.25)


def learner(data):
    choices, rewards = (pt.as_tensor(data[name].to_numpy()) for name in ("choice", "reward"))
    with pm.Model() as model:
        rate, biases = pm.Beta("rate", 2, 2), pm.Normal("bias", [0, 1], 2)
        values = pytensor.scan(
            lambda reward, value, rate: value + rate * (reward - value),
            [rewards],
            [pt.zeros(())],
            [rate],
            return_updates=False,
        )
        pm.Bernoulli("choice", logit_p=biases[0] + biases[1] * values, observed=choices)
    return model


def plain_learner(p, data):
    value, total = 0.0, 0.0
    for trial in data:
        value += p.rate * (trial.reward - value)
        odds = p.first + p.second * value
        total += trial.choice * odds - np.logaddexp(0.0, odds)
    return total


def test_one_compiled_graph_serves_subjects_of_any_length():
    data = hits(np.full(3, 0.5), [7, 12, 9]).rename(columns={"hit": "choice"})
    data["reward"] = np.random.default_rng(0).normal(size=len(data))
    own = gb.Study.from_pymc(data, learner)
    priors = {"rate": pm.Beta.dist(2, 2), "first": (0, 2), "second": (1, 2)}
    plain = gb.Study.from_likelihood(data, plain_learner, priors, compiled=False)
    assert list(own.priors.index) == ["rate", "bias[0]", "bias[1]"]
    np.testing.assert_array_equal(own.priors[["mean", "sd"]], plain.priors[["mean", "sd"]])
    assert len({function for function, _ in own._subjects._likelihood._programs}) == 1
    theta = np.random.default_rng(1).normal(size=(3, 3))
    for found, wanted in zip(*(e._subjects.gradient(theta) for e in (own, plain)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5)


def test_priors_must_not_depend_on_a_subjects_data():
    def build(data):
        with pm.Model() as model:
            pm.Normal("hit", pm.Normal("level", len(data)), observed=data["hit"])
        return model

    with pytest.raises(gb.InputError, match=r"Subject 1 has level ~ Normal\(3, 1\)"):
        gb.Study.from_pymc(hits(np.ones(2), [2, 3]), build)


def undefined(p, data):
    return np.log(p.a + 1.0 - data.hit / 2)


def raising(p, data):
    return data.hit[0] * 1.0 if p.a > -0.6 else data.hit[99] * 1.0


def short(p, data):
    return p.a * (data.hit if p.a > -0.6 else data.hit[:2])


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("function", "message"),
    [(undefined, "gives nan in trial 1"), (raising, "IndexError"), (short, r"the shape \(2,\)")],
)
def test_a_likelihood_that_fails_names_the_subject_and_the_values(function, message, compiled):
    study = gb.Study.from_likelihood(
        hits(np.ones(2), 3), function, {"a": (0, 1)}, compiled=compiled
    )
    with pytest.raises(gb.InputError, match=f"Subject 1, at a = -0.7: .*{message}"):
        study._subjects.log_likelihood(np.array([[0.0], [-0.7]]))
    runaway = study._subjects.log_likelihood(np.array([[0.0], [-30.0]]))
    assert runaway[1] == -np.inf


def test_recovery_finds_what_was_simulated():
    data = hits(np.full(30, 0.5), 100)
    study = coins(data)
    found = gb.parameter_recovery(study, **BRIEF).loc["rate"]
    assert found["correlation"] > 0.93  # the prior's SD is 0.2, and an estimate's error 0.045
    assert found["rmse"] == pytest.approx(0.045, rel=0.4)
    assert found["coverage"] > 0.8
    high, low = (
        gb.Study.from_likelihood(data, bernoulli, {"rate": pm.Uniform.dist(*ends)}, simulate=toss)
        for ends in ((0.7, 1), (0, 0.3))
    )
    confusion = gb.model_recovery({"high": high, "low": low}, **BRIEF | {"draws": 20, "tune": 30})
    np.testing.assert_allclose(confusion, np.eye(2), atol=0.01)
