import numpy as np
import pandas as pd
import pytest
from builders import array_study, boxcar, noise

import groupbayes as gb


def test_parameters_are_named_source_first():
    b, d = np.zeros((2, 2, 1)), np.zeros((2, 2, 2))
    b[1, 0, 0] = d[1, 0, 1] = 1
    priors = array_study(a=[[0, 0], [1, 0]], b=b, d=d, input_names=["Task"]).priors
    connections = ["A:V1->V1", "A:V1->V5", "A:V5->V5", "B:Task:V1->V5", "C:Task->V1", "D:V5:V1->V5"]
    assert list(priors.index) == [*connections, "decay", "transit:V1", "transit:V5", "epsilon"]
    assert list(priors.index[priors["clustered"]]) == connections
    np.testing.assert_allclose(priors["sd"] ** -2, [64, 64, 64, 1, 1, 1, 256, 256, 256, 256])


def test_raman_priors_are_table_1():
    priors = array_study(convention="raman").priors
    np.testing.assert_allclose(priors["mean"], [-0.5, 1 / 128, -0.5, *[0] * 7])
    np.testing.assert_allclose(priors["sd"] ** 2, [1 / 16, 4, 1 / 16, 1, *[0.0025] * 6])


def test_priors_change_by_name_group_or_wildcard_in_a_copy():
    study = array_study()
    changed = study.with_priors({"A": (0.1, 2), "A:V1->V5": (0.5, 3), "tr*": (0, 0.5)}).priors
    assert changed["sd"].tolist() == [2, 3, 2, 1, 1 / 16, 0.5, 0.5, 1 / 16]
    assert changed["mean"].tolist()[:3] == [0.1, 0.5, 0.1]
    assert study.priors.at["A:V1->V5", "sd"] == 1 / 8


def test_the_callers_arrays_are_left_alone():
    bold, inputs = 50 + 9 * noise(2, 40, 2), boxcar(160)
    before = bold.copy(), inputs.copy()
    array_study(bold, inputs=inputs, centre_inputs=True)
    np.testing.assert_array_equal(bold, before[0])
    np.testing.assert_array_equal(inputs, before[1])


def test_a_list_gives_each_subject_its_own_series():
    inputs = [boxcar(160, period)[:, 0] for period in (20, 30, 40)]
    recordings = array_study(
        inputs=inputs, confounds=[None, noise(40, seed=5), None]
    )._subjects.recordings
    np.testing.assert_array_equal([each.inputs[:, 0] for each in recordings], inputs)
    assert [each.confounds.shape[1] for each in recordings] == [1, 2, 1]


def damaged(value, place):
    bold = noise(3, 40, 2)
    bold[1][place] = value
    return bold


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"bold": damaged(np.nan, np.s_[11:14, 1])},
            r"sub-2: region V5 has no value at scans 12-14\. Remove",
        ),
        ({"bold": damaged(np.inf, np.s_[0, 0])}, "sub-2: region V1 has no value at scan 1"),
        ({"bold": damaged(7.0, np.s_[:, 0])}, "sub-2: region V1 is constant"),
        ({"bold": damaged(0.0, np.s_[:, 1])}, "sub-2: region V5 is constant"),
        ({"bold": noise(3, 2, 40)}, r"sub-1: the region series have shape \(2, 40\)"),
        ({"bold": noise(40, 2)}, "one table, scan x region, for each subject"),
        ({"bold": noise(3, 40, 2) * 1j}, "real numbers"),
        ({"inputs": boxcar(100)}, "inputs end at 50 s"),
        ({"inputs": np.zeros(160)}, "every input is zero"),
        ({"inputs": [boxcar(160)] * 2}, "one for each of 3 subjects; got 2"),
        ({"confounds": noise(39, 2)}, "each of the 40 scans"),
        ({"confounds": noise(40, 38)}, "too few"),
        ({"delays": [1, 1500]}, "delays must be"),
        ({"te": 40}, "not milliseconds"),
        ({"tr": -2}, "TR must be a positive"),
        ({"c": [[0], [0]]}, "no input drives"),
        ({"b": np.ones((3, 3))}, r"b must have shape \(2, 2, 1\)"),
        ({"convention": "fsl"}, "spm, raman, huge"),
        ({"subjects": ["a", "b", "a"]}, "'a' occurs twice"),
    ],
)
def test_bad_arrays_are_refused_by_name(changes, message):
    with pytest.raises(gb.InputError, match=message):
        array_study(**changes)


def test_frames_supply_region_names_and_must_agree_on_them():
    frames = [pd.DataFrame(noise(40, 2), columns=names) for names in (["x", "y"], ["y", "z"])]
    assert array_study(frames[:1], regions=None).priors.index[1] == "A:x->y"
    with pytest.raises(gb.InputError, match="sub-2: the regions are y, z, but should be x, y"):
        array_study(frames, regions=None)


def test_estimates_take_matrices_variances_or_one_shared_matrix():
    means = pd.DataFrame(noise(3, 2), ["ann", "bo", "cy"], ["u", "v"])
    forms = [
        np.diag([1.0, 4.0]),
        np.tile([1.0, 4.0], (3, 1)),
        np.tile(np.diag([1.0, 4.0]), (3, 1, 1)),
    ]
    forms.append(pd.DataFrame({"v": 4.0, "u": 1.0}, means.index))
    expected = -np.log(4 * np.pi) - (means["u"] ** 2 + means["v"] ** 2 / 4) / 2
    for covariances in forms:
        study = gb.Study.from_estimates(means, covariances)
        assert (study.subjects, list(study.priors.index)) == (["ann", "bo", "cy"], ["u", "v"])
        np.testing.assert_allclose(study._subjects.log_likelihood(np.zeros((3, 2))), expected)


@pytest.mark.parametrize(
    ("means", "covariances", "message"),
    [
        ([[0, 1], [np.nan, 1], [0, 0]], 1.0, "sub-2: the estimate of p1 is nan"),
        (
            noise(3, 2),
            [np.eye(2), np.eye(2), np.ones((2, 2))],
            "sub-3: the covariance is not positive definite",
        ),
        (noise(3, 2), [[1, 0.5], [0, 1]], "not symmetric"),
        (noise(3, 2), np.eye(3), r"must have shape \(3, 2, 2\)"),
        (noise(2, 2), np.eye(2), "one matrix or a table of variances"),
        ([["a", "b"]], 1.0, "real numbers"),
    ],
)
def test_bad_estimates_are_refused(means, covariances, message):
    with pytest.raises(gb.InputError, match=message):
        gb.Study.from_estimates(means, covariances)
