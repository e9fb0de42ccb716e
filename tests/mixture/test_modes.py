"""Subjects with two modes that no local step joins, and the warnings when chains do part."""

import itertools

import numpy as np
import pytest
import references
import xarray as xr
from builders import dcm_struct, hierarchy_of, noise, write_mat
from scipy import stats
from scipy.special import logsumexp, softmax
from toy_subjects import TwoPeakSubjects

import groupbayes as gb
from groupbayes.core.diagnostics import statistic
from groupbayes.mixture.results.checks import (
    separate_modes,
    summarise_assignments,
    unsettled_assignments,
)
from groupbayes.mixture.surrogate.modes import find_modes

SUBJECTS = TwoPeakSubjects()
PRIOR = gb.ClusterPrior(form="raman", mean=0, kappa=1.0, nu=6, scale=6.0)
CHOICES = np.array(list(itertools.product([0, 1], repeat=3)))


def log_masses(clusters):
    """Of each choice of peaks, which makes the subjects Gaussian."""
    masses = []
    for choice in CHOICES:
        means, variances = SUBJECTS.peaks[range(3), choice], SUBJECTS.sds[choice] ** 2
        if clusters == "independent":
            mass = stats.norm.logpdf(means, 0, np.sqrt(4 + variances)).sum()
        else:
            mass = references.scalar_marginals(means, variances, 0, 1.0, 6, [6.0])[0, -1]
        masses.append(mass + np.log(SUBJECTS.shares[choice]).sum())
    return masses


@pytest.mark.parametrize("clusters", ["independent", 1])
def test_modes_are_weighed_by_mass_in_the_draws_and_in_the_evidence(clusters):
    result = gb.compare_clusters(
        gb.Study(SUBJECTS),
        [clusters],
        prior=PRIOR,
        tune=100,
        chains=2,
        target_se=0.2,
        random_seed=1,
        progressbar=False,
    )
    idata, (value, se, _) = result.best.idata, result.table.iloc[0]
    wide = (idata["posterior"]["theta"].values[..., 0] > -0.5).astype(float)
    errors = np.abs(wide.mean(axis=(0, 1)) - softmax(log_masses(clusters)) @ CHOICES)
    np.testing.assert_array_less(errors, 4 * statistic("mcse", wide, method="mean"))
    assert value == pytest.approx(logsumexp(log_masses(clusters)), abs=4 * se + 1e-6)
    assert idata["sample_stats"]["labels_acceptance"].mean() > 0.8


def test_a_known_estimate_finds_a_mode_that_no_start_near_the_prior_reaches():
    class Hidden(TwoPeakSubjects):
        sds, shares = np.array([0.001, 1.0]), np.array([0.9, 0.1])

        def take(self, indices):
            return type(self)(self.peaks[indices])

    class Estimated(Hidden):
        def known_starts(self):
            return np.array([[3.001]])

    blind, told = (
        find_modes(
            hierarchy_of(gb.Study(kind([(3.0, 0.0)])), "independent"), np.random.default_rng(0)
        )[0]
        for kind in (Hidden, Estimated)
    )
    np.testing.assert_allclose(blind.theta.ravel(), [0], atol=0.3)
    np.testing.assert_allclose(told.theta.ravel(), [3, 0], atol=0.3)


def test_spms_estimate_is_read_by_name(tmp_path):
    means = {"A": [[0.1, 0.0], [0.4, -0.2]], "C": [[0.7, 0.0], [0.0, 0.0]], "transit": [0.01, 0.02]}
    paths = [
        write_mat(
            tmp_path / "a.mat", DCM=dcm_struct(Ep={k: np.array(v) for k, v in means.items()})
        ),
        write_mat(tmp_path / "b.mat", DCM=dcm_struct(1)),
    ]
    study = gb.read_study(paths)
    first, second = study._subjects.known_starts()
    found = dict(zip(study.priors.index, first, strict=True))
    assert [found[name] for name in ("A:V1->V5", "C:Photic->V1", "transit:V5", "decay")] == [
        0.4,
        0.7,
        0.02,
        0,
    ]
    assert np.isnan(second).all()


def test_the_warning_names_the_subject_and_the_parameter_that_differ():
    theta = 0.01 * noise(2, 200, 3, 2)
    theta[1, :, 2, 1] += 5
    coords = {"chain": [0, 1], "draw": range(200), "subject": list("abc"), "parameter": ["p", "q"]}
    text = separate_modes(xr.Dataset({"theta": (list(coords), theta + 1)}, coords))
    assert "each chain's mean: c (q: 1 / 6)." in text


def test_assignments_get_an_error_and_an_rhat():
    first = np.random.default_rng(0).uniform(size=(4, 1000, 3))
    first[:, :, 1], first[0, :, 2] = 1e-30 * first[:, :, 1], 1.0
    found = summarise_assignments(np.stack([first, 1 - first], axis=-1))
    assert found["assignment_se"][:2, 0] == pytest.approx([(12 * 4000) ** -0.5, 0], rel=0.1)
    coords = {"subject": list("abc"), "cluster": [1, 2]}
    subjects = xr.Dataset({name: (list(coords), each) for name, each in found.items()}, coords)
    (problem,) = unsettled_assignments(subjects, "")
    assert f"is {found['assignment_se'][2, 0]:.3f} or more" in problem
    assert "the assignments of c 1." in problem


def test_the_mode_of_an_estimate_is_its_conjugate_mean():
    study = gb.Study.from_estimates(means := 3 * noise(5, 2), 0.5)
    mean, variance = study.priors["mean"].to_numpy(), study.priors["sd"].to_numpy() ** 2
    found = find_modes(hierarchy_of(study, 2), np.random.default_rng(0))[0]
    np.testing.assert_allclose(found.theta[0], (means * variance + mean * 0.5) / (variance + 0.5))
