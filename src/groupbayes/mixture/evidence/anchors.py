"""Hold the labels that the posterior is sure of, so that a ladder has no split to cross.

Where clusters lie far apart, they separate abruptly as the likelihood's power grows, and no spacing
of rungs follows that. For any event E, p(y) = p(y, E) / p(E | y). Here E is that some subjects are
grouped as in the posterior. A ladder with their labels held gives p(y, E) / p(E), p(E) follows from
the prior, and the posterior's draws give p(E | y).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import entr, gammaln

from groupbayes.core.diagnostics import statistic
from groupbayes.mixture.model.separation import log_separation
from groupbayes.mixture.model.state import Prior
from groupbayes.mixture.surrogate.target import FREE

# A ladder seldom crosses between rival partitions of like mass. An unlikely event singles one out.
_LEAST_PROBABILITY = 0.1
_SUGGESTIONS = 40
_MOST_CLUSTERS = 10  # the sum over numberings has 2^K terms


class Anchors(NamedTuple):
    labels: np.ndarray  # as in `Target`
    log_ratio: float  # log p(E) - log p(E | y)
    se: float
    fitting: np.ndarray  # (chain, draw): each draw's probability of having these very labels


def _grouping_probability(shares: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Of the anchored subjects' grouping, under any numbering of the clusters, for each draw."""
    sums = {frozenset[int](): np.ones(shares.shape[:2])}  # by the clusters that are taken
    for group in np.unique(labels[labels != FREE]):
        together, grown = shares[:, :, labels == group].prod(axis=2), dict[frozenset, np.ndarray]()
        for taken, total in sums.items():
            for k in set(range(shares.shape[3])) - taken:
                grown[taken | {k}] = grown.get(taken | {k}, 0.0) + total * together[..., k]
        sums = grown
    return np.sum(list(sums.values()), axis=0)


def _log_prior(labels: np.ndarray, clusters: int, prior: Prior) -> float:
    sizes, concentration = (
        np.bincount(labels[labels != FREE], minlength=clusters),
        prior.concentration,
    )
    total = clusters * concentration
    numbered = np.sum(gammaln(concentration + sizes) - gammaln(concentration))
    numbered += gammaln(total) - gammaln(total + sizes.sum())
    # The gaps depend a little on the weights. Where they are too rare to simulate, this adds zero.
    counts = np.full(clusters, concentration)
    numbered += log_separation(prior, counts + sizes) - log_separation(prior, counts)
    return numbered + math.log(math.perm(clusters, np.count_nonzero(sizes)))


def _event_near(seed: np.ndarray, pilot: np.ndarray, most_se: float) -> np.ndarray:
    """The labels of the surest subjects in the draws most like `seed`, as many as are likely."""
    everyone = np.arange(len(seed))
    likeness = pilot[:, everyone, seed].sum(axis=1)
    usual = pilot[likeness >= np.quantile(likeness, 1 - _LEAST_PROBABILITY)].mean(axis=0)
    homes, order = usual.argmax(axis=1), np.argsort(-usual.max(axis=1), kind="stable")
    joint = np.cumprod(pilot[:, order, homes[order]], axis=1)
    # A rough error, for draws that are a quarter as good as independent ones.
    precise = joint.std(axis=0) <= most_se * math.sqrt(len(pilot) * 3 / 4) * joint.mean(axis=0)
    held = order[: np.cumprod((joint.mean(axis=0) >= _LEAST_PROBABILITY) & precise).sum()]
    return np.where(np.isin(everyone, held), homes, FREE)


def _information(labels: np.ndarray) -> float:
    sizes = np.bincount(labels[labels != FREE])
    return float(sizes.sum() * entr(sizes / np.maximum(sizes.sum(), 1)).sum())


def choose_anchors(shares: np.ndarray, prior: Prior, most_se: float) -> Anchors:
    """From relabelled memberships, (chain, draw, subject, cluster).

    The first quarter of the draws chooses an event, and the rest gives its probability.
    """
    _, draws, _, clusters = shares.shape
    none = Anchors(np.zeros(0, np.int64), 0.0, 0.0, np.ones(shares.shape[:2]))
    if not 1 < clusters <= _MOST_CLUSTERS or draws < 8:
        return none
    pilot = np.concatenate(shares[:, : draws // 4])
    # Each of some draws suggests an event. The one that holds most of a split wins.
    seeds = pilot[:: -(-len(pilot) // _SUGGESTIONS)].argmax(axis=2)
    labels = max((_event_near(seed, pilot, most_se) for seed in seeds), key=_information)
    if not _information(labels) > 0:
        return none
    chances = _grouping_probability(shares[:, draws // 4 :], labels)
    if not chances.mean() > 0:
        return none
    error = np.nan_to_num(statistic("mcse", chances, method="mean")) / chances.mean()
    log_ratio = _log_prior(labels, clusters, prior) - math.log(chances.mean())
    held = np.flatnonzero(labels != FREE)
    return Anchors(labels, log_ratio, float(error), shares[:, :, held, labels[held]].prod(axis=2))
