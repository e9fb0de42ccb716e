"""The manual's first study runs as it is printed, on made-up files and with short chains."""

import re
import shlex
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import write_mat
from made_up_project import estimated_dcm

import groupbayes as gb
from groupbayes.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")]
ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/first-study.md").read_text()
BRIEF = {"draws": 20, "tune": 20, "chains": 2, "cores": 1}


def code(language, page=PAGE):
    return "".join(re.findall(f"```{language}\n(.*?)```", page, re.S))


@pytest.fixture(autouse=True)
def _limbic(tmp_path, monkeypatch):
    rng, names = np.random.default_rng(0), [f"sub-{n:02d}" for n in range(16)]
    for n, name in enumerate(names):
        write_mat(tmp_path / f"limbic/DCM_{name}.mat", DCM=estimated_dcm(n, n))
    table = pd.DataFrame(rng.normal(size=(16, 3)), names, ["age", "HAMD", "BDI"])
    table = table.assign(subgroup=["no"] * 8 + ["genetic"] * 8, sex=list("FFMM") * 4)
    table.to_csv(tmp_path / "limbic/participants.tsv", sep="\t", index_label="participant_id")
    monkeypatch.chdir(tmp_path)


def assert_whole_report():
    page = Path("report/report.html").read_text()
    assert all(word in page for word in ("checks of quality", "subgroup", "HAMD", "Raman et al."))


def test_in_python(monkeypatch):
    monkeypatch.setattr(gb, "fit", partial(gb.fit, **BRIEF))
    exec(code("python"), {})
    assert_whole_report()
    assert len(code("python").splitlines()) < 25


def test_as_the_readme_shortens_it(monkeypatch):
    monkeypatch.setattr(gb, "fit", partial(gb.fit, **BRIEF))
    exec(code("python", (ROOT / "README.md").read_text()), {})
    assert "subgroup" in Path("report/report.html").read_text()


def test_from_a_shell_with_a_replication_and_a_plan(monkeypatch):
    further = """groupbayes replicate subgroups/fit.nc subgroups/fit.nc -o again
    groupbayes power effects/fit.nc --subjects 20 --effect B:Motion:V1->V5=5 -o plan"""
    brief = [f"--{name}={value}" for name, value in BRIEF.items()] + ["--seed=1", "--effort=0.2"]
    for words in map(shlex.split, (code("sh") + further).splitlines()):
        monkeypatch.setattr(sys, "argv", words + brief * (words[1] in ("effects", "cluster")))
        with pytest.raises(SystemExit) as stop:
            main()
        assert stop.value.code in (0, 3), words  # 3 says that it has not converged
    assert_whole_report()
    assert gb.load("again/replication.nc").agreement > 0.9
    assert gb.load("plan/power.nc").at[20, "power"] > 0.9
