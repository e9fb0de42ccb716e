"""The sampler against exact posteriors. Each tolerance is four Monte Carlo errors."""

import itertools

import numpy as np
import pytest
import references
from builders import hierarchy_of, noise, run_chains, use_only
from scipy import stats
from scipy.special import logsumexp, softmax
from toy_subjects import BentSubjects, DisguisedSubjects, bent_reference

import groupbayes as gb
from groupbayes.diagnostics import statistic
from groupbayes.mixture.model.counts import log_openings
from groupbayes.mixture.moves.conjugate import update_clusters
from groupbayes.mixture.moves.exchange import exchange
from groupbayes.mixture.moves.split_merge import split_or_merge
from groupbayes.mixture.sampler.chain import Chain
from groupbayes.mixture.sampler.population import scattered_population
from groupbayes.mixture.surrogate.conditionals import population_log_likelihood, power_derivative
from groupbayes.mixture.surrogate.gaussian import assemble, make_surrogate
from groupbayes.mixture.surrogate.target import (
    POSTERIOR,
    Target,
    correction_leverage,
    correction_slope,
    log_corrections,
)
from groupbayes.numerics.streams import Stream

MEANS = np.array([-1.1, -0.8, -0.2, 0.3, 0.9, 1.2])
VARIANCES = np.array([0.05, 0.2, 0.1, 0.3, 0.05, 0.1])
PAIRS = np.triu_indices(6, 1)


def assert_means_match(draws, expected):
    errors = draws.mean(axis=(0, 1)) - expected
    np.testing.assert_array_less(np.abs(errors), 4 * statistic("mcse", draws, method="mean"))


def together(labels):
    return labels[..., PAIRS[0]] == labels[..., PAIRS[1]]


@pytest.mark.slow
def test_split_and_merge_alone_sample_the_exact_partitions():
    points, rng = noise(6, 2), Stream(np.random.PCG64(0))
    fixed = {
        "mean": np.array([0.2, 0.0]),
        "kappa": 0.5,
        "nu": 4,
        "scale": np.array([[1.0, 0.3], [0.3, 0.8]]),
    }
    hierarchy = hierarchy_of(
        gb.Study.from_estimates(points, 1.0), 3, gb.ClusterPrior(**fixed, concentration=0.7)
    )
    labels, terms = references.assignment_terms(
        references.noise_free_marginals(points, **fixed), 3, 0.7
    )
    population, draws = scattered_population(hierarchy, points, rng), []
    for _ in range(40_000):
        split_or_merge(hierarchy.prior, log_openings(3, len(points), 0.7, None), population, rng)
        update_clusters(hierarchy.prior, population, rng)
        draws.append(together(population.labels))
    assert_means_match(
        np.reshape(draws, (2, 20_000, -1)).astype(float), softmax(terms) @ together(labels)
    )


@pytest.mark.slow
def test_exchanges_alone_move_the_labels_to_the_exact_partitions():
    study = gb.Study(DisguisedSubjects(gb.Study.from_estimates(MEANS, VARIANCES)._subjects))
    prior = gb.ClusterPrior(mean=0.1, nu=4, within_sd=0.5, concentration=1.0)
    _, labels, terms = references.learned_scale_terms(MEANS, VARIANCES, 0.1, 0.1, 4, 0.5, 0.5, 3, 1)
    chain, draws = (
        Chain(hierarchy_of(study, 3, prior), 0, 1.0, rng := Stream(np.random.PCG64(0))),
        [],
    )
    likelihoods, state = chain.sweeper.likelihoods, chain.state
    for _ in range(12_000):
        exchange(likelihoods, state, POSTERIOR, rng, rng.integers(3))
        population = state.population
        precisions, means = (each[population.labels].ravel() for each in population[2:0:-1])
        total = precisions + 1 / VARIANCES
        x = rng.normal((precisions * means + MEANS / VARIANCES) / total, total**-0.5)
        state = likelihoods.state_at(population, x[:, None])
        update_clusters(likelihoods.hierarchy.prior, population, rng)
        draws.append(together(population.labels))
    assert_means_match(
        np.reshape(draws, (2, 6000, -1)).astype(float),
        softmax(logsumexp(terms, axis=0)) @ together(labels),
    )


@pytest.mark.parametrize("moves", ["gaussian", "proposals", "hamiltonian", "swaps"])
@pytest.mark.slow
def test_partitions_and_the_learned_scale_match_the_exact_sum(moves, monkeypatch):
    study = gb.Study.from_estimates(MEANS, VARIANCES)
    if moves != "gaussian":
        study = gb.Study(DisguisedSubjects(study._subjects))
        use_only(moves, monkeypatch)
    hierarchy = hierarchy_of(
        study, 3, gb.ClusterPrior(mean=0.1, nu=4, within_sd=0.5, concentration=1.0)
    )
    scales, labels, terms = references.learned_scale_terms(
        MEANS, VARIANCES, 0.1, 0.1, 4, 0.5, 0.5, 3, 1.0
    )
    posterior = np.exp(terms - logsumexp(terms))
    expected = [*posterior.sum(axis=0) @ together(labels), posterior.sum(axis=1) @ np.sqrt(scales)]

    def read(chain):
        return [
            *together(chain.state.population.labels),
            np.sqrt(chain.state.population.scale[0, 0]),
        ]

    assert_means_match(run_chains(hierarchy, read, 2500), expected)


@pytest.mark.parametrize(
    ("clusters", "moves"),
    [*itertools.product(["independent", 2], ["proposals", "hamiltonian"]), (2, "swaps")],
)
@pytest.mark.slow
def test_a_curved_likelihood_with_a_forbidden_region_matches_quadrature(
    clusters, moves, monkeypatch
):
    use_only(moves, monkeypatch, leaps=4)
    hierarchy = hierarchy_of(gb.Study(BentSubjects()), clusters, BentSubjects.prior)
    draws = run_chains(hierarchy, lambda chain: chain.theta, 2000)
    assert_means_match(draws, bent_reference(clusters)[1])


def test_tempered_marginals_and_their_derivative():
    means, roots = noise(11, 3), noise(11, 3, 3, seed=1)
    covariances = roots @ roots.mT + 0.1 * np.eye(3)
    hierarchy = hierarchy_of(gb.Study.from_estimates(means, covariances), 2)
    gaussians = make_surrogate(hierarchy.subjects.expand(means), hierarchy.parameters).gaussians
    population = scattered_population(hierarchy, means, Stream(np.random.PCG64(0)))
    clusters = zip(
        population.weights, population.means, np.linalg.inv(population.precisions), strict=True
    )
    densities = [
        [
            w * stats.multivariate_normal.pdf(m, mu, sigma + c)
            for m, c in zip(means, covariances, strict=True)
        ]
        for w, mu, sigma in clusters
    ]
    assert population_log_likelihood(gaussians, POSTERIOR, population) == pytest.approx(
        np.log(np.sum(densities, axis=0)).sum()
    )
    assert population_log_likelihood(gaussians, Target(0.0), population) == pytest.approx(
        0, abs=1e-9
    )
    above, below = (
        population_log_likelihood(gaussians, Target(0.3 + shift), population)
        for shift in (1e-5, -1e-5)
    )
    assert power_derivative(gaussians, Target(0.3), population)[1] == pytest.approx(
        (above - below) / 2e-5
    )


def test_a_surrogate_of_gaussian_subjects_is_exact_with_unclustered_parameters():
    roots = noise(5, 4, 4, seed=1)
    hierarchy = hierarchy_of(
        gb.Study.from_estimates(noise(5, 4), roots @ roots.mT + np.eye(4)),
        2,
        clustered=["p2", "p4"],
    )
    surrogate, theta = (
        make_surrogate(hierarchy.subjects.expand(noise(5, 4)), hierarchy.parameters),
        noise(5, 4, seed=2),
    )
    rebuilt, values = assemble(surrogate, np.arange(5), *surrogate.split(theta))
    np.testing.assert_allclose(rebuilt, theta)
    np.testing.assert_allclose(values, hierarchy.subjects.log_likelihood(theta))


def test_the_correction_joins_the_surrogate_to_the_truth_smoothly():
    excess, step = np.array([-np.inf, -30.0, -1.0, 0.5, 4.0]), 1e-6
    np.testing.assert_array_equal(log_corrections(excess, Target(progress=0.0)), 0)
    np.testing.assert_array_equal(log_corrections(excess, Target(progress=1.0)), excess)
    by_progress = log_corrections(excess, Target(progress=0.4 + step)) - log_corrections(
        excess, Target(progress=0.4 - step)
    )
    assert correction_slope(excess, Target(progress=0.4)) == pytest.approx(
        by_progress.sum() / (2 * step)
    )
    by_excess = log_corrections(excess + step, Target(progress=0.4)) - log_corrections(
        excess - step, Target(progress=0.4)
    )
    np.testing.assert_allclose(
        correction_leverage(excess, Target(progress=0.4)), by_excess / (2 * step), atol=1e-7
    )
