import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from builders import AFFINE, dcm_struct, image, noise, voxels, write_mat, write_subjects
from distributed import LocalCluster

import groupbayes as gb
from groupbayes.cli import main

NOT_CONVERGED = 3  # the exit status
BRIEF = ["--draws", "8", "--tune", "8", "--chains", "2", "--effort", "0.2"]


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["groupbayes", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        plt.close("all")
        return stop.value.code, capsys.readouterr().out

    return run


@pytest.mark.usefixtures("mock_evidence")
def test_cluster_learns_the_number_of_clusters(command, tmp_path):
    arguments = ["cluster", *write_subjects(tmp_path), "-o", tmp_path / "out", *BRIEF, "--clusters"]
    assert "no other candidate" in command(*arguments, "auto,1")[0]
    code, text = command(*arguments, "auto", "--max-clusters", 2)
    assert code == NOT_CONVERGED
    assert "most probable number of clusters" in text
    assert gb.load(tmp_path / "out/fit.nc").settings["cluster_prior"]["form"] == "sparse"
    assert pd.read_csv(tmp_path / "out/cluster_count.csv")["K"].tolist() == [1, 2]


@pytest.mark.usefixtures("mock_evidence")
def test_cluster_writes_its_results_once(command, tmp_path):
    files, output = write_subjects(tmp_path), tmp_path / "out"
    arguments = [
        "cluster",
        *files,
        "--clusters",
        "independent, 2",
        "--clustered",
        "C",
        "--white-noise",
        "--seed",
        1,
        "-o",
        output,
        *BRIEF,
    ]
    code, text = command(*arguments)
    assert code == NOT_CONVERGED
    assert "NOT CONVERGED" in text
    result = gb.load(output / "comparison.nc")
    assert result.fits[2].settings["clustered"] == ["C:Photic->V1"]
    assert result.fits[2].settings["cluster_prior"]["form"] == "sparse"
    assert result.fits[2].settings["subject_model"]["noise"] == "white"
    table = pd.read_csv(output / "evidence.csv")
    assert table["log_evidence"].tolist() == pytest.approx(result.table["log_evidence"].tolist())
    assert not table["converged"].any()
    assert "--overwrite" in command(*arguments)[0]


@pytest.mark.slow
def test_the_demo_compares_four_candidates(command, tmp_path):
    code, text = command(
        "demo", "-o", tmp_path, "--draws", 10, "--tune", 20, "--chains", 2, "--no-progressbar"
    )
    assert code == NOT_CONVERGED
    assert "K = 2" in text
    assert list(gb.load(tmp_path / "comparison.nc").table.index) == ["independent", 1, 2, 3]
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_a_simulated_study_reads_back_as_it_was(command, tmp_path):
    assert command("simulate", "bilinear", "--seed", 1, "-o", tmp_path)[0] == 0
    found, (study, truth) = (
        gb.read_study(tmp_path / "study.toml"),
        gb.simulate("bilinear", random_seed=1),
    )
    theta = pd.read_csv(tmp_path / "truth.csv", index_col=0).drop(columns="cluster").to_numpy()
    np.testing.assert_allclose(theta, truth.parameters)
    np.testing.assert_array_equal(
        *(each._subjects.log_likelihood(theta) for each in (found, study))
    )
    assert "--overwrite" in command("simulate", "linear", "-o", tmp_path)[0]


def test_bms_and_its_report(command, tmp_path):
    for name, row in (("a", "0;-9,5;-9"), ("b", "-9;0;-9,5")):
        (tmp_path / f"{name}.csv").write_text("x;y;z\n" + f"{row}\n" * 5)
    options = ["--method", "exact", "--family", "first=x", "--family", "rest=y,z"]
    code, text = command("bms", tmp_path / "a.csv", *options, "-o", tmp_path / "out")
    assert (code, "5 subjects and 3 models in 2 families" in text) == (0, True)
    table = pd.read_csv(tmp_path / "out/models.csv", index_col=0)
    assert table.at["first", "exceedance"] == pytest.approx(1 - 0.5**6, abs=1e-3)
    assert command("report", tmp_path / "out/selection.nc", "-o", tmp_path / "page")[0] == 0
    assert "Rigoux" in (tmp_path / "page/report.html").read_text("utf-8")
    both = [tmp_path / "a.csv", tmp_path / "b.csv", *options]
    assert "--between" in command("bms", *both)[0]
    assert "differ with probability 0.98" in command("bms", *both, "--between", "groups")[1]


@pytest.mark.slow
def test_maps_of_a_glm_and_of_models(command, tmp_path):
    files = [tmp_path / f"{name}.nii" for name in "ab"]
    for seed, file in enumerate(files):
        image(noise(40, 8, seed=seed) + noise(40, 1)).to_filename(file)
    (design := tmp_path / "design.csv").write_text("group\n" + "1\n2\n" * 4)
    glm = [files[0], "--design", design, "--factor", "group", "-o", tmp_path / "glm"]
    assert "2 " in command("maps", *glm, "--contrast", "bad=1,0,0")[0]
    assert (
        command("maps", *glm, "--contrast", "gap=1,-1", "--contrast", "any=group[1];group[2]")[0]
        == 0
    )
    written = nib.load(tmp_path / "glm/gap_log_bayes_factor.nii.gz")
    expected = gb.load(tmp_path / "glm/maps.nc").log_bayes_factor([1, -1])
    np.testing.assert_allclose(voxels(written), voxels(expected))
    np.testing.assert_array_equal(written.affine, AFFINE)
    models = [word for file in files for word in ("--model", f"{file.stem}={file}")]
    assert command("maps", *models, "-o", tmp_path / "models")[0] == 0
    found = voxels(nib.load(tmp_path / "models/exceedance.nii.gz"))
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-6)
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        command("maps", *models, "-o", tmp_path / "dask", "--scheduler", cluster.scheduler_address)
    np.testing.assert_array_equal(voxels(nib.load(tmp_path / "dask/exceedance.nii.gz")), found)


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


@pytest.mark.slow
def test_effects_fits_compares_and_predicts(command, mock_evidence, tmp_path):
    for seed, session in enumerate(["pre", "post"]):
        for n in range(1, 8):
            write_mat(tmp_path / f"{session}/sub-{n}/DCM.mat", DCM=dcm_struct(10 * seed + n))
    labels = np.array(["Mean", "age", "dose"], dtype=object)
    design = write_mat(tmp_path / "design.mat", X=np.c_[np.ones(7), noise(7, 2)], labels=labels)
    output = tmp_path / "out"
    arguments = ["effects", "--covariates", design, "--covariate-columns", "age", "-o", output]
    arguments += [f"--session={each}={tmp_path}/{each}/sub-*/DCM.mat" for each in ("pre", "post")]
    arguments += ["--exclude", "sub-2", "--clustered", "C", *BRIEF]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert "There is no covariate 'dose'" in command(*arguments, "--predict", "dose")[0]
        assert "--exclude names sub-9" in command(*arguments, "--exclude", "sub-9")[0]
        assert not list(output.iterdir())
        assert command(*arguments, "--predict", "age")[0] == NOT_CONVERGED
    found = pd.read_csv(output / "averaged_effects.csv")
    assert found["covariate"].tolist() == ["mean", "post", "age", "post:age"]
    predicted = pd.read_csv(output / "predictions.csv", index_col=0)
    np.testing.assert_allclose(predicted["observed"], np.delete(noise(7, 2)[:, 0], 1))
    again = ["effects", output / "fit.nc", "-o", tmp_path / "named", "--draws", 5]
    assert "--exclude cannot apply" in command(*again, "--exclude", "sub-1")[0]
    models = ["--hypothesis", "all=C", "--hypothesis", "null=none"]
    assert command(*again, *models, "--family", "a=1-1", "--family", "b=null")[0] == NOT_CONVERGED
    assert set(pd.read_csv(tmp_path / "named/effect_families.csv")["family"]) == {"a", "b"}
