import numpy as np
import pandas as pd
import pytest
from builders import noise
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import softmax

import groupbayes as gb
from groupbayes.mixture.results import prediction

pytestmark = pytest.mark.slow
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1, "log_likelihood": False}
COUNT, MANY, SIGMA = 12, 10**7, np.array([[0.3, 0.1], [0.1, 0.2]])
TABLE = pd.DataFrame(
    {"score": 3 + noise(COUNT) ** 3, "site": list("abc") * 4, "sex": [0.5, -1] * 6},
    [f"s{n}" for n in range(COUNT)],
)
DESIGN = np.column_stack([TABLE["score"], TABLE["site"] == "b", TABLE["site"] == "c", TABLE["sex"]])
Y = 0.6 * noise(COUNT, 2, seed=1) + (DESIGN - DESIGN.mean(0)) @ [[1, 0.4], [1, 0], [0, 1], [0, 0.5]]


STUDY = gb.Study.from_estimates(Y, 0.1, subjects=TABLE.index).with_priors({"*": (0, 2)})
# The tight prior of the mean makes the centring matter.
PRIOR = gb.ClusterPrior(form="raman", mean=0, kappa=8, nu=MANY, scale=MANY * SIGMA, effect_sd=0.6)


@pytest.fixture(scope="module")
def fit():
    return gb.fit(STUDY, 1, prior=PRIOR, covariates=TABLE, tune=200, **QUIET)


def _log_likelihoods(n, columns, candidates, used):
    """Of each candidate for subject n, in closed form from the other subjects alone."""
    others, spread = np.delete(DESIGN, n, axis=0), SIGMA + 0.1 * np.eye(2)
    loads = np.kron(np.column_stack([np.ones(COUNT - 1), others - others.mean(0)]), np.eye(2))
    before = block_diag(SIGMA / 8, np.diag(np.repeat(0.36 / others.var(axis=0), 2)))
    weighted = loads.T @ np.kron(np.eye(COUNT - 1), np.linalg.inv(spread))
    covariance = np.linalg.inv(np.linalg.inv(before) + weighted @ loads)
    mean, logs = covariance @ weighted @ np.delete(Y, n, axis=0).ravel(), []
    for candidate in candidates:
        row = DESIGN[n].copy()
        row[columns] = candidate
        own = np.kron(np.r_[1, row - others.mean(0)], np.eye(2))[used]
        total = own @ covariance @ own.T + spread[np.ix_(used, used)]
        gap = Y[n, used] - own @ mean
        logs.append(-(gap @ np.linalg.solve(total, gap) + np.linalg.slogdet(total)[1]) / 2)
    return np.array(logs)


@pytest.mark.filterwarnings("ignore:The predictions for")
@pytest.mark.parametrize(
    ("method", "used"), [("reweighted", [0, 1]), ("refitted", [0, 1]), ("reweighted", [1])]
)
def test_a_number_is_predicted_as_by_exact_refits(fit, monkeypatch, method, used):
    if method == "refitted":
        monkeypatch.setattr(prediction, "_LARGEST_K", -np.inf)
    found = fit.predict("score", parameters=[f"p{j + 1}" for j in used])
    assert method in set(found.table["method"])
    for n, row in enumerate(found.table.itertuples()):
        others = np.delete(DESIGN[:, 0], n)
        scale = others.std(ddof=1) * np.sqrt(1 + 1 / len(others))
        grid = others.mean() + scale * np.linspace(-12, 12, 500)
        prior = stats.t.logpdf(grid, len(others) - 1, others.mean(), scale)
        shares = softmax(_log_likelihoods(n, [0], grid, used) + prior)
        assert abs(row.mean - shares @ grid) < 4 * row.se
        below = np.interp([row.lower, row.upper], grid, shares.cumsum() - shares / 2)
        np.testing.assert_allclose(below, [0.025, 0.975], atol=0.02)
    assert found.correlation == pytest.approx(found.table["mean"].corr(TABLE["score"]))


@pytest.mark.parametrize(
    ("name", "columns", "codes"), [("site", [1, 2], np.eye(3)[:, 1:]), ("sex", [3], [-1, 0.5])]
)
def test_a_category_gets_its_exact_probabilities(fit, name, columns, codes):
    found = fit.predict(name)
    exact = [softmax(_log_likelihoods(n, columns, codes, [0, 1])) for n in range(COUNT)]
    assert (abs(found.probabilities - np.array(exact)).max(axis=1) < 4 * found.table["se"]).all()
    table = found.table
    assert list(table["observed"][:2]) == {"site": ["a", "b"], "sex": ["0.5", "-1"]}[name]
    assert found.balanced_accuracy == pytest.approx(
        np.mean(table["observed"] == table["predicted"])
    )


def test_a_likelihood_that_is_not_gaussian_gets_sites_that_no_covariate_has_shaped(fit):
    study = STUDY.select(STUDY.subjects)
    study._subjects.is_gaussian = False
    first, second = (
        gb.fit(study, 1, covariates=table, prior=PRIOR, tune=200, **QUIET)
        for table in (TABLE, TABLE.assign(score=TABLE["score"].to_numpy()[::-1]))
    )
    for name in ("blind_anchor", "blind_gradient", "blind_precision"):
        np.testing.assert_array_equal(first.idata["sites"][name], second.idata["sites"][name])
    found, exact = first.predict("sex"), fit.predict("sex")
    assert set(found.table["method"]) == {"approximated"}
    errors = np.hypot(found.table["se"], exact.table["se"])
    assert (abs(found.probabilities - exact.probabilities).max(axis=1) < 4 * errors).all()


def test_what_cannot_be_predicted_is_named(fit):
    with pytest.raises(gb.InputError, match=r"no covariate 'scor'.*Did you mean score"):
        fit.predict("scor")
    with pytest.raises(gb.InputError, match="parameters: No parameter matches 'B'"):
        fit.predict("score", parameters="B")
    study = gb.Study.from_estimates(Y, 0.1, subjects=TABLE.index)
    with pytest.warns(gb.ConvergenceWarning):
        rare = gb.fit(
            study, 1, covariates=TABLE.assign(site=[*"aabb" * 2, *"aabc"]), draws=5, **QUIET
        )
    with pytest.raises(gb.InputError, match="Only s11 has its value"):
        rare.predict("site")
