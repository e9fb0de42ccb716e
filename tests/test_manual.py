"""Every example in the manual runs as it is printed, on made-up files and with short chains."""

import re
import shlex
import shutil
import sys
import tomllib
import warnings
from functools import partial, partialmethod
from pathlib import Path

import arviz as az
import made_up_project as made_up
import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
import pytest
import scipy
from bids_trees import write_tree
from builders import noise

import groupbayes as gb
from groupbayes.cli import main
from groupbayes.mixture.reduction import averaging, joint_test, left_out

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
# az.loo needs 25 draws in all.
BRIEF = {"draws": 15, "tune": 10, "chains": 2, "cores": 1, "progressbar": False}


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", PAGES[page], re.S)


def pages_with(language):
    """The first study, which the README repeats, has tests of its own."""
    own = {"first-study", "README"}
    return sorted(page for page in set(PAGES) - own if blocks(page, language))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    made_up.write_files(root := tmp_path_factory.mktemp("project"))
    write_tree(root / "bids")
    return root


@pytest.fixture(autouse=True)
def _project(files, tmp_path, monkeypatch, mock_evidence):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "project"))
    monkeypatch.setattr(joint_test, "_DRAWS", 20)
    monkeypatch.setattr(averaging, "_ROUND", 20)
    monkeypatch.setattr(averaging, "_MOST_ROUNDS", 1)
    for name in ("_REFIT_TUNE", "_REFIT_DRAWS"):
        monkeypatch.setattr(left_out, name, 10)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def subgroups(clusters=2, **options):
    return gb.fit(made_up.estimates(), clusters, **options)


def a_saved_fit():
    subgroups().save("fit.nc")
    return {"other_study": made_up.estimates("drug")}


def a_normal_model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=0.5)
    return {"model": model}


GIVEN = {
    "extending": lambda: {"scores": noise(16)},
    "methods": a_normal_model,
    "own-models": lambda: {"trials": made_up.trials(), "doses": made_up.trials()},
    "power": lambda: {"fit": subgroups(1)},
    "repeated-measures": lambda: {name: made_up.estimates(name) for name in ("placebo", "drug")},
    "reporting": lambda: {"fit": subgroups(covariates="participants.tsv", formula="age")},
    "rest": lambda: {
        "series": {name: noise(120, 2, seed=n) for n, name in enumerate(made_up.NAMES)}
    },
    "savage-dickey": lambda: {
        "draws": noise(2, 500),
        "idata": az.from_dict({"posterior": {"w": noise(2, 500, 2)}}),
        "fit": subgroups(covariates="participants.tsv", formula="age"),
        "design": pd.read_csv("design.csv"),
    },
    "results": lambda: {"study": gb.Study.from_estimates(noise(12, 2), 0.1)},
    "selection": lambda: {
        "simple": gb.Study.from_estimates(noise(8, 1), 0.1),
        "rich": gb.Study.from_estimates(noise(8, 1), 0.1).with_priors({"*": (0, 5)}),
        "t1": made_up.evidences(1),
        "t2": made_up.evidences(2),
    },
    "studies": lambda: {"means": noise(8, 2), "covariances": 0.1},
    "subgroups": a_saved_fit,
}


@pytest.mark.parametrize("page", pages_with("python"))
def test_the_python_of_a_page(page, monkeypatch):
    for name in (
        "fit",
        "compare_clusters",
        "compare_models",
        "compare_groups",
        "compare_conditions",
    ):
        monkeypatch.setattr(gb, name, partial(getattr(gb, name), **BRIEF))
    monkeypatch.setattr(gb, "parameter_recovery", partial(gb.parameter_recovery, **BRIEF))
    monkeypatch.setattr(gb.Fit, "assign", partialmethod(gb.Fit.assign, draws=20, tune=20))
    monkeypatch.setattr(gb.datasets, "laterality", lambda: (made_up.estimates(), None))
    names = {"gb": gb, "pm": pm, "scipy": scipy, "warnings": warnings, "study": made_up.estimates()}
    names |= GIVEN.get(page, dict)()
    with warnings.catch_warnings():
        for number, code in enumerate(blocks(page, "python"), 1):
            local = re.sub(r'Client\("tcp://HOST:\d+"\)', "None", code)
            exec(compile(local, f"{page}.md, example {number}", "exec"), names)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_the_study_files_of_a_page(page):
    """One that sets only some keys changes the first example of the page on files."""
    whole = blocks("files", "toml")[0].split("[overrides")[0].splitlines()
    for text in blocks(page, "toml"):
        keys = tomllib.loads(text)
        kept = [line for line in whole if line.split(" ")[0] not in keys] * ("regions" not in keys)
        Path("study.toml").write_text("\n".join([*kept, text]))
        assert len(gb.read_study("study.toml")) in (3, 8, 16)


def test_the_commands(monkeypatch):
    assert pages_with("sh") == ["command-line"]
    subgroups = gb.fit(made_up.estimates(), 2, **BRIEF)
    for folder in ("results", "second"):
        Path(folder).mkdir()
        subgroups.save(f"{folder}/fit.nc")
    for words in map(shlex.split, "".join(blocks("command-line", "sh")).splitlines()):
        is_sampled = words[1] in ("demo", "cluster", "effects") and "fit.nc" not in " ".join(words)
        brief = [f"--{name}={BRIEF[name]}" for name in ("draws", "tune", "chains", "cores")]
        monkeypatch.setattr(sys, "argv", words + brief * is_sampled + ["--overwrite"])
        with pytest.raises(SystemExit) as stop:
            main()
        plt.close("all")  # as a command's process ends
        assert stop.value.code in (0, 3), words  # 3 says that it has not converged
