"""Power, against the closed form for a known SD."""

import numpy as np
import pytest
from scipy import stats

import groupbayes as gb

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")]
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


@pytest.fixture(scope="module")
def pilot():
    study = gb.Study.from_estimates(np.random.default_rng(0).normal(size=(20, 1)), 0.25)
    prior = gb.ClusterPrior(shape="gaussian", within_sd=0.8, scale_shape=1e5)
    return gb.fit(study.with_priors({"*": (0, 2)}), 1, prior=prior, draws=50, tune=50, **QUIET)


def test_the_power_for_an_effect_has_a_closed_form(pilot):
    found = gb.power(pilot, [20, 40, 80], {"p1": 0.8}, simulations=600, **QUIET)
    error = (0.64 + 0.25) * 4 / found.index.to_numpy()  # of the gap, whose prior SD is 4
    needed = np.sqrt((6 + np.log1p(16 / error)) * (1 + error / 16))
    exact = stats.norm.sf(needed - 0.8 / error**0.5) + stats.norm.sf(needed + 0.8 / error**0.5)
    np.testing.assert_array_less(abs(found["power"] - exact), 4 * found["se"])
    assert exact[0] < 0.2 < 0.5 < exact[-1]


def test_only_subgroups_that_lie_apart_are_found(pilot):
    near, far = (
        gb.power(pilot, 30, {"p1": gap}, subgroups=True, simulations=1, **QUIET).at[30, "power"]
        for gap in (0.5, 7.0)
    )
    assert (near, far) == (0, 1)
    with pytest.raises(gb.InputError, match="They are p1"):
        gb.power(pilot, 30, {"p2": 1.0})
