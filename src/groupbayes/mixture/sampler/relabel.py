"""Number the clusters alike in every draw of every chain (Stephens 2000)."""

import numpy as np
from scipy.optimize import linear_sum_assignment

_MOST_PASSES = 50


def matching_orders(shares: np.ndarray) -> np.ndarray:
    """For each draw, which old cluster takes each new number. Cluster 1 is the largest.

    Each draw's memberships are matched to the mean memberships, until neither changes.
    """
    count, subjects, clusters = shares.shape
    if clusters == 1:
        return np.zeros((count, 1), dtype=int)
    reference = 0.9 * shares[-1] + 0.1 / clusters
    orders = np.zeros((count, clusters), dtype=int)
    for _ in range(_MOST_PASSES):
        agreement = np.log(reference + 1e-9).T @ shares
        previous, orders = (
            orders,
            np.array([linear_sum_assignment(each, maximize=True)[1] for each in agreement]),
        )
        reference = np.take_along_axis(shares, orders[:, None], axis=2).mean(axis=0)
        if np.array_equal(orders, previous):
            break
    sizes = reference.sum(axis=0)
    # Clusters of one size are ordered by their members, not by Monte Carlo noise.
    return orders[
        :, np.lexsort((np.arange(subjects) @ reference / (sizes + 1e-9), -np.round(sizes)))
    ]
