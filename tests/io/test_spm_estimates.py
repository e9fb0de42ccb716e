import numpy as np
import pytest
from builders import noise, write_mat
from mat73 import write_mat73
from scipy import stats

import groupbayes as gb
from groupbayes.io.mat import read_variables

FREE = np.array([1, 1, 0, 1, 1, 0, 1, 1, 1], bool)
NAMES = ["A:V1->V1", "A:V1->V5", "A:V5->V5", "C:Task->V1", "transit:V1", "transit:V5", "decay"]
PRIOR_MEAN, PRIOR_COVARIANCE = 0.1 * np.arange(7), np.eye(7) * 0.5 + 0.1


def as_struct(free):
    values = np.zeros(9)
    values[FREE] = free
    return {
        "A": values[:4].reshape(2, 2).T,
        "B": np.zeros((2, 2, 0)),
        "C": values[4:6, None],
        "transit": values[6:8, None],
        "decay": values[8],
    }


def embedded(matrix):
    whole = np.zeros((9, 9))
    whole[np.ix_(FREE, FREE)] = matrix
    return whole


def estimated(seed, rows=30):
    """A linear model's exact posterior as SPM stores it."""
    design, data = noise(rows, 7, seed=seed), noise(rows, seed=seed + 50)
    precision = np.linalg.inv(PRIOR_COVARIANCE)
    covariance = np.linalg.inv(design.T @ design + precision)
    marginal = design @ PRIOR_COVARIANCE @ design.T + np.eye(rows)
    dcm = {
        "Ep": as_struct(covariance @ (design.T @ data + precision @ PRIOR_MEAN)),
        "Cp": embedded(covariance),
        "F": stats.multivariate_normal(design @ PRIOR_MEAN, marginal).logpdf(data),
        "M": {"pE": as_struct(PRIOR_MEAN), "pC": embedded(PRIOR_COVARIANCE)},
        "Y": {"name": np.array(["V1", "V5"], object)},
        "U": {"name": "Task"},
        "options": {"two_state": 1},
    }
    return dcm, design, data


@pytest.mark.parametrize("write", [write_mat, write_mat73])
def test_dividing_out_the_prior_leaves_the_likelihood(tmp_path, write):
    made, theta = [estimated(seed) for seed in range(3)], noise(3, 7, seed=9)
    files = [write(tmp_path / f"{n}.mat", DCM=each[0]) for n, each in enumerate(made)]
    study = gb.read_study(files, estimates=True)
    assert list(study.priors.index) == NAMES
    expected = [
        stats.norm.logpdf(y, x @ own).sum() for (_, x, y), own in zip(made, theta, strict=True)
    ]
    np.testing.assert_allclose(study._subjects.log_likelihood(theta), expected, rtol=1e-9)


def test_independent_subjects_get_their_exact_posterior_and_evidence(tmp_path):
    made = [estimated(seed) for seed in range(3)]
    files = [write_mat(tmp_path / f"{n}.mat", DCM=each[0]) for n, each in enumerate(made)]
    study = gb.read_study(files, estimates=True).with_priors({"*": (0, 1)})
    result = gb.compare_clusters(study, ["independent"], random_seed=1, progressbar=False)
    exact = sum(stats.multivariate_normal(cov=x @ x.T + np.eye(30)).logpdf(y) for _, x, y in made)
    assert result.table["log_evidence"].item() == pytest.approx(exact, abs=1e-8)
    means = [np.linalg.solve(x.T @ x + np.eye(7), x.T @ y) for _, x, y in made]
    np.testing.assert_allclose(result.best.parameters, means, atol=4 / np.sqrt(4000))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Cp": np.zeros(0)}, "no Cp, so it is not estimated"),
        ({"Cp": np.eye(4)}, "Cp has shape"),
        ({"Cp": embedded(4 * PRIOR_COVARIANCE)}, "2 times as wide as the prior"),
        ({"F": np.nan}, "not finite"),
        ({"U": {"name": "Rest"}}, "has C:Rest->V1 and lacks C:Task->V1"),
    ],
)
def test_the_faulty_file_is_named(tmp_path, change, message):
    write_mat(tmp_path / "a.mat", DCM=estimated(1)[0])
    write_mat(tmp_path / "b.mat", DCM=estimated(2)[0] | change)
    with pytest.raises(gb.InputError, match=rf"b\.mat: .*{message}"):
        gb.read_study(tmp_path / "*.mat", estimates=True)


@pytest.mark.parametrize("name", ["other-dcm/spectral_estimated", "attention/DCM_1"])
def test_real_estimates_come_back_under_their_own_prior(shared, name):
    path = shared / f"data/{name}.mat"
    study, dcm = gb.read_study(path, estimates=True), read_variables(path, ["DCM"])["DCM"]
    anchor, _, gradient, precision = (each[0] for each in study._subjects.expand(None))
    mean, variance = study.priors["mean"], study.priors["sd"] ** 2
    shift = np.linalg.solve(
        precision + np.diag(1 / variance), gradient - (anchor - mean) / variance
    )
    links = study.priors.index.str.startswith("A:")
    expected = dcm["Ep"]["A"].T[dcm["Ep"]["A"].T != 0]
    np.testing.assert_allclose((anchor + shift)[links], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
def test_a_group_does_not_gather_where_the_tangents_of_its_ridges_meet(tmp_path):
    """Only c exp(-a / 4) is measured. Every subject's tangent passes through c = 0 at a = -4."""
    for n, strength in enumerate(0.3 + 0.1 * noise(80)):
        slope = np.array([-strength / 4, 1]) / 0.01
        dcm = {"Ep": {"a": 0.0, "c": strength}, "F": 0.0, "M": {"pE": {"a": 0.0, "c": 0.0}}}
        dcm["Cp"], dcm["M"]["pC"] = np.linalg.inv(np.eye(2) + np.outer(slope, slope)), np.eye(2)
        write_mat(tmp_path / f"{n}.mat", DCM=dcm)
    study = gb.read_study(tmp_path / "*.mat", estimates=True)
    fit = gb.fit(study, 1, draws=100, tune=100, chains=2, cores=1, random_seed=1, progressbar=False)
    assert abs(fit.cluster_means.at[1, "a"]) < 2


def test_a_nearly_flat_likelihood_peaks_near_the_estimate(tmp_path):
    """Divided out as it stands, this prior would leave a peak 500 prior SDs away."""
    dcm = {"Ep": {"x": 0.5}, "Cp": 0.999, "F": -3.0, "M": {"pE": {"x": 0.0}, "pC": 1.0}}
    file = write_mat(tmp_path / "flat.mat", DCM=dcm)
    subjects, grid = gb.read_study(file, estimates=True)._subjects, np.linspace(-8, 8, 1601)
    heights = np.array([subjects.log_likelihood(np.full((1, 1), x))[0] for x in grid])
    assert grid[heights.argmax()] == pytest.approx(0.5 + 2)
    joint = np.exp(heights) * stats.norm.pdf(grid)
    assert np.log(np.trapezoid(joint, grid)) == pytest.approx(-3.0)
    assert np.average(grid, weights=joint) == pytest.approx(0.5)
