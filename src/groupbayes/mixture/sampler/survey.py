"""What all chains of a candidate start from: surrogates, and the basins of rival partitions.

A scout first warms up under one cluster, which fits the surrogates where the group holds its
subjects. Short pilots then try partitions under those surrogates alone, and weigh them by Laplace's
method and then by trial jumps. Those weights only choose starts and jumps. The chains decide every
probability.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from groupbayes.mixture.kernels.basin_jumps import Basin, BasinJumps, Chart
from groupbayes.mixture.kernels.collapsed import draw_labels
from groupbayes.mixture.kernels.differences import Differences
from groupbayes.mixture.kernels.dynamics import gradient_of
from groupbayes.mixture.kernels.guides import Guides, guides_of
from groupbayes.mixture.kernels.hamiltonian import Hamiltonian
from groupbayes.mixture.kernels.labels import CentredLabels, Labels
from groupbayes.mixture.kernels.metric import Root
from groupbayes.mixture.kernels.protocol import Tuning
from groupbayes.mixture.model.coordinates import (
    BEND_KNEE,
    BEND_UNIT,
    Parts,
    blank_position,
    correlation_unit,
    parts_of,
)
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.sampler.compose import Sequence
from groupbayes.mixture.sampler.groupings import disagreement, groupings
from groupbayes.mixture.sampler.plan import plan
from groupbayes.mixture.sampler.warmup import FROM_AFAR, warm_up
from groupbayes.mixture.surrogate.likelihoods import Likelihoods, fit_likelihoods
from groupbayes.mixture.surrogate.modes import dispersed_start
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_SCOUT, _GLANCE, _LOOK = 0.4, 0.1, 0.6  # sweeps, as shares of `tune`
_FEWEST_SWEEPS, _KEPT_DRAWS = 8, 80
# How many nats a partition may trail by: in the quick search, after a glance, and after a look.
_SEARCH_MARGIN, _GLANCE_MARGIN, _LOOK_MARGIN = 25.0, 35.0, 15.0
_TRIAL_JUMPS, _MOST_HEAT = 10, 20.0  # beyond these nats of heat, jumps say little about masses
_TRIED_OF_EACH, _MOST_BASINS = 3, 7
_USUAL_SQUARE = 2.0  # of a white vector's entry, on average
_ALIKE = 0.15  # a disagreement
_CLEAR = 3.0  # standard errors between the clusters' means
_CLEAR_BEND = 4.0  # and of a bend


class Rival(NamedTuple):
    log_mass: float
    labels: np.ndarray
    state: State
    tuning: Tuning
    basin: Basin | None = None
    guides: tuple[Guides, ...] = ()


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


def _with_clear_bends(z: np.ndarray, parts: Parts) -> np.ndarray:
    """Set the bends that a regression is sure of, and return what they leave of `z`."""
    (count, size), z = z.shape, z.copy()
    free = ~np.eye(size, dtype=bool)
    while free.any():
        squares = z**2 - np.mean(z**2, axis=0)
        own = squares - z * np.sum(squares * z, axis=0) / (np.sum(z**2, axis=0) + 1e-9)
        slopes = z.T @ own / (np.sum(own**2, axis=0) + 1e-9)
        shares = free * slopes**2 * own.var(axis=0) / (z.var(axis=0)[:, None] + 1e-9)
        j, k = np.unravel_index(shares.argmax(), shares.shape)
        if shares[j, k] * count < _CLEAR_BEND**2:
            break
        z[:, j] -= slopes[j, k] * squares[:, k]
        bend = slopes[j, k] / max(z[:, j].std(), 0.2)
        knee = np.log(2 * BEND_KNEE * size**2 / BEND_UNIT)
        parts.bends[j, k] = (bend / BEND_KNEE + np.sign(bend) * knee) / 2
        free[:, j] = free[k] = free[j] = False
    return z


def position_for(
    prior: Prior, x: np.ndarray, floor: np.ndarray, labels: np.ndarray, clusters: int, rng: Stream
) -> tuple[np.ndarray, np.ndarray]:
    """A population that roughly fits `x`, and which parameters differ. Spare clusters lie afar."""
    parts = parts_of(prior, position := blank_position(prior, clusters))
    (count, size), sizes = x.shape, np.bincount(labels, minlength=clusters)
    means = np.eye(clusters)[labels].T @ x / np.maximum(sizes, 1)[:, None]
    residuals, grand = x - means[labels], x.mean(axis=0)
    sds = np.sqrt(residuals.var(axis=0) + floor)
    signals = sizes @ (means - grand) ** 2 / sds**2 / max(np.count_nonzero(sizes) - 1, 1)
    differs = (signals >= min(_CLEAR**2, signals.max(initial=0))) | (not prior.is_sparse)
    differs &= clusters > 1
    for rank, k in enumerate(np.flatnonzero(sizes == 0)):
        widths = np.sqrt(sds**2 + prior.blur.diagonal() / max(differs.sum(), 1))
        means[k] = grand + (-1) ** rank * (rank + 6) * widths * rng.uniform(1, 1.2, size)
    parts.means[:] = np.where(differs, means, grand)
    parts.logits[:] = np.log(sizes + prior.concentration)
    parts.scale[:] = np.log(sds / prior.within_sd) * prior.learns_scale
    parts.hyper[:], parts.ties[:] = (-2.0, -2.0, 2.0), 3.0
    if prior.learns_shape and clusters == 1:
        residuals = _with_clear_bends(residuals / sds, parts) * sds
        sds = np.sqrt(residuals.var(axis=0) + floor)
        parts.scale[:] = np.log(sds / prior.within_sd)
    weight = prior.nu if prior.is_raman else 2 * size
    products = (residuals / sds).T @ (residuals / sds) + weight * prior.scale_correlation
    products /= count + weight
    root = np.linalg.cholesky(products + np.diag(1 - products.diagonal()))
    entries = (root / root.diagonal()[:, None])[np.tril_indices(size, -1)]
    parts.correlations[:] = entries / correlation_unit(prior, parts)
    return position, differs


def _white_entropy(means: np.ndarray, squares: np.ndarray) -> float:
    """Up to a constant. Where an entry is about standard Normal, its square cancels noise.

    Far in a cluster's tail it is not, and its square would credit hundreds of nats.
    """
    widths = np.log(np.maximum(squares - means**2, 1))
    return float(np.where(squares < _USUAL_SQUARE, squares, 1 + widths).sum() / 2)


def _within_basin(tuning: Tuning) -> Sequence:
    return Sequence(Labels(), CentredLabels(), Hamiltonian(tuning, lambda _: 0))


def _pilot(rival: Rival, target: Target, sweeps: int, rng: Stream) -> Rival:
    """Let it settle, hold which parameters differ, and fit a Gaussian to the rest."""
    state, prior, sweeps = rival.state, target.prior, max(sweeps, _FEWEST_SWEEPS)
    kernel = _within_basin(rival.tuning)
    settling = Sequence(kernel, Differences(tries=len(prior.mean)))
    settled = []
    for _ in range(sweeps // 2):
        settling.step(state, target, rng)
        settling.adapt()
        settled.append(state.copy())
    settled = settled[len(settled) // 4 :]
    mask = Counter(each.differs.tobytes() for each in settled).most_common(1)[0][0]
    state.become([each for each in settled if each.differs.tobytes() == mask][-1].copy())
    chart = Chart(prior, len(parts_of(prior, state.position).logits), state.differs)
    levels, entries, gradients, labels = [], [], [], []
    moments, outliers = np.zeros((2, *state.white.shape)), np.zeros(len(state.labels))
    for _ in range(sweeps):
        kernel.step(state, target, rng)
        kernel.adapt()
        held = prior, target.data(state), state.labels, state.differs
        gradient = gradient_of(*held, state.position, state.white, 0 * state.white)[2]
        levels.append(target.collapsed(state))
        moments += np.array([state.white, state.white**2]) / sweeps
        outliers += state.outliers
        entries.append(chart.entries(state.position))
        gradients.append(chart.gradient(gradient))
        labels.append(state.labels.copy())
    draws, pulls = np.array(entries), np.nan_to_num(gradients)
    widths = np.sqrt((draws.std(axis=0) + 1e-9) / (pulls.std(axis=0) + 1e-9))
    root = Root.diagonal(
        widths, len(widths) - len(state.labels) - len(prior.mean) ** 2 * prior.learns_shape
    )
    root = root.corrected(draws, pulls).corrected(draws, pulls)
    # The mean gradient is zero, so what it shows is the error of the draws' mean.
    centre = draws.mean(axis=0) + root.times(root.transposed().times(pulls.mean(axis=0)))
    entropy = root.log_volume + len(centre) * math.log(2 * math.pi * math.e) / 2
    entropy += _white_entropy(*moments) + entr([outliers / sweeps, 1 - outliers / sweeps]).sum()
    log_mass = np.mean(levels) + entropy + math.lgamma(chart.clusters + 1)
    usual = np.eye(chart.clusters)[labels].sum(axis=0).argmax(axis=1)
    return Rival(
        np.fmax(log_mass, -np.inf),
        usual,
        state,
        rival.tuning,
        Basin.of(chart, centre, root, float(rival.tuning["step_0"]), log_mass),
        tuple(guides_of(prior, settled)),
    )


def _leading(rivals: list[Rival], margin: float) -> list[Rival]:
    """The distinct ones within `margin` of the heaviest."""
    kept: list[Rival] = []
    for rival in sorted(rivals, key=lambda each: -each.log_mass):
        is_new = all(
            len(rival.state.position) != len(other.state.position)
            or disagreement(rival.labels, other.labels) > _ALIKE
            for other in kept
        )
        if not kept or (is_new and rival.log_mass > kept[0].log_mass - margin):
            kept.append(rival)
    return kept[:_MOST_BASINS]


def _reweighed(rival: Rival, first: Rival, target: Target, rng: Stream) -> Rival:
    """Jumps to and fro lose about the same heat, so half the gap of their odds is the masses'."""
    assert rival.basin is not None
    assert first.basin is not None
    jumps = BasinJumps([each._replace(log_mass=0.0) for each in (first.basin, rival.basin)])
    odds = []
    for start in (first, rival):
        kernel, logs = _within_basin(start.tuning), []
        for _ in range(_TRIAL_JUMPS):
            kernel.step(start.state, target, rng)
            found = jumps.proposal(start.state, target, rng)
            logs.append(np.fmax(found[1] if found else -np.inf, -1e3))
        odds.append(np.quantile(logs, 0.7))
    if -sum(odds) / 2 > _MOST_HEAT:
        return rival
    log_mass = first.log_mass + (odds[0] - odds[1]) / 2
    return rival._replace(log_mass=log_mass, basin=rival.basin._replace(log_mass=log_mass))


def _rivals(
    hierarchy: Hierarchy, scout: State, target: Target, thetas: np.ndarray, tune: int, rng: Stream
) -> list[Rival]:
    prior, effects = hierarchy.prior, parts_of(target.prior, scout.position).effects
    target, draws = (
        replace(target, prior=prior, progress=0.0),
        thetas[..., hierarchy.parameters.clustered],
    )
    x = draws.mean(axis=0) - prior.design @ effects
    floor = draws.var(axis=0).mean(axis=0) + (1e-6 * prior.within_sd) ** 2
    levels = groupings(x, floor, hierarchy.clusters)

    def glance(labels: np.ndarray, clusters: int) -> Rival:
        position, differs = position_for(prior, x, floor, labels, clusters, rng)
        parts_of(prior, position).effects[:] = effects
        state = target.state_at(position, differs, labels, thetas[-1])
        state.white[:] = rng.standard_normal(state.white.shape)
        # Clusters that overlap are narrowed, so that they start where the prior allows.
        tries = [replace(state, position=position.copy()) for _ in range(8)]
        for number, each in enumerate(tries):
            parts_of(prior, each.position).scale[:] -= 0.15 * number * differs
        draw_labels(state := max(tries, key=target.collapsed), target, rng)
        return _pilot(Rival(0.0, labels, state, {}), target, int(_GLANCE * tune), rng)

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
    single, found = found[0], _leading(found, _GLANCE_MARGIN)
    # A glance can err by tens of nats, and to lose K = 1 would be to claim subgroups.
    is_near = hierarchy.learns_count and single.log_mass > found[0].log_mass - 3 * _GLANCE_MARGIN
    if is_near and not any(each is single for each in found):
        found.append(single)
    if len(found) == 1:
        return found
    looked = [_pilot(each, target, int(_LOOK * tune), rng) for each in found]
    first, *rest = _leading(looked, _GLANCE_MARGIN)
    return _leading([first, *(_reweighed(each, first, target, rng) for each in rest)], _LOOK_MARGIN)


def make_survey(hierarchy: Hierarchy, tune: int, rng: Stream) -> Survey:
    single, theta = hierarchy.with_one_cluster(), dispersed_start(hierarchy, rng)
    target = Target(single.prior, fit_likelihoods(single, theta[None][:0]))
    x, labels = theta[:, single.parameters.clustered], np.zeros(len(theta), np.int64)
    floor = (0.01 * single.prior.within_sd) ** 2
    state = target.state_at(*position_for(single.prior, x, floor, labels, 1, rng), labels, theta)
    tuning: Tuning = {}
    sweeps = max(int(_SCOUT * tune), _FEWEST_SWEEPS)
    target, thetas = warm_up(single, plan(tuning), state, target, sweeps, FROM_AFAR, rng)
    rivals = [Rival(0.0, labels, state, tuning)]
    if hierarchy.clusters > 1:
        rivals = _rivals(hierarchy, state, target, thetas, tune, rng)
    return Survey(target.likelihoods, thetas[:: -(len(thetas) // _KEPT_DRAWS + 1)], rivals)
