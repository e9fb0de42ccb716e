"""Subjects, regions and parameters go by their labels, and invented names match nothing."""

import numpy as np
import pandas as pd
import pytest
from builders import array_study, dcm_struct, hierarchy_of, noise, write_mat

import groupbayes as gb

NAMES = ["ann", "bob", "cy", "di", "ed"]
AGES = [20.0, 31.0, 47.0, 52.0, 38.0]


def ages_in(study, table):
    coded = hierarchy_of(study, 1, covariates=table).covariates
    return (coded.design + coded.centres)[:, 0].round(9).tolist()


@pytest.fixture
def gcm(tmp_path):
    return write_mat(tmp_path / "GCM.mat", GCM=np.array([[dcm_struct(n)] for n in range(5)]))


@pytest.mark.parametrize("in_memory", [False, True])
def test_the_numbers_of_a_gcm_match_no_table_of_participants(gcm, tmp_path, in_memory):
    table = pd.DataFrame({"participant_id": [f"sub-{n}" for n in range(1, 8)], "age": range(7)})
    table.to_csv(path := tmp_path / "participants.tsv", sep="\t", index=False)
    given = table if in_memory else path
    with pytest.raises(gb.InputError, match=r"only numbered.*subjects="):
        ages_in(gb.read_study(gcm), given)
    named = gb.read_study(gcm, subjects=["sub-1", "sub-3", "sub-4", "sub-6", "sub-7"])
    assert ages_in(named, given) == [0, 2, 3, 5, 6]


def test_order_counts_only_for_a_table_without_names_and_of_the_same_length(gcm):
    study = gb.read_study(gcm)
    assert ages_in(study, pd.DataFrame({"age": AGES})) == AGES
    with pytest.raises(gb.InputError, match="6 rows for 5 subjects"):
        ages_in(study, pd.DataFrame({"age": [*AGES, 9.0]}))
    with pytest.raises(gb.InputError, match="no row for ann"):
        ages_in(gb.read_study(gcm, subjects=NAMES), {"code": list("vwxyz"), "age": AGES})


def test_numbered_sessions_with_other_subjects_are_not_joined():
    one, two = (gb.Study.from_estimates(noise(n, seed=n), 0.1) for n in (5, 4))
    with pytest.raises(gb.InputError, match="only numbered"):
        gb.Study.from_sessions({"pre": one, "post": two})


def test_a_bids_label_in_a_files_name_is_the_subject(tmp_path):
    for n in (3, 12):
        write_mat(tmp_path / f"DCM_sub-{n:02d}_run-1.mat", DCM=dcm_struct(n))
    assert gb.read_study(tmp_path / "*.mat").subjects == ["sub-03", "sub-12"]


def test_of_two_columns_of_names_the_one_that_matches_counts():
    study = gb.Study.from_estimates(noise(5), 0.1, subjects=NAMES)
    table = pd.DataFrame({"id": [5, 4, 3, 2, 1], "participant_id": NAMES, "age": AGES})
    assert ages_in(study, table[::-1]) == AGES
    with pytest.raises(gb.InputError, match="different orders"):
        ages_in(study, table.assign(id=NAMES[::-1]))
    with pytest.raises(gb.InputError, match="could each name the subjects"):
        gb.Study.from_estimates(table, 0.1)


def test_estimates_and_their_covariances_go_by_label():
    means, shared = pd.DataFrame(noise(5, 2), NAMES, ["a", "b"]), np.array([[1, 0.5], [0.5, 4]])
    variances, theta = pd.DataFrame(1 + noise(5, 2) ** 2, NAMES, ["a", "b"]), noise(5, 2, seed=1)
    turned = pd.DataFrame(shared, ["a", "b"], ["a", "b"]).iloc[::-1, ::-1]
    for given, plain in [
        (turned, shared),
        ([turned] * 5, shared),
        (variances.iloc[::-1, ::-1], variances.to_numpy()),
        (pd.Series({"b": 4.0, "a": 1.0}), [1.0, 4.0]),
    ]:
        found, expected = (
            gb.Study.from_estimates(means, each)._subjects.log_likelihood(theta)
            for each in (given, plain)
        )
        np.testing.assert_allclose(found, expected)


def test_a_numeric_column_of_subjects_is_no_parameter():
    study = gb.Study.from_estimates(pd.DataFrame({"subject": [7, 3, 9], "rate": noise(3)}), 0.1)
    assert (study.subjects, list(study.priors.index)) == (["7", "3", "9"], ["rate"])


def test_masks_series_and_delays_go_by_label():
    bold, regions = noise(2, 40, 2), ["V1", "V5"]
    found = array_study(
        [
            pd.DataFrame(bold[0], columns=regions),
            pd.DataFrame(bold[1], columns=regions).iloc[:, ::-1],
        ],
        a=pd.DataFrame([[1, 0], [1, 1]], regions, regions).iloc[::-1, ::-1],
        c=pd.Series({"V5": 0, "V1": 1}),
        delays=pd.Series({"V5": 2.0, "V1": 0.5}),
    )
    expected, theta = array_study(bold, delays=[0.5, 2.0]), 0.1 * noise(2, 8)
    assert list(found.priors.index) == list(expected.priors.index)
    np.testing.assert_allclose(*(e._subjects.log_likelihood(theta) for e in (found, expected)))


def test_regions_that_files_name_differently_can_be_named(tmp_path):
    for n, name in enumerate(["V5", "MT"]):
        write_mat(tmp_path / f"{n}.mat", DCM=dcm_struct(n, Y__name=np.array(["V1", name], object)))
    with pytest.raises(gb.InputError, match="regions="):
        gb.read_study(tmp_path / "*.mat")
    assert "A:V1->V5" in gb.read_study(tmp_path / "*.mat", regions=["V1", "V5"]).priors.index
    with pytest.raises(gb.InputError, match="another place"):
        gb.read_study(tmp_path / "*.mat", regions=["V5", "V1"])
