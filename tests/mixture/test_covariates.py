"""Effects of covariates, against quadrature over the effect of the sum over assignments."""

import numpy as np
import pandas as pd
import pytest
import references
from builders import hierarchy_of, noise
from scipy import stats
from scipy.special import logsumexp, softmax

import groupbayes as gb
from groupbayes.core.diagnostics import statistic

MEANS = np.array([-1.1, -0.8, -0.2, 0.3, 0.9, 1.2])
VARIANCES = np.array([0.05, 0.2, 0.1, 0.3, 0.05, 0.1])
STUDY = gb.Study.from_estimates(MEANS, VARIANCES)
AGE = pd.Series([20.0, 31, 24, 38, 33, 45], STUDY.subjects, name="age")
PRIOR = gb.ClusterPrior(form="raman", mean=0.1, nu=4, scale=0.6, concentration=1.0, effect_sd=0.8)
EFFECTS = np.linspace(-0.4, 0.4, 161)
QUIET = {"random_seed": 1, "progressbar": False}


def given_effect(effect, clusters):
    adjusted = MEANS - effect * (AGE - AGE.mean()).to_numpy()
    marginals = references.scalar_marginals(adjusted, VARIANCES, 0.1, 0.1, 4, [0.6])
    return references.exact_evidence(marginals[0], clusters, 1.0)


def effect_terms(clusters):
    prior = stats.norm.logpdf(EFFECTS, 0, 0.8 / AGE.std(ddof=0)) + np.log(EFFECTS[1] - EFFECTS[0])
    return prior + [given_effect(effect, clusters) for effect in EFFECTS]


@pytest.mark.slow
def test_the_evidence_and_the_bayes_factor_of_an_effect_are_exact():
    result = gb.compare_clusters(STUDY, [2], prior=PRIOR, covariates=AGE, chains=2, **QUIET)
    exact, (value, se, _) = logsumexp(effect_terms(2)), result.table.loc[2]
    assert value == pytest.approx(exact, abs=4 * se)
    draws = result.best.idata["posterior"]["effects"].values[..., 0, 0]
    assert draws.mean() == pytest.approx(
        softmax(effect_terms(2)) @ EFFECTS, abs=4 * statistic("mcse", draws)
    )
    row, factor = result.best.effects.loc["age", "p1"], exact - given_effect(0.0, 2)
    assert row["log_bayes_factor"] == pytest.approx(factor, abs=4 * row["log_bayes_factor_se"])
    test = result.best.savage_dickey("p1", covariate="age")
    assert test.log_bayes_factor == pytest.approx(factor, abs=4 * test.se)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
def test_clusters_follow_a_confound_until_it_is_included(tmp_path):
    short = QUIET | {"draws": 200, "tune": 200, "chains": 2}
    truth, site = np.tile([0, 1], 20), np.repeat(["north", "south"], 20)
    values = np.column_stack([3.0 * (site == "south"), truth]) + 0.12 * noise(40, 2)
    study = gb.Study.from_estimates(values, 0.002, subjects=[f"p{n}" for n in range(40)])
    table = pd.DataFrame({"Subject": study.subjects, "site": site})
    table[::-1].to_csv(tmp_path / "sites.csv", index=False)
    assert gb.fit(study, 2, **short).purity(site).purity == 1
    adjusted = gb.fit(study, 2, covariates=tmp_path / "sites.csv", **short)
    assert adjusted.purity(truth).purity == 1
    effects = gb.load(adjusted.save(tmp_path / "fit.nc")).effects.loc["site[south]"]
    np.testing.assert_array_less(np.abs(effects["mean"] - [3, 0]), 3 * effects["sd"])
    assert effects["log_bayes_factor"].gt(0).tolist() == [True, False]
    assert adjusted.plot("effects").axes[0].get_title() == "site[south]"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (AGE[:5], "no row for sub-6"),
        (AGE.rename(index=str.upper), "only numbered"),
        (AGE.where(AGE != 24), "age is missing for sub-3"),
        (AGE * 0, "age is the same for all"),
        ({"age": AGE, "months": 12 * AGE + 1}, "age, months are collinear"),
        (AGE.astype(object).where(AGE != 24, "2O"), "age of sub-3 is '2O'"),
        (pd.concat([AGE, AGE[:1]]), "sub-1 has two rows"),
        (AGE.to_numpy(), "give a DataFrame"),
    ],
)
def test_unusable_covariates_are_refused(table, message):
    with pytest.raises(gb.InputError, match=message):
        gb.fit(STUDY, 1, covariates=table)


def test_idle_covariates_do_not_narrow_the_prior_of_an_effect():
    table = pd.DataFrame(noise(6, 3), STUDY.subjects, list("abc")).assign(age=AGE)
    alone, beside = (
        hierarchy_of(STUDY, 1, covariates=each).prior.effect_sd[-1] for each in (AGE, table)
    )
    assert alone == pytest.approx(beside)
    assert alone == pytest.approx(STUDY.priors["sd"].to_numpy() / AGE.std(ddof=0))
