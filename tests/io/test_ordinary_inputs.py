"""Inputs as they come from laboratories: each gives the right result, or a refusal with a cure."""

import numpy as np
import pandas as pd
import pytest
from builders import array_study, boxcar, dcm_struct, image, noise, write_mat

import groupbayes as gb
from groupbayes.io.design import read_design
from groupbayes.io.events import read_events
from groupbayes.io.series import read_confounds, read_series
from groupbayes.plots.network_layout import Ring, untangled


def written(folder, text, name="table.tsv"):
    (folder / name).write_text(text)
    return folder / name


def events(folder, *rows, header="onset\tduration\tnote"):
    path = written(folder, "\n".join([header, *rows]))
    return read_events(path, {"Task": ["Task"]}, 1200, 0.5, 2.0, False)[:, 0]


@pytest.mark.parametrize("last", ["c", 'c"'])
def test_an_open_quotation_mark_loses_no_event(tmp_path, last):
    with pytest.raises(gb.InputError, match=r"quotation mark near line \d"):
        events(tmp_path, '0\t2\t"a', "10\t2\tb", f"20\t2\t{last}", "30\t2\td")


def test_an_unused_column_does_not_choose_the_decimal_mark(tmp_path):
    assert np.flatnonzero(events(tmp_path, "1.500\t1\t1,2", "9.000\t1\tx")).tolist() == [
        3,
        4,
        18,
        19,
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["0\t20000\tx"], "not milliseconds"),
        ([f"{onset}\t500\tx" for onset in range(0, 500, 10)], "not milliseconds"),
        (["-30\t10\tx", "5\t10\tx"], "30 s before the first scan"),
    ],
)
def test_events_in_other_units_are_refused(tmp_path, rows, message):
    with pytest.raises(gb.InputError, match=message):
        events(tmp_path, *rows)


def test_inputs_far_longer_than_the_series_are_refused():
    with pytest.raises(gb.InputError, match="Check dt and TR"):
        array_study(inputs=boxcar(640))


@pytest.mark.parametrize("regions", [["V1"], ["V1", "V5"]])
def test_a_censored_scan_is_named(tmp_path, regions):
    series = pd.DataFrame(noise(9, len(regions)), columns=regions)
    series.iloc[4] = np.nan
    series.to_csv(path := tmp_path / "series.csv", index=False)
    with pytest.raises(gb.InputError, match="scan 5"):
        read_series(path, regions)


def test_all_of_fmripreps_confounds_are_refused(tmp_path):
    names = ["global_signal", "framewise_displacement", "trans_x", "rot_x"]
    pd.DataFrame(noise(9, 4), columns=names).to_csv(path := tmp_path / "confounds.csv", index=False)
    with pytest.raises(gb.InputError, match="confound_columns"):
        read_confounds(path, None, 9)
    assert read_confounds(path, ["trans_?", "rot_?"], 9)[0].shape == (9, 2)


def test_scans_are_read_in_their_middle_by_default():
    found, expected = (array_study(delays=each)._subjects.recordings[0] for each in (None, 1.0))
    np.testing.assert_array_equal(found.times, expected.times)


def series_of(study):
    return [each.recordings[0].bold for each in study._subjects.single_recordings()]


def test_sessions_that_spm_scaled_apart_keep_their_ratio(tmp_path):
    raw, studies = 3 * noise(40, 2), {}
    for name, gain in (("pre", 1), ("post", 2)):
        scale = 4 / np.ptp(gain * raw)
        dcm = dcm_struct(Y__y=gain * scale * raw, Y__scale=scale)
        studies[name] = gb.read_study(write_mat(tmp_path / name / "sub-01.mat", DCM=dcm))
    pre, post = series_of(gb.Study.from_sessions(studies))
    np.testing.assert_allclose(post, 2 * pre)


def test_estimates_that_spm_scaled_apart_keep_their_ratio(tmp_path):
    studies, prior = {}, {"pE": {"A": 0.0, "C": 0.0}, "pC": np.eye(2)}
    for name, scale in (("pre", 0.5), ("post", 0.25)):
        dcm = {"Ep": {"A": scale, "C": 0.8}, "Cp": 1e-6 * np.eye(2), "F": 0.0, "M": prior}
        path = write_mat(tmp_path / name / "sub-01.mat", DCM=dcm | {"Y": {"scale": scale}})
        studies[name] = gb.read_study(path, estimates=True)
    parts = gb.Study.from_sessions(studies)._subjects.single_recordings()
    assert [each.expand(None).anchor[0, 1] for each in parts] == pytest.approx([0.4, 0.8])


def test_a_spike_that_the_confounds_remove_does_not_set_the_scale():
    bold, spike = np.tile(noise(1, 40, 2), (2, 1, 1)), np.eye(40)[:, [7]]
    bold[1, 7] += 500
    subjects = array_study(bold, confounds=spike)._subjects
    assert subjects.scalings()[0] == pytest.approx(subjects.scalings()[1])
    earlier = subjects.like({"noise": "AR(1)"})  # a fit that was saved in format 2
    assert np.ptp(earlier.recordings[1].bold) == pytest.approx(4)


def test_names_beyond_the_inputs_columns_are_ignored(tmp_path):
    dcm = dcm_struct(U__name=np.array(["Photic", "Motion", "Rest"], object))
    study = gb.read_study(write_mat(tmp_path / "DCM.mat", DCM=dcm))
    assert study._subjects.describe()["inputs"] == ["Photic", "Motion"]


def test_a_gcm_may_be_a_struct_array(tmp_path):
    dcms = [dcm_struct(n) for n in range(3)]
    array = np.array([tuple(each.values()) for each in dcms], [(key, object) for key in dcms[0]])
    assert len(gb.read_study(write_mat(tmp_path / "GCM.mat", GCM=array))) == 3


DESIGN, LABELS = np.column_stack([np.ones(5), noise(5)]), np.array(["Mean", "age"], object)


@pytest.mark.parametrize(
    "variables",
    [
        {"dm": {"X": DESIGN, "labels": LABELS}},
        {"M": DESIGN, "labels": LABELS},
        {"PEB": {"M": {"X": DESIGN, "W": np.eye(5)}, "Xnames": LABELS}},
        {"BMA": {"M": {"X": DESIGN}, "Xnames": LABELS}, "X": DESIGN, "labels": LABELS},
    ],
)
def test_a_design_is_found_wherever_the_file_keeps_it(tmp_path, variables):
    subjects = gb.Study.from_estimates(noise(5), 0.1).subjects
    found = read_design(write_mat(tmp_path / "design.mat", **variables), subjects)
    assert found.to_dict("list") == {"age": DESIGN[:, 1].tolist()}


def test_a_bms_file_of_one_subject_is_read(tmp_path):
    path = write_mat(tmp_path / "BMS.mat", BMS={"DCM": {"ffx": {"F": np.array([[-9.0, -7, -8]])}}})
    assert gb.read_evidence(path).to_numpy().tolist() == [[-9, -7, -8]]


def test_the_delays_of_an_eeg_model_are_named_and_not_clustered(tmp_path):
    struct = {
        "A": np.array([np.zeros((2, 2)), np.zeros((2, 2)), None], object)[:2],
        "D": np.zeros((2, 2)),
    }
    dcm = {"Ep": struct, "Cp": np.eye(12) / 2, "F": 0.0, "M": {"pE": struct, "pC": np.eye(12)}}
    dcm |= {"Sname": np.array(["A1", "STG"], object), "options": {"analysis": "ERP"}}
    priors = gb.read_study(write_mat(tmp_path / "DCM.mat", DCM=dcm), estimates=True).priors
    assert not priors.at["delay:A1->STG", "clustered"]


def test_a_failed_fit_has_no_say_in_the_default_prior():
    means, variances = noise(20, 2), np.full((20, 2), 0.1)
    failed = gb.Study.from_estimates([*means, [1e4, 1e4]], [*variances, [1e8, 1e8]])
    pd.testing.assert_frame_equal(failed.priors, gb.Study.from_estimates(means, variances).priors)


@pytest.mark.parametrize(
    ("name", "header", "option"),
    [
        ("bic.csv", "a,b", "criterion"),
        ("t.csv", "bicRW,bicWSLS", "criterion"),
        ("t.csv", "a,age", "models"),
    ],
)
def test_scores_that_are_not_log_evidence_are_refused(tmp_path, name, header, option):
    with pytest.raises(gb.InputError, match=f"option {option}"):
        gb.read_evidence(written(tmp_path, f"{header}\n10.5,20.5\n11.5,30.5\n", name))


def test_a_design_for_maps_needs_a_constant():
    with pytest.raises(gb.InputError, match="constant=False"):
        gb.fit_maps(image(noise(30, 8)), noise(8), progressbar=False)


@pytest.mark.parametrize("pairs", [1, 2])
def test_left_is_drawn_left(pairs):
    regions = [f"{side}Area{n}" for n in range(pairs) for side in "rl"]
    ring = Ring.of(untangled(regions, []), 10, 30)
    assert all((ring.centre(each)[0] < 0) == (each[0] == "l") for each in regions)
