"""The coordinates and the forces of the Hamiltonian move."""

import numpy as np
import pytest
from builders import hierarchy_of, noise
from scipy.optimize import approx_fprime
from toy_subjects import DisguisedSubjects

import groupbayes as gb
from groupbayes.mixture.moves.hamiltonian import Hamiltonian
from groupbayes.mixture.moves.metric import Ridges
from groupbayes.mixture.sampler.chain import Chain
from groupbayes.mixture.surrogate.target import Target

MEANS, ROOTS = noise(11, 4), noise(11, 4, 4, seed=1)
ESTIMATES = gb.Study.from_estimates(MEANS, ROOTS @ ROOTS.mT + 0.1 * np.eye(4))
AGE = {"subject": ESTIMATES.subjects, "age": noise(11, seed=2)}


@pytest.fixture(scope="module", params=["grand-mean", "raman"])
def chain(request):
    subjects = DisguisedSubjects(ESTIMATES._subjects)
    subjects.rough_gradient = ESTIMATES._subjects.rough_gradient
    study, prior = gb.Study(subjects), gb.ClusterPrior(form=request.param, mean=0.3)
    chain = Chain(
        hierarchy_of(study, 2, prior, ["p1", "p2", "p4"], AGE), 0, 1.0, np.random.default_rng(0)
    )
    chain.draw()
    axes = system_of(chain).common.shape[1]
    chain.steps.ridges.directions = np.linalg.qr(noise(axes, 2, seed=4))[0]
    chain.steps.ridges.widths = np.array([1.5, 2.5])
    return chain


def system_of(chain, progress=1.0):
    return Hamiltonian(
        chain.sweeper.likelihoods, chain.state, chain.steps, Target(progress=progress)
    )


def test_the_start_is_the_state(chain):
    system = system_of(chain)
    point = system.evaluate(system.start)
    np.testing.assert_allclose(point.theta, chain.theta)
    for found, expected in zip(point.population, chain.state.population, strict=True):
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("progress", [0.4, 1.0])
def test_the_forces_are_the_gradients(chain, progress):
    system = system_of(chain, progress)

    def height(position):
        point = system.evaluate(position)
        return -system.energies(point, 0 * position, point.rough_excess)[0]

    position = system.start + 0.2 * noise(len(system.start), seed=3)
    expected = approx_fprime(position, height, 1e-7)
    np.testing.assert_allclose(system.evaluate(position).gradient, expected, atol=1e-4)


def test_tuning_finds_the_one_wide_direction_of_a_gaussian():
    direction, ridges = np.full(9, 1 / 3), Ridges()
    for white in noise(120, 10, 9, seed=5):
        along = np.outer(white @ direction, direction)
        ridges.observe(np.array([4 + white + 1.5 * along, -white + 0.6 * along]))
    assert ridges.widths == pytest.approx([2.5], rel=0.1)  # shrunk by 5 in 120 towards 1
    assert abs(direction @ ridges.directions[:, 0]) > 0.99


def test_the_heights_hold_the_jacobian_of_the_subjects(chain):
    system, gaussians = system_of(chain), chain.sweeper.likelihoods.surrogates[0].gaussians
    position = system.start + 0.2 * noise(len(system.start), seed=3)

    def first_x(white):
        return system.evaluate(np.r_[white, position[3:]]).theta[0, [0, 1, 3]]

    offset, point = first_x(position[:3]) - gaussians.anchor[0], system.evaluate(position)
    value = gaussians.value[0] + offset @ (
        gaussians.gradient[0] - gaussians.precision[0] @ offset / 2
    )
    jacobian = np.linalg.slogdet(approx_fprime(position[:3], first_x))[1]
    assert point.heights[0] == pytest.approx(value + jacobian - position[3] ** 2 / 2, abs=1e-5)
