import arviz_stats
import numpy as np
import pytest
from scipy.signal import lfilter

from groupbayes.core.diagnostics import rhat_and_ess


def awkward_draws(chains, length):
    rng = np.random.default_rng(length)
    noise = rng.normal(size=(6, chains, length, 20))
    series = [lfilter([1], [1, -pull], noise[0], axis=1) for pull in (-0.9, 0, 0.5, 0.95, 0.999)]
    series += [noise[1] + np.arange(chains)[:, None, None], noise[2] / noise[3]]
    series += [noise[4].round(1), noise[5].round(), np.maximum(noise[5], 0)]
    return np.stack(series, axis=2)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # ArviZ's, where a short series is constant
@pytest.mark.parametrize(("chains", "length"), [(4, 500), (3, 101), (2, 14), (2, 9), (4, 4)])
def test_the_checks_of_many_entries_are_those_of_arviz(chains, length):
    draws, axes = awkward_draws(chains, length), {"chain_axis": 0, "draw_axis": 1}
    rhat, ess = rhat_and_ess(draws)
    bulk = arviz_stats.ess(draws, method="bulk", **axes)
    tail = arviz_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes)
    np.testing.assert_allclose(1 / rhat, 1 / arviz_stats.rhat(draws, **axes), atol=1e-9)
    np.testing.assert_allclose(ess, np.minimum(bulk, tail), rtol=1e-9)


def test_an_entry_that_is_constant_or_has_a_gap_has_no_rhat():
    draws = np.random.default_rng(1).normal(size=(4, 50, 3))
    draws[..., 0], draws[2, 7, 1] = 0.3, np.nan
    assert np.isnan(rhat_and_ess(draws)[0]).tolist() == [True, True, False]
