import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from groupbayes.evidence.estimate import summarise
from groupbayes.evidence.integration import integrate_path, worst_rhat
from groupbayes.evidence.ladder import new_walker, walk


class TwoPhases:
    """f = N(x) exp(2 t x + jump z (t - 0.6)): with a switch z that flips near t = 0.6."""

    name = "test"
    rungs = (6, 40)
    spacing = 1.0
    pilot_draws = 30
    respacings = 2

    def __init__(self, jump, stuck=False):
        self.jump, self.stuck = jump, stuck
        self.exact = 2.0 + np.logaddexp(0, 0.4 * jump) - np.logaddexp(0, -0.6 * jump)

    def temperature(self, position):
        return position

    def start(self, chain, from_top, rng):
        return [0.0, from_top], None

    def advance(self, state, steps, position, tuning, rng):
        state[0] = rng.normal(2 * position)
        if not self.stuck:
            state[1] = rng.random() < expit(self.jump * (position - 0.6))

    def measure(self, state, position):
        slope = 2 * state[0] + self.jump * state[1]
        return position * slope, slope

    def log_density(self, state, position):
        return self.measure(state, position)[0]

    def cost(self, steps):
        return 1e-5


def integrate(path, seed):
    rngs = np.random.default_rng(seed).spawn(4)
    return integrate_path(path, rngs, 0.1, 1.0, None, lambda _: None)[0]


@pytest.mark.parametrize("jump", [0, 300])
@pytest.mark.slow
def test_errors_are_calibrated_also_across_an_abrupt_change(jump):
    path = TwoPhases(jump)
    ladders = [integrate(path, seed).attrs for seed in range(12)]
    z = np.array([(ladder["value"] - path.exact) / ladder["se"] for ladder in ladders])
    assert max(ladder["se"] for ladder in ladders) <= 0.1
    assert (
        0.35 < np.sqrt(np.mean(z**2)) < 1.7
    )  # the 99.9% range of a chi with 12 degrees of freedom


class Sluggish(TwoPhases):
    rungs = (3, 3)

    def advance(self, state, steps, position, tuning, rng):
        state[0] = 2 * position + 0.9 * (state[0] - 2 * position) + 0.19**0.5 * rng.normal()


@pytest.mark.slow
def test_stopping_at_the_target_does_not_understate_the_error():
    path, runs = Sluggish(0), 100
    ladders = [
        integrate_path(path, np.random.default_rng(seed).spawn(4), 0.15, 1.0, None, lambda _: None)[
            0
        ]
        for seed in range(runs)
    ]
    assert len({each.sizes["draw"] for each in ladders}) > 10  # the draws decided when to stop
    z = np.array([(each.attrs["value"] - path.exact) / each.attrs["se"] for each in ladders])
    assert np.sum(z**2) < stats.chi2.ppf(0.999, runs)


def test_the_error_includes_a_coarse_ladders_bias():
    path, positions = TwoPhases(40), np.linspace(0, 1, 4)
    records = [
        walk(
            path, new_walker(path, positions, chain, 1, np.random.default_rng(chain)), 2000, False
        )[1]
        for chain in range(2)
    ]
    ladder = summarise(
        path, positions, type(records[0])(*map(np.stack, zip(*records, strict=True)))
    ).attrs
    assert 4 * ladder["mcse"] < abs(ladder["value"] - path.exact) < 2 * ladder["se"]


@pytest.mark.slow
def test_chains_that_lag_in_opposite_ways_are_seen():
    assert worst_rhat(integrate(TwoPhases(30, stuck=True), 0)) > 1.5


def test_only_a_near_miss_passes_the_budget():
    def ladder(target_se):
        rngs = np.random.default_rng(0).spawn(4)
        return integrate_path(TwoPhases(0.0), rngs, target_se, 0.02, None, lambda _: None)[0]

    hopeless = ladder(1e-9)
    draws, se = hopeless.sizes["draw"], hopeless.attrs["se"]
    assert ladder(se / 2).sizes["draw"] == draws
    assert draws < ladder(se / 1.1).sizes["draw"] <= 2 * draws
