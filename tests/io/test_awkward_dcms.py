"""DCM files that SPM accepts are read as SPM reads them, or a message says why not."""

import numpy as np
import pytest
from builders import dcm_struct, noise, small_dcm_study, write_mat, write_subjects
from scipy import stats
from toml_studies import assert_same

import groupbayes as gb


def test_a_dcm_may_have_another_variable_name(tmp_path):
    expected = gb.read_study(files := write_subjects(tmp_path))
    write_mat(files[0], my_model=dcm_struct(1), note="pilot")
    write_mat(files[1], **dcm_struct(2))
    assert_same(gb.read_study(files), expected)
    write_mat(files[0], full=dcm_struct(1), reduced=dcm_struct(1))
    with pytest.raises(gb.InputError, match=r"sub-01.*DCMs full, reduced"):
        gb.read_study(files)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"delays": None}, {"delays": np.ones((2, 1))}),
        ({"b": np.array([[0, 0], [1, 0]])}, {"b": np.array([[[0, 0], [0, 0]], [[1, 0], [0, 0]]])}),
        ({"d": np.array([[0, 0], [1, 0]])}, {"d": np.array([[[0, 0], [0, 0]], [[1, 0], [0, 0]]])}),
        ({"a": np.array([[0, 0], [1, 0]])}, {}),
    ],
)
def test_what_a_file_leaves_out_is_filled_in_as_by_spm(tmp_path, given, meant):
    found, expected = (
        gb.read_study(write_mat(tmp_path / "DCM.mat", DCM=dcm_struct(**each)))
        for each in (given, meant)
    )
    assert_same(found, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"options__centre": 0}, r"options\.centre is 0, but 1 in .*sub-01"),
        ({"averaged": True}, "an average of others"),
        ({"models": np.array(["a.mat", "b.mat"], object)}, "an average of others"),
    ],
)
def test_a_dcm_that_does_not_belong_is_named(tmp_path, changes, message):
    with pytest.raises(gb.InputError, match=f"sub-03.*{message}"):
        gb.read_study(write_subjects(tmp_path, **changes))


def variances(link):
    a = np.array([[1 / 64, 0], [link, 1 / 64]])
    return {"A": a, "B": dcm_struct()["b"], "C": dcm_struct()["c"]}


@pytest.mark.parametrize(
    "changes", [lambda pc: {"M": {"pC": pc}}, lambda pc: {"options__pC": pc}], ids=["M", "options"]
)
def test_the_users_own_priors_are_used_and_must_agree(tmp_path, changes):
    gb.read_study(write_subjects(tmp_path, **changes(variances(1 / 64))))
    files = write_subjects(tmp_path, **changes(variances(4)))
    assert gb.read_study(files[-1]).priors.at["A:V1->V5", "sd"] == 2
    with pytest.raises(gb.InputError, match=r"sub-03.*its prior of A:V1->V5 is not that in"):
        gb.read_study(files)
    fixed = gb.read_study(write_subjects(tmp_path, **changes(variances(0)))[-1]).priors
    assert fixed.at["A:V1->V5", "sd"] < 1e-4
    assert not fixed.at["A:V1->V5", "clustered"]


def reduced_dcm(seed, **options):
    """A linear model's exact posterior, under a prior projected as SPM does above 8 regions."""
    modes = np.linalg.qr(noise(9, 9, seed=seed))[0][:, :8]
    projector = np.kron(modes @ modes.T, modes @ modes.T)
    prior = projector @ (np.eye(81) / 64) @ projector
    design, data = noise(400, 81, seed=seed + 10), noise(400, seed=seed + 20)
    marginal = design @ prior @ design.T + np.eye(400)
    gain = prior @ design.T @ np.linalg.inv(marginal)
    dcm = {
        "Ep": {"A": (gain @ data).reshape(9, 9).T},
        "Cp": prior - gain @ design @ prior,
        "F": stats.multivariate_normal(np.zeros(400), marginal).logpdf(data),
        "M": {"pE": {"A": np.zeros((9, 9))}, "pC": prior},
        "options": {"two_state": 0} | options,
    }
    return dcm, projector, design, data


def test_estimates_in_a_subspace_give_the_likelihood_there(tmp_path):
    made = [reduced_dcm(seed) for seed in range(2)]
    files = [write_mat(tmp_path / f"{n}.mat", DCM=each[0]) for n, each in enumerate(made)]
    with pytest.warns(UserWarning, match="in a subspace"):
        study = gb.read_study(files, estimates=True)
    np.testing.assert_allclose(study.priors["sd"], 1 / 8)
    theta = np.array([each[1] @ noise(81, seed=5) / 8 for each in made])
    expected = [
        stats.norm.logpdf(y, x @ t).sum() for (*_, x, y), t in zip(made, theta, strict=True)
    ]
    np.testing.assert_allclose(study._subjects.log_likelihood(theta), expected, rtol=1e-7)


def test_estimates_of_one_and_of_two_states_are_not_pooled(tmp_path):
    files = [write_mat(tmp_path / f"{n}.mat", DCM=reduced_dcm(n, two_state=n)[0]) for n in (0, 1)]
    with pytest.raises(gb.InputError, match=r"1\.mat: options\.two_state is 1, but 0"):
        gb.read_study(files, estimates=True)


def test_a_gcm_after_peb_names_the_cause(shared):
    with pytest.raises(gb.InputError, match="updated by PEB"):
        gb.read_study(shared / "data/laterality/GCM_after_peb.mat", estimates=True)


def test_spms_own_files_raise_no_warning(shared):
    assert len(gb.read_study(shared / "data/laterality/sub-0*/DCM_full.mat")) == 9
    assert len(gb.read_study(shared / "data/laterality/GCM_estimated.mat", estimates=True)) == 60


def test_explained_variance_has_spms_definition_beside_ours(dcm_fit):
    fit, _ = dcm_fit
    fitted, observed = (fit.idata[name]["bold"].values for name in ("fitted", "observed_data"))
    signal = np.array(list(small_dcm_study()[0].predict(fit.parameters).values()))
    power, residual = (np.sum(x**2, axis=(1, 2)) for x in (signal, observed - fitted))
    expected = (power / (power + residual))[:11]
    np.testing.assert_allclose(fit.spm_explained_variance[:11], expected, atol=1e-3)
    assert (fit.spm_explained_variance > fit.explained_variance).all()
