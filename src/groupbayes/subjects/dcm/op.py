"""The integrator as a PyTensor Op. Both it and its gradient run in the Numba back end.

The plan's arrays are inputs, not attributes, so one compiled graph serves every study with the
same number of regions.
"""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from groupbayes import lanes
from groupbayes.subjects.dcm import adjoint, equations, integrate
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


def _kernel_version() -> int:
    """PyTensor's cache keeps a copy of the kernels, so its key must change when they do."""
    files = [lanes.__file__, equations.__file__, integrate.__file__, adjoint.__file__, __file__]
    return int(sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()[:12], 16)


@numba_njit
def _solve(theta: np.ndarray, plan: Plan, for_gradient: bool) -> integrate.Solution:
    return solve_in(np.empty(history_size(plan, for_gradient)), theta, plan, for_gradient)


def _compiled_plan(regions: tuple[int, ...]) -> Callable[..., Plan]:
    @numba_njit
    def plan(arrays: tuple[np.ndarray, ...]) -> Plan:
        return Plan(
            np.ascontiguousarray(arrays[0]),
            np.ascontiguousarray(arrays[1]),
            np.ascontiguousarray(arrays[2]),
            np.ascontiguousarray(arrays[3]),
            np.ascontiguousarray(arrays[4]),
            np.ascontiguousarray(arrays[5]),
            np.ascontiguousarray(arrays[6]),
            regions,
        )

    return plan


@register_funcify_default_op_cache_key(Bold)
def _compile_bold(op: Bold, **kwargs: Any) -> tuple[Callable[..., np.ndarray], int]:
    plan = _compiled_plan(op.regions)

    @numba_njit
    def bold(theta: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        return from_blocks(_solve(theta.copy(), plan(arrays), np.bool_(False)).bold, len(theta))

    return bold, _kernel_version()


@register_funcify_default_op_cache_key(BoldPullback)
def _compile_pullback(op: BoldPullback, **kwargs: Any) -> tuple[Callable[..., np.ndarray], int]:
    plan = _compiled_plan(op.regions)

    @numba_njit
    def pullback(theta: np.ndarray, d_bold: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        solution = _solve(theta.copy(), plan(arrays), np.bool_(True))
        return pull_bold(theta.copy(), plan(arrays), solution, d_bold.copy())

    return pullback, _kernel_version()


def plan_tensors(plan: Plan) -> list[Any]:
    """The Op's inputs after theta."""
    return [pytensor.shared(getattr(plan, name), f"plan_{name}") for name in Plan._fields[:-1]]
