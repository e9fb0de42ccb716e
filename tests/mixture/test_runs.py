"""One seed gives one result, wherever the pieces run and however often the run is resumed."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import xarray as xr
from builders import small_dcm_study, two_groups

import groupbayes as gb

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


def test_two_cores_give_the_same(on_one_core):
    assert_same(compare(cores=2), on_one_core)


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
