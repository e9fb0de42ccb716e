"""The regression that matches a surrogate to a likelihood's gradients."""

from types import SimpleNamespace

import numpy as np
import pytest
from builders import noise

import groupbayes as gb
from groupbayes.mixture.surrogate.gaussian import matched_expansion, times
from groupbayes.mixture.surrogate.target import Target
from groupbayes.subjects.protocol import Expansion

MEANS, ROOTS = noise(3, 4), noise(3, 4, 4, seed=1)
COVARIANCES = ROOTS @ ROOTS.mT + 0.5 * np.eye(4)
SUBJECTS = gb.Study.from_estimates(MEANS, COVARIANCES)._subjects
DRAWS = MEANS + 0.3 + times(np.linalg.cholesky(COVARIANCES), noise(2000, 3, 4, seed=2))
CENTRE = DRAWS.mean(axis=0)
EXACT = Expansion(CENTRE, *SUBJECTS.rough_gradient(CENTRE), np.linalg.inv(COVARIANCES))
WRONG = EXACT._replace(precision=2 * EXACT.precision, gradient=EXACT.gradient + 1)


def test_it_recovers_a_gaussian_likelihood_from_a_wrong_start():
    found = matched_expansion(SUBJECTS, DRAWS, np.full(3, len(DRAWS)), WRONG)
    for part, expected in zip(found, EXACT, strict=True):  # the start counts as two draws
        np.testing.assert_allclose(part, expected, atol=0.01)


def test_a_subject_with_few_draws_or_a_stuck_parameter_keeps_its_start():
    draws = DRAWS.copy()
    draws[:, 1, 2] = 0.5
    found = matched_expansion(SUBJECTS, draws, np.array([3, 2000, 2000]), WRONG)
    np.testing.assert_array_equal(found.precision[:2], WRONG.precision[:2])
    np.testing.assert_allclose(found.precision[2], EXACT.precision[2], atol=0.01)


def test_the_correction_joins_the_surrogate_to_the_truth_smoothly():
    likelihoods = SimpleNamespace(subjects=SimpleNamespace(is_gaussian=False))
    excess, step = np.array([-np.inf, -30.0, -1.0, 0.5, 4.0]), 1e-6

    def at(progress):
        return Target(None, likelihoods, progress=progress)

    np.testing.assert_array_equal(at(0.0).log_corrections(excess), 0)
    np.testing.assert_array_equal(at(1.0).log_corrections(excess), excess)
    by_progress = at(0.4 + step).log_corrections(excess) - at(0.4 - step).log_corrections(excess)
    assert at(0.4).correction_slope(excess) == pytest.approx(by_progress.sum() / (2 * step))
    by_excess = at(0.4).log_corrections(excess + step) - at(0.4).log_corrections(excess - step)
    np.testing.assert_allclose(at(0.4).leverage(excess), by_excess / (2 * step), atol=1e-7)
