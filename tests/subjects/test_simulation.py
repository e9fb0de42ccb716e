from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import groupbayes as gb
from groupbayes.subjects.specification import find_specification

MODELS = Path(__file__).parents[2] / "models"
TASK_MODELS = [path.stem for path in sorted(MODELS.glob("*.toml")) if path.stem != "rest"]


@pytest.mark.parametrize("name", TASK_MODELS)
def test_every_ready_task_model_has_unit_signal_to_noise(name):
    study, truth = gb.simulate(name, random_seed=1)
    clean = np.array(list(study.predict(truth.parameters).values()))
    data = np.array([each.bold for each in study._subjects.recordings])
    standardised = (data - clean) / clean.std(axis=1, keepdims=True)
    assert clean.shape[:2] == (40, 256)
    assert standardised.std() == pytest.approx(1, abs=4 / np.sqrt(2 * clean.size))


def test_linear_is_the_papers_study():
    _, truth = gb.simulate("linear", random_seed=1)
    np.testing.assert_array_equal(
        truth.cluster_means, [[-0.4, 0.5, -0.6, 0.3, 0.8], [-0.6, -0.2, -0.4, 0.8, 0.3]]
    )
    assert truth.cluster_means.columns[1] == "A:R2->R1"
    assert truth.labels.tolist() == [1] * 20 + [2] * 20
    offsets = (
        truth.parameters.iloc[:, :5].to_numpy() - truth.cluster_means.loc[truth.labels].to_numpy()
    )
    assert offsets.std() == pytest.approx(0.05, rel=4 / np.sqrt(400))


def test_unstable_subjects_are_drawn_again():
    for seed in range(5):
        parameters = gb.simulate("linear-wide", random_seed=seed)[1].parameters
        assert (parameters[["A:R1->R1", "A:R2->R2"]] < 0).all(axis=None)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_with_the_same_seed_gives_the_same_study(tmp_path, encoding):
    path = tmp_path / "mine.toml"
    path.write_text((MODELS / "linear.toml").read_text(), encoding, newline="\r\n")
    pd.testing.assert_frame_equal(
        *(gb.simulate(model, random_seed=3)[1].parameters for model in (path, "linear"))
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("snr = 1.0", "snr = 1,0", "cannot be read as TOML.*line"),
        ("snr", "signal", "unknown key 'signal'"),
        ("scans = 256", "", "lacks scans"),
        ("scans = 256", "scans = 2560000000", "too many"),
        ('"A:R2->R1" = 0.5', '"A:R9->R1" = 0.5', "'A:R9->R1' is no connection"),
        ('"A:R2->R1" = 0.5', "", "cluster 1 lacks A:R2->R1"),
        ('"A:R2->R1" = 0.5', '"A:R2->R1" = "0.5"', "must be a finite number"),
        ('"A:R1->R1" = -0.6', '"A:R1->R1" = 0.6', "cluster 2 gives unstable"),
        ("onset = 8.0", "onset = 8000.0", "onset of U1 must lie"),
    ],
)
def test_a_bad_specification_is_refused(tmp_path, old, new, message):
    path = tmp_path / "bad.toml"
    path.write_text((MODELS / "linear.toml").read_text().replace(old, new))
    with pytest.raises(gb.InputError, match=f"bad.toml: .*{message}"):
        gb.simulate(path)


def test_an_unknown_name_lists_the_models():
    with pytest.raises(gb.InputError, match="ready model: bilinear, linear"):
        gb.simulate("lineal")


def test_the_noise_has_the_autocorrelation_asked_for(tmp_path):
    text, path = find_specification("linear").read_text(), tmp_path / "model.toml"
    path.write_text("autocorrelation = 0.5\n" + text)
    study, truth = gb.simulate(path, random_seed=1)
    clean = np.array(list(study.predict(truth.parameters).values()))
    bold = np.array([each.bold for each in study._subjects.recordings])
    errors = (bold - clean) / truth.noise_sd.to_numpy()[:, None]
    tolerance = 4 * np.sqrt(4 / errors.size)
    assert np.mean(errors**2) == pytest.approx(1, abs=tolerance)
    assert np.mean(errors[:, 1:] * errors[:, :-1]) == pytest.approx(0.5, abs=tolerance)
    path.write_text("autocorrelation = 1\n" + text)
    with pytest.raises(gb.InputError, match="between -1 and 1"):
        gb.simulate(path)
