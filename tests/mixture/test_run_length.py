"""Runs without `draws`, and the draws of large studies."""

import numpy as np
import pytest
import xarray as xr
from builders import hierarchy_of, noise, two_groups

import groupbayes as gb
from groupbayes.diagnostics import Diagnostics
from groupbayes.mixture.runs import run
from groupbayes.mixture.runs.progress import JobBar
from groupbayes.mixture.sampler import chain, step_method
from groupbayes.mixture.sampler.options import make_options

pytestmark = pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}


@pytest.mark.parametrize(
    ("draws", "chains", "sampler", "kept"),
    [
        (None, 4, "mixture", 500),
        (None, 3, "mixture", 667),
        (None, 8, "mixture", 500),
        (None, 4, "nuts", 1000),
        (70, 4, "mixture", 70),
    ],
)
def test_how_many_draws_a_chain_keeps(draws, chains, sampler, kept):
    assert make_options(draws, 500, chains, 1, 1, False, sampler, 1.0).draws == kept


@pytest.mark.parametrize(
    ("draws", "needed", "reached"),
    [(None, 1, 1), (None, 8, 8), (None, 100, 16), (500, 8, 4), (100, 8, 1)],
)
def test_a_run_goes_on_until_it_converges_or_reaches_its_limit(draws, needed, reached, monkeypatch):
    def raw(sweeps):
        stats = {"sweeps": sweeps, "most_sweeps": 8.0}  # a near miss may have twice that
        arrays = {name: (("chain", "draw"), [[value]]) for name, value in stats.items()}
        return xr.DataTree.from_dict({"sample_stats": xr.Dataset(arrays)})

    def check(tree):
        return Diagnostics(tree["sample_stats"]["sweeps"].item() >= needed, 1.012, 700, [])

    monkeypatch.setattr(run.Run, "_continued", lambda *given: raw(given[-2].sweeps))
    job = run.Run(make_options(draws, 500, 4, 1, 1, False, "mixture", 1.0), JobBar(1, False))
    found = job.settled("fit", hierarchy_of(two_groups(), 2), raw(1.0), check)
    assert found["sample_stats"]["sweeps"].item() == reached


@pytest.mark.slow
def test_without_draws_slow_chains_get_the_work_that_makes_them_converge(monkeypatch):
    sweep, rng = chain.Sweeper.sweep, np.random.default_rng(0)

    def lazy(*given):
        return sweep(*given) if rng.random() < 0.2 else {}

    monkeypatch.setattr(chain, "_RECORDING_COST", 0.0)
    monkeypatch.setattr(chain.Sweeper, "sweep", lazy)
    fit = gb.fit(two_groups(), 2, tune=200, log_likelihood=False, **QUIET)
    assert fit.diagnostics.converged
    assert fit.idata["posterior"]["theta"].shape[:2] == (4, 500)
    assert fit.idata["sample_stats"]["sweeps"][:, -1].min() > 5


@pytest.mark.slow
def test_draws_in_single_precision_give_the_same_answers(monkeypatch, tmp_path):
    options = QUIET | {"draws": 500, "tune": 50, "chains": 2}
    double = gb.fit(two_groups(), "auto", **options)
    monkeypatch.setattr(step_method, "_MANY_ENTRIES", 1)
    gb.fit(two_groups(), "auto", **options).save(tmp_path / "fit.nc")
    single = gb.load(tmp_path / "fit.nc")
    assert single.idata["posterior"]["theta"].dtype == np.float32
    np.testing.assert_allclose(single.parameters, double.parameters, atol=1e-4)
    np.testing.assert_allclose(single.differences, double.differences, atol=1e-4)
    name = single.parameters.columns[0]
    factors = [each.savage_dickey(name).log_bayes_factor for each in (single, double)]
    assert factors[0] == pytest.approx(factors[1], abs=0.01)
    far = gb.Study.from_estimates(1e5 + np.arange(6.0), 0.01)
    assert gb.fit(far, 1, **options).idata["posterior"]["theta"].dtype == np.float64


def test_a_comparison_has_the_prior_of_auto_unless_given_another(mock_sampler):
    def prior_of(function, clusters, **options):
        result = function(two_groups(), clusters, draws=8, tune=0, **QUIET, **options)
        return getattr(result, "best", result).settings["cluster_prior"]

    assert prior_of(gb.compare_clusters, [2]) | {"max_clusters": 8} == prior_of(gb.fit, "auto")
    earlier = gb.ClusterPrior(form="grand-mean")
    assert prior_of(gb.compare_clusters, [2], prior=earlier) == prior_of(gb.fit, 2)


@pytest.mark.parametrize(("draws", "continuations"), [(None, 1), (500, 0)])
@pytest.mark.parametrize("clusters", [2, "independent"])
def test_chains_far_apart_get_one_continuation_without_draws(
    clusters, draws, continuations, monkeypatch
):
    theta = noise(4, 500, 20, 1)
    theta[0, :, 0] += 5  # one subject, so that independent ones go on without the rest
    stats = {"sweeps": np.ones((4, 500)), "most_sweeps": np.full((4, 500), 1e6)}
    groups = {
        "sample_stats": xr.Dataset({name: (("chain", "draw"), v) for name, v in stats.items()}),
        "posterior": xr.Dataset({"theta": (("chain", "draw", "subject", "parameter"), theta)}),
    }
    raw, calls = xr.DataTree.from_dict(groups), []
    monkeypatch.setattr(run.Run, "_continued", lambda *_: calls.append(1) or raw)
    job = run.Run(make_options(draws, 500, 4, 1, 1, False, "mixture", 1.0), JobBar(1, False))
    apart = Diagnostics(False, 1.4, 30, [])
    job.settled("fit", hierarchy_of(two_groups(), clusters), raw, lambda _: apart)
    assert len(calls) == continuations
