"""One seed gives one result, wherever the pieces run and however often the run is resumed."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from builders import hierarchy_of, small_dcm_study, two_groups
from scipy import stats
from toy_subjects import BentSubjects, TwoPeakSubjects, bent_reference

import groupbayes as gb
from groupbayes.diagnostics import Diagnostics, statistic
from groupbayes.mixture.moves import step_sizes
from groupbayes.mixture.runs import run
from groupbayes.mixture.runs.continuation import Extension, extension
from groupbayes.mixture.runs.progress import JobBar
from groupbayes.mixture.sampler import chain
from groupbayes.mixture.sampler.options import make_options
from groupbayes.subjects.protocol import Report

pytestmark = pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
BRIEF = {"draws": 12, "tune": 12, "chains": 2, "effort": 0.2, "progressbar": False}


def compare(**options):
    study, _ = small_dcm_study(subjects=4, scans=32)
    return gb.compare_clusters(study, [1, 2], **({"random_seed": 3} | BRIEF | options))


@pytest.fixture(scope="module")
def on_one_core():
    return compare(cores=1)


def assert_same(found, expected):
    for clusters, fit in expected.fits.items():
        xr.testing.assert_equal(found.fits[clusters].idata["posterior"], fit.idata["posterior"])
    assert found.table.to_dict() == expected.table.to_dict()


def wait_for_a_piece(folder, alive=lambda: True):
    deadline = time.monotonic() + 300
    while not any(folder.glob("*chain*.nc")) and alive() and time.monotonic() < deadline:
        time.sleep(0.01)


@pytest.mark.slow
def test_two_cores_give_the_same(on_one_core):
    assert_same(compare(cores=2), on_one_core)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same(on_one_core, tmp_path):
    program = f"import test_runs; test_runs.compare(cores=1, checkpoint={str(tmp_path)!r})"
    paths = os.pathsep.join(map(str, Path(__file__).parents[:2]))
    with subprocess.Popen(
        [sys.executable, "-c", program], env=os.environ | {"PYTHONPATH": paths}
    ) as run:
        wait_for_a_piece(tmp_path, lambda: run.poll() is None)
        run.send_signal(signal.SIGKILL)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("k*.nc")}
    assert 0 < len(kept) < 6
    assert_same(compare(cores=1, checkpoint=tmp_path, random_seed=None), on_one_core)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    with pytest.raises(gb.InputError, match="other draws"):
        compare(checkpoint=tmp_path, draws=13)
    with pytest.raises(gb.InputError, match="other data"):
        gb.compare_clusters(two_groups(), [1, 2], checkpoint=tmp_path, **BRIEF)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.slow
def test_dask_gives_the_same_although_a_worker_is_lost(on_one_core, tmp_path):
    distributed = pytest.importorskip("distributed")
    layout = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **layout) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def lose_a_worker():
            wait_for_a_piece(tmp_path)
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=lose_a_worker)
        killer.start()
        found = compare(executor=client, checkpoint=tmp_path)
        killer.join()
        assert victim not in client.run(os.getpid).values()
    assert_same(found, on_one_core)


@pytest.mark.parametrize("clusters", ["independent", 2])
@pytest.mark.slow
def test_chains_that_fall_short_are_continued_and_stay_exact(clusters, monkeypatch, tmp_path):
    monkeypatch.setattr(chain, "_DRAWS_AN_AUTOCORRELATION_TIME", 100.0)  # tuning asks too little
    monkeypatch.setattr(chain, "_RECORDING_COST", 0.0)
    monkeypatch.setattr(step_sizes, "_ACCEPTANCE", 0.75)  # short steps
    monkeypatch.setattr(step_sizes.Steps, "leaps", 0)
    monkeypatch.setattr(
        BentSubjects, "report", lambda *_: Report({}, np.full(3, np.nan), []), False
    )
    options = {
        "prior": BentSubjects.prior,
        "draws": 500,
        "tune": 100,
        "cores": 1,
        "log_likelihood": False,
    }
    options |= {"random_seed": 1, "progressbar": False, "checkpoint": tmp_path}
    fit, resumed = (gb.fit(gb.Study(BentSubjects()), clusters, **options) for _ in range(2))
    sweeps, theta = fit.idata["sample_stats"]["sweeps"], fit.idata["posterior"]["theta"].values
    assert (sweeps[0, 0], theta.shape[:2]) == (1, (4, 500))
    assert sweeps[0, -1] >= 2
    errors = np.abs(theta.mean(axis=(0, 1)) - bent_reference(clusters)[1])
    np.testing.assert_array_less(errors, 4 * statistic("mcse", theta, method="mean"))
    xr.testing.assert_equal(fit.idata, resumed.idata)


@pytest.mark.slow
def test_independent_subjects_who_fall_short_are_continued_without_the_rest(monkeypatch):
    subjects = TwoPeakSubjects([(-1.0, 0.6 + 0.05 * n) for n in range(16)])
    sample, runs = run._sample, []

    def with_one_sticky_subject(hierarchy, *arguments, **options):
        theta = (raw := sample(hierarchy, *arguments, **options))["posterior"]["theta"].values
        if not runs:
            theta[:, :, 5] = theta[:, ::10, 5].repeat(10, axis=1)
        runs.append(theta.copy())
        return raw

    monkeypatch.setattr(run, "_sample", with_one_sticky_subject)
    options = {"draws": 500, "tune": 100, "cores": 1, "log_likelihood": False, "random_seed": 1}
    fit = gb.fit(gb.Study(subjects), "independent", progressbar=False, **options)
    theta = fit.idata["posterior"]["theta"].values
    assert fit.diagnostics.converged
    assert [each.shape[2] for each in runs[:5]] == [16, 1, 1, 1, 1]
    untouched = np.delete(theta - runs[0], 5, axis=2)
    np.testing.assert_array_less(np.abs(untouched), theta.std(axis=(0, 1)).max() / 100)  # rounded
    variances = 4 + subjects.sds**2
    masses = subjects.shares * stats.norm.pdf(subjects.peaks, 0, np.sqrt(variances))
    exact = np.sum(masses * subjects.peaks * 4 / variances, axis=1) / masses.sum(axis=1)
    errors = np.abs(theta.mean(axis=(0, 1)) - exact[:, None])
    np.testing.assert_array_less(errors, 4 * statistic("mcse", theta, method="mean"))


@pytest.mark.slow
@pytest.mark.parametrize("older", [[0], [0, 1]])
def test_chains_saved_without_the_largest_cluster_are_continued(older, tmp_path, monkeypatch):
    study = gb.Study.from_estimates([-1.0, -0.9, 1.0, 1.1], 0.01)
    options = {"random_seed": 1, "cores": 1, "checkpoint": tmp_path, **BRIEF}
    gb.fit(study, 2, **options)
    for path in (tmp_path / f"fit-chain{each}.nc" for each in older):
        piece = xr.load_datatree(path)
        del piece["sample_stats"]["largest_cluster"]
        piece.to_netcdf(path)
    monkeypatch.setattr(step_sizes.Steps, "leaps", 3)
    monkeypatch.setattr(run, "extension", lambda *_: Extension(np.arange(4), 2, 2.0))
    sizes = gb.fit(study, 2, **options).idata["sample_stats"]["largest_cluster"]
    assert sizes[:, -1].isin([2, 3, 4]).all()


@pytest.mark.parametrize(
    ("rhat", "had", "factor"),
    [
        (1.012, 4, 2),
        (1.012, 8, None),
        (1.03, 4, None),
        (1.015, 0.5, 2),
        (1.03, 2, 2),
        (1.03, 0.5, 4),
        (1.3, 1, None),
    ],
)
def test_only_a_near_miss_is_continued_past_the_limit_of_work(rhat, had, factor):
    stats = xr.Dataset({"most_sweeps": (("chain", "draw"), np.full((4, 1), 4.0))})
    further = extension(
        hierarchy_of(gb.Study(BentSubjects()), 1),
        Diagnostics(False, rhat, 700, []),
        xr.DataTree.from_dict({"sample_stats": stats}),
        make_options(1000, 500, 4, 1, 1, False, "mixture", 1.0),
        np.full(3, had),
    )
    assert (further and further.factor) == factor


def test_cheap_solves_shorten_the_first_run_but_leave_the_room_to_continue(monkeypatch):
    monkeypatch.setattr(chain, "_TUNING_SWEEPS", 1e6)  # the chain wants more than any limit
    monkeypatch.setattr(chain, "_MOST_SWEEPS", 1e6)
    monkeypatch.setattr(chain, "_MOST_AT_FIRST", 1e6)
    hierarchy = hierarchy_of(gb.Study(BentSubjects()), 1)
    one, seconds = chain.Chain(hierarchy, 0, 1.0, np.random.default_rng(0)), {}
    for solves in (1, 1e6):
        monkeypatch.setattr(chain, "_SOLVES_A_DRAW", solves)
        seconds[solves] = np.multiply([one.sweeps, one.most_sweeps], one.sweeper.cost(one.steps))
    assert seconds[1] == pytest.approx([0.04 / 3, 0.3])
    assert seconds[1e6] == pytest.approx([0.3 / 3, 0.3])


@pytest.mark.slow
def test_a_whole_comparison_shows_one_bar_that_only_advances(monkeypatch, capsys):
    shares, advance = [], JobBar.advance

    def watched(bar, work):
        advance(bar, work)
        shares.append(bar._bars.tasks[0].percentage)

    monkeypatch.setattr(JobBar, "advance", watched)
    gb.compare_clusters(two_groups(), [1, 2], cores=2, **(BRIEF | {"progressbar": True}))
    assert len(shares) > 2 * 2 * 24
    assert np.all(np.diff(shares) >= 0)
    assert shares[-1] == pytest.approx(97)
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert line.startswith("Done")


@pytest.mark.parametrize("clusters", ["auto", "robust"])
@pytest.mark.slow
def test_a_learned_count_and_heavy_tails_are_continued_where_they_ended(clusters, monkeypatch):
    def twice(hierarchy, checks, raw, options, had, *_):
        return Extension(np.arange(len(had)), 2, 2 * had[0])

    monkeypatch.setattr(run, "extension", twice)
    options = BRIEF | {"draws": 40, "tune": 40, "cores": 1, "random_seed": 1}
    fit = gb.fit(two_groups(), clusters, **options)
    sweeps = fit.idata["sample_stats"]["sweeps"].values
    assert sweeps.shape == (2, 40)
    assert sweeps[:, -1].mean() == pytest.approx(4 * sweeps[:, 0].mean())
    assert fit.assignments.shape[1] == (2 if clusters == "auto" else 1)
