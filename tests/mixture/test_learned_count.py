"""clusters="auto" and the sparse prior, against sums over partitions, within four errors."""

from functools import cache

import numpy as np
import prior_averages
import pytest
import references
from builders import hierarchy_of, run_chains, use_only
from scipy.special import digamma, softmax
from toy_subjects import DisguisedSubjects

import groupbayes as gb
from groupbayes.diagnostics import statistic
from groupbayes.mixture.model.hierarchy import make_hierarchy
from groupbayes.mixture.moves.info import MoveInfo
from groupbayes.mixture.moves.step_sizes import Steps
from groupbayes.mixture.sampler import population, sweep

pytestmark = pytest.mark.slow
POINTS = np.array(
    [[-1.0, 0.3, 0.4], [-0.7, -0.2, 0.1], [0.2, 0.5, 0.9], [0.9, 0, 0], [1.2, 0.4, 0.3]]
)
VARIANCE, PAIRS = 0.12, np.triu_indices(5, 1)
STUDY = gb.Study.from_estimates(POINTS, VARIANCE)
FIELDS = {"mean": 0.1, "grand_sd": 0.3, "between_sd": 0.6, "within_sd": 0.4, "concentration": 1.5}
PRIOR = gb.ClusterPrior(form="sparse", **FIELDS)
COUNT_PRIOR = np.array([4, 2, 1]) / 7
QUIET = {"random_seed": 1, "progressbar": False}


@cache
def exact():
    return prior_averages.mixture(
        POINTS, VARIANCE, PRIOR, hierarchy_of(STUDY, 1, PRIOR).prior.nus, 3
    )


def occupied(labels):
    return np.eye(3, dtype=bool)[labels].any(axis=-2).sum(axis=-1)


def of_partitions(labels):
    counts = occupied(labels)[..., None] == [1, 2, 3]
    return np.concatenate([counts, labels[..., PAIRS[0]] == labels[..., PAIRS[1]]], axis=-1)


def expected(count_prior):
    labels, terms = exact()
    terms = np.einsum("k,bkaq->baq", count_prior, terms)
    sums = np.hstack([terms[..., 0] @ of_partitions(labels), terms[..., 1:].sum(axis=1)])
    return prior_averages.ratio(sums, terms[..., :1].sum(axis=1))


@pytest.mark.parametrize(
    ("clusters", "moves"),
    [
        ("auto", "gaussian"),
        ("auto", "proposals"),
        ("auto", "hamiltonian"),
        ("auto", "swaps"),
        ("auto", "excursions"),
        (3, "gaussian"),
        (3, "swaps"),
        (3, "hamiltonian"),
    ],
)
def test_partitions_differences_and_nu_are_exact(clusters, moves, monkeypatch):
    assert_exact(clusters, moves, monkeypatch)


@pytest.mark.parametrize("kept", ["move_differences", "move_division"])
def test_one_move_alone_finds_the_differences_and_none_need_split(kept, monkeypatch):
    for name in {"move_differences", "move_division"} - {kept}:
        monkeypatch.setattr(sweep, name, lambda *_: MoveInfo())
    for name in ("draw_indicators", "move_axes", "sparse_split_or_merge"):
        monkeypatch.setattr(population, name, lambda *_: (0, 0))
    monkeypatch.setattr(Steps, "is_rough", True)
    assert_exact("auto", "proposals", monkeypatch, 4000)


def assert_exact(clusters, moves, monkeypatch, length=1500):
    monkeypatch.setattr(sweep, "_MOST_DIVISIONS", 20)
    study = STUDY if moves == "gaussian" else gb.Study(DisguisedSubjects(STUDY._subjects))
    use_only(moves, monkeypatch)
    hierarchy = make_hierarchy(study, clusters, PRIOR, None, max_clusters=3)

    def read(chain):
        now = chain.state.population
        sd = np.sqrt(now.scale[0, 0] / hierarchy.prior.nu)
        return [*of_partitions(now.labels), *now.differs, np.log(now.nu[0]), sd]

    draws = run_chains(hierarchy, read, length)
    value, se = expected(COUNT_PRIOR if clusters == "auto" else [0, 0, 1])
    tolerance = 4 * np.hypot(se, statistic("mcse", draws, method="mean"))
    assert tolerance[:16].max() < 0.08
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - value), tolerance)


def test_without_data_several_factors_keep_their_prior():
    study = gb.Study.from_estimates(np.zeros((3, 9)), 1e8)
    hierarchy = hierarchy_of(study, 2, PRIOR)

    def read(chain):
        now = chain.state.population
        lengths = np.mean(now.loadings**2, axis=1) / 0.15**2  # F(9, 2)
        return np.log(lengths).mean(), np.mean(np.diag(now.scale) / np.diag(hierarchy.prior.scale))

    draws = run_chains(hierarchy, read, 1500)
    tolerance = 4 * statistic("mcse", draws, method="mean")
    assert tolerance.max() < 0.15
    value = digamma(4.5) - np.log(4.5) - digamma(1), 1.0
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - value), tolerance)


@pytest.fixture(scope="module")
def auto():
    with pytest.warns(gb.PriorWarning, match="Raise max_clusters"):
        return gb.fit(STUDY, "auto", max_clusters=3, prior=PRIOR, tune=100, **QUIET)


def test_a_fit_reports_the_exact_count_coassignment_and_differences(auto):
    (value, se), table = expected(COUNT_PRIOR), auto.cluster_count
    assert auto.diagnostics.converged
    np.testing.assert_array_less(
        np.abs(table["probability"] - value[:3]), 4 * np.hypot(table["se"], se[:3])
    )
    together = auto.coassignment.to_numpy()[PAIRS]
    np.testing.assert_array_less(np.abs(together - value[3:13]), 4 * np.hypot(0.01, se[3:13]))
    labels, terms = exact()
    terms = np.einsum("k,bkaq->baq", COUNT_PRIOR, terms)
    value, se = prior_averages.ratio(
        terms[:, occupied(labels) > 1, 1:4].sum(axis=1), terms[..., :1].sum(axis=1)
    )
    found = auto.differences
    np.testing.assert_array_less(
        np.abs(found["probability"] - value), 4 * np.hypot(found["se"], se)
    )


def test_the_prior_of_the_count_is_that_of_seating_the_subjects(auto):
    prior = np.zeros(3)
    for count, share in enumerate(COUNT_PRIOR, 1):
        labels, terms = references.assignment_terms(np.zeros(2**5), count, 1.5)
        prior += share * np.bincount(occupied(labels) - 1, np.exp(terms), 3)
    np.testing.assert_allclose(auto.cluster_count["prior"], prior)


@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")  # the candidates may tie
def test_one_run_and_the_integrated_evidences_give_the_same_odds(auto):
    result = gb.compare_clusters(STUDY, [1, 2, 3], prior=PRIOR, tune=100, target_se=0.1, **QUIET)
    table, evidences = result.table, exact()[1][..., 0].sum(axis=2)
    value, se = prior_averages.ratio(evidences, np.ones((len(evidences), 1)))
    np.testing.assert_array_less(
        np.abs(table["log_evidence"] - np.log(value)), 4 * np.hypot(table["se"], se / value)
    )
    # All subjects in one cluster have the same likelihood under every K.
    alone = [np.exp(references.assignment_terms(np.zeros(32), k, 1.5)[1][0]) * k for k in (1, 2, 3)]
    odds = np.exp(table["log_evidence"] - table["log_evidence"].iloc[0]).to_numpy()
    found = auto.cluster_count.loc[1]
    error = np.hypot(found["se"], found["probability"] * np.sqrt(2) * table["se"].max())
    implied = COUNT_PRIOR @ alone / (COUNT_PRIOR @ odds)
    assert found["probability"] == pytest.approx(implied, abs=4 * error)


def test_under_the_papers_prior_all_answers_are_the_exact_sums():
    points, fixed = (
        1.5 * POINTS[:, :2],
        {"mean": 0.0, "kappa": 0.2, "nu": 5, "scale": np.eye(2) / 2},
    )
    marginals, posterior = references.noise_free_marginals(points, **fixed), {}
    for count, share in enumerate(COUNT_PRIOR, 1):
        for labels, term in zip(*references.assignment_terms(marginals, count, 4.0), strict=True):
            key = tuple(labels)
            posterior[key] = np.logaddexp(posterior.get(key, -np.inf), term + np.log(share))
    labels, posterior = np.array(list(posterior)), softmax(list(posterior.values()))
    study, prior = gb.Study.from_estimates(points, 1e-8), gb.ClusterPrior(**fixed)
    with pytest.warns(gb.PriorWarning):
        fit = gb.fit(study, "auto", max_clusters=3, prior=prior, tune=100, **QUIET)
    value, table = posterior @ of_partitions(labels), fit.cluster_count
    np.testing.assert_array_less(np.abs(table["probability"] - value[:3]), 4 * table["se"])
    count = fit.assignments.shape[1]
    assert count == value[:3].argmax() + 1
    given = posterior * (occupied(labels) == count)
    kept = fit.idata["clusters"]["labels"].values
    np.testing.assert_allclose(
        of_partitions(kept).mean(axis=(0, 1)),
        given @ of_partitions(labels) / given.sum(),
        atol=0.05,
    )
    np.testing.assert_allclose(fit.assignments, np.eye(count)[kept].mean(axis=(0, 1)), atol=0.04)
    assert fit.differences["probability"].isna().all()
