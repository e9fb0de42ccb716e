"""What a proposed split looks like: its share of the weight, and how far apart the means go.

The proposal is a mixture of *guides*. A few suit any study, and a survey adds one for each pair of
clusters that its pilots saw. A *step* is the difference of the two means, in typical SDs.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from groupbayes.mixture.model.coordinates import parts_of
from groupbayes.mixture.model.density import log_normal
from groupbayes.mixture.model.state import Prior, State
from groupbayes.numerics import linalg
from groupbayes.numerics.simd import helper

ANY = 0  # in `clusters`
_SHARE_WIDTH, _STEP_WIDTH = 1.0, 0.8  # where nothing is known
_FEW = 3.0  # draws that stand for those widths
_TILTS = (-1.5, 0.0, 1.5)  # of the logits of the chances, as parameters tend to differ together
_SEEN = 3.0  # the weight of a number of clusters' own guides, beside 1 for the general ones


class Guides(NamedTuple):
    """Independent Normals, for asinh of each parameter's step and then for the share's logit."""

    clusters: np.ndarray  # (guide,): how many there are after the split
    chances: np.ndarray  # (guide, d): that a parameter differs, where one cluster splits
    centres: np.ndarray  # (guide, d + 1)
    widths: np.ndarray  # (guide, d + 1)


def joined(parts: Sequence[Guides]) -> Guides:
    return Guides._make(map(np.concatenate, zip(*parts, strict=True)))


def general_guides(size: int) -> Guides:
    """Long steps in few parameters, or short ones in many."""
    counts = np.array([1, 2, size / 2, size]).clip(1, size)
    widths = np.full((len(counts), size + 1), _SHARE_WIDTH)
    widths[:, :-1] = np.arcsinh(3.5 / np.sqrt(counts))[:, None]
    chances = np.outer(counts / (size + 0.2), np.ones(size))
    return Guides(np.full(len(counts), ANY), chances, 0 * widths, widths)


def chances_of(differs: np.ndarray) -> np.ndarray:
    """(tilt, d), from draws of which parameters differ."""
    return expit(logit((differs.sum(axis=0) + 1) / (len(differs) + 2)) + np.array(_TILTS)[:, None])


def guides_of(prior: Prior, states: Sequence[State]) -> list[Guides]:
    """From draws that have the same clusters, in the same order."""
    parts = [parts_of(prior, each.position) for each in states]
    logits, means = np.array([each.logits for each in parts]), np.array([e.means for e in parts])
    sds = prior.within_sd * np.exp([each.scale * prior.learns_scale for each in parts])
    seen = np.array([np.append(each.differs, True) for each in states])
    counts, vague = seen.sum(axis=0), np.append(np.full(sds.shape[1], _STEP_WIDTH), _SHARE_WIDTH)
    chances, found = chances_of(seen[:, :-1]), []
    for old, new in combinations(range(logits.shape[1]), 2):
        steps = np.arcsinh((means[:, new] - means[:, old]) / sds)
        values = np.column_stack([steps, logits[:, new] - logits[:, old]])
        centre = np.sum(seen * values, axis=0) / np.maximum(counts, 1)
        squares = np.sum(seen * (values - centre) ** 2, axis=0) + _FEW * vague**2
        rows = np.ones((len(_TILTS), 1))
        clusters, widths = np.full(len(rows), logits.shape[1]), np.sqrt(squares / (counts + _FEW))
        found += [
            Guides(clusters, chances, sign * rows * centre, rows * widths) for sign in (1, -1)
        ]
    return found


@helper
def _log_weights(guides: Guides, clusters: int) -> np.ndarray:
    own, general, logs = 0, 0, np.empty(len(guides.clusters))
    for each in guides.clusters:
        own, general = own + (each == clusters), general + (each == ANY)
    for g, each in enumerate(guides.clusters):
        weight = 1 / general if each == ANY else _SEEN / own if each == clusters else 0.0
        logs[g] = np.log(weight / (1 + _SEEN * (own > 0)))
    return logs


@helper
def draw_split(
    guides: Guides, clusters: int, differs: np.ndarray, chooses: bool, rng: np.random.Generator
) -> np.ndarray:
    """The steps, and then the share's logit. If it `chooses`, it also sets `differs`."""
    g, left, values = 0, rng.random(), np.empty(len(differs) + 1)
    for g, log_weight in enumerate(_log_weights(guides, clusters)):  # noqa: B007
        left -= math.exp(log_weight)
        if left < 0:
            break
    for j in range(len(values)):
        values[j] = guides.centres[g, j] + guides.widths[g, j] * rng.standard_normal()
    for j in range(len(differs)):
        values[j] = math.sinh(values[j])
        differs[j] = rng.random() < guides.chances[g, j] if chooses else differs[j]
    return values


@helper
def log_split(
    guides: Guides, clusters: int, differs: np.ndarray, chooses: bool, values: np.ndarray
) -> float:
    """The log density of `draw_split`, without the steps in parameters that do not differ."""
    logs, squeezed, total = _log_weights(guides, clusters), np.empty(len(differs)), 0.0
    for j in range(len(differs)):
        squeezed[j] = math.asinh(values[j])
        total -= differs[j] * math.log1p(values[j] ** 2) / 2
    for g in range(len(logs)):
        if logs[g] > -np.inf:
            logs[g] += log_normal(values[-1] - guides.centres[g, -1], guides.widths[g, -1])
            for j, chance in enumerate(guides.chances[g]):
                if differs[j]:
                    logs[g] += log_normal(squeezed[j] - guides.centres[g, j], guides.widths[g, j])
                if chooses:
                    logs[g] += math.log(chance if differs[j] else 1 - chance)
    return total + linalg.log_sum_exp(logs)
