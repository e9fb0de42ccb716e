"""The one rule for the length of a run, and the draws of large studies."""

import numpy as np
import pytest
import xarray as xr
from builders import two_groups
from scipy.signal import lfilter

import groupbayes as gb
from groupbayes.core.diagnostics import Diagnostics, diagnose, statistic
from groupbayes.mixture.runs import pieces
from groupbayes.mixture.runs.length import first_round, next_round, spliced
from groupbayes.mixture.sampler.options import make_options

pytestmark = pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}


def options_with(draws=None, chains=4, sampler="mixture", effort=1.0):
    return make_options(draws, 500, chains, 1, 1, False, sampler, effort)


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ({}, 500),
        ({"chains": 3}, 667),
        ({"chains": 8}, 500),
        ({"sampler": "nuts"}, 1000),
        ({"draws": 70}, 70),
    ],
)
def test_how_many_draws_a_chain_keeps(given, kept):
    assert options_with(**given).draws == kept


def last_sweeps(checks, cost=1e-3, **given):
    options = options_with(**given)
    stage = first_round(options)
    while further := next_round(stage, checks, cost, options):
        assert 0 < further.draws <= options.draws
        assert (further.draws < options.draws) == (checks.max_rhat < 1.2)  # or none is kept
        stage = further
    return stage.sweeps


def test_a_run_that_falls_short_goes_on_to_its_limit_whether_or_not_draws_are_given():
    short = Diagnostics(False, 1.03, 300, [])
    assert 200 / 1.4 < last_sweeps(short) == last_sweeps(short, draws=500) <= 200
    assert 20 / 1.4 < last_sweeps(short, cost=0.1) <= 20
    assert last_sweeps(short, effort=3) == pytest.approx(3 * last_sweeps(short))
    assert last_sweeps(short, draws=100) == last_sweeps(Diagnostics(True, 1.0, 900, [])) == 2


@pytest.mark.parametrize(("rhat", "ess"), [(1.9, 5), (np.inf, 4), (np.nan, np.nan), (np.inf, 0)])
def test_chains_that_stay_apart_get_a_fair_trial_and_no_more(rhat, ess):
    assert 40 <= last_sweeps(Diagnostics(False, rhat, ess, [])) < 160


def stopped_run(memory, rng):
    """Three Gaussian variables with this autocorrelation a sweep, under the rule."""
    options, raw, last = options_with(), None, rng.normal(size=(4, 1, 3))
    stage = first_round(options)
    while stage:
        kept = memory**stage.sweeps
        shocks = np.sqrt(1 - kept**2) * rng.normal(size=(4, stage.draws, 3))
        draws = lfilter([1], [1, -kept], shocks, axis=1, zi=kept * last)[0]
        new = xr.DataTree.from_dict(
            {
                "posterior": xr.Dataset(
                    {"x": (("chain", "draw", "j"), draws)}, {"draw": range(stage.draws)}
                )
            }
        )
        raw, last = new if raw is None else spliced(raw, new), draws[:, -1:]
        checks = diagnose(raw["posterior"].to_dataset(), "")
        stage = next_round(stage, checks, 1e-3, options)
    assert checks.converged
    return raw["posterior"]["x"].values


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.85, 0.98])
def test_errors_stay_honest_although_the_checks_decide_when_to_stop(memory):
    runs = [stopped_run(memory, np.random.default_rng(seed)) for seed in range(100)]
    z = np.ravel([each.mean(axis=(0, 1)) / statistic("mcse", each, method="mean") for each in runs])
    assert z.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(z)))
    assert np.mean([each.var() for each in runs]) == pytest.approx(
        1, abs=3 * np.sqrt(2 / 600 / len(z))
    )


@pytest.mark.slow
def test_draws_in_single_precision_give_the_same_answers(monkeypatch, tmp_path):
    options = QUIET | {"draws": 60, "tune": 50, "chains": 2}
    double = gb.fit(two_groups(), **options)
    monkeypatch.setattr(pieces, "_MANY_ENTRIES", 1)
    single = gb.fit(two_groups(), **options)
    assert single.idata["posterior"]["theta"].dtype == np.float32
    factor = double.savage_dickey("p1").log_bayes_factor
    for each in (single, gb.load(single.save(tmp_path / "fit.nc"))):
        np.testing.assert_allclose(each.parameters, double.parameters, atol=1e-4)
        np.testing.assert_allclose(each.differences, double.differences, atol=1e-4)
        assert each.savage_dickey("p1").log_bayes_factor == pytest.approx(factor, abs=0.01)
    far = gb.Study.from_estimates(1e5 + np.arange(6.0), 0.01)
    assert gb.fit(far, 1, **options).idata["posterior"]["theta"].dtype == np.float64


def test_a_run_does_not_grow_for_a_fault_that_length_cannot_mend():
    options = options_with()
    diverged, short = (Diagnostics(False, 1.004, ess, ["NUTS diverged"]) for ess in (500, 300))
    assert next_round(first_round(options), diverged, 1e-3, options) is None
    assert next_round(first_round(options), short, 1e-3, options).sweeps > 2
