"""The companion's own moves, the swap, and when a chain swaps."""

import itertools

import numpy as np
import pytest
from builders import hierarchy_of, noise
from scipy import stats
from scipy.special import logsumexp, softmax
from toy_subjects import DisguisedSubjects, TwoPeakSubjects

import groupbayes as gb
from groupbayes.diagnostics import statistic
from groupbayes.mixture.model.counts import HALVING
from groupbayes.mixture.model.hierarchy import make_hierarchy
from groupbayes.mixture.model.state import mean_units
from groupbayes.mixture.moves.crank_nicolson import move_subjects
from groupbayes.mixture.moves.info import MoveInfo
from groupbayes.mixture.moves.reallocation import reallocate_companion
from groupbayes.mixture.moves.step_sizes import Steps
from groupbayes.mixture.moves.twins import split_or_merge_twins
from groupbayes.mixture.sampler.chain import Chain
from groupbayes.mixture.sampler.companion import swap_with_companion
from groupbayes.mixture.surrogate.conditionals import condition
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import POSTERIOR
from groupbayes.numerics.streams import kernel_stream
from groupbayes.subjects.protocol import Expansion

POINTS, VARIANCE = 0.6 * noise(7, 3), 0.2
STUDY = gb.Study.from_estimates(POINTS, VARIANCE)
PRIOR = gb.ClusterPrior(form="sparse", mean=0, between_sd=1, within_sd=0.4, nu=6, concentration=2)


def summaries(weights, means):
    """Of (draw, cluster) and (draw, cluster, parameter)."""
    level = np.sum(weights * means[..., 0], axis=1)
    gaps = np.abs(means[:, 0, :2] - means[:, 1, :2])
    return np.column_stack([np.sum(weights**2, axis=1), level, level**2, gaps])


def weighted_prior_draws(prior, population, count=200_000):
    """The means' first two entries and the weights, given all else; with their likelihoods."""
    rng, clusters = np.random.default_rng(0), len(population.weights)
    units = mean_units(prior, population.scale, population.differs)
    weights = rng.dirichlet(np.full(clusters, prior.concentration), count)
    means, joins = np.tile(population.means, (count, 1, 1)), []
    for k, precision in enumerate(population.precisions):
        tightness = precision * np.outer(units, units)
        spread = np.linalg.inv(tightness[:2, :2])
        held = population.means[k, 2] - population.centre[2]
        centre = population.centre[:2] - spread @ tightness[:2, 2] * held
        means[:, k, :2] = rng.multivariate_normal(centre, spread, count)
        law = stats.multivariate_normal(cov=np.linalg.inv(precision) + VARIANCE * np.eye(3))
        joins.append(np.log(weights[:, k, None]) + law.logpdf(POINTS - means[:, k, None]))
    return summaries(weights, means), softmax(logsumexp(joins, axis=0).sum(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [2, 3])
def test_twins_alone_sample_the_means_and_the_weights(clusters):
    hierarchy, rng = hierarchy_of(STUDY, clusters, PRIOR), kernel_stream(0)
    chain = Chain(hierarchy, 0, 1.0, rng)
    population, gaussians = chain.state.population, chain.sweeper.likelihoods.gaussians(chain.state)
    population.differs[2] = False
    population.means[:, 2] = population.centre[2] + 1e-3 * noise(clusters)
    values, shares = weighted_prior_draws(hierarchy.prior, population)
    expected, weights, means = shares @ values, [], []
    for _ in range(20_000):
        split_or_merge_twins(hierarchy.prior, gaussians, POSTERIOR, population, 30, rng)
        weights.append(population.weights.copy())
        means.append(population.means.copy())
    draws = summaries(np.array(weights), np.array(means))[None]
    errors = statistic("mcse", draws, method="mean"), np.sqrt(shares**2 @ (values - expected) ** 2)
    assert np.all(4 * np.hypot(*errors) < 0.15 * draws.std(axis=(0, 1)))
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - expected), 4 * np.hypot(*errors))


def of_labels_and_peaks(labels, peaks):
    together = labels[:, [0, 0, 1]] == labels[:, [1, 2, 2]]
    return np.column_stack([together, together.all(axis=1), peaks, together * peaks])


def sum_over_labels_and_peaks(subjects, count_prior, spread, kappa):
    """With one known variance in all clusters, and a concentration of 1."""
    rows, masses = [], []
    for clusters, chance in count_prior.items():
        for labels in map(np.array, itertools.product(range(clusters), repeat=3)):
            sizes = np.bincount(labels, minlength=clusters)
            order = stats.multinomial.pmf(sizes, 3, np.full(clusters, 1 / clusters)) * clusters**3
            prior = chance * stats.dirichlet_multinomial.pmf(sizes, [1.0] * clusters, 3) / order
            shared = spread * (np.eye(3) + (labels[:, None] == labels) / kappa)
            for peaks in map(list, itertools.product([0, 1], repeat=3)):
                law = stats.multivariate_normal(cov=shared + np.diag(subjects.sds[peaks] ** 2))
                rows.append([labels, peaks])
                fit = law.pdf(subjects.peaks[range(3), peaks]) * subjects.shares[peaks].prod()
                masses.append(prior * fit)
    return np.average(of_labels_and_peaks(*np.swapaxes(rows, 0, 1)), axis=0, weights=masses)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clusters", "growth", "count_prior"),
    [(3, None, {3: 1}), ("auto", HALVING, {1: 4, 2: 2, 3: 1})],
)
def test_reallocation_alone_samples_the_labels_and_the_modes(clusters, growth, count_prior):
    subjects, rng, spread, kappa = TwoPeakSubjects(), kernel_stream(0), 0.8, 0.3
    prior = gb.ClusterPrior(mean=0, kappa=kappa, nu=1e6, scale=1e6 * spread, concentration=1.0)
    hierarchy = make_hierarchy(gb.Study(subjects), clusters, prior, None, max_clusters=3)
    chain = Chain(hierarchy, 0, 1.0, rng)
    likelihoods, state, rows = chain.sweeper.likelihoods, chain.state, []
    anchors = np.array([each.expansion.anchor[:, 0] for each in likelihoods.surrogates])
    peak_of_term = np.abs(anchors[..., None] - subjects.peaks).argmin(axis=-1)
    for _ in range(60_000):
        reallocate_companion(likelihoods, state, growth, POSTERIOR, rng)
        rows.append([state.population.labels.copy(), peak_of_term[state.modes, range(3)]])
    draws = of_labels_and_peaks(*np.swapaxes(rows, 0, 1))[None].astype(float)
    errors = statistic("mcse", draws, method="mean")
    expected = sum_over_labels_and_peaks(subjects, count_prior, spread, kappa)
    assert np.all(errors < 0.01)
    np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - expected), 4 * errors)


@pytest.mark.slow
def test_swaps_correct_a_companion_whose_surrogates_are_biased():
    data, noise_variance, spread, kappa = POINTS[:, :1], 0.5, 0.1, 0.1
    subjects = DisguisedSubjects(gb.Study.from_estimates(data, noise_variance)._subjects)
    prior = gb.ClusterPrior(mean=0, kappa=kappa, nu=1e6, scale=1e6 * spread)
    chain = Chain(hierarchy_of(gb.Study(subjects), 1, prior), 0, 1.0, rng := kernel_stream(0))
    shape, hierarchy = (1, *data.shape), chain.sweeper.hierarchy
    curvature = np.full((*shape, 1), 1 / noise_variance)
    biased = Expansion(data[None] + 0.3, np.zeros(shape[:2]), np.zeros(shape), curvature)
    likelihoods = Likelihoods(hierarchy, biased, np.ones(shape[:2], bool))
    state, means = likelihoods.state_at(chain.state.population, data.copy()), []
    arguments = likelihoods, state, chain.steps, POSTERIOR, rng
    for _ in range(20_000):
        conditionals = condition(likelihoods.gaussians(state), POSTERIOR, state.population)
        move_subjects(*arguments, conditionals, likelihoods.everyone, subjects)
        swap_with_companion(*arguments, None)
        means.append(state.population.means[0, 0])
    expected = data.sum() / (len(data) + kappa / spread * (spread + noise_variance))
    error = statistic("mcse", np.array([means]), method="mean")
    assert abs(np.mean(means) - expected) < 4 * error < 0.04


def tuned_on(acceptances, **fields):
    steps = Steps.initial(5, **fields)
    steps.adapting = True
    for each in acceptances:
        steps.observe_swap(each, MoveInfo())
    steps.adapting = False
    return steps.periods


def test_swaps_run_as_often_as_they_succeed_and_never_alone():
    often, seldom, never = (tuned_on(([1] + [0] * gap) * (600 // gap)) for gap in (1, 12, 600))
    assert often.swap == 1 < seldom.swap < never.swap == np.inf
    assert never.local == seldom.local == 1 < often.local < np.inf
    assert tuned_on([1] * 100, is_joint=False).swap == np.inf


@pytest.mark.slow
def test_a_chain_with_good_surrogates_gets_its_population_from_swaps():
    subjects = DisguisedSubjects(STUDY._subjects)
    subjects.rough_gradient = STUDY._subjects.rough_gradient
    chain = Chain(hierarchy_of(gb.Study(subjects), 2, PRIOR), 200, 1.0, kernel_stream(0))
    infos = [chain.draw() for _ in range(300)][200:]
    solves = {move: sum(each[move].solves for each in infos) for move in ("swap", "mean")}
    assert np.mean([each["swap"].acceptance for each in infos]) > 0.5
    assert solves["swap"] > 5 * solves["mean"] > 0
