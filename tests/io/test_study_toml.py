import numpy as np
import pytest
from builders import dcm_struct, noise, write_mat, write_subjects
from mat73 import write_mat73
from toml_studies import EVENTS, assert_same, write_rows, write_tables, write_toml

import groupbayes as gb


@pytest.mark.parametrize("seed", range(20))
def test_tables_in_any_dialect_give_the_study_of_the_mat_files(tmp_path, seed):
    files = write_tables(tmp_path, np.random.default_rng(seed))
    assert_same(gb.read_study(write_toml(tmp_path)), gb.read_study(files))


@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
@pytest.mark.slow
def test_tables_give_the_fit_of_the_mat_files(tmp_path):
    options = {"draws": 5, "tune": 5, "chains": 1, "random_seed": 1, "progressbar": False}
    first, second = (
        gb.fit(gb.read_study(each), 1, **options)
        for each in (write_tables(tmp_path), write_toml(tmp_path))
    )
    assert first.parameters.equals(second.parameters)


@pytest.mark.parametrize("seed", range(10))
def test_no_event_is_lost_between_bins(tmp_path, seed):
    rng = np.random.default_rng(seed)
    onsets, durations = rng.uniform(0, 70, 12), rng.choice([0, 0.01, 0.3, 2.7], 12)
    heights = rng.uniform(0.5, 2, 12)
    write_tables(tmp_path)
    rows = np.column_stack([onsets, durations, heights]).tolist()
    write_rows(tmp_path / "all.tsv", [["onset", "duration", "amplitude"], *rows])
    changes = {"inputs": ["U"], "connections": ["C:U->V1"], "centre_inputs": False}
    study = gb.read_study(write_toml(tmp_path, events="all.tsv", **changes))
    area = heights @ np.where(durations, durations, 1)
    assert study._subjects.recordings[0].inputs.sum() * 0.5 == pytest.approx(area)


def test_a_subject_may_have_its_own_settings_and_an_input_several_types(tmp_path):
    write_tables(tmp_path)
    tail = (
        '[inputs]\nPhotic = ["photic", "motion"]\nMotion = "motion"\n[overrides.sub-02]\nte = 0.05'
    )
    study = gb.read_study(write_toml(tmp_path, tail, inputs=None, centre_inputs=False))
    assert [each.te for each in study._subjects.recordings] == [0.03, 0.05, 0.03]
    assert study._subjects.recordings[0].inputs[0].tolist() == [2, 1]


@pytest.mark.parametrize("write", [write_mat, write_mat73])
def test_voi_files_give_the_study_of_the_dcm_files(tmp_path, write):
    files = write_subjects(tmp_path)
    for n, file in enumerate(files, 1):
        dcm = dcm_struct(n)
        for region, series in zip(["V1", "V5"], dcm["Y"]["y"].T, strict=True):
            voi = {"u": series[:, None], "X0": dcm["Y"]["X0"], "Sess": 1}
            write(file.with_name(f"VOI_{region}.mat"), xY=voi)
        padded = {"u": np.vstack([np.zeros((32, 2)), dcm["U"]["u"]])}
        write(file.with_name("SPM.mat"), SPM={"Sess": {"U": dcm["U"] | padded}, "xY": {"RT": 2}})
    paths = {"series": "{subject}/VOI_{region}.mat", "events": "{subject}/SPM.mat"}
    toml = write_toml(tmp_path, tr=None, dt=None, confounds=None, **paths)
    assert_same(gb.read_study(toml), gb.read_study(files))
    motion = noise(40, 1, seed=9)
    np.savetxt(tmp_path / "motion.csv", motion)
    toml = write_toml(tmp_path, tr=None, dt=None, confounds="motion.csv", **paths)
    both = np.column_stack([dcm["Y"]["X0"], motion])
    np.testing.assert_allclose(
        gb.read_study(toml)._subjects.recordings[0].adjusted(both), 0, atol=1e-9
    )
    with pytest.raises(gb.InputError, match=r"sub-01.*has tr 2, not 3"):
        gb.read_study(write_toml(tmp_path, tr=3, confounds=None, **paths))


def test_a_gcm_of_version_7_3_keeps_its_columns(tmp_path):
    cells = np.array([[dcm_struct(9), dcm_struct(n)] for n in (1, 2, 3)], object)
    gcm, expected = (
        write_mat73(tmp_path / "GCM.mat", GCM=cells),
        gb.read_study(write_subjects(tmp_path)),
    )
    assert_same(gb.read_study(gcm, model=2, subjects=expected.subjects), expected)
    with pytest.raises(gb.InputError, match="2 models for each of 3 subjects"):
        gb.read_study(gcm)


def test_the_laterality_vois_give_the_study_of_its_dcm_files(shared, tmp_path):
    folder = shared / "data/laterality"
    expected = gb.read_study(folder / "sub-0[123]/DCM_full.mat")
    settings = dict.fromkeys(["tr", "dt", "confounds"]) | {
        "te": 0.05,
        "delays": 3.6,
        "regions": ["lvF", "ldF", "rvF", "rdF"],
        "inputs": ["Task", "Pictures", "Words"],
        "connections": list(expected.priors.query("clustered").index),
        "series": f"{folder}/{{subject}}/VOI_{{region}}_1.mat",
        "events": f"{folder}/{{subject}}/SPM.mat",
    }
    assert_same(gb.read_study(write_toml(tmp_path, **settings)), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"TR": 2}, "unknown key 'TR'"),
        ({"tr": None}, "sub-01: tr is missing"),
        ({"tr": 2000, "dt": None}, "seconds"),
        ({"dt": 1e-9}, "Raise dt"),
        ({"regions": ["V1", "V5", "SPC"]}, "sub-01.*series.csv: it has no columns named SPC"),
        ({"regions": list(map(str, range(99)))}, "limit is 64"),
        ({"inputs": ["Photic", "Motion", "Colour"]}, "no subject has an event of Colour"),
        ({"inputs": ["Photic", "Motion", "response"]}, "line 9, column duration"),
        ({"connections": ["A:V1-V5"]}, "is no connection"),
        ({"series": "{subject}/gone.csv"}, "no file matches"),
        ({"subjects": ["sub-01", "sub-09"]}, "sub-09.*not a file"),
        ({"subjects": ["sub-01", "sub-02"], "series": "sub-01/series.csv"}, "are those of"),
        ({"centre_inputs": "yes"}, "true or false"),
    ],
)
def test_faults_are_named(tmp_path, changes, message):
    write_tables(tmp_path)
    with pytest.raises(gb.InputError, match=rf"study\.toml.*{message}"):
        gb.read_study(write_toml(tmp_path, **changes))


def test_faults_in_one_subjects_tables_are_named(tmp_path):
    write_tables(tmp_path)
    write_rows(tmp_path / "sub-03/events.tsv", [EVENTS[0], [16000, 1000, "Photic"]])
    with pytest.raises(gb.InputError, match=r"sub-03.*Give onsets in seconds"):
        gb.read_study(write_toml(tmp_path))
    write_rows(tmp_path / "sub-03/events.tsv", [*EVENTS, [70, 1, "Photic."]])
    with pytest.raises(gb.InputError, match=r"sub-03.*'photic\.' is nearly 'photic'"):
        gb.read_study(write_toml(tmp_path))
    rows = noise(40, 2).tolist()
    rows[11][1] = "n/a"
    write_rows(tmp_path / "sub-02/series.csv", [["V1", "V5"], *rows])
    with pytest.raises(gb.InputError, match="sub-02: region V5 has no value at scan 12"):
        gb.read_study(write_toml(tmp_path))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["study.toml", "sub-01/series.csv", "sub-01/events.tsv"])
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, name):
    write_tables(tmp_path)
    toml, rng, refusals = write_toml(tmp_path), np.random.default_rng(0), []
    whole = np.frombuffer((tmp_path / name).read_bytes(), np.uint8)
    for _ in range(60):
        damaged = whole[: rng.choice([len(whole), rng.integers(1, len(whole))])].copy()
        damaged[rng.integers(len(damaged), size=2)] = rng.choice(list(b'\0\n\t,.-"e9[\xff'), 2)
        (tmp_path / name).write_bytes(damaged.tobytes())
        try:
            gb.read_study(toml)
        except gb.InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(each.startswith(str(toml)) for each in refusals)


def test_a_huge_file_is_refused_unread(tmp_path):
    write_tables(tmp_path)
    with (tmp_path / "sub-01/series.csv").open("ab") as file:
        file.truncate(200_000_000)
    with pytest.raises(gb.InputError, match="the limit is 100 MB"):
        gb.read_study(write_toml(tmp_path))
