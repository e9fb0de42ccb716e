"""Start from the groups that plainly show in single parameters.

In a large study a split must be nearly right to be accepted, so random proposals may never find it,
and a common factor then imitates it. A start in groups that are not real does no harm, because
clusters merge readily.
"""

import numpy as np

# The best cut leaves this share of a Gaussian's variance. A sample of n seldom falls below it by
# more than the margin over the root of n.
_GAUSSIAN_SHARE, _MARGIN = 0.36, 0.95
_FEWEST, _LEAST_SHARE = 4, 0.1  # of the members, on each side; fewer are outliers


def _clear_cuts(x: np.ndarray) -> list[np.ndarray]:
    """For each parameter that has two clear groups, who is in the upper one."""
    count, least = len(x), max(_FEWEST, int(_LEAST_SHARE * len(x)))
    if not len(sizes := np.arange(least, count - least + 1)):
        return []
    centred = x - x.mean(axis=0)
    ordered = np.sort(centred, axis=0)
    between = ordered.cumsum(axis=0)[sizes - 1] ** 2 / (sizes * (count - sizes))[:, None]
    limit = _GAUSSIAN_SHARE - _MARGIN / np.sqrt(count)
    clear = np.flatnonzero(between.max(axis=0) > (1 - limit) * centred.var(axis=0))
    return [centred[:, j] >= ordered[sizes[between[:, j].argmax()], j] for j in clear]


def clear_groups(x: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Labels for (subject, parameter). Rival cuts are picked at random, so that chains differ."""
    labels = np.zeros(len(x), np.int64)
    for new in range(1, most):
        groups = [np.flatnonzero(labels == k) for k in range(new)]
        if not (cuts := [each[upper] for each in groups for upper in _clear_cuts(x[each])]):
            break
        labels[cuts[rng.integers(len(cuts))]] = new
    return labels
