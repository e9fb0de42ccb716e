"""One cluster with heavy tails, against a Student t. Tolerances are four errors."""

from functools import cache

import numpy as np
import prior_averages
import pytest
from builders import hierarchy_of, noise, run_chains, use_only
from scipy import stats
from scipy.special import logsumexp
from toy_subjects import DisguisedSubjects

import groupbayes as gb
from groupbayes.diagnostics import statistic
from groupbayes.mixture.model.heavy_tails import shell_factors, shell_weights

POINTS = np.array([[-0.4, 0.3], [0.1, -0.2], [0.2, 0.5], [0.3, 0.0], [3.0, -2.0]])
STUDY = gb.Study.from_estimates(POINTS, 0.1)
PRIOR = gb.ClusterPrior(mean=0.1, grand_sd=0.3, between_sd=0.5, within_sd=0.4, nu=7)
QUIET = {"random_seed": 1, "progressbar": False}


@cache
def exact():
    return prior_averages.student(POINTS, 0.1, PRIOR, [7])


@pytest.mark.parametrize("size", [1, 3, 24, 60])
def test_the_shells_add_up_to_a_student_t(size):
    factors, radii = shell_factors(size), np.sqrt(size) * np.linspace(0.3, 5, 30)
    logs = size / 2 * np.log(factors / (2 * np.pi)) - factors * radii[:, None] ** 2 / 2
    points = radii[:, None] * np.eye(size)[0]
    np.testing.assert_allclose(
        logsumexp(logs, axis=1, b=shell_weights(factors)),
        stats.multivariate_t(np.zeros(size), df=4).logpdf(points),
        atol=0.02,
    )


@pytest.mark.parametrize("moves", ["gaussian", "proposals", "hamiltonian", "swaps"])
@pytest.mark.slow
def test_the_mean_and_the_spread_are_exact(moves, monkeypatch):
    study = STUDY if moves == "gaussian" else gb.Study(DisguisedSubjects(STUDY._subjects))
    use_only(moves, monkeypatch)

    def read(chain):
        population = chain.state.population
        return population.means[0, 0], np.sqrt(population.scale[0, 0] / 7)

    draws = run_chains(hierarchy_of(study, "robust", PRIOR), read, 5500)
    value, se = prior_averages.ratio(exact()[:, 1:], exact()[:, :1])
    tolerance = 4 * np.hypot(se, statistic("mcse", draws, method="mean"))
    assert tolerance.max() < 0.03
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - value), tolerance)


@pytest.mark.slow
def test_the_evidence_is_exact_and_the_fit_answers_questions(tmp_path):
    result = gb.compare_clusters(
        STUDY, ["robust", 1], prior=PRIOR, tune=100, target_se=0.15, **QUIET
    )
    result = gb.load(result.save(tmp_path / "result.nc"))
    row, fit = result.table.loc["robust"], result.fits["robust"]
    value, se = prior_averages.ratio(exact()[:, 0], np.ones(len(exact())))
    assert row["log_evidence"] == pytest.approx(
        np.log(value), abs=4 * np.hypot(row["se"], se / value)
    )
    assert "heavy tails" in result.verdict
    assert fit.assign(STUDY, tune=50, random_seed=1).assignments.to_numpy().tolist() == [[1.0]] * 5
    test = fit.savage_dickey("p1")
    draws = np.ravel(fit.idata["posterior"]["cluster_mean"][..., 0])
    before = 0.1 + 0.3 * noise(10**5) + 0.5 * stats.t(6).rvs(10**5, 1) * np.sqrt(7 / 6)
    ratio = stats.gaussian_kde(before)(0.0) / stats.gaussian_kde(draws)(0.0)
    assert test.log_bayes_factor == pytest.approx(np.log(ratio[0]), abs=0.2)
