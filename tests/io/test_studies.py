import numpy as np
import pytest
import scipy.sparse
from builders import dcm_struct, noise, write_mat, write_subjects
from scipy.signal import detrend

import groupbayes as gb
from groupbayes.io.mat import read_variables


def cells(rows):
    array = np.empty((len(rows), len(rows[0])), dtype=object)
    for index in np.ndindex(array.shape):
        array[index] = rows[index[0]][index[1]]
    return array


def series(study):
    return np.array([each.bold for each in study._subjects.recordings])


def test_a_dcm_is_prepared_as_spm_prepares_it(tmp_path):
    write_subjects(tmp_path)
    study = gb.read_study(tmp_path / "sub-*/DCM.mat")
    assert study.subjects == ["sub-01", "sub-02", "sub-03"]
    assert list(study.priors.index[:5]) == [
        "A:V1->V1",
        "A:V1->V5",
        "A:V5->V5",
        "B:Motion:V1->V5",
        "C:Photic->V1",
    ]
    recording, dcm = study._subjects.recordings[1], dcm_struct(2)
    centred = dcm["Y"]["y"] - dcm["Y"]["y"].mean(axis=0)
    np.testing.assert_allclose(recording.bold, centred * 4 / np.ptp(detrend(centred, axis=0)))
    np.testing.assert_allclose(recording.inputs, dcm["U"]["u"] - dcm["U"]["u"].mean(axis=0))
    np.testing.assert_allclose(recording.times[:2], [[0.5, 1.5], [2.5, 3.5]])
    assert (recording.te, recording.confounds.shape[1]) == (0.03, 2)


def test_sparse_inputs_one_input_and_unequal_lengths(tmp_path):
    for n, scans in enumerate([40, 30]):
        inputs = scipy.sparse.csc_array(dcm_struct(scans=scans)["U"]["u"][:, :1])
        changes = {
            "U__u": inputs,
            "U__name": "Photic",
            "b": np.zeros((2, 2)),
            "c": np.array([[1], [0]]),
        }
        write_mat(tmp_path / f"DCM_s{n}.mat", DCM=dcm_struct(n, scans, **changes))
    study = gb.read_study(str(tmp_path / "*.mat"))
    assert study.subjects == ["DCM_s0", "DCM_s1"]
    assert [each.inputs.shape for each in study._subjects.recordings] == [(160, 1), (120, 1)]


def test_gcm_files_give_the_same_study(tmp_path):
    paths = write_subjects(tmp_path)
    structs = [[dcm_struct(n)] for n in (1, 2, 3)]
    moved = [[rf"D:\old\sub-{n:02d}\DCM.mat"] for n in (1, 2, 3)]
    for rows in (structs, [[str(path)] for path in paths], moved):
        study = gb.read_study(write_mat(tmp_path / "GCM.mat", GCM=cells(rows)))
        np.testing.assert_array_equal(series(study), series(gb.read_study(paths)))
    assert study.subjects == ["sub-01", "sub-02", "sub-03"]


def test_a_gcm_with_several_models_needs_a_choice(tmp_path):
    rows = [[dcm_struct(n), dcm_struct(n, b=np.zeros((2, 2, 2)))] for n in (1, 2, 3)]
    path = write_mat(tmp_path / "GCM.mat", GCM=cells(rows))
    with pytest.raises(gb.InputError, match="2 models for each of 3 subjects"):
        gb.read_study(path)
    first, second = (gb.read_study(path, model=model) for model in (1, 2))
    assert len(first) == len(second) == 3
    assert set(first.priors.index) - set(second.priors.index) == {"B:Motion:V1->V5"}


def test_one_subject_under_two_models_is_not_two_subjects(tmp_path):
    path = write_mat(tmp_path / "GCM.mat", GCM=cells([[dcm_struct(), dcm_struct()]]))
    with pytest.raises(gb.InputError, match="subject 2: its series are those of"):
        gb.read_study(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"U": None}, "a DCM without inputs.*from_estimates"),
        ({"U__u": np.zeros((160, 2))}, "a DCM without inputs.*from_estimates"),
        ({"U__dt": None}, r"without U\.dt.*from_estimates"),
        ({"options__two_state": 1}, "two-state.*from_estimates"),
        ({"options__stochastic": 1}, "stochastic.*from_estimates"),
        ({"options__analysis": "CSD"}, "spectral DCM has inputs"),
        ({"Y": None}, r"has no Y\.y"),
        ({"Y__dt": None}, r"has no Y\.dt"),
        ({"a": np.array([[1, 1], [0, 1]])}, "sub-01.*has A:V5->V1 and lacks A:V1->V5"),
        (
            {"Y__name": np.array(["V5", "V1"], dtype=object)},
            "regions in another order: V5, V1 against V1, V5",
        ),
        ({"U__name": np.array(["Photic", "Colour"], dtype=object)}, "other inputs: Photic, Colour"),
        ({"Y__y": np.c_[noise(40), np.ones(40)]}, "region V5 is constant"),
        ({"Y__y": np.c_[noise(40), np.r_[np.nan, noise(39)]]}, "region V5 has no value at scan 1"),
        ({"Y__y": "text"}, "real numbers"),
    ],
)
def test_the_faulty_file_is_named(tmp_path, changes, message):
    with pytest.raises(gb.InputError, match=rf"sub-03.DCM\.mat: .*{message}"):
        gb.read_study(write_subjects(tmp_path, **changes))


def test_paths_that_are_no_study(tmp_path):
    (path,) = write_subjects(tmp_path, 1)
    (tmp_path / "cut.mat").write_bytes(path.read_bytes()[:700])
    (tmp_path / "empty.mat").touch()
    cases = {
        "No file matches": tmp_path / "*.nii",
        "is a folder": tmp_path,
        "cut.mat: cannot be read": tmp_path / "cut.mat",
        "empty.mat: cannot be read": tmp_path / "empty.mat",
        "no variable DCM or GCM": write_mat(tmp_path / "other.mat", x=1),
        "lists gone.mat": write_mat(tmp_path / "GCM.mat", GCM=cells([["gone.mat"]])),
        "given twice": [path, path],
        "Give a path": [],
    }
    for message, files in cases.items():
        with pytest.raises(gb.InputError, match=message):
            gb.read_study(files)


def test_the_laterality_study(shared):
    study = gb.read_study(shared / "data/laterality/sub-*/DCM_full.mat")
    assert (len(study), study.subjects[-1], study.priors["clustered"].sum()) == (60, "sub-60", 24)
    assert "B:Words:rdF->rdF" in study.priors.index


def test_an_estimated_file_is_not_scaled_again_and_has_spms_priors(shared):
    path = shared / "data/attention/DCM_1.mat"
    study = gb.read_study(path)
    dcm = read_variables(path, ["DCM"])["DCM"]
    np.testing.assert_allclose(
        series(study)[0], dcm["Y"]["y"], rtol=1e-3, atol=1e-12
    )  # but for the confounds
    np.testing.assert_allclose(study.priors["mean"][:7], dcm["M"]["pE"]["A"].T[dcm["a"].T > 0])


@pytest.mark.parametrize("name", ["stochastic_v73", "two_state"])
def test_real_files_of_other_kinds_are_refused(shared, name):
    with pytest.raises(gb.InputError, match=f"this is a {name.split('_')[0]}"):
        gb.read_study(shared / f"data/other-dcm/{name}.mat")
