"""Subjects that send the sampler down its general path, yet have answers by quadrature."""

import itertools
from functools import cache

import numpy as np
from scipy import stats

import groupbayes as gb
from groupbayes.subjects.protocol import Expansion, Parameters, Report


class DisguisedSubjects:
    """Gaussian subjects that offer a wrong approximation of themselves."""

    is_gaussian = False
    cost = 1e-5

    def __init__(self, subjects):
        self.names, self.parameters = subjects.names, subjects.parameters
        self.log_likelihood = subjects.log_likelihood
        self._expand, self.describe, self._subjects = subjects.expand, subjects.describe, subjects

    def take(self, indices):
        return DisguisedSubjects(self._subjects.take(indices))

    def observe(self, theta):
        self._subjects.observe(theta)

    def report(self, draws, rng):
        return self._subjects.report(draws, rng)

    def rough_gradient(self, theta):
        value, gradient = self._subjects.rough_gradient(theta)
        return value, 1.3 * gradient + 0.4

    def expand(self, theta):
        value, gradient = self._subjects.rough_gradient(theta)
        return Expansion(theta, value, 0.7 * gradient + 0.5, 1.5 * self._expand(theta).precision)


class BentSubjects:
    """y = x exp(h) + noise, where x is clustered and h is not, and x > 1.3 cannot be solved."""

    is_gaussian = False
    cost = 1e-5
    names = ("a", "b", "c")
    parameters = Parameters(("x", "h"), np.zeros(2), np.array([1.0, 0.25]), np.array([True, False]))
    prior = gb.ClusterPrior(form="raman", mean=0, kappa=0.5, nu=6, scale=1.5, concentration=1.0)
    data = np.array([-0.7, 0.9, 1.4])
    describe = dict
    sd = 0.25

    def log_likelihood(self, theta):
        x, h = np.moveaxis(theta, -1, 0)
        residuals = (self.data - x * np.exp(h)) / self.sd
        return np.where(
            x < 1.3, -(residuals**2) / 2 - np.log(self.sd * np.sqrt(2 * np.pi)), -np.inf
        )

    def expand(self, theta):
        x, h = theta.T
        slopes = np.column_stack([np.exp(h), x * np.exp(h)]) / self.sd
        gradient = slopes * ((self.data - x * np.exp(h)) / self.sd)[:, None]
        return Expansion(
            theta, self.log_likelihood(theta), gradient, slopes[:, :, None] * slopes[:, None]
        )

    def rough_gradient(self, theta):
        return self.expand(theta)[1:3]

    def take(self, indices):
        taken = BentSubjects()
        taken.names, taken.data = tuple(np.array(self.names)[indices]), self.data[indices]
        return taken

    def observe(self, theta):
        """The sampler does not read the model's likelihood."""

    def report(self, draws, rng):
        return Report({}, np.full(len(self.names), np.nan), [])


@cache
def bent_reference(clusters):
    """The log evidence of `BentSubjects`, and their posterior means, on a grid."""
    width = 0.05
    x, h = np.arange(1.3 - width / 2, -4, -width), np.linspace(-2.5, 2.5, 201)
    grid = np.stack(np.meshgrid(x, h, indexing="ij"), axis=-1)[:, :, None]
    joint = (
        np.exp(BentSubjects().log_likelihood(grid))
        * (stats.norm.pdf(h, 0, 0.5) * (h[1] - h[0]))[:, None]
    )
    likelihood, h_moment = joint.sum(axis=1), np.einsum("xhn,h->xn", joint, h)
    points = np.stack(np.meshgrid(x, x, x, indexing="ij"), axis=-1)

    def cluster_density(members):
        shape = 1.5 / 6 * (np.eye(len(members)) + 1 / 0.5)
        return stats.multivariate_t.pdf(points[..., members], shape=shape, df=6) if members else 1.0

    if clusters == "independent":
        prior = stats.norm.pdf(points).prod(axis=-1)
    else:
        prior = 0.0
        for labels in itertools.product(range(clusters), repeat=3):
            groups = [[n for n in range(3) if labels[n] == k] for k in range(clusters)]
            counts = list(map(len, groups))
            term = stats.dirichlet_multinomial.pmf(counts, [1.0] * clusters, 3) / (
                stats.multinomial.pmf(counts, 3, [1 / clusters] * clusters) * clusters**3
            )
            for members in groups:
                term = term * cluster_density(members)
            prior = prior + term

    def integral(subject=0, factor=likelihood):
        factors = [(factor if n == subject else likelihood)[:, n] for n in range(3)]
        return np.einsum("ijk,i,j,k->", prior, *factors) * width**3

    means = [[integral(n, likelihood * x[:, None]), integral(n, h_moment)] for n in range(3)]
    return np.log(integral()), np.array(means) / integral()


class TwoPeakSubjects:
    """Each likelihood is a tall, narrow Gaussian at -1 plus a low, wide one near 1."""

    is_gaussian = False
    cost = 1e-5
    parameters = Parameters(("x",), np.zeros(1), np.array([4.0]), np.array([True]))
    sds, shares = np.array([0.03, 0.15]), np.array([0.3, 0.7])
    describe = dict

    def __init__(self, peaks=((-1.0, 1.0), (-1.0, 1.4), (-1.0, 0.8))):
        self.peaks, self.names = np.array(peaks), tuple(f"s{n}" for n in range(len(peaks)))

    def _terms(self, theta):
        return np.log(self.shares) + stats.norm.logpdf(theta, self.peaks, self.sds)

    def log_likelihood(self, theta):
        return np.logaddexp.reduce(self._terms(theta), axis=1)

    def expand(self, theta):
        value = self.log_likelihood(theta)
        weights = np.exp(self._terms(theta) - value[:, None]) / self.sds**2
        gradient = np.sum(weights * (self.peaks - theta), axis=1, keepdims=True)
        return Expansion(theta, value, gradient, weights.sum(axis=1)[:, None, None])

    def rough_gradient(self, theta):
        return self.expand(theta)[1:3]

    def take(self, indices):
        return TwoPeakSubjects(self.peaks[indices])

    def observe(self, theta):
        """The sampler does not read the model's likelihood."""

    def report(self, draws, rng):
        return Report({}, np.full(len(self.names), np.nan), [])
