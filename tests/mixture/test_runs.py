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
from builders import small_dcm_study, two_groups
from toy_subjects import BentSubjects, bent_reference

import groupbayes as gb
from groupbayes.core.diagnostics import statistic
from groupbayes.mixture.kernels import hamiltonian, subjects
from groupbayes.mixture.runs import length, run
from groupbayes.mixture.runs.progress import JobBar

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
    monkeypatch.setattr(length, "_FIRST_SWEEPS", 1.0)
    monkeypatch.setattr(hamiltonian, "_LENGTHS", (0.2, 0.2))
    monkeypatch.setattr(subjects, "_ACCEPTANCE", 0.75)  # short steps
    options = {
        "prior": BentSubjects.prior,
        "draws": 500,
        "tune": 100,
        "cores": 1,
        "log_likelihood": False,
    }
    options |= {"random_seed": 1, "progressbar": False, "checkpoint": tmp_path}
    fit = gb.fit(gb.Study(BentSubjects()), clusters, **options)
    monkeypatch.setattr(run, "survey_piece", lambda *_: pytest.fail("nothing is left to do"))
    resumed = gb.fit(gb.Study(BentSubjects()), clusters, **options)
    sweeps, theta = fit.idata["sample_stats"]["sweeps"], fit.idata["posterior"]["theta"].values
    assert (sweeps[0, 0], theta.shape[:2]) == (1, (4, 500))
    assert sweeps[0, -10:].mean() > 1
    assert fit.diagnostics.converged
    errors = np.abs(theta.mean(axis=(0, 1)) - bent_reference(clusters)[1])
    np.testing.assert_array_less(errors, 4 * statistic("mcse", theta, method="mean"))
    xr.testing.assert_equal(fit.idata, resumed.idata)


@pytest.mark.slow
def test_a_whole_comparison_shows_one_bar_that_only_advances(monkeypatch, capsys):
    shares, advance = [], JobBar.advance

    def watched(bar, work):
        advance(bar, work)
        shares.append(bar._bars.tasks[0].percentage)

    monkeypatch.setattr(JobBar, "advance", watched)
    gb.compare_clusters(two_groups(), [1, 2], cores=2, **(BRIEF | {"progressbar": True}))
    assert len(shares) > 10
    assert np.all(np.diff(shares) >= 0)
    assert shares[-1] == pytest.approx(97)
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert line.startswith("Done")
