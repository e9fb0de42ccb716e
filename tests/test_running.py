"""What happens around a computation: Ctrl-C, caches, read-only folders and warnings."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
import weakref
from pathlib import Path

import arviz as az
import numpy as np
import psutil
import pytest
from builders import small_dcm_study
from filelock import FileLock
from toml_studies import write_tables, write_toml

import groupbayes as gb
from groupbayes.core.calls import public_call
from groupbayes.report.outputs import prepare

PACKAGE, TESTS = Path(gb.__file__).parent, Path(__file__).parent
BRIEF = {"draws": 10, "tune": 10, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def python(script, *paths, **variables):
    folders = os.pathsep.join(map(str, [*paths, PACKAGE.parent, TESTS]))
    return subprocess.Popen(
        [sys.executable, str(script)],
        env=os.environ | {"PYTHONPATH": folders} | variables,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )


INTERRUPTED = """
import signal, warnings
from builders import small_dcm_study
import groupbayes as gb

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("ignore")
    study, options = small_dcm_study()[0], dict(random_seed=1, progressbar=False)
    gb.fit(study, 2, draws=5, tune=20, chains=1, **options)
    for cores in {cores}:
        try:
            print("running", flush=True)
            gb.fit(study, 2, draws=50_000, tune=50, cores=cores, **options)
        except KeyboardInterrupt:
            print("stopped", flush=True)
"""


@pytest.mark.slow
def test_ctrl_c_raises_within_seconds_and_leaves_no_worker(tmp_path):
    cores = [1] * 6 + [2]
    (script := tmp_path / "run.py").write_text(INTERRUPTED.format(cores=[*cores, 1]))
    with python(script) as process:
        try:
            for attempt in range(len(cores)):
                assert process.stdout.readline() == "running\n"
                time.sleep(1.5 + 0.37 * attempt)
                os.killpg(process.pid, signal.SIGINT)
                (deadline := threading.Timer(30, process.kill)).start()
                answer = process.stdout.readline()
                deadline.cancel()
                assert answer == "stopped\n"
            assert process.stdout.readline() == "running\n"
            children = psutil.Process(process.pid).children()
            assert not [each for each in children if "tracker" not in " ".join(each.cmdline())]
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture
def _default_handler():
    """A background job ignores Ctrl-C."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def ctrl_c_in_a_finaliser():
    weakref.finalize(set(), ctrl_c)


def ctrl_c_under_a_catch_all():
    try:
        ctrl_c()
    except BaseException:
        return


def ctrl_c_turned_into_another_error():
    try:
        ctrl_c()
    except BaseException as error:
        raise RuntimeError from error


@pytest.mark.usefixtures("_default_handler")
@pytest.mark.parametrize(
    "press",
    [ctrl_c, ctrl_c_in_a_finaliser, ctrl_c_under_a_catch_all, ctrl_c_turned_into_another_error],
)
def test_ctrl_c_stops_a_call_wherever_it_lands(press):
    done = []

    @public_call
    def work():
        try:
            press()
            done.append("the rest")
        finally:
            done.append("cleaning up")

    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt):
        work()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert done == ["cleaning up"]
    assert (sys.getprofile(), sys.unraisablehook) == (None, hook)


@pytest.mark.usefixtures("_default_handler")
def test_a_forked_worker_that_catches_ctrl_c_ends_quietly():
    worker = multiprocessing.get_context("fork").Process(target=ctrl_c_under_a_catch_all)
    public_call(worker.start)()
    worker.join()
    assert worker.exitcode == 0


@pytest.mark.slow
def test_a_script_without_a_guard_fits_and_is_told_where_pymc_needs_one(tmp_path):
    (script := tmp_path / "run.py").write_text(
        "import multiprocessing\nfrom builders import noise, two_groups\nimport groupbayes as gb\n"
        'multiprocessing.set_start_method("forkserver", force=True)\n'
        "brief = dict(draws=5, tune=5, chains=2, cores=2, progressbar=False)\n"
        "print(gb.fit(two_groups(), 1, **brief).clusters)\n"
        "gb.compare_models(noise(6, 2), **brief)"
    )
    with python(script) as process:
        out, errors = process.communicate(timeout=900)
    assert out.startswith("1\n")
    assert 'under `if __name__ == "__main__":`, or pass cores=1' in errors.splitlines()[-1]


@pytest.fixture
def installation(tmp_path):
    """A copy of the package, with a cached kernel whose callee lives in another file."""
    copy = shutil.copytree(
        PACKAGE, tmp_path / "groupbayes", ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "callee.py").write_text("from numba import njit\nvalue = njit(lambda: 1)")
    (copy / "caller.py").write_text(
        "from groupbayes.callee import value\nfrom groupbayes.numerics.simd import compiled\n"
        "@compiled\ndef kernel():\n    return value()"
    )
    return copy


def run_kernel(installation, before="", **variables):
    (script := installation.parent / "run.py").write_text(
        f"{before}\nfrom groupbayes.caller import kernel\n"
        "print(kernel(), len(kernel.stats.cache_hits))"
    )
    with python(script, installation.parent, **variables) as process:
        return process.communicate(timeout=300)


@pytest.mark.slow
def test_a_cached_kernel_follows_a_change_to_its_callee(installation):
    assert [run_kernel(installation)[0] for _ in range(2)] == ["1 0\n", "1 1\n"]
    (installation / "callee.py").write_text("from numba import njit\nvalue = njit(lambda: 22)")
    assert run_kernel(installation)[0] == "22 0\n"


@pytest.mark.slow
def test_without_a_writable_folder_it_runs_uncached_and_says_so(installation):
    # Files in place of the folders stop root too, which permissions do not.
    for folder in [installation, *filter(Path.is_dir, list(installation.rglob("*")))]:
        (folder / "__pycache__").touch()
    nowhere = str(installation / "callee.py")
    out, errors = run_kernel(
        installation,
        "import groupbayes\ngroupbayes.fit",
        **dict.fromkeys(["HOME", "XDG_CACHE_HOME"], nowhere),
        **dict.fromkeys(["NUMBA_CACHE_DIR", "PYTENSOR_FLAGS"], ""),
    )
    assert out == "1 0\n", errors
    assert errors.count("Set NUMBA_CACHE_DIR") == 1


def test_an_output_that_cannot_be_written_is_refused_beforehand(tmp_path):
    (tmp_path / "result.nc").mkdir()
    with pytest.raises(gb.InputError, match=r"result\.nc cannot be written"):
        prepare(tmp_path, ["result.nc"], overwrite=True)
    (tmp_path / "file").touch()
    with pytest.raises(gb.InputError, match="cannot be written"):
        prepare(tmp_path / "file/out", ["result.nc"], overwrite=False)


@pytest.mark.slow
def test_each_kind_of_doubt_warns_once_and_can_be_silenced_alone():
    study, _ = small_dcm_study(subjects=4, noise_subject=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        gb.fit(study, 1, **BRIEF)
        assert [each.category for each in caught] == [
            gb.SamplingWarning,
            gb.ExplainedVarianceWarning,
        ]
        warnings.simplefilter("ignore", gb.ExplainedVarianceWarning)
        gb.fit(study, 1, **BRIEF)
    assert [each.category for each in caught[2:]] == [gb.SamplingWarning]


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_loo_takes_a_comparisons_fits(comparison):
    """In clusters of ten, the outermost subject has enough influence for ArviZ to flag it."""
    one, two = (az.loo(comparison.fits[k].idata, pointwise=True) for k in (1, 2))
    assert max(np.sum(each.pareto_k.values > 0.7) for each in (one, two)) <= 1
    assert two.elpd > one.elpd + 10


def test_two_runs_cannot_share_a_checkpoint(tmp_path):
    with FileLock(tmp_path / ".lock"), pytest.raises(gb.InputError, match="Another run is using"):
        gb.fit(gb.Study.from_estimates([0.1, 0.5, 0.2], 0.1), 1, checkpoint=tmp_path, **BRIEF)


@pytest.mark.slow
def test_workers_end_when_the_main_process_is_killed(tmp_path):
    (script := tmp_path / "run.py").write_text(
        "import os, time\nfrom groupbayes.core.execution import local_processes\n"
        "with local_processes(2) as pool:\n"
        "    print(pool.submit(os.getpid).result(), flush=True)\n"
        "    list(pool.map(time.sleep, [300, 300]))"
    )
    with python(script) as process:
        worker = psutil.Process(int(process.stdout.readline()))
        process.kill()
        process.communicate(timeout=60)  # the workers hold its pipes open
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
def test_a_warning_on_reading_is_kept_in_the_fit(tmp_path):
    write_tables(tmp_path)
    with (tmp_path / "sub-01/events.tsv").open("a") as file:
        file.write("\n900\t1\tPhotic")
    with pytest.warns(UserWarning, match="after the scans end"):
        study = gb.read_study(write_toml(tmp_path)).select(["sub-01", "sub-02"])
    with pytest.warns(gb.ExplainedVarianceWarning):
        fit = gb.fit(study, "independent", **BRIEF)
    assert any("after the scans end" in each for each in fit.diagnostics.problems)
