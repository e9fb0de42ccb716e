"""Seeds. A result records one integer, and every random stream derives from it."""

from typing import Any

import numpy as np

from groupbayes.core.errors import whole_number


def root_seed(random_seed: Any) -> int:
    """An integer that reproduces the run, from an integer, a Generator or None."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    return whole_number("random_seed", random_seed, 0)


def stream(seed: int, *purpose: int) -> np.random.Generator:
    """The generator for one purpose. It does not depend on which other streams exist."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))
