"""Hamiltonian dynamics under the target's cheap part, compiled.

The white vectors are nearly standard Normal, and that part of their motion is a rotation, which is
solved exactly (Shahbaba et al. 2014). The population drifts, and all else gives kicks.
"""

import math
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.kernels.metric import Root
from groupbayes.mixture.model.coordinates import blank_like, parts_of, population_of
from groupbayes.mixture.model.density import log_prior
from groupbayes.mixture.model.pullback import pull_back
from groupbayes.mixture.model.state import Prior
from groupbayes.mixture.surrogate.transport import Tempered, pull
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import compiled, helper, inner

RUNAWAY = 1e3  # a momentum


class Metric(NamedTuple):
    """Turns a standard Normal momentum into a velocity.

    The shared momentum moves all the means alike, and then the entries `places` of the position.
    Each cluster has a further momentum, for the entries in its row of `cluster_places`.
    """

    shared: Root
    places: np.ndarray
    clusters: np.ndarray  # (K, entry, entry)
    cluster_places: np.ndarray  # (K, entry)
    speeds: np.ndarray  # (N,)


class Phase(NamedTuple):
    """The moving variables. A row of `subjects` has the white vector, and then the others."""

    position: np.ndarray
    subjects: np.ndarray
    shared_momentum: np.ndarray
    cluster_momentum: np.ndarray
    subject_momentum: np.ndarray


@compiled
def gradient_of(
    prior: Prior,
    data: Tempered,
    labels: np.ndarray,
    differs: np.ndarray,
    position: np.ndarray,
    white: np.ndarray,
    impulse: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log density of the position and the labels, the heights, and the gradients of their sum
    plus impulse . x: by the position, and by the white vectors."""
    parts, population = parts_of(prior, position), population_of(prior, position)
    gradient, slopes = np.zeros(len(position)), blank_like(parts)
    out = parts_of(prior, gradient)
    total = log_prior(prior, parts, differs, population, slopes, out)
    for k, weight in enumerate(population.weights):
        total += math.log(weight) * np.sum(labels == k)
    heights, by_white = pull(data, population, labels, white, impulse, np.ones(len(labels)), slopes)
    pull_back(prior, parts, population, slopes, out)
    return total, heights, gradient, by_white


@compiled
def shared_entries(prior: Prior, places: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """A gradient by the position, as one by what the shared momentum moves."""
    means, size = parts_of(prior, gradient).means, len(prior.mean)
    found = np.zeros(size + len(places))
    for row in means:
        for j in range(size):
            found[j] += row[j]
    for i, place in enumerate(places):
        found[size + i] = gradient[place]
    return found


@helper
def _kick(prior: Prior, metric: Metric, gradient: np.ndarray, step: float, phase: Phase) -> None:
    pull, (dense, sds) = shared_entries(prior, metric.places, gradient), metric.shared
    for i in range(len(dense)):
        for j in range(len(dense)):
            phase.shared_momentum[j] += step * pull[i] * dense[i, j]
    for i in range(len(sds)):
        phase.shared_momentum[len(dense) + i] += step * pull[len(dense) + i] * sds[i]
    for k, places in enumerate(metric.cluster_places):
        for i, place in enumerate(places):
            for j in range(len(places)):
                phase.cluster_momentum[k, j] += step * gradient[place] * metric.clusters[k, i, j]


@helper
def _drift(prior: Prior, metric: Metric, step: float, phase: Phase) -> None:
    (dense, sds), means = metric.shared, parts_of(prior, phase.position).means
    size, momentum = means.shape[1], phase.shared_momentum
    for i in range(len(momentum)):
        if i < len(dense):
            move = step * linalg.dot(dense[i], momentum, len(dense))
        else:
            move = step * sds[i - len(dense)] * momentum[i]
        if i >= size:
            phase.position[metric.places[i - size]] += move
        for k in range(len(means) * (i < size)):
            means[k, i] += move
    for k, places in enumerate(metric.cluster_places):
        for i, place in enumerate(places):
            velocity = linalg.dot(metric.clusters[k, i], phase.cluster_momentum[k], len(places))
            phase.position[place] += step * velocity


@inner
def rotate(subjects: np.ndarray, momenta: np.ndarray, speeds: np.ndarray, step: float) -> None:
    for n, speed in enumerate(speeds):
        cosine, sine = math.cos(step * speed), math.sin(step * speed)
        place, momentum = subjects[n], momenta[n]
        for j in range(len(place)):
            place[j], momentum[j] = (
                cosine * place[j] + sine * momentum[j],
                cosine * momentum[j] - sine * place[j],
            )


@compiled
def glide(
    prior: Prior,
    data: Tempered,
    labels: np.ndarray,
    differs: np.ndarray,
    metric: Metric,
    phase: Phase,
    step: float,
    first_share: float,
    count: int,
    impulse: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """`count` leapfrog steps, each a kick and then a drift. With none, it only kicks.

    The first kick has `first_share` of a step, and adds the `impulse` on the subjects' x and
    others. Returns what `gradient_of` gave for it.
    """
    size = len(prior.mean)
    white, push = np.empty((len(labels), size)), np.empty((len(labels), size))
    first = 0.0, np.empty(0), np.empty(0), white
    for number in range(max(count, 1)):
        for n in range(len(labels)):
            for j in range(size):
                white[n, j], push[n, j] = phase.subjects[n, j], impulse[n, j] * (number == 0)
        found = gradient_of(prior, data, labels, differs, phase.position, white, push)
        first, length = (found, step * first_share) if number == 0 else (first, step)
        _kick(prior, metric, found[2], length, phase)
        for n, speed in enumerate(metric.speeds):
            for j in range(impulse.shape[1] if number == 0 else size):
                force = found[3][n, j] + white[n, j] if j < size else impulse[n, j]
                phase.subject_momentum[n, j] += length * speed * force
        if count == 0 or not math.isfinite(found[0]):
            break
        _drift(prior, metric, step, phase)
        rotate(phase.subjects, phase.subject_momentum, metric.speeds, step)
    return first
