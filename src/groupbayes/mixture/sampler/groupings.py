"""Partitions worth a closer look, from a quick search among point estimates.

It is a beam search over splits and merges, scored under Gaussian clusters with one covariance. It
only suggests where to start, so it affects no probability.
"""

import math
from itertools import combinations

import numpy as np

_BEAM, _SPLITS, _REFINEMENTS = 8, 4, 4
_MOST_WILD = 2  # subjects on either side


def canonical(labels: np.ndarray) -> np.ndarray:
    """Numbered by first appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]


def disagreement(first: np.ndarray, second: np.ndarray) -> float:
    """The variation of information between two partitions (Meila 2007), in nats a subject."""

    def entropy(labels: np.ndarray) -> float:
        shares = np.bincount(labels) / len(labels)
        return -float(shares @ np.log(np.maximum(shares, 1e-300)))

    return 2 * entropy(first * (second.max() + 1) + second) - entropy(first) - entropy(second)


def _two_peaked_pairs(x: np.ndarray) -> np.ndarray:
    """The combinations of two standardised parameters whose moments best suggest two peaks."""
    first, second = np.triu_indices(x.shape[1], 1)
    angles, squares = np.pi / 12 * np.delete(np.arange(12), [0, 6])[:, None], x * x
    powers = [np.ones(x.shape), x, squares, squares * x, squares * squares]

    def moment(order: int) -> np.ndarray:
        return sum(
            math.comb(order, m)
            * np.cos(angles) ** m
            * np.sin(angles) ** (order - m)
            * (powers[m].T @ powers[order - m] / len(x))[first, second]
            for m in range(order + 1)
        ) + np.zeros(1)

    variance = moment(2) + 1e-12
    lacking = moment(4) / variance**2 - moment(3) ** 2 / variance**3  # 1 for two points
    pairs = np.argsort(lacking.min(axis=0))[: x.shape[1]]
    best = angles[lacking.argmin(axis=0)[pairs], 0]
    return np.cos(best) * x[:, first[pairs]] + np.sin(best) * x[:, second[pairs]]


class _Points:
    """`x` is (subject, parameter), and each parameter has at least the variance `floor`."""

    def __init__(self, x: np.ndarray, floor: np.ndarray) -> None:
        variances = x.var(axis=0) + floor
        self.x, self._floor = (x - x.mean(axis=0)) / np.sqrt(variances), floor / variances

    def _clusters(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sizes, means, and a pooled covariance with shrunken correlations."""
        (count, size), sizes = self.x.shape, np.bincount(labels)
        means = np.eye(len(sizes))[labels].T @ self.x / sizes[:, None]
        scatter = (self.x - means[labels]).T @ (self.x - means[labels]) / count
        kept = 1 - min((size / count) ** 2, 0.5)
        diagonal = (1 - kept) * scatter.diagonal() + self._floor + 1e-9
        return sizes, means, kept * scatter + np.diag(diagonal)

    def score(self, labels: np.ndarray) -> float:
        (count, size), (sizes, _, covariance) = self.x.shape, self._clusters(labels)
        fit = sizes @ np.log(sizes / count) - count / 2 * np.linalg.slogdet(covariance)[1]
        return fit - (len(sizes) - 1) * (size / 2 + np.log(count))

    def refined(self, labels: np.ndarray) -> np.ndarray:
        for _ in range(_REFINEMENTS):
            sizes, means, covariance = self._clusters(labels)
            pulls = np.linalg.solve(covariance, means.T)
            moved = np.argmax(self.x @ pulls - np.sum(means.T * pulls, 0) / 2 + np.log(sizes), 1)
            if np.array_equal(moved, labels) or len(np.unique(moved)) < len(sizes):
                break
            labels = moved
        return canonical(labels)

    def splits(self, labels: np.ndarray, k: int) -> list[np.ndarray]:
        """The clearest cuts of cluster k: along parameters, pairs of them, and other axes."""
        rows = np.flatnonzero(labels == k)
        if (count := len(rows)) < 2:
            return []
        x = self.x[rows] - self.x[rows].mean(axis=0)
        x /= x.std(axis=0) + 1e-12
        white = np.linalg.svd(x, full_matrices=False)[0][:, : count // 4 + 1]
        by_kurtosis = white @ np.linalg.eigh(white.T * np.sum(white**2, axis=1) @ white)[1]
        lines = np.hstack([x, _two_peaked_pairs(x), white, by_kurtosis])
        lines = (lines - lines.mean(axis=0)) / (lines.std(axis=0) + 1e-12)
        order, below = lines.argsort(axis=0), np.arange(1, count)[:, None] / count
        between = (np.take_along_axis(lines, order, 0).cumsum(axis=0)[:-1] / count) ** 2
        gains = -np.log(np.maximum(1 - between / (below * (1 - below)), 1e-3)) / 2
        gains += below * np.log(below) + (1 - below) * np.log1p(-below)
        gains -= 2 * np.log(1 / (4 * below * (1 - below))) / count  # few members are suspect
        found: dict[bytes, np.ndarray] = {}
        for line in np.argsort(-gains.max(axis=0))[: 3 * _SPLITS]:
            cut = labels.copy()
            cut[rows[order[gains[:, line].argmax() + 1 :, line]]] = labels.max() + 1
            found[canonical(cut).tobytes()] = cut
        return list(found.values())[:_SPLITS]

    def best(self, candidates: list[np.ndarray]) -> list[tuple[float, np.ndarray]]:
        distinct = {each.tobytes(): each for each in map(self.refined, candidates)}.values()
        return sorted(((self.score(each), each) for each in distinct), key=lambda e: -e[0])[:_BEAM]


def groupings(x: np.ndarray, floor: np.ndarray, most: int) -> list[list[tuple[float, np.ndarray]]]:
    """For 1 to `most` clusters: scores and labels, the best first."""
    # Outliers have their own component, and would crowd out every other cut.
    ranked, wild = np.sort(x, axis=0), min(len(x) // 10, _MOST_WILD)
    points = _Points(x.clip(ranked[wild], ranked[-1 - wild]), floor)
    levels = [points.best([np.zeros(len(x), np.int64)])]
    for count in range(1, min(most + 2, len(x))):
        parents = [labels for _, labels in levels[-1][:2]]
        levels.append(
            points.best([s for p in parents for k in range(count) for s in points.splits(p, k)])
        )
    for count in range(len(levels) - 1, 1, -1):
        merges = [
            canonical(np.where(labels == second, first, labels))
            for _, labels in levels[count][: 1 if count > 3 else None]
            for first, second in combinations(range(count + 1), 2)
        ]
        merges.sort(key=points.score, reverse=True)
        levels[count - 1] = points.best([e for _, e in levels[count - 1]] + merges[: 3 * _BEAM])
    return levels[:most]
