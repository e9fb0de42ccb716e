"""States and data that are drawn exactly from the PyMC model, for the test of invariance."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.special import logsumexp, softmax

import groupbayes as gb
from groupbayes.mixture.model.coordinates import population_of
from groupbayes.mixture.model.hierarchy import make_hierarchy, with_counts
from groupbayes.mixture.model.pymc_model import pymc_model
from groupbayes.mixture.model.pymc_population import position_of
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target
from groupbayes.mixture.surrogate.transport import whiten
from groupbayes.subjects.protocol import Expansion

SUBJECTS, NOISE = 4, 0.8
SIGNS, SHARES = np.array([[1.0, 1, 1], [-1, 1, 1]])[:, None], np.array([0.7, 0.3])


class MirroredSubjects:
    """The first parameter is at times seen with the wrong sign, which gives two modes."""

    is_gaussian, cost = False, 1e-5

    def __init__(self, data):
        self.data, self.names = data, tuple(map(str, range(len(data))))

    def _terms(self, theta):
        gaps = (self.data * SIGNS - theta) / NOISE
        return np.log(SHARES)[:, None] - np.sum(gaps**2, axis=2) / 2, gaps / NOISE

    def log_likelihood(self, theta):
        return np.logaddexp(*self._terms(theta)[0])

    def rough_gradient(self, theta):
        logs, slopes = self._terms(theta)
        value = np.logaddexp(*logs)
        return value, 0.9 * np.sum(np.exp(logs - value)[..., None] * slopes, axis=0) + 0.1

    def take(self, indices):
        return MirroredSubjects(self.data[indices])

    def poor_surrogates(self):
        """Off centre, too narrow, falsely correlated, and with the modes' weights reversed."""
        precision = (1.1 * np.eye(3) + 0.2) / NOISE**2
        return Expansion(
            self.data * SIGNS + 0.25,
            np.log(SHARES[::-1, None] * np.ones(SUBJECTS)),
            np.zeros((2, SUBJECTS, 3)),
            np.tile(precision, (2, SUBJECTS, 1, 1)),
        )


class Case(NamedTuple):
    state: State
    target: Target


def toy_hierarchy(clusters, prior):
    """Two of three parameters are clustered, and there is one covariate."""
    study = gb.Study.from_estimates(np.zeros((SUBJECTS, 3)), 1.0).with_priors({"*": (0.3, 1)})
    ages = {"subject": study.subjects, "age": np.arange(SUBJECTS)}
    hierarchy = make_hierarchy(study, clusters, prior, ["p1", "p2"], ages, max_clusters=3)
    filled = hierarchy.prior._replace(blur=0.03 * np.eye(2) + 0.01, resolution=np.full(2, 0.1))
    filled = with_counts(filled, hierarchy.clusters, hierarchy.learns_count)
    return type(hierarchy)(**vars(hierarchy) | {"prior": filled})


def model_draws(hierarchy, count, rng):
    """PyMC draws without the potentials, so rejection adds them."""
    model = pymc_model(hierarchy, with_labels=True)
    variables = [*model.free_RVs, *model.deterministics, *model.potentials]
    draw, kept = pm.compile([], variables, random_seed=1, mode="FAST_COMPILE"), []
    bound = sum(each.name == "gap_normaliser" for each in model.potentials) and np.max(
        hierarchy.prior.log_counts[1:-1] - np.log([4 / 7, 2 / 7, 1 / 7])
    )
    while len(kept) < count:
        with np.errstate(all="ignore"):
            values = dict(zip((each.name for each in variables), draw(), strict=True))
        if -rng.exponential() < sum(values[each.name] for each in model.potentials) - bound:
            kept.append(values)
    return kept


def mirrored_data(hierarchy, theta, rng):
    signs = SIGNS[rng.choice(2, SUBJECTS, p=SHARES), 0]
    subjects = MirroredSubjects(signs * (theta + NOISE * rng.normal(size=theta.shape)))
    terms = subjects.poor_surrogates()
    return Likelihoods(subjects, hierarchy.parameters, terms, np.isfinite(terms.value))


def case_of(values, target, rng):
    prior, likelihoods, terms = target.prior, target.likelihoods, target.likelihoods.terms
    theta, labels = values["theta"], values["labels"].astype(np.int64)
    gaps = theta - terms.anchor
    logs = terms.value - np.einsum("mni,mnij,mnj->mn", gaps, terms.precision, gaps) / 2
    modes = (rng.random(SUBJECTS) > softmax(logs, axis=0)[0]).astype(np.int64)
    x, others = likelihoods.surrogate(modes).split(theta)
    excess = likelihoods.subjects.log_likelihood(theta) - logsumexp(logs, axis=0)
    state = State(*position_of(prior, values), labels, modes, x, others, excess)
    state.white = whiten(target.data(state), population_of(prior, state.position), labels, x)
    return Case(state, target)


def exact_cases(hierarchy, count):
    """In each, the state is a draw from the posterior given the case's data."""
    rng = np.random.default_rng(0)
    return [
        case_of(
            values, Target(hierarchy.prior, mirrored_data(hierarchy, values["theta"], rng)), rng
        )
        for values in model_draws(hierarchy, count, rng)
    ]
