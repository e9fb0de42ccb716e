"""Simulated estimates of known shapes. Each has 8 parameters unless it says otherwise."""

import numpy as np

import groupbayes as gb

SIZE, ERROR = 8, 0.2  # the error is in SDs within a cluster


def gaussian(rng, count):
    return rng.normal(size=(count, SIZE))


def log_normal(rng, count, sigma=0.7):
    x = gaussian(rng, count)
    x[:, :3] = np.exp(sigma * x[:, :3]) / np.sqrt(np.expm1(sigma**2) * np.exp(sigma**2))
    return x


def long_tail(rng, count):
    """Two parameters. The first has its peak at an edge, and a skewness of 3.7."""
    return np.column_stack([rng.gamma(0.3, 0.3**-0.5, count), rng.normal(size=count)])


def student(rng, count):
    return gaussian(rng, count) / np.sqrt(rng.chisquare(4, (count, 1)) / 2)


def flat(rng, count):
    return rng.uniform(-(3**0.5), 3**0.5, (count, SIZE))


def correlated(rng, count):
    return 0.8**0.5 * rng.normal(size=(count, 1)) + 0.2**0.5 * gaussian(rng, count)


def curved(rng, count):
    x = gaussian(rng, count)
    x[:, 1] = 0.6 * (x[:, 0] ** 2 - 1) + 0.5 * x[:, 1]
    return x


def apart(x, first, columns):
    """The `first` subjects lie 4 SDs from the others, over these columns together."""
    x[:first, columns] += 4 / np.sqrt(len(columns))
    return x


def clouds(rng, count=100):
    """Four times as long as wide, and 4 widths apart, turned by 45 degrees in two parameters."""
    x = apart(gaussian(rng, count), count // 2, [1])
    x[:, :2] = x[:, :2] * [4, 1] @ np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    return x


def clear_groups(rng, sizes):
    """Each is 10 SDs from zero in its own one of six parameters."""
    return rng.normal(size=(sum(sizes), 6)) + 10 * np.eye(6)[np.repeat(range(len(sizes)), sizes)]


ONE = {
    each.__name__: each
    for each in (gaussian, log_normal, long_tail, student, flat, correlated, curved)
}
TWO = {
    "two_of_eight": lambda rng, count: apart(gaussian(rng, count), count // 2, [0, 1]),
    "both_skewed": lambda rng, count: apart(log_normal(rng, count), count // 2, [0, 3]),
    "unequal": lambda rng, count: apart(gaussian(rng, count), count * 15 // 100, [0, 1]),
    "clouds": clouds,
}


def measured(x, rng):
    return gb.Study.from_estimates(x + ERROR * rng.normal(size=x.shape), ERROR**2)
