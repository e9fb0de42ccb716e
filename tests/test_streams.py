import pickle
from copy import deepcopy

from numba import njit

from groupbayes.core.seeds import stream
from groupbayes.numerics.streams import kernel_stream


def draws(rng):
    return rng.random(), rng.standard_normal(), rng.standard_gamma(2.0), rng.standard_exponential()


def test_compiled_code_and_numpy_share_one_sequence_and_copies_have_their_own():
    kernel, rng, plain = njit(draws), kernel_stream(1, 2), stream(1, 2)
    assert [kernel(rng), draws(rng)] == [draws(plain), draws(plain)]
    copies, following = [deepcopy(rng), pickle.loads(pickle.dumps(rng))], draws(plain)
    assert [kernel(each) for each in (*copies, rng)] == [following] * 3
    assert len(kernel.signatures) == 1
