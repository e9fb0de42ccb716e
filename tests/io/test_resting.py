"""Resting studies from files."""

import numpy as np
import pandas as pd
import pytest
from builders import noise, write_mat

import groupbayes as gb
from groupbayes.io.study_export import write_simulated

SERIES, REGIONS = noise(2, 150, 2), ["PCC", "mPFC"]
TOML = 'resting = true\ntr = 2\nregions = ["PCC", "mPFC"]\n'


def same_likelihoods(study, expected):
    theta = expected.priors["mean"].to_numpy() + 0.05 * noise(len(expected), len(expected.priors))
    pd.testing.assert_frame_equal(study.priors, expected.priors)
    found, wanted = (each._subjects.log_likelihood(theta) for each in (study, expected))
    np.testing.assert_allclose(found, wanted)


def spectral_dcm(series, **changes):
    names = np.array(REGIONS, dtype=object)
    return {
        "a": np.array([[1, 0], [1, 1]]),
        "b": np.zeros((2, 2, 0)),
        "c": np.zeros((2, 1)),
        "U": {"u": np.zeros((150, 1))},
        "Y": {"y": series, "dt": 2.0, "name": names},
        "options": {"analysis": "CSD", "induced": 1},
    } | changes


def test_a_toml_has_tables_censored_scans_confounds_and_overrides(tmp_path):
    series, confounds = SERIES.copy(), noise(150, 1, seed=1)
    series[0, 20:23] = np.nan
    for name, each in zip("ab", series, strict=True):
        table = pd.DataFrame(each, columns=REGIONS)[REGIONS[::-1]]
        table.to_csv(tmp_path / f"sub-{name}.tsv", sep="\t", index=False, na_rep="n/a")
    pd.DataFrame(confounds, columns=["csf"]).to_csv(tmp_path / "motion.csv", index=False)
    text = 'series = "sub-{subject}.tsv"\nconfounds = "motion.csv"\nband = [0.01, 0.1]\n'
    (tmp_path / "rest.toml").write_text(TOML + text + "[overrides.b]\ntr = 3\n")
    options = {"tr": [2, 3], "band": (0.01, 0.1), "confounds": confounds, "regions": REGIONS}
    same_likelihoods(gb.read_study(tmp_path / "rest.toml"), gb.Study.from_rest(series, **options))


def test_a_toml_reads_voi_files_with_their_confounds(tmp_path):
    drifts = np.cos(np.pi * np.outer(np.arange(150) + 0.5, range(5)) / 150)
    for name, each in zip("ab", SERIES, strict=True):
        for region, column in zip(REGIONS, each.T, strict=True):
            write_mat(tmp_path / name / f"VOI_{region}_1.mat", xY={"u": column, "X0": drifts})
    (tmp_path / "rest.toml").write_text(TOML + 'series = "{subject}/VOI_{region}_1.mat"')
    expected = gb.Study.from_rest(SERIES, tr=2, confounds=drifts, regions=REGIONS)
    same_likelihoods(gb.read_study(tmp_path / "rest.toml"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML.replace("resting = true", ""), "for rest add resting = true"),
        (TOML + 'events = "events.tsv"\n', "a resting study.*events"),
        (TOML + 'connections = ["C:Task->PCC"]\n', "no connection"),
        (TOML.replace("tr = 2", ""), "a: tr is missing"),
    ],
)
def test_a_faulty_toml_is_refused(tmp_path, text, message):
    (tmp_path / "rest.toml").write_text(text + 'series = "{subject}.csv"\nsubjects = ["a"]')
    with pytest.raises(gb.InputError, match=message):
        gb.read_study(tmp_path / "rest.toml")


def test_spectral_dcm_files_need_no_option(tmp_path):
    for name, each in zip("ab", SERIES, strict=True):
        write_mat(tmp_path / f"DCM_sub-{name}.mat", DCM=spectral_dcm(each))
    expected = gb.Study.from_rest(SERIES, tr=2, a=[[1, 0], [1, 1]], regions=REGIONS)
    same_likelihoods(gb.read_study(tmp_path / "DCM*.mat"), expected)
    driven = spectral_dcm(SERIES[0], c=np.eye(2, 1), U={"u": noise(150, 1)})
    with pytest.raises(gb.InputError, match=r"has inputs.*estimates=True"):
        gb.read_study(write_mat(tmp_path / "driven.mat", DCM=driven))


def test_a_real_spectral_dcm_keeps_its_priors(shared):
    priors = gb.read_study(shared / "data/other-dcm/spectral_estimated.mat").priors
    assert len(priors) == 64 + 10 + 12 + 8
    assert priors["mean"].iloc[:2].tolist() == [0, 1 / 128]


@pytest.mark.slow
def test_a_simulated_study_is_written_and_read_back(tmp_path):
    study, _ = gb.simulate("rest", random_seed=1)
    write_simulated(study._subjects, tmp_path)
    same_likelihoods(gb.read_study(tmp_path / "study.toml"), study)
