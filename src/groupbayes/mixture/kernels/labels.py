"""Each subject's discrete variables: its cluster, its mode, and whether it is an outlier.

`Labels` keeps a subject's white vector, and proposes all three in proportion to the height that it
would have. Under the surrogates that is a Gibbs step. The true likelihood then decides, and only
the subjects who would move are solved. An outlier can return only with a wide spread, so meanwhile
its deviation has a pseudo-prior that suits one (Carlin and Chib 1995).

That fails far in a cluster's tail, where the white vector is long, and where a surrogate is poor.
So `CentredLabels` draws the cluster and the outliers with the subjects' parameters held.
"""

from dataclasses import replace

import numpy as np

from groupbayes.mixture.kernels.protocol import Info, Tally, accept_subjects
from groupbayes.mixture.model.coordinates import parts_of, population_of
from groupbayes.mixture.model.membership import choice_densities
from groupbayes.mixture.model.shape import outlier_chances
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.target import FREE, Target, label_heights
from groupbayes.mixture.surrogate.transport import place, whiten
from groupbayes.numerics.streams import Stream

_PSEUDO_MEAN, _PSEUDO_SD = 2.0, 0.9


def choice_heights(state: State, target: Target) -> np.ndarray:
    """(subject, outlier, mode, cluster): the log prior plus the height, with white vectors held."""
    prior, likelihoods, position = target.prior, target.likelihoods, state.position.copy()
    modes = [
        target.data(replace(state, modes=np.full_like(state.modes, mode)))
        for mode in range(len(likelihoods.surrogates))
    ]
    heights = []
    for is_outlier, chance in enumerate(outlier_chances(prior.learns_shape)):
        position[: len(state.labels)] = is_outlier
        held = population_of(prior, position), target.anchors, state.white
        heights.append(np.log(chance) + np.array([label_heights(data, *held) for data in modes]))
    return np.moveaxis(np.where(likelihoods.present[..., None], heights, -np.inf), 2, 0)


def pick(logs: np.ndarray, rng: Stream) -> np.ndarray:
    """For each subject, which `logs` leads with, an index along each of the other axes."""
    flat = (logs + rng.gumbel(size=logs.shape)).reshape(len(logs), -1)
    return np.array(np.unravel_index(flat.argmax(axis=1), logs.shape[1:]))


def draw_choices(state: State, target: Target, rng: Stream) -> None:
    """From their conditional under the surrogates."""
    state.outliers[:], state.modes, state.labels = pick(choice_heights(state, target), rng)


def _choices(state: State, target: Target) -> int:
    """Of a cluster, as an outlier or not."""
    return len(parts_of(target.prior, state.position).logits) * (1 + target.prior.learns_shape)


def _redraw_deviations(
    state: State, target: Target, mean: float, sd: float, rng: Stream
) -> np.ndarray:
    """Those of the outliers, on whom they have no effect. Returns everyone's."""
    deviations, wild = parts_of(target.prior, state.position).deviations, state.outliers > 0
    deviations[wild] = rng.normal(mean, sd, wild.sum())
    return deviations


class Labels:
    def step(self, state: State, target: Target, rng: Stream) -> Info:
        if (choices := _choices(state, target) * len(target.likelihoods.surrogates)) == 1:
            return {}
        deviations = _redraw_deviations(state, target, _PSEUDO_MEAN, _PSEUDO_SD, rng)
        odds = (deviations**2 - ((deviations - _PSEUDO_MEAN) / _PSEUDO_SD) ** 2) / 2
        logs, proposal = choice_heights(state, target), state.copy()
        logs[:, 1:] += odds[:, None, None, None] - np.log(_PSEUDO_SD)
        proposal.outliers[:], proposal.modes, proposal.labels = pick(logs, rng)
        moved = (proposal.modes != state.modes) | (proposal.labels != state.labels)
        moved |= proposal.outliers != state.outliers
        if target.solves and moved.any():
            rows = np.flatnonzero(moved)
            proposal.excess[rows] = target.likelihoods.excess(target.theta(proposal), rows)
        accepted = accept_subjects(state, proposal, np.where(moved, 0.0, -np.inf), target, rng)
        _redraw_deviations(state, target, 0.0, 1.0, rng)
        cost = choices * target.place_cost + moved.mean() * target.solve_cost
        return {"labels": Tally(accepted.sum(), moved.sum(), 0, cost)}

    def adapt(self) -> None:
        pass


class CentredLabels:
    def step(self, state: State, target: Target, rng: Stream) -> Info:
        if (choices := _choices(state, target)) == 1:
            return {}
        data, proposal = target.data(state), state.copy()
        x = place(data, target.population(state), state.labels, state.white)[0]
        logs = choice_densities(target.prior, state.position, x)
        proposal.outliers[:], proposal.labels = pick(logs, rng)
        moved = (proposal.labels != state.labels) | (proposal.outliers != state.outliers)
        if len(target.anchors):
            moved &= (target.anchors == FREE) | (proposal.labels == state.labels)
        if moved.any():
            proposal.white = whiten(data, target.population(proposal), proposal.labels, x)
            moved = accept_subjects(state, proposal, np.where(moved, 0.0, -np.inf), target, rng)
        return {"centred": Tally(moved.sum(), len(moved), 0, choices * target.place_cost)}

    def adapt(self) -> None:
        pass
