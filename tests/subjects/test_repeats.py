import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from builders import array_study, boxcar, dcm_struct, noise
from scipy import stats
from toml_studies import EVENTS, write_rows, write_toml
from toy_data import dosed

import groupbayes as gb

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
BRIEF = {"draws": 6, "tune": 6, "chains": 2, "effort": 0.2} | QUIET


def _runs():
    """The second is shorter, has other inputs, lacks a subject and lists the rest backwards."""
    first = array_study(0.3 * noise(3, 40, 2), subjects=list("abc"))
    bold, inputs = 0.3 * noise(2, 30, 2, seed=1), boxcar(120, 40)
    return first, array_study(bold, inputs=inputs, subjects=list("ca"))


def test_the_likelihood_of_runs_is_the_product_of_theirs():
    first, second = _runs()
    joined = gb.Study.from_runs([first, second])._subjects
    theta = first.priors["mean"].values + 0.05 * noise(3, len(first.priors))
    expected = first._subjects.log_likelihood(theta)
    expected[[2, 0]] += second._subjects.log_likelihood(theta[[2, 0]])
    np.testing.assert_allclose(joined.log_likelihood(theta), expected)
    np.testing.assert_allclose(
        joined.take(np.array([2, 1])).log_likelihood(theta[[2, 1]]), expected[[2, 1]]
    )
    step = 1e-5 * noise(*theta.shape, seed=2)
    slope = (joined.log_likelihood(theta + step) - joined.log_likelihood(theta - step)) / 2
    for gradient in (joined.rough_gradient(theta)[1], joined.expand(theta).gradient):
        np.testing.assert_allclose(np.sum(gradient * step, axis=1), slope, rtol=0.05, atol=1e-7)


@pytest.mark.slow
def test_sessions_read_the_level_and_half_the_change_either_way():
    before, after = noise(3, 2), noise(2, 2, seed=1)
    study = gb.Study.from_sessions(
        {
            "placebo": gb.Study.from_estimates(before, 0.2, subjects=list("abc")),
            "drug": gb.Study.from_estimates(after, 0.3, subjects=list("ca")),
        }
    )
    assert list(study.priors.index) == ["p1", "p2", "drug-placebo:p1", "drug-placebo:p2"]
    theta = noise(3, 4, seed=2)
    level, change = np.hsplit(theta, 2)
    expected = stats.norm.logpdf(before, level - change / 2, 0.2**0.5).sum(axis=1)
    expected[[2, 0]] += stats.norm.logpdf(after, (level + change / 2)[[2, 0]], 0.3**0.5).sum(axis=1)
    np.testing.assert_allclose(study._subjects.log_likelihood(theta), expected)
    with pm.Model() as model:
        study._subjects.observe(pm.Flat("theta", shape=theta.shape))
    assert model.compile_logp()({"theta": theta}) == pytest.approx(expected.sum())


@pytest.mark.slow
def test_the_mean_change_is_that_of_a_paired_analysis():
    level, dose = noise(20, 1), noise(20, 1, seed=3)
    change = 0.5 + 0.3 * (dose - dose.mean()) + 0.15 * noise(20, 1, seed=1)
    visits = {"placebo": level - change / 2, "drug": level + change / 2}
    study = gb.Study.from_sessions({k: gb.Study.from_estimates(v, 1e-3) for k, v in visits.items()})
    fit = gb.fit(
        study, 1, covariates=pd.DataFrame(dose, study.subjects, ["dose"]), draws=500, **QUIET
    )
    effects = fit.effects.xs("p1", level=1)
    assert list(effects.index) == ["drug", "dose", "drug:dose"]
    paired = stats.linregress((dose - dose.mean()).ravel(), change.ravel())
    for name, mean, sd in [
        ("drug", paired.intercept, paired.intercept_stderr),
        ("drug:dose", paired.slope, paired.stderr),
    ]:
        assert effects.at[name, "mean"] == pytest.approx(mean, abs=0.3 * sd)
        assert sd < effects.at[name, "sd"] < 1.5 * sd
    with warnings.catch_warnings(action="ignore", category=gb.ConvergenceWarning):  # a far null
        test, row = fit.savage_dickey("p1", covariate="drug"), effects.loc["drug"]
    assert test.bound
    assert row["beyond_draws"]
    assert min(test.log_bayes_factor, row["log_bayes_factor"]) > 5
    assert fit.savage_dickey("p1", covariate="drug", null=paired.intercept).log_bayes_factor < -2
    chances = fit.compare_effects().table["probability"].xs("p1", level=1)
    assert chances[["drug", "drug:dose"]].min() > 0.99 > chances["dose"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
def test_sessions_of_runs_are_fitted_saved_reported_and_assigned(tmp_path):
    later = array_study(0.3 * noise(3, 40, 2, seed=5), subjects=list("abd"))
    study = gb.Study.from_sessions({"one": gb.Study.from_runs(_runs()), "two": later})
    fit = gb.load(gb.fit(study, 2, clustered="C", **BRIEF).save(tmp_path / "fit.nc"))
    assert list(fit.assignments.index) == list(fit.spm_explained_variance.index) == list("abcd")
    assert fit.settings["clustered"] == ["C:U1->V1", "two-one:C:U1->V1"]
    assert fit.idata["posterior"]["noise_sd"].sizes["recording"] == 8
    assert "change from one" in gb.write_report(fit, tmp_path).read_text("utf-8")
    assert list(study.predict(fit.parameters)["d"].index.unique(0)) == ["two"]
    new = fit.assign(study.select(["a", "d"]), draws=4, tune=4, chains=2)
    assert list(new.assignments.index) == ["a", "d"]


@pytest.mark.slow
def test_each_run_of_an_ode_has_its_own_noise():
    model, data = gb.ready_model("drug"), dosed(3)
    other = data.assign(**{data.columns[-1]: 1.1 * data.iloc[:, -1]})
    names = gb.Study.from_runs([model.study(data), model.study(other)]).priors.index
    assert list(names[-2:]) == ["log_noise_sd", "log_noise_sd:run-2"]


def test_visits_that_do_not_belong_together_are_named():
    first, second = _runs()
    for other, message in [
        (array_study(subjects=list("abc"), a=np.ones((2, 2))), "drug has A:V5->V1"),
        (array_study(subjects=list("xyz")), "No subject of placebo"),
        (first, "a has the same data in placebo and in drug"),
        ("files", "drug is a str"),
    ]:
        with pytest.raises(gb.InputError, match=message):
            gb.Study.from_sessions({"placebo": first, "drug": other})
    study = gb.Study.from_sessions({"placebo": first, "drug": second})
    with pytest.raises(gb.InputError, match="drug names both a session and a covariate"):
        gb.fit(study, 1, covariates=pd.DataFrame({"drug": [1, 2, 4]}, list("abc")))


def _write(folder, recordings, **settings):
    for seed, name in enumerate(recordings):
        (path := folder / f"{name}.csv").parent.mkdir(exist_ok=True)
        write_rows(path, [["V1", "V5"], *dcm_struct(seed)["Y"]["y"].tolist()])
    write_rows(folder / "events.tsv", EVENTS)
    return write_toml(folder, events="events.tsv", confounds=None, **settings)


def test_a_toml_finds_each_subjects_runs_and_sessions(tmp_path):
    names = ["s1/pre_1", "s1/pre_2", "s1/post_1", "s2/pre_2", "s3/post_1", "s3/pre_1"]
    series = "{subject}/{session}_{run}.csv"
    study = gb.read_study(_write(tmp_path, names, series=series, sessions=["pre", "post"]))
    assert "post-pre:A:V1->V5" in study.priors.index
    tables = study.predict(np.tile(study.priors["mean"], (3, 1)))
    assert {name: len(each) // 40 for name, each in tables.items()} == {"s1": 3, "s2": 1, "s3": 2}
    with pytest.raises(gb.InputError, match="List them in sessions"):
        gb.read_study(_write(tmp_path, names, series=series))
    with pytest.raises(gb.InputError, match="for the session later"):
        gb.read_study(_write(tmp_path, names, series=series, sessions=["pre", "later"]))
    path = _write(tmp_path, names, series=series, sessions=["pre", "post"])
    (tmp_path / "s2/pre_1.csv").write_bytes((tmp_path / "s1/pre_1.csv").read_bytes())
    with pytest.raises(gb.InputError, match="s2, session pre, run 1: its series are those of s1"):
        gb.read_study(path)
