"""Partitions that the first survey missed."""

import numpy as np
import pytest
from builders import hierarchy_of, noise

import groupbayes as gb
from groupbayes.mixture.sampler import survey
from groupbayes.mixture.sampler.groupings import disagreement
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.modes import with_shared_modes
from groupbayes.numerics.streams import kernel_stream


@pytest.mark.slow
def test_a_partition_gets_a_basin_once_chains_have_been_there():
    """Two clusters can split three groups in three ways."""
    means = 10 * np.eye(3)[np.repeat(range(3), 10)] + noise(30, 3)
    (hierarchy,) = with_shared_modes(
        {"": hierarchy_of(gb.Study.from_estimates(means, 0.04), 2)}
    ).values()
    with np.errstate(**NAN_REFUSES):
        whole = survey.make_survey(hierarchy, 200, kernel_stream(1))
        first, second = whole.rivals[:2]
        seen = [(e.state.position, e.state.differs, e.state.labels) for e in (first, second)]
        lacking = whole._replace(rivals=[first])
        assert survey.with_sightings(lacking, hierarchy, seen[:1], 200, kernel_stream(2)) is lacking
        found = survey.with_sightings(lacking, hierarchy, seen, 200, kernel_stream(2))
    assert [disagreement(each.labels, second.labels) < 1e-9 for each in found.rivals] == [
        False,
        True,
    ]
