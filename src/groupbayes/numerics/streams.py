"""A NumPy generator that is cheap to hand to compiled code.

Numba looks up an ordinary one's function pointers at every call, which takes longer than many of
the kernels do. A `Stream` looks them up once, and gives the same numbers.
"""

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, register_model, typeof_impl, unbox
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

from groupbayes.core.seeds import stream

_POINTERS = ("state", "next_uint64", "next_uint32", "next_double")


class _StreamType(types.NumPyRandomGeneratorType):
    def __init__(self) -> None:
        super().__init__("Stream")
        self.name = "Stream"


register_model(_StreamType)(NumPyRandomGeneratorTypeModel)


class Stream(np.random.Generator):
    _numba_type_ = _StreamType()

    def __init__(self, bit_generator: np.random.BitGenerator) -> None:
        super().__init__(bit_generator)
        pointers = (getattr(bit_generator.ctypes, name) for name in _POINTERS)
        self._addresses = tuple(ctypes.cast(each, ctypes.c_void_p).value for each in pointers)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stream, (self.bit_generator,)


@typeof_impl.register(Stream)
def _type_of_stream(given: Stream, context: Any) -> _StreamType:
    return given._numba_type_


@unbox(_StreamType)
def _unbox_stream(kind: Any, given: Any, call: Any) -> NativeValue:
    """The caller keeps it alive, so a kernel must not store it or return it."""
    addresses = call.pyapi.object_getattr_string(given, "_addresses")
    whole = cgutils.create_struct_proxy(kind)(call.context, call.builder)
    bits_type = types.NumPyRandomBitGeneratorType("bit_generator")
    bits = cgutils.create_struct_proxy(bits_type)(call.context, call.builder)
    for place, name in enumerate(_POINTERS):
        address = call.unbox(types.uintp, call.pyapi.tuple_getitem(addresses, place)).value
        setattr(bits, name if name == "state" else f"fnptr_{name}", address)
    call.pyapi.decref(addresses)
    whole.bit_generator, whole.parent = bits._getvalue(), given
    return NativeValue(whole._getvalue())


def kernel_stream(seed: int, *purpose: int) -> Stream:
    """`seeds.stream`, as a `Stream`. A kernel that gets both kinds is compiled twice."""
    return Stream(stream(seed, *purpose).bit_generator)
