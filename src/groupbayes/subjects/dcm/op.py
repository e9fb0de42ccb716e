"""The integrator as a PyTensor Op. Both it and its gradient run in the Numba back end.

The plan's arrays are inputs, not attributes, so one compiled graph serves every study with the
same number of regions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import typeof, types
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from groupbayes.numerics.caching import source_version
from groupbayes.numerics.linking import by_address
from groupbayes.subjects.dcm import integrate
from groupbayes.subjects.dcm.adjoint import pull_bold
from groupbayes.subjects.dcm.integrate import (
    Plan,
    from_blocks,
    history_size,
    predict_bold,
    solve,
    solve_in,
)


class _PlanOp(Op):
    __props__ = ("regions",)
    output_ndim: int

    def __init__(self, regions: tuple[int, ...]) -> None:
        self.regions = regions

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype="float64", shape=(None,) * self.output_ndim)
        return Apply(self, [pt.as_tensor_variable(each) for each in inputs], [output])

    def _plan(self, arrays: list[np.ndarray]) -> Plan:
        return Plan._make([*map(np.ascontiguousarray, arrays), self.regions])


class Bold(_PlanOp):
    """(theta, *plan) -> BOLD as (subject, scan, region)."""

    output_ndim = 3

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = predict_bold(inputs[0], self._plan(inputs[1:]))

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[tuple[Any, ...]]:
        readings = shapes[1 + Plan._fields.index("readings")]
        return [(shapes[0][0], readings[1], readings[2])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] for index in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        theta, *plan = inputs
        gradient = BoldPullback(self.regions)(theta, cotangents[0], *plan)
        return [gradient, *(DisconnectedType()() for _ in plan)]


class BoldPullback(_PlanOp):
    """(theta, derivative by BOLD, *plan) -> derivative by theta."""

    output_ndim = 2

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        theta, plan = inputs[0].copy(), self._plan(inputs[2:])
        outputs[0][0] = pull_bold(theta, plan, solve(theta, plan, True), inputs[1].copy())

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[tuple[Any, ...]]:
        return [shapes[0]]


def _array(ndim: int, dtype: Any = types.float64) -> Any:
    return types.Array(dtype, ndim, "C")


def _plan_type(regions: tuple[int, ...]) -> Any:
    whole = types.int64
    arrays = (
        _array(2, whole),
        _array(1),
        _array(3),
        _array(2, whole),
        _array(4),
        _array(4, whole),
        _array(3),
    )
    return types.NamedTuple((*arrays, typeof(regions)), Plan)


@numba_njit
def _as_plan(arrays: tuple[np.ndarray, ...], regions: tuple[int, ...]) -> Plan:
    # The kernels are compiled for writable arrays in C order, which only a copy is sure to be.
    a, b, c, d, e, f, g = arrays
    return Plan(a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy(), g.copy(), regions)


def _linked_solve(regions: tuple[int, ...]) -> Any:
    return by_address(solve_in, [_array(1), _array(2), _plan_type(regions), types.boolean])


@register_funcify_default_op_cache_key(Bold)
def _compile_bold(op: Bold, **kwargs: Any) -> tuple[Callable[..., np.ndarray], int]:
    regions, linked_solve = op.regions, _linked_solve(op.regions)

    @numba_njit
    def bold(theta: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        plan = _as_plan(arrays, regions)
        solution = linked_solve(np.empty(history_size(plan, False)), theta.copy(), plan, False)
        return from_blocks(solution.bold, len(theta))

    return bold, source_version(__file__)


@register_funcify_default_op_cache_key(BoldPullback)
def _compile_pullback(op: BoldPullback, **kwargs: Any) -> tuple[Callable[..., np.ndarray], int]:
    regions, linked_solve = op.regions, _linked_solve(op.regions)
    solution_type = types.NamedTuple((_array(4), _array(1), _array(1)), integrate.Solution)
    linked_pull = by_address(pull_bold, [_array(2), _plan_type(regions), solution_type, _array(3)])

    @numba_njit
    def pullback(theta: np.ndarray, d_bold: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        plan = _as_plan(arrays, regions)
        solution = linked_solve(np.empty(history_size(plan, True)), theta.copy(), plan, True)
        return linked_pull(theta.copy(), plan, solution, d_bold.copy())

    return pullback, source_version(__file__)


def plan_tensors(plan: Plan) -> list[Any]:
    """The Op's inputs after theta."""
    return [pytensor.shared(getattr(plan, name), f"plan_{name}") for name in Plan._fields[:-1]]
