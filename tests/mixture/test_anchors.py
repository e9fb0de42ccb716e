import math

import numpy as np
import pytest
from builders import hierarchy_of, noise
from scipy.stats import dirichlet_multinomial

import groupbayes as gb
from groupbayes.mixture.evidence.anchors import choose_anchors


def test_one_of_several_rival_partitions_is_held_and_weighed():
    """No subject is mostly in the second cluster, so the draws' mean shows no split."""
    study = gb.Study.from_estimates(noise(24, 2), 0.1)
    prior = hierarchy_of(study, 2, gb.ClusterPrior(gap=0)).prior
    rivals = np.array([np.isin(range(24), rows) for rows in (range(8), range(8, 13), [20, 21])])
    picks = np.random.default_rng(0).choice(3, (4, 500), p=[0.3, 0.35, 0.35])
    anchors = choose_anchors(np.eye(2)[1 * rivals[picks]], prior, 0.13)
    np.testing.assert_array_equal(anchors.labels, rivals[0])
    # Either numbering of the clusters gives this grouping, and the subjects' order is given.
    chance = 2 * dirichlet_multinomial.pmf([16, 8], [4, 4], 24) / math.comb(24, 8)
    assert anchors.se == pytest.approx(np.sqrt(0.7 / 0.3 / 1500), rel=0.2)
    assert anchors.log_ratio == pytest.approx(np.log(chance / 0.3), abs=4 * anchors.se)
