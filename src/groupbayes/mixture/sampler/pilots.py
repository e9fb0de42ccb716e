"""Short runs that each stay in one partition, under the surrogates alone.

They weigh it by Laplace's method, and then by trial jumps. Those weights only choose starts and
jumps. The chains decide every probability.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from groupbayes.mixture.kernels.basin_jumps import BasinJumps
from groupbayes.mixture.kernels.basins import Basin, Chart, Offsets
from groupbayes.mixture.kernels.differences import Differences
from groupbayes.mixture.kernels.dynamics import gradient_of
from groupbayes.mixture.kernels.guides import Guides, chances_of, guides_of
from groupbayes.mixture.kernels.hamiltonian import Hamiltonian
from groupbayes.mixture.kernels.labels import CentredLabels, Labels
from groupbayes.mixture.kernels.metric import Root
from groupbayes.mixture.kernels.protocol import Tuning
from groupbayes.mixture.model.state import Prior, State
from groupbayes.mixture.sampler.compose import Sequence
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

FEWEST_SWEEPS = 8
_TRIAL_JUMPS, _MOST_HEAT = 8, 20.0  # beyond these nats of heat, jumps say little about masses
_USUAL_SQUARE = 2.0  # of a white vector's entry, on average
_FEW = 1.0  # draws that stand for an offset of about one SD


class Rival(NamedTuple):
    log_mass: float
    labels: np.ndarray
    state: State
    tuning: Tuning
    basin: Basin | None = None
    guides: tuple[Guides, ...] = ()


def _white_entropy(whites: np.ndarray) -> float:
    """Up to a constant. Where an entry is about standard Normal, its square cancels noise.

    Far in a cluster's tail it is not, and its square would credit hundreds of nats.
    """
    squares, widths = np.mean(whites**2, axis=0), np.log(np.maximum(whites.var(axis=0), 1))
    return float(np.where(squares < _USUAL_SQUARE, squares, 1 + widths).sum() / 2)


def _within_basin(tuning: Tuning, prior: Prior) -> Sequence:
    differences = Differences(tries=len(prior.mean))
    return Sequence(Labels(), CentredLabels(), Hamiltonian(tuning, lambda _: 0), differences)


def _offsets_of(states: list[State], target: Target) -> Offsets:
    """An offset's pseudo-prior is about its posterior where the clusters differ."""
    last = target.population(states[-1])
    chart, differs = Chart(target.prior, last.weights), np.array([each.differs for each in states])
    values = np.array([chart.entries(each.position)[chart.offsets] for each in states])
    counts = differs.sum(axis=0) + _FEW
    centres = values.sum(axis=0) / counts
    squares = np.sum(differs[:, None] * (values - centres) ** 2, axis=0)
    widths = np.sqrt((squares + _FEW * last.sds.mean(axis=0) ** 2) / counts)
    is_chosen = target.prior.is_sparse and chart.clusters > 1
    return Offsets(chart, chances_of(differs) if is_chosen else 1.0 * differs[:1], centres, widths)


def pilot(rival: Rival, target: Target, sweeps: int, rng: Stream) -> Rival:
    """Let it settle, and fit a Gaussian to its draws."""
    state, prior, sweeps = rival.state, target.prior, max(sweeps, FEWEST_SWEEPS)
    kernel, states = _within_basin(rival.tuning, prior), []
    for _ in range(sweeps // 2 + sweeps):
        kernel.step(state, target, rng)
        kernel.adapt()
        states.append(state.copy())
    offsets, levels, entries, gradients = (
        _offsets_of(states := states[-sweeps:], target),
        [],
        [],
        [],
    )
    for each in states:
        held = prior, target.data(each), each.labels, each.differs
        gradient = gradient_of(*held, each.position, each.white, 0 * each.white)[2]
        entries.append(offsets.filled(each.position, each.differs, rng))
        gradients.append(offsets.gradient(entries[-1], each.differs, gradient))
        levels.append(target.collapsed(each) + offsets.log_odds(entries[-1], each.differs))
    whites, outliers = (
        np.array([each.white for each in states]),
        np.mean([each.outliers for each in states], axis=0),
    )
    draws, pulls = np.array(entries), np.nan_to_num(gradients)
    widths = np.sqrt((draws.std(axis=0) + 1e-9) / (pulls.std(axis=0) + 1e-9))
    root = Root.diagonal(
        widths, len(widths) - len(state.labels) - len(prior.mean) ** 2 * prior.learns_shape
    )
    root = root.corrected(draws, pulls).corrected(draws, pulls)
    # The mean gradient is zero, so what it shows is the error of the draws' mean.
    centre = draws.mean(axis=0) + root.times(root.transposed().times(pulls.mean(axis=0)))
    entropy = root.log_volume + len(centre) * math.log(2 * math.pi * math.e) / 2
    entropy += _white_entropy(whites) + entr([outliers, 1 - outliers]).sum()
    log_mass = np.mean(levels) + entropy + math.lgamma(offsets.chart.clusters + 1)
    usual = (
        np.eye(offsets.chart.clusters)[[each.labels for each in states]].sum(axis=0).argmax(axis=1)
    )
    return Rival(
        np.fmax(log_mass, -np.inf),
        usual,
        state,
        rival.tuning,
        Basin.of(offsets, centre, root, float(rival.tuning["step_0"]), log_mass, outliers),
        tuple(guides_of(prior, states)),
    )


def reweighed(rival: Rival, first: Rival, target: Target, rng: Stream) -> Rival:
    """Jumps to and fro lose about the same heat, so half the gap of their odds is the masses'."""
    assert rival.basin is not None
    assert first.basin is not None
    jumps = BasinJumps([each._replace(log_mass=0.0) for each in (first.basin, rival.basin)], {})
    odds = []
    for start, goal in ((first, 1), (rival, 0)):
        kernel, logs = _within_basin(start.tuning, target.prior), []
        for _ in range(_TRIAL_JUMPS):
            kernel.step(start.state, target, rng)
            found = jumps.proposal(start.state, target, goal, rng)
            logs.append(np.fmax(found.log_odds if found else -np.inf, -1e3))
        odds.append(np.quantile(logs, 0.7))
    if -sum(odds) / 2 > _MOST_HEAT:
        return rival
    log_mass = first.log_mass + (odds[0] - odds[1]) / 2
    return rival._replace(log_mass=log_mass, basin=rival.basin._replace(log_mass=log_mass))
