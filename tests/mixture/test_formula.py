"""Covariates by formula, and the joint test of a term."""

import numpy as np
import pandas as pd
import pytest
from builders import hierarchy_of, noise
from scipy import stats
from toml_studies import write_tables, write_toml

import groupbayes as gb
from groupbayes.mixture.model.covariates import make_covariates
from groupbayes.mixture.model.formula import parse_formula

NAMES = [f"p{n}" for n in range(30)]
TABLE = pd.DataFrame(
    {
        "group": ["a", "b", "c"] * 10,
        "age": 40 + 10 * noise(30),
        "site": [1, 2] * 15,
        "mood score": noise(30, seed=2),
        "remark": [None, "late", 3] * 10,
    },
    NAMES,
)


def coded(formula, table=TABLE):
    return make_covariates(table, NAMES, formula=parse_formula(formula))


def test_a_formula_picks_and_combines_columns():
    found = coded("group * age + C(site) + `mood score`")
    assert found.names == (
        *("group[b]", "group[c]", "age", "site[2]", "mood score"),
        *("group[b]:age", "group[c]:age"),
    )
    product = (TABLE["group"].eq("c") - 1 / 3) * (TABLE["age"] - TABLE["age"].mean())
    np.testing.assert_allclose(found.design[:, -1], product - product.mean())
    assert found.columns_of("age:group") == [5, 6]


def test_new_subjects_and_predictions_follow_the_interactions():
    found, older = coded("group * age"), TABLE.assign(age=TABLE["age"] + 5)
    moved = make_covariates(older, NAMES[:4], found.coding).design
    np.testing.assert_allclose(moved, [r + 5 * found.slopes("age", r)[0] for r in found.design[:4]])


def test_unused_columns_of_a_file_have_no_say(tmp_path):
    TABLE.assign(dose="1,2").to_csv(path := tmp_path / "table.csv", index_label="participant_id")
    np.testing.assert_allclose(coded("age + group", path).design, coded("age + group").design)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + {open('ran', 'w')}", "computes nothing"),
        ("C(open('ran', 'w'))", "computes nothing"),
        ("y ~ age", "only covariates"),
        ("0 + age", "only covariates"),
        ("age +", "cannot be read"),
        ("age:group", r"Write age \* group"),
        ("agee", "Did you mean age"),
    ],
)
def test_a_formula_is_only_data(formula, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(gb.InputError, match=message):
        coded(formula)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("values", "message", "insisting"),
    [
        (["m", "f"] * 14 + ["-", "-"], "p28, p29 is '-'", "C(x)"),
        ([*range(20, 49), 999], "p29 is 999", "I(x)"),
        ([f"2020-01-0{n % 3 + 1}" for n in range(30)], "dates", "C(x)"),
        (pd.to_datetime(["2020-01-01", "2021-05-05"] * 14 + [None] * 2), "dates", None),
        ([f"scan{n}" for n in range(30)], "like IDs", None),
        ([*range(29), np.nan], "missing for p29", None),
    ],
)
def test_what_is_no_covariate_is_refused_unless_the_user_insists(values, message, insisting):
    table = TABLE.assign(x=values)
    with pytest.raises(gb.InputError, match=message):
        coded("x", table)
    assert insisting is None or coded(insisting, table).design.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
@pytest.mark.parametrize("gap", [0.0, 3.0])
def test_the_joint_test_of_a_term_has_the_closed_form(gap):
    """With the spread held, the two parameters are independent Gaussian regressions."""
    values = noise(30, 2, seed=5) + gap * TABLE[["group"]].eq("b").to_numpy()
    study = gb.Study.from_estimates(values, 0.25, subjects=NAMES).with_priors({"*": (0, 2)})
    prior = gb.ClusterPrior(shape="gaussian", within_sd=1, scale_shape=1e6, nu=10**6, effect_sd=1)
    brief = {"draws": 100, "tune": 100, "chains": 2, "cores": 1, "progressbar": False}
    fit = gb.fit(
        study, 1, prior=prior, covariates=TABLE, formula="group + age", random_seed=1, **brief
    )
    design = coded("group + age").design
    full, null = (
        stats.multivariate_normal(cov=4 + x @ x.T + 1.25 * np.eye(30)).logpdf(values.T).sum()
        for x in (design / design.std(axis=0), design[:, 2:] / design[:, 2].std())
    )
    found = fit.test("group")
    assert found.log_bayes_factor == pytest.approx(full - null, abs=4 * found.se + 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
def test_the_joint_test_of_one_effect_is_its_savage_dickey_ratio_under_a_learned_shape():
    values = np.exp(0.6 * noise(30, 2, seed=5)) + 0.03 * TABLE[["age"]].to_numpy()
    study = gb.Study.from_estimates(values, 0.02, subjects=NAMES)
    fit = gb.fit(
        study, 1, covariates=TABLE, formula="age", random_seed=1, progressbar=False, cores=1
    )
    joint, single = fit.test("age", parameters="p1"), fit.savage_dickey("p1", covariate="age")
    error = 4 * np.hypot(joint.se, single.se)
    assert joint.log_bayes_factor == pytest.approx(single.log_bayes_factor, abs=error)


def test_a_study_toml_may_name_the_covariates_and_the_formula(tmp_path):
    write_tables(tmp_path)
    (tmp_path / "participants.tsv").write_text(
        "subject\tage\tnote\nsub-03\t30\tx\nsub-02\t26\t\nsub-01\t19\t"
    )
    study = gb.read_study(write_toml(tmp_path, covariates="participants.tsv", formula="age"))
    assert hierarchy_of(study, 1).covariates.design.ravel().tolist() == [-6, 1, 5]
    assert not hierarchy_of(study, "independent").covariates.names
