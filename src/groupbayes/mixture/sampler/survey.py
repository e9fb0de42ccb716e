"""What all chains of a candidate start from: surrogates, and the basins of rival partitions.

A scout first warms up under one cluster, which fits the surrogates where the group holds its
subjects. Pilots then try partitions. Between the rounds of a run, they also try those that the
chains have found by themselves.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.kernels.basins import Basin, mismatch
from groupbayes.mixture.kernels.collapsed import draw_labels
from groupbayes.mixture.kernels.guides import Guides
from groupbayes.mixture.kernels.protocol import Tuning
from groupbayes.mixture.model.coordinates import (
    parts_of,
)
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import Prior
from groupbayes.mixture.sampler.groupings import disagreement, groupings
from groupbayes.mixture.sampler.pilots import FEWEST_SWEEPS, Rival, pilot, reweighed
from groupbayes.mixture.sampler.plan import plan
from groupbayes.mixture.sampler.starts import position_for, with_gaps
from groupbayes.mixture.sampler.warmup import FROM_AFAR, warm_up
from groupbayes.mixture.surrogate.likelihoods import Likelihoods, fit_likelihoods
from groupbayes.mixture.surrogate.modes import dispersed_start
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_SCOUT, _GLANCE, _LOOK, _STUDY = 0.4, 0.1, 0.4, 1.0  # sweeps, as shares of `tune`
_KEPT_DRAWS = 80
_KEPT_FLOOR = 0.25  # of the subjects' posterior variance, which narrower clusters would lessen
# How many nats a partition may trail by: in the quick search, after a short pilot, and in the end.
_SEARCH_MARGIN, _GLANCE_MARGIN, _LOOK_MARGIN = 25.0, 35.0, 15.0
_TRIED_OF_EACH, _MOST_BASINS = 3, 7
_ALIKE = 0.15  # a disagreement
_NEAR = 9.0  # a mismatch
_WORTH_A_BASIN, _MOST_ADDED = 0.008, 3  # a share of the draws; basins after a round

type Sighting = tuple[np.ndarray, np.ndarray, np.ndarray]  # a draw's position, differs and labels


class Survey(NamedTuple):
    likelihoods: Likelihoods
    thetas: np.ndarray  # some of the scout's later draws
    rivals: list[Rival]  # the heaviest first

    @property
    def basins(self) -> list[Basin]:
        return [each.basin for each in self.rivals if each.basin is not None]

    @property
    def guides(self) -> list[Guides]:
        return [guide for each in self.rivals for guide in each.guides]

    def region_of(self, labels: np.ndarray) -> int:
        if len(self.rivals) == 1:
            return 0
        return int(np.argmin([disagreement(labels, each.labels) for each in self.rivals]))


def _is_new(rival: Rival, others: list[Rival]) -> bool:
    def is_unlike(other: Rival) -> bool:
        if len(rival.state.position) != len(other.state.position):
            return True
        assert rival.basin is not None
        assert other.basin is not None
        # A wild subject hardly counts in a disagreement, yet it may have a cluster to itself.
        sizes = [np.bincount(each.labels)[each.labels] for each in (rival, other)]
        moved = rival.basin.recasts(other.basin) & (np.max(sizes, 0) > 2 * np.min(sizes, 0))
        return disagreement(rival.labels, other.labels) > _ALIKE or bool(moved.any())

    return all(map(is_unlike, others))


def _occupied(rivals: list[Rival], hierarchy: Hierarchy) -> list[Rival]:
    """Where K is learned, an empty cluster is a birth away from none, and needs no basin."""
    full = [
        e
        for e in rivals
        if len(np.unique(e.labels)) == len(parts_of(hierarchy.prior, e.state.position).logits)
    ]
    return full if hierarchy.learns_count and full else rivals


def _leading(rivals: list[Rival], margin: float) -> list[Rival]:
    """The distinct ones within `margin` of the heaviest."""
    kept: list[Rival] = []
    for rival in sorted(rivals, key=lambda each: -each.log_mass):
        if not kept or (_is_new(rival, kept) and rival.log_mass > kept[0].log_mass - margin):
            kept.append(rival)
    return kept[:_MOST_BASINS]


def _studied(rivals: list[Rival], target: Target, tune: int, rng: Stream) -> list[Rival]:
    """In the same order. A basin that is fitted while its pilot still drifts refuses all jumps."""
    rivals = [pilot(each, target, int(_STUDY * tune), rng) for each in rivals]
    best = max(rivals, key=lambda each: each.log_mass)
    return [each if each is best else reweighed(each, best, target, rng) for each in rivals]


def _rivals(
    hierarchy: Hierarchy, scout: Rival, target: Target, thetas: np.ndarray, tune: int, rng: Stream
) -> list[Rival]:
    prior, learned = hierarchy.prior, parts_of(target.prior, scout.state.position)
    target, draws = (
        replace(target, prior=prior, progress=0.0),
        thetas[..., hierarchy.parameters.clustered],
    )
    x = draws.mean(axis=0) - prior.design @ learned.effects
    floor = draws.var(axis=0).mean(axis=0) + (1e-6 * prior.within_sd) ** 2
    levels = groupings(x, _KEPT_FLOOR * floor, hierarchy.clusters)

    def glance(labels: np.ndarray, clusters: int) -> Rival:
        if clusters == 1:
            return pilot(copy.deepcopy(scout), target, int(_GLANCE * tune), rng)
        position, differs = position_for(prior, x, floor, labels, clusters, rng)
        parts = parts_of(prior, position)
        # A long tail is easy to unlearn, but without it the subjects in it turn into outliers.
        parts.effects[:], parts.skew[:] = learned.effects, learned.skew / 2
        parts.tail[:] = np.maximum(learned.tail, 0)
        state = target.state_at(position, differs, labels, thetas[-1])
        state.white[:] = rng.standard_normal(state.white.shape)
        tries = [replace(state, position=each) for each in with_gaps(prior, position, differs)]
        draw_labels(state := max(tries, key=target.collapsed), target, rng)
        return pilot(Rival(0.0, labels, state, {}), target, int(_GLANCE * tune), rng)

    def promising(level: list[tuple[float, np.ndarray]], most: int) -> list[np.ndarray]:
        return [labels for score, labels in level[:most] if score > level[0][0] - _SEARCH_MARGIN]

    found, favourite = [], int(np.argmax([level[0][0] for level in levels]))
    if hierarchy.learns_count:
        for count, level in enumerate(levels, 1):
            own = [glance(labels, count) for labels in promising(level, _TRIED_OF_EACH)]
            found += own
            best, newest = (max(each.log_mass for each in part) for part in (found, own))
            if count > favourite and newest < best - _LOOK_MARGIN:
                break
    else:
        starts = promising(levels[-1], _MOST_BASINS) + [level[0][1] for level in levels[:-1]]
        found = [glance(labels, hierarchy.clusters) for labels in starts]
    single, found = found[0], _leading(_occupied(found, hierarchy), _GLANCE_MARGIN)
    # A glance can err by tens of nats, and to lose K = 1 would be to claim subgroups.
    is_near = hierarchy.learns_count and single.log_mass > found[0].log_mass - 3 * _GLANCE_MARGIN
    if is_near and not any(each is single for each in found):
        found.append(single)
    if len(found) > 1:
        looked = [pilot(each, target, int(_LOOK * tune), rng) for each in found]
        found = _leading(_occupied(looked, hierarchy), _GLANCE_MARGIN)
    return _leading(_studied(found, target, tune, rng), _LOOK_MARGIN) if found[1:] else found


def make_survey(hierarchy: Hierarchy, tune: int, rng: Stream) -> Survey:
    single, theta = hierarchy.with_one_cluster(), dispersed_start(hierarchy, rng)
    target = Target(single.prior, fit_likelihoods(single, theta[None][:0]))
    x, labels = theta[:, single.parameters.clustered], np.zeros(len(theta), np.int64)
    floor = (0.01 * single.prior.within_sd) ** 2
    state = target.state_at(*position_for(single.prior, x, floor, labels, 1, rng), labels, theta)
    tuning: Tuning = {}
    sweeps = max(int(_SCOUT * tune), FEWEST_SWEEPS)
    target, thetas = warm_up(single, plan(tuning), state, target, sweeps, FROM_AFAR, rng)
    rivals = [Rival(0.0, labels, state, tuning)]
    if hierarchy.clusters > 1:
        rivals = _rivals(hierarchy, rivals[0], target, thetas, tune, rng)
    return Survey(target.likelihoods, thetas[:: -(len(thetas) // _KEPT_DRAWS + 1)], rivals)


def _uncharted(prior: Prior, basins: list[Basin], seen: list[Sighting]) -> list[Sighting]:
    """One draw from each of the largest crowds that lie far from every basin."""

    def is_near(means: np.ndarray, draw: Sighting) -> bool:
        parts = parts_of(prior, draw[0])
        return len(parts.logits) == len(means) == 1 or mismatch(prior, means, parts)[0] < _NEAR

    far = [draw for draw in seen if not any(is_near(each.means, draw) for each in basins)]
    near = np.array([[is_near(parts_of(prior, a[0]).means, b) for b in far] for a in far])
    found: list[Sighting] = []
    while len(found) < _MOST_ADDED and near.sum(axis=-1).max(initial=0) > _WORTH_A_BASIN * len(
        seen
    ):
        found.append(far[centre := near.sum(axis=1).argmax()])
        near[:, near[centre].copy()] = False
    return found


def with_sightings(
    survey: Survey, hierarchy: Hierarchy, seen: list[Sighting], tune: int, rng: Stream
) -> Survey:
    """With all basins fitted anew, and further rivals after the old, which keep their numbers."""
    prior, sweeps = hierarchy.prior, int(_LOOK * tune)
    target, rivals = Target(prior, survey.likelihoods, progress=0.0), copy.deepcopy(survey.rivals)
    for position, differs, labels in _uncharted(prior, survey.basins, seen):
        state = target.state_at(position, differs, labels, survey.thetas[-1])
        state.white[:] = rng.standard_normal(state.white.shape)
        if _is_new(found := pilot(Rival(0.0, labels, state, {}), target, sweeps, rng), rivals):
            rivals.append(found)
    return survey._replace(rivals=_studied(rivals, target, tune, rng)) if rivals[1:] else survey
