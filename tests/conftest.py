import os
import pickle
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from builders import small_dcm_study, two_groups
from filelock import FileLock

import groupbayes as gb
from groupbayes.mixture.runs import run

plt.switch_backend("agg")
IS_WORKER = "PYTEST_XDIST_WORKER" in os.environ
if IS_WORKER:  # the tests already fill the cores
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"
SAMPLED_FIXTURES = {"dcm_fit", "comparison"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Leave out slow tests and real chains.")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes seconds or more, so --quick leaves it out")


def pytest_collection_modifyitems(config, items):
    def is_slow(item):
        return item.get_closest_marker("slow") or SAMPLED_FIXTURES & set(item.fixturenames)

    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]


@pytest.fixture(scope="session", autouse=True)
def _no_real_chains_when_quick(pytestconfig):
    """So a test that samples and lacks the mark cannot make the quick run slow."""
    with pytest.MonkeyPatch.context() as patch:
        if pytestconfig.getoption("quick"):
            patch.setattr(run.Run, "sample", lambda *_: pytest.skip("it runs a real chain"))
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def _saved_ladder():
    return gb.load(Path(__file__).parent / "io/saved/comparison-format-1.nc").ladders[2]


@pytest.fixture
def mock_evidence(monkeypatch, _saved_ladder):
    """Every candidate has the same saved evidence."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.setattr(run, "candidate_evidence", lambda *_: _saved_ladder.copy(deep=True))


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip(
            "the reference data, which may not be redistributed, are not beside the project"
        )
    return folder


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """`once(name, make)` calls `make` in only one of the run's workers.

    It passes through pickle, so that tests of saving still start from an unsaved result.
    """

    def made(name, make):
        if not IS_WORKER:
            return make()
        path = tmp_path_factory.getbasetemp().parent / f"{name}.pickle"
        with FileLock(f"{path}.lock"):
            if not path.exists():
                path.write_bytes(pickle.dumps(make()))
            return pickle.loads(path.read_bytes())

    return made


@pytest.fixture(scope="session")
def dcm_fit(once):
    """Twelve DCM subjects in two clusters; the last one's data are pure noise."""
    study, truth = small_dcm_study(noise_subject=True)
    options = {"draws": 200, "tune": 150, "chains": 2, "random_seed": 1, "progressbar": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.ConvergenceWarning)
        return once("dcm_fit", lambda: gb.fit(study, 2, **options)), truth


@pytest.fixture(scope="session")
def comparison(once):
    candidates = ["independent", 1, 2]
    return once(
        "comparison",
        lambda: gb.compare_clusters(two_groups(), candidates, random_seed=1, progressbar=False),
    )
