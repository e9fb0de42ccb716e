"""The fetcher, against a server on this machine that holds a made-up study."""

import hashlib
import json
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from builders import dcm_struct, write_mat

import groupbayes as gb
from groupbayes import datasets

SUBJECTS = ["sub-01", "sub-02", "sub-03"]
COMMIT = "c0ffee" * 6 + "c0ff"


class Files(SimpleHTTPRequestHandler):
    def log_request(self, *_):
        self.server.asked.append(self.path)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """It serves `clone`, and lists in `asked` what was requested."""
    clone = tmp_path / "served" / datasets._REPOSITORY / COMMIT
    files = [
        write_mat(clone / "GLM" / name / "DCM_full.mat", DCM=dcm_struct(seed))
        for seed, name in enumerate(SUBJECTS)
    ]
    labels = np.array(["Mean", "LI", "Age"], dtype=object)
    design = [[1, 0.5, -3], [1, -0.25, 1], [1, -0.25, 2]]
    files.append(write_mat(clone / "design_matrix.mat", X=design, labels=labels))
    rows = [
        f"{file.relative_to(clone)},{COMMIT},{hashlib.sha256(file.read_bytes()).hexdigest()}"
        for file in files
    ]
    (tmp_path / "files.csv").write_text("\n".join(["path,commit,sha256", *rows]))
    with HTTPServer(("127.0.0.1", 0), partial(Files, directory=tmp_path / "served")) as found:
        found.clone, found.cache, found.asked = clone, tmp_path / "cache" / "laterality", []
        monkeypatch.setattr(datasets, "_SERVER", f"http://127.0.0.1:{found.server_port}")
        monkeypatch.setattr(datasets, "_LISTING", tmp_path / "files.csv")
        monkeypatch.setenv("GROUPBAYES_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=found.serve_forever, args=(0.01,), daemon=True).start()
        yield found
        found.shutdown()


def test_it_downloads_once(server):
    study, covariates = datasets.laterality()
    assert list(study.subjects) == list(covariates.index) == SUBJECTS
    assert covariates.to_dict("list") == {"LI": [0.5, -0.25, -0.25], "Age": [-3, 1, 2]}
    assert server.asked[0] == f"/pzeidman/dcm-peb-example/{COMMIT}/GLM/sub-01/DCM_full.mat"
    assert len(server.asked) == 4
    assert datasets.laterality()[1].equals(covariates)
    assert len(server.asked) == 4


def test_a_damaged_file_in_the_cache_is_fetched_again_alone(server):
    datasets.laterality()
    (server.cache / "sub-02/DCM_full.mat").write_text("cut short")
    assert list(datasets.laterality()[0].subjects) == SUBJECTS
    assert [path.split("/")[-2] for path in server.asked[4:]] == ["sub-02"]


def test_a_download_with_the_wrong_checksum_is_not_kept(server):
    (server.clone / "GLM/sub-02/DCM_full.mat").write_text("<html>Please log in</html>")
    with pytest.raises(gb.InputError, match=r"sub-02/DCM_full.mat arrived with the wrong checksum"):
        datasets.laterality()
    assert not list((server.cache / "sub-02").iterdir())


def test_a_file_that_the_server_lacks_is_named(server):
    (server.clone / "design_matrix.mat").unlink()
    with pytest.raises(gb.InputError, match=r"design_matrix.mat cannot be downloaded.* 404"):
        datasets.laterality()


def test_without_a_connection_it_points_to_a_local_copy(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(gb.InputError, match=r"there is no connection.*pass its folder as path"):
        datasets.laterality()


def test_a_cache_that_cannot_be_written_names_the_variable(server):
    server.cache.parent.write_text("a file in the way")
    with pytest.raises(gb.InputError, match=r"cannot be kept in .*GROUPBAYES_DATA"):
        datasets.laterality()


@pytest.mark.parametrize("flat", [False, True])
def test_a_local_copy_needs_no_network(server, flat):
    for name in SUBJECTS if flat else []:
        shutil.move(server.clone / "GLM" / name, server.clone)
    study, covariates = datasets.laterality(str(server.clone))
    assert list(study.subjects) == list(covariates.index) == SUBJECTS
    assert not server.asked
    assert not server.cache.exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, r"lacks sub-03/DCM_full.mat.*git checkout c0ffeec0ffee -- GLM/sub-03"),
        ("estimated since", r"sub-03/DCM_full.mat is not the published file.*gb.read_study"),
        ("version https://git-lfs", "Git LFS pointer"),
    ],
)
def test_a_faulty_local_copy_is_not_repaired_from_the_network(server, content, message):
    file = server.clone / "GLM/sub-03/DCM_full.mat"
    file.unlink()
    if content:
        file.write_text(content)
    with pytest.raises(gb.InputError, match=message):
        datasets.laterality(server.clone)
    assert not server.asked


def test_the_path_must_be_a_folder(server):
    with pytest.raises(gb.InputError, match="is not a folder"):
        datasets.laterality(server.clone / "design_matrix.mat")
    with pytest.raises(gb.InputError, match="path must be a folder"):
        datasets.laterality(3)


def test_the_pins_are_those_of_the_real_study(shared):
    sources = json.loads((shared / "reference/laterality_sources.json").read_text())
    assert sources["repository"] == datasets._REPOSITORY
    published = {(file["path"], file["commit"], file["sha256"]) for file in sources["files"]}
    assert {each[:3] for each in datasets._pinned()} <= published
    study, covariates = datasets.laterality(shared / "data/laterality")
    assert list(study.subjects) == list(covariates.index) == [f"sub-{n:02d}" for n in range(1, 61)]
    assert list(covariates) == ["LI", "Handedness", "Gender", "Age"]
    np.testing.assert_allclose(covariates.mean(), 0, atol=1e-6)


def test_the_resting_series_are_means_of_parcels_and_are_downloaded_once(server):
    clone = server.clone.parents[2] / datasets._REST_REPOSITORY / datasets._REST_COMMIT
    parcels = np.random.default_rng(0).normal(size=(2, 200, 128))
    for name, table in zip(["sub-044", "sub-046"], parcels, strict=True):
        (clone / "Training" / name).mkdir(parents=True)
        np.savetxt(clone / "Training" / name / "timeseries_cc200.csv", table, delimiter=",")
    (clone / "SupportingInfo").mkdir()
    rows = "Subj,Sex,Age,DX,WISC_FSIQ\nsub-044,F,8.7,ADHD,108\nsub-046,M,9.2,Control,122\n"
    (clone / datasets._PHENOTYPES).write_text(rows)
    for path in (None, None, clone):
        study, covariates = datasets.adhd_rest(path)
        assert covariates["diagnosis"].to_dict() == {"sub-044": "ADHD", "sub-046": "Control"}
        series = study._subjects.recordings[1].series
        np.testing.assert_allclose(series[:, 0], parcels[1, [57, 173]].mean(axis=0))
    assert len(server.asked) == 3
    (clone / "Training/sub-046/timeseries_cc200.csv").write_text("<html>Log in</html>")
    with pytest.raises(gb.InputError, match=r"sub-046.*Delete or restore it"):
        datasets.adhd_rest(clone)
