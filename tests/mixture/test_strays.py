"""A subject whom the group holds far from its own mode."""

import itertools

import numpy as np
import pytest
from builders import hierarchy_of, noise
from scipy import stats
from scipy.special import beta, voigt_profile
from toy_subjects import TwoPeakSubjects

import groupbayes as gb
from groupbayes.diagnostics import statistic
from groupbayes.mixture.sampler.chain import Chain, Continuation
from groupbayes.mixture.surrogate.modes import with_modes
from groupbayes.mixture.surrogate.strays import fit_with_strays
from groupbayes.subjects.protocol import Expansion

DATA, WIDTH = np.array([-0.04, -0.02, 0.0, 0.01, 0.03, 0.05, 1.0]), 0.02
KAPPA, NU, SCALE = 1e-4, 20, 0.04
PRIOR = gb.ClusterPrior(mean=0, kappa=KAPPA, nu=NU, scale=SCALE, concentration=1.0)
HELD = 0.04 * noise(200, len(DATA), 1)  # draws in which nobody has left the group


class CauchySubjects(TwoPeakSubjects):
    def __init__(self, data):
        self.data, self.names = data, tuple(f"s{n}" for n in range(len(data)))

    def log_likelihood(self, theta):
        return -np.log(np.pi * WIDTH * (1 + ((self.data - theta[:, 0]) / WIDTH) ** 2))

    def expand(self, theta):
        gaps = self.data[:, None] - theta
        weights = 2 / (WIDTH**2 + gaps**2)
        return Expansion(theta, self.log_likelihood(theta), weights * gaps, weights[..., None])

    def take(self, indices):
        return CauchySubjects(self.data[indices])


def start(clusters):
    rng = np.random.default_rng(0)
    hierarchy = with_modes(hierarchy_of(gb.Study(CauchySubjects(DATA)), clusters, PRIOR), rng)
    population = Chain(hierarchy, 0, 1.0, rng).state.population
    population.means[:], population.precisions[:] = 0.0, NU / SCALE
    return hierarchy, population


def chance_of_parting():
    """That the first and the last subject are in different clusters, by a sum over all labels."""
    variances = stats.invgamma(NU / 2, scale=SCALE / 2).ppf(np.linspace(0, 1, 201)[1::2])[:, None]
    means = np.arange(-3, 4, 0.005)
    prior = stats.norm.pdf(means, 0, np.sqrt(variances / KAPPA)) * 0.005 / len(variances)
    marginals = voigt_profile(DATA[:, None, None] - means, np.sqrt(variances), WIDTH)

    def mass(members):
        return np.sum(prior * marginals[members].prod(axis=0)) if members.any() else 1.0

    labels = np.array(list(itertools.product([False, True], repeat=len(DATA))))
    masses = np.array([mass(z) * mass(~z) * beta(1 + z.sum(), 1 + (~z).sum()) for z in labels])
    return masses @ (labels[:, 0] != labels[:, -1]) / masses.sum()


@pytest.mark.parametrize(("clusters", "terms"), [(1, 1), (2, 2)])
def test_only_a_subject_who_could_leave_gets_a_second_term(clusters, terms):
    hierarchy, population = start(clusters)
    likelihoods = fit_with_strays(hierarchy, HELD, population)
    assert likelihoods.present.sum(axis=0).tolist() == [1] * 6 + [terms]
    again = fit_with_strays(likelihoods.hierarchy, HELD, population)
    np.testing.assert_array_equal(again.present, likelihoods.present)


@pytest.mark.slow
def test_a_chain_with_a_second_term_parts_that_subject_as_often_as_it_should():
    hierarchy, population = start(2)
    earlier = Continuation(population, HELD, sweeps=1.0, number=1)
    chain, parted = Chain(hierarchy, 200, 1.0, np.random.default_rng(1), earlier), []
    assert chain.sweeper.likelihoods.is_multimodal
    for _ in range(6200):
        chain.draw()
        parted.append(chain.state.population.labels[0] != chain.state.population.labels[-1])
    parted = np.array([parted[200:]], float)
    error = statistic("mcse", parted, method="mean")
    assert abs(parted.mean() - chance_of_parting()) < 4 * error < 0.1
