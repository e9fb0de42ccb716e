"""The dynamics of a jump between two basins, compiled. They follow those of `dynamics`.

A *point* ends in a basin's standardised coordinates, and may lead with spare ones. Each basin turns
it into a position, and the potential is a blend of the two positions', with the labels summed out.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.kernels.basins import Basin
from groupbayes.mixture.kernels.dynamics import RUNAWAY, rotate
from groupbayes.mixture.model.coordinates import blank_like, parts_of, population_of
from groupbayes.mixture.model.density import log_prior
from groupbayes.mixture.model.pullback import pull_back
from groupbayes.mixture.model.state import Prior
from groupbayes.mixture.surrogate.target import label_heights
from groupbayes.mixture.surrogate.transport import Tempered, place, pull
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper

_NEGLIGIBLE = 12.0  # nats, of a label


class End(NamedTuple):
    """A basin, with the discrete variables that a jump holds."""

    centre: np.ndarray
    dense: np.ndarray  # this and the next are its `Root`
    sds: np.ndarray
    places: np.ndarray  # (2, term): the rows and columns of its chart's matrix
    factors: np.ndarray  # (term,)
    pseudo_prior: np.ndarray
    differs: np.ndarray
    blank: np.ndarray  # a position that has only the outliers


class Passage(NamedTuple):
    """The moving variables. A row of `subjects` has the white vector, and then the others."""

    point: np.ndarray
    subjects: np.ndarray
    momentum: np.ndarray
    subject_momentum: np.ndarray


def end_of(basin: Basin, differs: np.ndarray, outliers: np.ndarray) -> End:
    matrix = basin.chart.matrix(differs)
    return End(
        basin.centre,
        np.ascontiguousarray(basin.root.dense),
        basin.root.sds,
        np.array(matrix.coords, np.int64),
        matrix.data,
        basin.offsets.pseudo_prior(differs),
        differs,
        np.append(outliers, np.zeros(matrix.shape[0] - len(outliers))),
    )


@helper
def _placed(end: End, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries, and the position."""
    entries, position, size = end.centre.copy(), end.blank.copy(), len(end.dense)
    own = point[len(point) - len(entries) :]
    for i in range(len(entries)):
        entries[i] += (
            linalg.dot(end.dense[i], own, size) if i < size else end.sds[i - size] * own[i]
        )
    for term, factor in enumerate(end.factors):
        position[end.places[0, term]] += factor * entries[end.places[1, term]]
    return entries, position


@compiled
def position_at(end: End, point: np.ndarray) -> np.ndarray:
    return _placed(end, point)[1]


@helper
def _leading(rows: np.ndarray, size: int) -> np.ndarray:
    found = np.empty((len(rows), size))
    for n in range(len(rows)):
        linalg.assign(found[n], rows[n, :size])
    return found


@compiled
def collapsed_gradient(
    prior: Prior,
    data: Tempered,
    anchors: np.ndarray,
    white: np.ndarray,
    position: np.ndarray,
    differs: np.ndarray,
    impulse: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """That of `collapsed_density` plus impulse . x: by the position, and by the white vectors."""
    parts, population = parts_of(prior, position), population_of(prior, position)
    gradient, slopes, labels = (
        np.zeros(len(position)),
        blank_like(parts),
        np.zeros(len(white), np.int64),
    )
    out, shares = parts_of(prior, gradient), np.ones((len(parts.logits), len(white)))
    log_prior(prior, parts, differs, population, slopes, out)
    if len(shares) > 1:
        for n, heights in enumerate(label_heights(data, population, anchors, white)):
            total = linalg.log_sum_exp(heights)
            for k, height in enumerate(heights):
                shares[k, n] = math.exp(height - total) if height > total - _NEGLIGIBLE else 0.0
    by_white = np.zeros(white.shape)
    for k in range(len(shares)):
        labels.fill(k)
        own = pull(data, population, labels, white, impulse, shares[k], slopes)[1]
        for n, share in enumerate(shares[k]):
            for j in range(white.shape[1] * (share > 0)):
                by_white[n, j] += share * own[n, j]
    pull_back(prior, parts, population, slopes, out)
    return gradient, by_white


@helper
def _kick_point(
    end: End, entries: np.ndarray, by_position: np.ndarray, step: float, at: Passage
) -> None:
    forces, size, spare = np.empty(len(entries)), len(end.dense), len(at.point) - len(entries)
    for i, entry in enumerate(entries):
        forces[i] = end.pseudo_prior[1, i] * (end.pseudo_prior[0, i] - entry)
    for term, factor in enumerate(end.factors):
        forces[end.places[1, term]] += factor * by_position[end.places[0, term]]
    for i in range(spare):
        at.momentum[i] -= step * at.point[i]
    own = at.momentum[spare:]
    for i in range(size):
        push, row = step * forces[i], end.dense[i]
        for j in range(size):
            own[j] += push * row[j]
    for i in range(size, len(forces)):
        own[i] += step * forces[i] * end.sds[i - size]


@compiled
def drift(at: Passage, speeds: np.ndarray, step: float) -> None:
    for i, momentum in enumerate(at.momentum):
        at.point[i] += step * momentum
    rotate(at.subjects, at.subject_momentum, speeds, step)


@compiled
def cross(
    prior: Prior,
    data: Tempered,
    anchors: np.ndarray,
    first: End,
    second: End,
    at: Passage,
    speeds: np.ndarray,
    step: float,
    shares: np.ndarray,
    impulse: np.ndarray,
) -> bool:
    """A kick and then a drift, for each of the second end's `shares`. False if it runs away."""
    size = len(prior.mean)
    push = _leading(impulse, size)
    for share in shares:
        white = _leading(at.subjects, size)
        for end, weight in ((first, 1 - share), (second, share)):
            entries, position = _placed(end, at.point)
            by_position, by_white = collapsed_gradient(
                prior, data, anchors, white, position, end.differs, push
            )
            _kick_point(end, entries, by_position, step * weight, at)
            for n, speed in enumerate(speeds):
                for j in range(impulse.shape[1]):
                    force = by_white[n, j] + white[n, j] if j < size else impulse[n, j]
                    at.subject_momentum[n, j] += step * weight * speed * force
        if not linalg.dot(at.momentum, at.momentum, len(at.point)) < RUNAWAY**2:
            return False
        drift(at, speeds, step)
    return True


@compiled
def blended_x(
    prior: Prior,
    data: Tempered,
    anchors: np.ndarray,
    first: End,
    second: End,
    at: Passage,
    share: float,
) -> np.ndarray:
    """Between the subjects' x under their likeliest labels at each end."""
    white = _leading(at.subjects, len(prior.mean))
    found = np.zeros(white.shape)
    for end, weight in ((first, 1 - share), (second, share)):
        population = population_of(prior, position_at(end, at.point))
        labels = np.zeros(len(white), np.int64)
        if len(population.weights) > 1:
            for n, heights in enumerate(label_heights(data, population, anchors, white)):
                labels[n] = heights.argmax()
        for n, x in enumerate(place(data, population, labels, white)[0]):
            for j, value in enumerate(x):
                found[n, j] += weight * value
    return found
