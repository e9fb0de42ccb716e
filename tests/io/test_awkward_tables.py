"""Tables as other programs and people write them give the clean result, or a message."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from builders import dcm_struct, noise, two_groups, write_mat
from toml_studies import EVENTS, assert_same, write_rows, write_tables, write_toml

import groupbayes as gb
from groupbayes.io.series import read_confounds

ONE_INPUT = {"inputs": ["Photic"], "connections": ["C:Photic->V1"], "centre_inputs": False}


@pytest.fixture
def clean(tmp_path):
    return gb.read_study(write_tables(tmp_path))


def for_everyone(folder, name, rows):
    for subject in folder.glob("sub-*"):
        write_rows(subject / name, rows)


def first(study):
    return study._subjects.recordings[0]


@pytest.mark.parametrize("index", [False, True])
def test_the_numbers_that_pandas_writes_are_a_header(tmp_path, clean, index):
    for n in (1, 2, 3):
        data, folder = dcm_struct(n)["Y"], tmp_path / f"sub-0{n}"
        pd.DataFrame(data["y"]).to_csv(folder / "series.csv", index=index)
        pd.DataFrame(data["X0"]).to_csv(folder / "confounds.txt", index=index)
    assert_same(gb.read_study(write_toml(tmp_path)), clean)


def test_a_series_without_scans_is_blamed_and_not_its_confounds(tmp_path, clean):
    for_everyone(tmp_path, "series.csv", [["V1", "V5"]])
    with pytest.raises(gb.InputError, match=r"series\.csv: it has a header and no scans"):
        gb.read_study(write_toml(tmp_path))


def test_other_whole_numbers_above_a_series_are_ambiguous(tmp_path, clean):
    write_rows(tmp_path / "sub-02/series.csv", [[17, 42], *noise(40, 2).tolist()])
    with pytest.raises(gb.InputError, match=r"sub-02.*line 1 \(17, 42\) is ambiguous"):
        gb.read_study(write_toml(tmp_path))


def test_events_may_lack_what_the_study_does_not_use(tmp_path, clean):
    rows = [[*EVENTS[0], "response_time", "amplitude"], *([*e, "n/a", "n/a"] for e in EVENTS[1:])]
    for_everyone(tmp_path, "events.tsv", [*rows, ["n/a"] * 3 + [0.4, 2], [3, 1, *["n/a"] * 3]])
    assert_same(gb.read_study(write_toml(tmp_path)), clean)


def test_a_key_names_the_column_of_kinds(tmp_path, clean):
    expected = gb.read_study(write_toml(tmp_path, **ONE_INPUT))
    for_everyone(tmp_path, "events.tsv", [["onset", "duration", "stim_type"], *EVENTS[1:-1]])
    with pytest.raises(gb.InputError, match=r'sub-01.*trial_type_column = "stim_type"'):
        gb.read_study(write_toml(tmp_path, **ONE_INPUT))
    named = write_toml(tmp_path, trial_type_column="stim_type", **ONE_INPUT)
    assert_same(gb.read_study(named), expected)
    every = ONE_INPUT | {"inputs": ["Task"], "connections": ["C:Task->V1"]}
    with pytest.raises(gb.InputError, match="stim_type holds several kinds"):
        gb.read_study(write_toml(tmp_path, **every))
    study = gb.read_study(write_toml(tmp_path, trial_type_column=False, **every))
    assert first(study).inputs.sum() * 0.5 == 3 * 16 + 4 * 10


def spm_session(folder, inputs, scans=40):
    conditions = dcm_struct()["U"] | {"u": np.vstack([np.zeros((32, 2)), inputs])}
    write_mat(folder / "SPM.mat", SPM={"Sess": {"U": conditions}, "xY": {"RT": 2}, "nscan": scans})


def test_joined_conditions_of_spm_are_their_union(tmp_path, clean):
    inputs = dcm_struct()["U"]["u"]
    spm_session(tmp_path, inputs)
    changes = ONE_INPUT | {"inputs": None, "events": "SPM.mat"}
    study = gb.read_study(write_toml(tmp_path, 'inputs.Photic = ["Photic", "Motion"]', **changes))
    assert inputs.sum(axis=1).max() == 2
    np.testing.assert_array_equal(first(study).inputs[:, 0], inputs.max(axis=1))


def test_a_series_must_have_the_scans_of_its_session(tmp_path, clean):
    spm_session(tmp_path, dcm_struct(scans=44)["U"]["u"], 44)
    with pytest.raises(gb.InputError, match=r"sub-01.*has 44 scans, but the series have 40"):
        gb.read_study(write_toml(tmp_path, events="SPM.mat"))


def test_fmriprep_confounds_are_chosen_by_pattern(tmp_path, clean):
    tables = {}
    for n in (1, 2, 3):
        names = ["trans_x_derivative1", *(f"a_comp_cor_0{k}" for k in range(n)), "dvars"]
        tables[n] = table = pd.DataFrame(noise(40, len(names), seed=n), columns=names)
        table.iloc[0, 0] = table.iloc[:5, -1] = np.nan
        table.to_csv(tmp_path / f"sub-0{n}/confounds.txt", sep="\t", index=False, na_rep="n/a")
    chosen = ["trans_x_derivative1", "a_comp_cor_*"]
    study = gb.read_study(write_toml(tmp_path, confound_columns=chosen))
    for table, recording in zip(tables.values(), study._subjects.recordings, strict=True):
        expected, basis = table.drop(columns="dvars").bfill().to_numpy(), recording.confounds
        assert basis.shape[1] == expected.shape[1] + 1
        np.testing.assert_allclose(basis @ basis.T @ expected, expected, atol=1e-10)
    with pytest.raises(gb.InputError, match=r"no subject has a confound that matches acomp\*"):
        gb.read_study(write_toml(tmp_path, confound_columns=[*chosen, "acomp*"]))
    with pytest.raises(gb.InputError, match=r"sub-01.*column dvars, has no value"):
        gb.read_study(write_toml(tmp_path))


def test_missing_delays_are_half_the_tr(tmp_path, clean):
    study = gb.read_study(write_toml(tmp_path, delays=None))
    assert_same(study, gb.read_study(write_toml(tmp_path, delays=1.0)))


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("session = 1,5", "decimal point"),
        ("rescale = True", "lower case"),
        ("convention = spm", "text in quotes"),
        ("convention = \u201cspm\u201d", "straight quotes"),
        ('encoding = "C:\\Users"', "paths with /"),
        ("convension = 1", "Did you mean convention"),
    ],
)
def test_slips_in_a_toml_get_their_cure(tmp_path, line, cure):
    with pytest.raises(gb.InputError, match=cure):
        gb.read_study(write_toml(tmp_path, line))


def test_a_toml_from_windows_is_read(tmp_path, clean):
    path = write_toml(tmp_path, series="{subject}\\series.csv")
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert_same(gb.read_study(path), clean)


@pytest.mark.parametrize("part", ["a.", '"a" . ', "'.'."])
def test_a_deeply_dotted_key_is_refused_unparsed(tmp_path, part):
    (path := tmp_path / "study.toml").write_text(part * 20_000 + "a = 1")
    read, start = gb.read_study, time.process_time()
    tracemalloc.start()
    with pytest.raises(gb.InputError, match="more than 8 dots"):
        read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert time.process_time() - start < 5


READERS = {
    "DCM.mat": gb.read_study,
    "study.toml": gb.read_study,
    "model.toml": gb.simulate,
    "lme.csv": gb.read_evidence,
    "result.nc": gb.load,
    "con.nii": lambda path: gb.fit_maps([path] * 3, np.ones(3)),
    "participants.tsv": lambda path: gb.build_model(two_groups(), 1, covariates=path),
}


@pytest.mark.parametrize("name", READERS)
def test_a_file_that_was_never_fetched_says_how_to_get_it(tmp_path, name):
    path = tmp_path / name
    path.write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n")
    with pytest.raises(gb.InputError, match=f"{name} is a Git LFS pointer.*git lfs pull"):
        READERS[name](path)
    path.unlink()
    path.symlink_to(".git/annex/objects/Xx/MD5E-s9--0")
    with pytest.raises(gb.InputError, match=f"{name} is a dangling DataLad.*datalad get"):
        READERS[name](path)


SCORES = pd.DataFrame(-300 + 5 * noise(6, 2), [f"s{n}" for n in range(6)], ["base", "full"])


def test_a_column_that_is_no_model_is_questioned(tmp_path):
    SCORES.assign(years_ill=range(20, 26)).to_csv(path := tmp_path / "lme.csv")
    with pytest.warns(UserWarning, match="column years_ill counts as a model"):
        gb.read_evidence(path)
    np.testing.assert_allclose(gb.read_evidence(path, models=["base", "full"]), SCORES)


@pytest.mark.parametrize("name", ["bic", "AIC", "nll"])
def test_scores_where_lower_is_better_need_a_criterion(tmp_path, name):
    long = (-2 * SCORES).stack().rename_axis(["subject", "model"]).rename(name)
    long.to_csv(tmp_path / "long.csv")
    write_mat(tmp_path / "fits.mat", **{name: -2 * SCORES.to_numpy()})
    for path in (tmp_path / "long.csv", tmp_path / "fits.mat"):
        with pytest.raises(gb.InputError, match="option criterion"):
            gb.read_evidence(path)
        np.testing.assert_allclose(gb.read_evidence(path, criterion="bic"), SCORES)


def test_a_long_table_may_have_semicolons_and_decimal_commas(tmp_path):
    long = SCORES.stack().rename_axis(["subject", "model"]).rename("value")
    for header in (True, False):
        long.to_csv(tmp_path / "long.csv", sep=";", decimal=",", header=header)
        np.testing.assert_allclose(gb.read_evidence(tmp_path / "long.csv"), SCORES)


def test_covariates_can_be_chosen_and_their_levels_must_differ_clearly(tmp_path):
    study = gb.Study.from_estimates(noise(20), 0.1, subjects=[f"p{n}" for n in range(20)])
    path = tmp_path / "participants.tsv"
    columns = {"age": range(20), "notes": "n/a", "sex": ["Male", "male ", "Female", "Female"] * 5}
    pd.DataFrame({"participant_id": study.subjects} | columns).to_csv(path, sep="\t", index=False)
    model = gb.build_model(study, 1, covariates=path, covariate_columns="age")
    assert model.coords["covariate"] == ("age",)
    with pytest.raises(gb.InputError, match=r"participants\.tsv.*sex.*one spelling"):
        gb.build_model(study, 1, covariates=path, covariate_columns=["age", "sex"])
    with pytest.raises(gb.InputError, match="Did you mean age"):
        gb.build_model(study, 1, covariates=path, covariate_columns="ages")


def test_a_mistyped_model_gets_the_near_name():
    with pytest.raises(gb.InputError, match=r"Did you mean bilinear\?"):
        gb.simulate("bilinaer")


def test_headings_in_another_case_and_a_column_of_remarks_change_nothing(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("Subject,Rot Y,Lag,Remarks\na,-1.5,0.5,\nb,-2.5,0.25,moved\n")
    assert list(gb.read_evidence(path)) == ["Rot Y", "Lag"]
    assert read_confounds(path, ["rot_?"], 2)[0].tolist() == [[-1.5], [-2.5]]
    study = gb.Study.from_likelihood(
        path, lambda p, data: data.lag.sum(), {"a": (0, 1)}, compiled=False
    )
    assert study._subjects.log_likelihood(np.zeros((2, 1))).tolist() == [0.5, 0.25]
