"""Tables of evidence from one full model, from a GCM, and with errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.io import savemat
from scipy.special import logsumexp

import groupbayes as gb

QUIET = {"random_seed": 1, "progressbar": False}
MODELS = {"both": ["a", "b"], "first": ["a"], "neither": []}


def test_estimates_have_a_closed_form():
    means, covariance = np.array([[1.0, 0.1, 3], [0.2, -0.9, 1]]), 0.1 * np.eye(3) + 0.05
    study = gb.Study.from_estimates(means, [covariance] * 2, parameters=list("abc"))
    found = gb.reduced_evidence(study.with_priors({"*": (0.2, 1)}), models=MODELS, **QUIET)
    ons = np.array([[1, 1, 1], [1, 0, 1], [0, 0, 1]])
    exact = [
        stats.multivariate_normal.logpdf(means, 0.2 * on, covariance + np.diag(on)) for on in ons
    ]
    np.testing.assert_allclose(found.T, exact - exact[0], atol=1e-9)


def logistic(p, data):
    odds = p.a + p.b * data.x
    return data.y * odds - np.logaddexp(0.0, odds)


@pytest.mark.slow
def test_likelihoods_agree_with_each_models_own_integral():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"subject": np.repeat([1, 2, 3], 25), "x": rng.normal(0.5, 1, 75)})
    data["y"] = 1 * (rng.logistic(size=75) < (data["subject"] - 1) * data["x"] / 2 + 0.5)
    study = gb.Study.from_likelihood(data, logistic, {"a": (0, 1), "b": (0, 1)})
    found = gb.reduced_evidence(study, models=MODELS, tune=200, cores=1, **QUIET)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    grid = np.array(np.meshgrid(nodes, nodes))[..., None]
    for name, rows in data.groupby("subject"):
        exact = []
        for on in ([1, 1], [1, 0], [0, 0]):
            odds = on[0] * grid[0] + on[1] * grid[1] * rows["x"].to_numpy()
            fits = np.sum(rows["y"].to_numpy() * odds - np.logaddexp(0, odds), axis=-1)
            exact.append(logsumexp(fits, b=np.outer(weights, weights)))
        errors = pd.DataFrame(found.attrs["se"]).loc[str(name)]
        assert errors.max() < 0.1
        np.testing.assert_array_less(
            abs(found.loc[str(name)] - exact + exact[0]), 4 * errors + 1e-9
        )


def test_the_errors_of_a_table_are_carried_along():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(8, 3)), columns=list("abc"))
    options = {"method": "exact", "draws": 4000, **QUIET}
    others = [
        gb.compare_models(table + 0.2 * rng.normal(size=table.shape), **options | {"draws": 2})
        for _ in range(60)
    ]
    table.attrs["se"] = (0 * table + 0.2).to_dict()
    found = gb.compare_models(table, **options)
    for name in ("frequency", "exceedance"):
        spread = np.std([each.table[name] for each in others], axis=0)
        np.testing.assert_allclose(found.table[f"{name}_se"], spread, rtol=0.35)
    for name in ("log_bayes_factor", "log_evidence"):
        spread = np.std([getattr(each, name) for each in others])
        assert getattr(found, f"{name}_se") == pytest.approx(spread, rel=0.35)


def test_a_gcm_gives_its_free_energies(tmp_path):
    energies, cells = -np.arange(6.0).reshape(3, 2), np.empty((3, 2), object)
    for at in np.ndindex(3, 2):
        cells[at] = {"a": np.eye(2), "F": energies[at]}
    savemat(tmp_path / "DCM_last.mat", {"DCM": cells[2, 1]})
    cells[2, 1] = "DCM_last.mat"
    savemat(tmp_path / "GCM.mat", {"GCM": cells})
    np.testing.assert_array_equal(gb.read_evidence(tmp_path / "GCM.mat"), energies)
    del cells[1, 0]["F"]
    savemat(tmp_path / "GCM.mat", {"GCM": cells})
    with pytest.raises(gb.InputError, match=r"GCM.mat: subject 2, model 1: .* no free energy"):
        gb.read_evidence(tmp_path / "GCM.mat")


def test_a_public_gcm_gives_its_authors_table(shared):
    own, theirs = (
        gb.read_evidence(shared / f"data/core-faces/{each}_A.mat") for each in ("GCM", "BMS")
    )
    pd.testing.assert_frame_equal(own, theirs)
