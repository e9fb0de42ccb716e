import numpy as np
import pytest
from builders import array_study, boxcar, noise, random_model, study_of_model
from pymatreader import read_mat
from references import scipy_bold


def relative_error(study, theta, expected):
    (predicted,) = study.predict(theta).values()
    return np.max(np.abs(predicted.to_numpy() - expected) / expected.std(axis=0))


def spm_times(scans, tr, dt, delays):
    return (
        np.arange(scans)[:, None] * tr + (np.maximum(np.round(np.array(delays) / dt), 1) - 1) * dt
    )


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("convention", ["spm", "raman"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_random_stable_networks_match_scipy(seed, convention, nonlinear):
    rng = np.random.default_rng([seed, nonlinear])
    model = random_model(rng, 3, 2, convention == "spm", nonlinear)
    inputs = np.hstack([boxcar(800, 200), boxcar(800, 126)])
    delays = rng.uniform(0, 2, 3)
    study, theta = study_of_model(
        model, 50, inputs, tr=2.0, dt=0.125, te=0.03, delays=delays, convention=convention
    )
    expected = scipy_bold(
        model, inputs, 0.125, spm_times(50, 2, 0.125, delays), 0.03, convention == "spm"
    )
    assert relative_error(study, theta, expected) < 1e-3


@pytest.mark.parametrize(("tr", "dt"), [(2.5, 0.15625), (2.5, 0.07), (0.72, 0.045), (3.22, 0.3)])
def test_no_brief_event_is_lost(tr, dt):
    rng = np.random.default_rng(0)
    model = random_model(rng, 2, 1, True, False)
    inputs = np.zeros((int(40 * tr / dt) + 1, 1))
    inputs[rng.choice(len(inputs) * 3 // 4, 8, replace=False)] = 1 / dt
    model["B"] *= 0
    study, theta = study_of_model(model, 40, inputs, tr=tr, dt=dt)
    assert (
        relative_error(study, theta, scipy_bold(model, inputs, dt, spm_times(40, tr, dt, [tr, tr])))
        < 1e-3
    )


STIFF = {
    "fast decay": {"A": np.array([[3.5, 0], [0.5, 0]]), "C": np.array([[8.0], [0]])},
    "oscillation": {"A": np.array([[0, -2.5], [2.5, 0]])},
    "high flow": {"A": np.array([[0, 0], [0.5, 0]]), "C": np.array([[8.0], [0]])},
}


@pytest.mark.parametrize("change", STIFF.values(), ids=STIFF)
def test_stiff_dynamics_stay_accurate(change):
    model = random_model(np.random.default_rng(0), 2, 1, True, False) | change
    model["B"] *= 0
    inputs = boxcar(640, 160)
    study, theta = study_of_model(model, 40, inputs, tr=2.0, dt=0.125)
    assert (
        relative_error(
            study, theta, scipy_bold(model, inputs, 0.125, spm_times(40, 2, 0.125, [2, 2]))
        )
        < 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("change", [{}, *STIFF.values()], ids=["nonlinear", *STIFF])
def test_the_rough_gradient_follows_finite_differences(change):
    model = random_model(np.random.default_rng(0), 2 if change else 3, 1, True, not change) | change
    assert change or model["D"].any()
    study, theta = study_of_model(model, 40, boxcar(640, 160), tr=2.0, dt=0.125)
    subjects, theta = study._subjects, np.atleast_2d(theta)
    shifts = 1e-6 * np.eye(theta.shape[1])
    rises = [
        subjects.log_likelihood(theta + h) - subjects.log_likelihood(theta - h) for h in shifts
    ]
    expected = np.hstack(rises) / 2e-6
    np.testing.assert_allclose(
        subjects.rough_gradient(theta)[1][0], expected, atol=0.02 * np.abs(expected).max()
    )


@pytest.mark.parametrize("case", ["bilinear", "bilinear_offdiag", "nonlinear"])
def test_matches_spm_equations(shared, case):
    reference = read_mat(shared / "reference/spm_forward.mat")
    p = reference[case]["P"]
    model = {
        **{name: p[name] for name in "ABC"},
        "D": p["D"] if p["D"].size else np.zeros((3, 3, 3)),
        "kappa": 0.64 * np.exp([p["decay"]]),
        "tau": 2 * np.exp(p["transit"]),
        "epsilon": np.exp([p["epsilon"]]),
    }
    for delays, name in [(reference["delays"], "y_rk4"), (2.0, "y_rk4_nodelays")]:
        study, theta = study_of_model(model, 128, reference["u"], tr=2.0, dt=0.125, delays=delays)
        assert relative_error(study, theta, reference[case][name]) < 1e-3


def test_huge_convention_shifts_the_diagonal_and_scales_the_input():
    model = random_model(np.random.default_rng(1), 2, 1, False, False)
    model["epsilon"][:] = 1.1
    inputs = boxcar(320)
    study, theta = study_of_model(
        model | {"A": model["A"] + np.eye(2) / 2, "C": model["C"] / 2},
        40,
        inputs,
        tr=2.0,
        dt=0.25,
        convention="huge",
    )
    times = np.tile(np.arange(1, 41)[:, None] * 2 - 0.25, 2)
    assert (
        relative_error(study, theta, scipy_bold(model, inputs, 0.25, times, log_diagonal=False))
        < 1e-3
    )


def test_a_subject_does_not_depend_on_its_neighbours():
    lengths = [40, 25, 33] * 4
    inputs = [boxcar(4 * scans, 30 + 2 * n) for n, scans in enumerate(lengths)]
    study = array_study([noise(scans, 2) for scans in lengths], inputs=inputs, convention="raman")
    theta = np.tile([-0.5, 0.3, -0.5, 0.5, *[0] * 6], (12, 1)) + 0.05 * noise(12, 10)
    theta[1, 0] = 2.0  # explodes
    theta[2, 3] = -30.0  # flow turns negative
    theta[4, 0] = -20.0  # needs short steps
    together, log_likelihoods = study.predict(theta), study._subjects.log_likelihood(theta)
    assert np.isneginf(log_likelihoods).nonzero()[0].tolist() == [1, 2]
    for n, name in enumerate(study.subjects):
        assert together[name].isna().all(axis=None) == (n in (1, 2))
        np.testing.assert_allclose(
            together[name], study.select([name]).predict(theta[[n]])[name], rtol=0, atol=1e-12
        )
