"""The whole sampler. Estimates, series, ladders and extended models all run this plan."""

from collections.abc import Callable
from collections.abc import Sequence as Many

import numpy as np

from groupbayes.mixture.kernels.basin_jumps import BasinJumps
from groupbayes.mixture.kernels.basins import Basin
from groupbayes.mixture.kernels.differences import Differences
from groupbayes.mixture.kernels.exchanges import Exchanges
from groupbayes.mixture.kernels.guides import Guides
from groupbayes.mixture.kernels.hamiltonian import Hamiltonian
from groupbayes.mixture.kernels.labels import CentredLabels, Labels
from groupbayes.mixture.kernels.protocol import Tuning
from groupbayes.mixture.kernels.split_merge import SplitMerge
from groupbayes.mixture.kernels.subjects import SubjectSteps
from groupbayes.mixture.sampler.compose import Corrected, Sequence

KERNELS = ("labels", "centred", "subject", "hamiltonian", "split_merge", "difference", "basin")
SWEEP_COST = 1e-3  # nominal seconds of Python, beside what the kernels report


def _one_region(labels: np.ndarray) -> int:
    return 0


def plan(
    tuning: Tuning,
    basins: Many[Basin] = (),
    guides: Many[Guides] = (),
    region_of: Callable[[np.ndarray], int] = _one_region,
) -> Sequence:
    """One sweep. A kernel with nothing to do, such as `Labels` in one cluster, returns at once."""
    return Sequence(
        Labels(),
        CentredLabels(),
        SubjectSteps(tuning),
        Hamiltonian(tuning, region_of),
        Corrected(SplitMerge(tries=40, guides=guides), tuning),
        Corrected(Differences(tries=6), tuning),
        BasinJumps(basins, tuning),
        Corrected(Exchanges(), tuning),
    )
