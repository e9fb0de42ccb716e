"""A Numba number type that holds one value for each of several subjects.

One subject's ODE or Cholesky factor is serial work, but subjects are independent. Code written
with `Lanes` reads like scalar code and compiles to vector instructions, without depending on
LLVM's loop vectoriser. LLVM splits the vectors on processors with narrower registers. No
arithmetic mixes lanes, so a subject's result never depends on its neighbours.

Lanes are eight doubles, or singles where they are read from a float32 array. Singles fill one
register: sixteen with AVX-512, and otherwise eight, so their blocks must not pass between machines.
One kernel serves both kinds if it takes its width from `width_of` and its constants from `filled`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_cast, models, overload, register_model
from numba.np.arrayobj import make_array, populate_array

from groupbayes.numerics.caching import cached_njit

WIDTH = 8  # of doubles
_SINGLE_WIDTH = 16 if "+avx512f" in get_host_cpu_features() else 8

_DOUBLES = np.zeros(1)

# These exist in compiled code only.
type Lanes = Any
type LaneArray = Any

_NOT_FROM_PYTHON = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled = cached_njit(nogil=True, error_model="numpy")  # called from Python
helper = njit(_nrt=True, **_NOT_FROM_PYTHON)  # called from compiled code
allocator = njit(_nrt=True, forceinline=True, **_NOT_FROM_PYTHON)  # keeps constant shapes constant
# For inner loops. They allocate nothing, so they can go without reference counts.
inner = njit(_nrt=False, **_NOT_FROM_PYTHON)
inlined = njit(_nrt=False, forceinline=True, **_NOT_FROM_PYTHON)


def to_blocks(rows: np.ndarray, precision: Any = np.float64) -> np.ndarray:
    """Turn (subject, ...) into (block, ..., lane). Spare lanes repeat the last subject.

    `precision` is that of the kernel that reads them, and sets the number of lanes.
    """
    width = WIDTH if np.dtype(precision) == np.float64 else _SINGLE_WIDTH
    blocks = -(-len(rows) // width)
    padded = rows[np.minimum(np.arange(blocks * width), len(rows) - 1)]
    return np.ascontiguousarray(
        padded.reshape(blocks, width, math.prod(rows.shape[1:])).mT
    ).reshape(blocks, *rows.shape[1:], width)


def from_lanes(blocks: np.ndarray, subjects: int) -> np.ndarray:
    """The inverse of `to_blocks`."""
    count = len(blocks) * blocks.shape[-1]
    return np.moveaxis(blocks, -1, 1).reshape(count, *blocks.shape[1:-1])[:subjects]


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.width = dtype, WIDTH if dtype == types.float64 else _SINGLE_WIDTH
        super().__init__(name=f"Lanes({dtype})")

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, typing: Any, other: Any) -> Any:
        return self if self.can_convert_from(typing, other) else None


_lanes, _singles = _LanesType(types.float64), _LanesType(types.float32)


def _common(*kinds: Any) -> Any:
    return _singles if _singles in kinds else _lanes


def _kind_of(example: Any) -> _LanesType:
    """The lanes that go with an array of floats, an array of lanes, or lanes."""
    held = example.dtype if isinstance(example, types.Array) else example
    return held if isinstance(held, _LanesType) else _LanesType(held)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        number = ir.DoubleType() if kind == _lanes else ir.FloatType()
        super().__init__(manager, kind, ir.VectorType(number, kind.width))


@lower_cast(types.Float, _LanesType)
@lower_cast(types.Integer, _LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    scalar = context.cast(builder, value, source, target.dtype)
    blank = context.get_value_type(target)(ir.Undefined)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), target.width)(None))


def _widened(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as lanes of one precision."""
    return [
        context.cast(builder, value, kind, _common(*signature.args))
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _bits(value: Any) -> int:
    return 64 if isinstance(value.type.element, ir.DoubleType) else 32


def _call_llvm(builder: Any, name: str, value: Any) -> Any:
    kind, width = ir.FunctionType(value.type, [value.type]), value.type.count
    name = f"llvm.{name}.v{width}f{_bits(value)}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def _shifted(direction: str) -> Callable[[Any, Any], Any]:
    """Move the bits by the length of the mantissa."""

    def emit(builder: Any, value: Any) -> Any:
        width = value.type.count
        integers = ir.VectorType(ir.IntType(_bits(value)), width)
        shift = integers([52 if _bits(value) == 64 else 23] * width)
        moved = getattr(builder, direction)(builder.bitcast(value, integers), shift)
        if direction == "shl":
            return builder.bitcast(moved, value.type)
        return builder.sitofp(
            builder.trunc(moved, ir.VectorType(ir.IntType(32), width)), value.type
        )

    return emit


def _unary(emit: Callable[[Any, Any], Any]) -> Any:
    def typer(typing: Any, value: Any) -> Any:
        return _common(value)(value), lambda *call: emit(call[1], *_widened(*call))

    return intrinsic(typer)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def typer(typing: Any, left: Any, right: Any) -> Any:
        return _common(left, right)(left, right), lambda *call: emit(call[1], *_widened(*call))

    return intrinsic(typer)


@intrinsic
def broadcast(typing: Any, value: Any) -> Any:
    """A number as doubles."""
    return _lanes(_lanes), lambda context, builder, signature, values: values[0]


@intrinsic
def filled(typing: Any, example: Any, value: Any) -> Any:
    """A number as lanes in the precision of `example`."""
    kind = _kind_of(example)
    return kind(example, kind), lambda context, builder, signature, values: values[1]


@intrinsic
def width_of(typing: Any, example: Any) -> Any:
    """The number of lanes in the precision of `example`, as a constant."""
    width = _kind_of(example).width
    return types.intp(example), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def _is_double(typing: Any, example: Any) -> Any:
    answer = _kind_of(example) == _lanes
    return types.boolean(example), lambda context, *_: context.get_constant(types.boolean, answer)


def _define_operator(instruction: str, *operators: Any) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        if {_lanes, _singles} & {left, right}:
            return lambda left, right: apply(left, right)
        return None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)

absolute = _unary(lambda builder, x: _call_llvm(builder, "fabs", x))
ceil = _unary(lambda builder, x: _call_llvm(builder, "ceil", x))
sqrt = _unary(lambda builder, x: _call_llvm(builder, "sqrt", x))
# Where `a` is NaN these give `b`.
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_low_bits_to_exponent = _unary(_shifted("shl"))
_biased_exponent = _unary(_shifted("lshr"))


@intrinsic
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` where left < right; `otherwise` elsewhere, also for NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = _widened(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _common(left, right, then, otherwise)(left, right, then, otherwise), generate


@intrinsic
def any_less(typing: Any, left: Any, right: Any) -> Any:
    """Whether left < right in some lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = builder.fcmp_ordered("<", *_widened(context, builder, signature, values))
        bits = builder.bitcast(mask, ir.IntType(mask.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), generate


@intrinsic
def lane(typing: Any, value: Any, index: Any) -> Any:
    """One subject's value."""
    return value.dtype(value, index), lambda *call: call[1].extract_element(*call[3])


@intrinsic
def with_lane(typing: Any, value: Any, index: Any, number: Any) -> Any:
    """`value` with one subject's entry replaced."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], values[2], values[1])

    return value(value, index, value.dtype), generate


def _view(context: Any, builder: Any, kind: Any, source: Any, data: Any, shape: list[Any]) -> Any:
    size = context.get_constant(types.intp, kind.dtype.width * kind.dtype.dtype.bitwidth // 8)
    strides = [size]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    view = make_array(kind)(context, builder)
    populate_array(
        view, builder.bitcast(data, view.data.type), shape, strides, size, source.meminfo
    )
    if context.enable_nrt:
        context.nrt.incref(builder, kind, view._getvalue())
    return view._getvalue()


@intrinsic
def as_lanes(typing: Any, array: Any) -> Any:
    """View a C-ordered float array, whose last axis is the lane, as an array of `Lanes`."""
    if array.layout != "C" or not isinstance(array.dtype, types.Float):
        return None
    kind = types.Array(_LanesType(array.dtype), array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = make_array(array)(context, builder, values[0])
        shape = cgutils.unpack_tuple(builder, source.shape)[:-1]
        return _view(context, builder, kind, source, source.data, shape)

    return kind(array), generate


@intrinsic
def aligned_lanes(typing: Any, flat: Any, shape: Any) -> Any:
    """View a buffer that has one spare `Lanes` of room, starting on a multiple of its size."""
    kind = types.Array(_LanesType(flat.dtype), len(shape), "C", aligned=False)
    size = kind.dtype.width * flat.dtype.bitwidth // 8

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = make_array(flat)(context, builder, values[0])
        address = builder.ptrtoint(source.data, ir.IntType(64))
        address = builder.add(address, address.type(size - 1))
        data = builder.inttoptr(builder.and_(address, address.type(-size)), source.data.type)
        return _view(context, builder, kind, source, data, cgutils.unpack_tuple(builder, values[1]))

    return kind(flat, shape), generate


@allocator
def empty_lanes_like(example: np.ndarray, shape: tuple[int, ...]) -> LaneArray:
    """Scratch space, in the precision of `example`."""
    count = 1
    for extent in shape:
        count *= extent
    return aligned_lanes(np.empty((count + 1) * width_of(example), example.dtype), shape)


@allocator
def empty_lanes(shape: tuple[int, ...]) -> LaneArray:
    """Scratch space."""
    return empty_lanes_like(_DOUBLES, shape)


@inlined
def lane_sum(value: Lanes) -> float:
    total = 0.0
    for index in range(WIDTH):
        total += lane(value, index)
    return total


# Adding this rounds to a whole number and leaves the biased exponent in the lowest bits.
_ROUNDER, _SINGLE_ROUNDER = 1.5 * 2.0**52 + 1023, 1.5 * 2.0**23 + 127
_TAYLOR = tuple(1 / math.factorial(order) for order in range(12))


@inlined
def exp(x: Lanes) -> Lanes:
    """The exponential, for doubles to a relative 1e-13. C's would run one lane at a time."""
    limit, rounder = (700.0, _ROUNDER) if _is_double(x) else (80.0, _SINGLE_ROUNDER)
    held = minimum(maximum(x, -limit), limit)
    shifted = held * (1 / math.log(2)) + rounder
    r = held - (shifted - rounder) * math.log(2)
    r2 = r * r
    r4 = r2 * r2
    c = _TAYLOR
    low = (c[0] + c[1] * r) + r2 * (c[2] + c[3] * r)
    middle = (c[4] + c[5] * r) + r2 * (c[6] + c[7] * r)
    high = (c[8] + c[9] * r) + r2 * (c[10] + c[11] * r)
    return (low + r4 * (middle + r4 * high)) * _low_bits_to_exponent(shifted)


_ODD = tuple(2 / order for order in range(1, 20, 2))


@inlined
def log(x: Lanes) -> Lanes:
    """The logarithm, as 2 artanh(s) of the mantissa. It is -inf below the normal numbers."""
    least, bias, rounder = (
        (1e-307, 1023, _ROUNDER) if _is_double(x) else (1e-37, 127, _SINGLE_ROUNDER)
    )
    power = minimum(_biased_exponent(x * math.sqrt(2)) - bias, bias - 1)
    mantissa = x * _low_bits_to_exponent(rounder - power)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    c = _ODD
    low = (c[0] + c[1] * s2) + s4 * (c[2] + c[3] * s2)
    high = (c[4] + c[5] * s2) + s4 * (c[6] + c[7] * s2) + s8 * (c[8] + c[9] * s2)
    found = s * (low + s8 * high) + power * math.log(2)
    return where_less(x, least, -np.inf, where_less(x, np.inf, found, x))
