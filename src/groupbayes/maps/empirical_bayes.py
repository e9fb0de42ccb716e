"""Learn the prior precisions from all voxels, and each voxel's noise, by the summed evidence."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from groupbayes.core.execution import in_order
from groupbayes.maps.relative import widened
from groupbayes.maps.white import Update

_MOST_PASSES = 500
_TOLERANCE = 1e-5
_ROUGH_TOLERANCE = 1e-3  # for precisions that are about to be widened
_UNDETERMINED = 1e-4  # where the data weigh less than this, a precision is as good as infinite


class Estimates(NamedTuple):
    precision: np.ndarray
    mean: np.ndarray
    noise: np.ndarray
    log_evidence: np.ndarray
    problems: list[str]


def _next_precision(
    precision: np.ndarray, updates: list[Update], relative: bool, rough: bool
) -> tuple[np.ndarray, float]:
    """Fisher scoring of the prior variances, or MacKay's rough step, with the move's size."""
    determined = sum(each.determined for each in updates) + 1e-300
    squares = precision * sum(
        np.einsum("vp,vp->p", each.mean, each.mean / each.noise[:, :1] if relative else each.mean)
        for each in updates
    )
    information = np.sum([each.information for each in updates], axis=0)
    share, gradient = determined / sum(len(each.mean) for each in updates), squares - determined
    least = np.where(share < _UNDETERMINED, 0.0, -0.9)
    if not len(precision):
        return precision, 0.0
    if rough:
        return precision / np.maximum(
            squares / determined, np.minimum(_UNDETERMINED / share, 1)
        ), 1.0
    # The relative changes are bounded below, since a variance may want to be negative.
    scale = np.sqrt(np.diag(information)) + 1e-300
    root = np.linalg.cholesky(information / np.outer(scale, scale) + 1e-6 * np.eye(len(scale))).T
    target = np.linalg.solve(root.T, gradient / scale)
    growth = 1 + lsq_linear(root, target, (least * scale, 100 * scale), "bvls").x / scale
    return precision / growth, float(np.max(np.abs(np.log(growth)) * np.sqrt(share)))


def estimate(
    model: Any,
    chunks: Iterable[np.ndarray],
    precision: np.ndarray | None,
    variance: np.ndarray | None,
    executor: Executor | None,
    progress: Callable[[float], None],
) -> Estimates:
    """`precision` and `variance`, where given, stay fixed."""
    summaries, noises = map(list, zip(*map(model.summarise, chunks), strict=True))
    if variance is not None:
        noises = np.split(variance[:, None], np.cumsum([len(each) for each in noises])[:-1])
    weak = 1e-6 * np.diag(model.grams[0, 0])
    weak /= 1.0 if model.relative else np.concatenate(noises)[:, 0].mean()
    current, learning, problems = weak if precision is None else precision, precision is None, []
    for index in range(_MOST_PASSES):
        tasks = ((*pair, current) for pair in zip(summaries, noises, strict=True))
        updates: list[Update] = in_order(model.update, tasks, executor)
        used, change = current, 0.0
        if variance is None:
            noises = [each.next_noise for each in updates]
            moves = [
                np.abs(new - old) / np.where(np.arange(new.shape[1]), 1, new)
                for _, old, _, new, *_ in updates
            ]
            change = max(each.max() for each in moves) / 10
        if learning:
            current, moved = _next_precision(used, updates, model.relative, rough=index < 2)
            change = max(change, moved)
        progress(np.log(np.clip(change, _TOLERANCE, 1)) / np.log(_TOLERANCE))
        if learning and model.relative and change < _ROUGH_TOLERANCE:
            current, learning = _where_effects_exist(used, updates, model.scans), False
        elif change < _TOLERANCE:
            break
    else:
        problems.append(
            f"The prior precisions or the noise still moved after {_MOST_PASSES} passes. Use fewer "
            "regressors or a lower ar_order, or fix prior_precision."
        )
    mean, noise, log_evidence = (_joined(updates, part) for part in range(3))
    return Estimates(used, mean, noise, log_evidence, problems)


def _joined(updates: list[Update], part: int) -> np.ndarray:
    return np.concatenate([each[part] for each in updates])


def _where_effects_exist(precision: np.ndarray, updates: list[Update], images: int) -> np.ndarray:
    noise, gains = _joined(updates, 1), _joined(updates, -1)
    gains = gains[:1] if noise.shape[1] == 1 else gains  # white noise gives all voxels the same
    return widened(precision, _joined(updates, 0), noise[:, 0], gains, images)
