"""The form of a DCM's likelihood that the sampler uses."""

import pickle

import numpy as np
import pytest
from builders import array_study, noise, small_dcm_study

import groupbayes as gb
from groupbayes.subjects.protocol import for_sampling


def test_rounding_stays_within_the_solvers_accuracy_and_no_subject_depends_on_another():
    study, truth = small_dcm_study(subjects=19, scans=200)
    theta, quick = truth + 0.01 * noise(*truth.shape), for_sampling(study._subjects, truth)
    theta[3, 0] = 5.0  # it explodes
    found, exact = quick.log_likelihood(theta), study._subjects.log_likelihood(theta)
    assert found[3] == -np.inf
    assert not np.array_equal(found, exact)
    # What an error of 1e-3 of the signal's SD does to 400 readings with this noise.
    signal = np.std(list(study.predict(truth).values()))
    np.testing.assert_allclose(found, exact, atol=np.sqrt(400) * 1e-3 * signal / 0.08, rtol=0)
    assert np.median(np.abs(np.delete(found, 3) - np.delete(exact, 3))) < 0.005
    rows = np.array([18, 2])
    np.testing.assert_array_equal(quick.take(rows).log_likelihood(theta[rows]), found[rows])


def test_one_faint_series_keeps_the_study_in_double_precision():
    bold = noise(2, 64, 2)
    bold[1, :, 0] *= 0.01
    study = array_study(bold, convention="raman")
    theta = np.tile(study.priors["mean"] + 0.01, (2, 1))
    np.testing.assert_array_equal(
        for_sampling(study._subjects, theta).log_likelihood(theta),
        study._subjects.log_likelihood(theta),
    )


def test_the_runs_of_a_subject_get_it_too():
    study, theta = small_dcm_study(subjects=2)
    other = small_dcm_study(subjects=2, noise_sd=0.1)[0]
    both = for_sampling(gb.Study.from_runs([study, other])._subjects, theta).log_likelihood(theta)
    parts = [for_sampling(each._subjects, theta).log_likelihood(theta) for each in (study, other)]
    assert both == pytest.approx(sum(parts), rel=1e-12)


def test_blocks_are_laid_out_anew_after_pickling():
    study, theta = small_dcm_study(subjects=2)
    before = (quick := for_sampling(study._subjects, theta)).log_likelihood(theta)
    copied = pickle.loads(pickle.dumps(quick))
    assert not copied._plans
    assert not copied._noise_blocks
    np.testing.assert_array_equal(copied.log_likelihood(theta), before)


@pytest.mark.parametrize(("noise_sd", "is_rough"), [(0.3, True), (0.001, False)])
def test_rough_steps_steer_only_where_their_gradient_is_good_enough(noise_sd, is_rough):
    study, truth = small_dcm_study(subjects=2, noise_sd=noise_sd)
    found = for_sampling(study._subjects, truth).rough_gradient(truth)[1]
    rough, exact = study._subjects.rough_gradient(truth)[1], study._subjects.expand(truth).gradient
    assert np.array_equal(found, rough) == is_rough
    assert is_rough or np.abs(found - exact).max() < np.abs(rough - exact).max() / 5
