import os
import warnings
from pathlib import Path

import matplotlib
import pytest
from builders import small_dcm_study, two_groups

import groupbayes as gb

matplotlib.use("agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the tests already fill the cores
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip(
            "the reference data, which may not be redistributed, are not beside the project"
        )
    return folder


@pytest.fixture(scope="session")
def dcm_fit():
    """Twelve DCM subjects in two clusters; the last one's data are pure noise."""
    study, truth = small_dcm_study(noise_subject=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.ConvergenceWarning)
        return gb.fit(
            study, 2, draws=200, tune=150, chains=2, random_seed=1, progressbar=False
        ), truth


@pytest.fixture(scope="session")
def comparison():
    return gb.compare_clusters(
        two_groups(), ["independent", 1, 2], random_seed=1, progressbar=False
    )
