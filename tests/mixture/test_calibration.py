import calibration
import pytest


@pytest.mark.parametrize(("kind", "studies"), [(calibration.gaussian, 40), (calibration.dcm, 15)])
def test_the_truth_is_a_typical_draw(kind, studies):
    found = calibration.p_values([calibration.ranks(kind, seed) for seed in range(studies)])
    assert found.min() > 0.001 / len(found)
