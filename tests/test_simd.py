import numpy as np
import pytest
from numba import njit

from groupbayes.numerics import simd


@pytest.mark.parametrize(("precision", "limit", "error"), [("f8", 600, 1e-13), ("f4", 70, 1e-5)])
def test_exp_matches_numpy(precision, limit, error):
    @njit
    def apply(values):
        view = simd.as_lanes(values)
        for i in range(len(view)):
            view[i] = simd.exp(view[i])

    x = simd.to_blocks(np.linspace(-limit, limit, 8000, dtype=precision), precision)
    result = x.copy()
    apply(result)
    np.testing.assert_allclose(result, np.exp(x), rtol=error)


@pytest.mark.parametrize(("precision", "limit", "error"), [("f8", 690, 2e-15), ("f4", 80, 5e-7)])
def test_log_matches_numpy(precision, limit, error):
    @njit
    def apply(values):
        view = simd.as_lanes(values)
        for i in range(len(view)):
            view[i] = simd.log(view[i])

    x = np.r_[np.exp(np.linspace(-limit, limit, 4000)), np.linspace(0, 3, 3001), np.inf, np.nan]
    result = (x := simd.to_blocks(x.astype(precision), precision)).copy()
    apply(result)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(result, np.log(x), rtol=error)


def test_blocks_put_subjects_last_and_repeat_the_final_one():
    rows = np.arange(20.0).reshape(10, 2)
    blocks = simd.to_blocks(rows)
    assert blocks.shape == (2, 2, simd.WIDTH)
    np.testing.assert_array_equal(blocks[0].T, rows[:8])
    np.testing.assert_array_equal(blocks[1, 0], [16] + [18] * 7)
