"""clusters="auto" and the sparse prior, against sums over partitions, within four errors."""

import warnings

import numpy as np
import prior_averages
import pytest
import references
from scipy.special import softmax

import groupbayes as gb

pytestmark = pytest.mark.slow
POINTS, VARIANCE = np.array([[-1.2, 0.3], [-0.9, -0.2], [0.4, 0.6], [1.3, 0.0]]), 0.2
STUDY, PAIRS = gb.Study.from_estimates(POINTS, VARIANCE), np.triu_indices(4, 1)
PRIOR = gb.ClusterPrior(mean=0.1, grand_sd=0.5, between_sd=1.0, within_sd=0.5, concentration=1.5)
COUNT_PRIOR = np.array([4, 2, 1]) / 7
QUIET = {"random_seed": 1, "progressbar": False}


def occupied(labels):
    return np.eye(3, dtype=bool)[labels].any(axis=-2).sum(axis=-1)


def of_partitions(labels):
    counts = occupied(labels)[..., None] == [1, 2, 3]
    return np.concatenate([counts, labels[..., PAIRS[0]] == labels[..., PAIRS[1]]], axis=-1)


@pytest.fixture(scope="module")
def auto():
    with warnings.catch_warnings(action="ignore", category=gb.PriorWarning):
        return gb.fit(STUDY, "auto", max_clusters=3, prior=PRIOR, tune=100, **QUIET)


@pytest.fixture(scope="module")
def exact(auto):
    return prior_averages.mixture(POINTS, VARIANCE, auto.settings["cluster_prior"], 3)


@pytest.fixture(scope="module")
def count_prior(auto):
    return prior_averages.count_prior(POINTS, VARIANCE, auto.settings["cluster_prior"], 3)


def test_a_fit_reports_the_exact_count_coassignment_and_differences(auto, exact, count_prior):
    labels, terms = exact[0], np.einsum("k,bkaq->baq", count_prior, exact[1])
    table, total = auto.cluster_count, terms[..., :1].sum(axis=1)
    value, se = prior_averages.ratio(terms[..., 0] @ of_partitions(labels), total)
    assert auto.diagnostics.converged
    np.testing.assert_array_less(
        np.abs(table["probability"] - value[:3]), 4 * np.hypot(table["se"], se[:3])
    )
    together = auto.coassignment.to_numpy()[PAIRS]
    np.testing.assert_array_less(np.abs(together - value[3:]), 4 * np.hypot(0.012, se[3:]))
    value, se = prior_averages.ratio(terms[:, occupied(labels) > 1, 1:].sum(axis=1), total)
    found = auto.differences
    np.testing.assert_array_less(
        np.abs(found["probability"] - value), 4 * np.hypot(found["se"], se)
    )


def test_the_prior_of_the_count_is_that_of_seating_the_subjects(auto, count_prior):
    prior = np.zeros(3)
    for count, share in enumerate(count_prior, 1):
        labels, terms = references.assignment_terms(np.zeros(2**4), count, 1.5)
        prior += share * np.bincount(occupied(labels) - 1, np.exp(terms), 3)
    np.testing.assert_allclose(
        auto.cluster_count["prior"], prior, rtol=0.15
    )  # both rooms are simulated


@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")  # the candidates may tie
def test_the_integrated_evidences_are_the_same_sums(auto, exact):
    result = gb.compare_clusters(
        STUDY, [1, 2, 3], prior=PRIOR, tune=100, chains=2, draws=400, target_se=0.15, **QUIET
    )
    table, evidences = result.table, exact[1][..., 0].sum(axis=2)
    value, se = prior_averages.ratio(evidences, np.ones((len(evidences), 1)))
    np.testing.assert_array_less(
        np.abs(table["log_evidence"] - np.log(value)), 4 * np.hypot(table["se"], se / value)
    )
    assert table["se"].max() <= 0.15


def test_under_the_papers_prior_all_answers_are_the_exact_sums():
    points, fixed = (
        1.5 * POINTS,
        {"mean": 0.0, "kappa": 0.2, "nu": 5, "scale": np.eye(2) / 2},
    )
    marginals, posterior = references.noise_free_marginals(points, **fixed), {}
    for count, share in enumerate(COUNT_PRIOR, 1):
        for labels, term in zip(*references.assignment_terms(marginals, count, 4.0), strict=True):
            key = tuple(labels)
            posterior[key] = np.logaddexp(posterior.get(key, -np.inf), term + np.log(share))
    labels, posterior = np.array(list(posterior)), softmax(list(posterior.values()))
    study, prior = gb.Study.from_estimates(points, 1e-8), gb.ClusterPrior(form="raman", **fixed)
    with pytest.warns(gb.PriorWarning, match="Raise max_clusters"):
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
