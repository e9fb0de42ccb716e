import subprocess
import sys

import pandas as pd
import pytest
from builders import write_subjects

import groupbayes as gb
from groupbayes.cli import main

BRIEF = ["--draws", "8", "--tune", "8", "--chains", "2", "--effort", "0.2"]


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["groupbayes", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().out

    return run


def test_cluster_writes_its_results_once(command, tmp_path):
    files, output = write_subjects(tmp_path), tmp_path / "out"
    arguments = [
        "cluster",
        *files,
        "--clusters",
        "independent, 2",
        "--clustered",
        "C",
        "--seed",
        1,
        "-o",
        output,
        *BRIEF,
    ]
    code, text = command(*arguments)
    assert code == 0
    assert "NOT CONVERGED" in text
    result = gb.load(output / "comparison.nc")
    assert result.fits[2].settings["clustered"] == ["C:Photic->V1"]
    table = pd.read_csv(output / "evidence.csv")
    assert table["log_evidence"].tolist() == pytest.approx(result.table["log_evidence"].tolist())
    assert not table["converged"].any()
    assert "--overwrite" in command(*arguments)[0]


def test_the_demo_compares_four_candidates(command, tmp_path):
    code, text = command(
        "demo", "-o", tmp_path, "--draws", 10, "--tune", 20, "--chains", 2, "--no-progressbar"
    )
    assert code == 0
    assert "K = 2" in text
    assert list(gb.load(tmp_path / "comparison.nc").table.index) == ["independent", 1, 2, 3]
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_bad_input_gives_one_line_and_no_traceback(tmp_path):
    program = "from groupbayes.cli import main; main()"
    run = subprocess.run(
        [sys.executable, "-c", program, "cluster", "gone.mat"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    assert (run.returncode, run.stderr) == (
        1,
        "groupbayes: No file matches gone.mat. Check the path and the working folder.\n",
    )
    assert not list(tmp_path.iterdir())


def test_help_imports_no_numerical_code():
    run = subprocess.run(
        [
            sys.executable,
            "-X",
            "importtime",
            "-c",
            "from groupbayes.cli import main; main()",
            "--help",
        ],
        capture_output=True,
        text=True,
    )
    assert "cluster" in run.stdout
    assert "pymc" not in run.stderr
    assert "numba" not in run.stderr


def test_every_public_name_loads():
    assert all(getattr(gb, name).__doc__ for name in gb.__all__)
