"""Exceedance probabilities as a PyTensor Op. It and its gradient run in the Numba back end."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from groupbayes.core.errors import InputError
from groupbayes.numerics.caching import source_version
from groupbayes.numerics.linking import by_address
from groupbayes.selection.quadrature import integrate_rows


class _AlongLastAxis(Op):
    """Inputs and output share one shape, with any number of batch axes."""

    __props__ = ()
    pull: bool

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(each).astype("float64") for each in inputs]
        if tensors[0].ndim == 0:
            raise InputError("alpha needs a count for each model; got a scalar.")
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        rows = [each.copy().reshape(-1, each.shape[-1]) for each in inputs]
        outputs[0][0] = integrate_rows(rows[0], rows[-1], self.pull).reshape(inputs[0].shape)

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[0]]


class Exceedance(_AlongLastAxis):
    """Counts -> exceedance probabilities."""

    pull = False

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [ExceedancePullback()(inputs[0], cotangents[0])]


class ExceedancePullback(_AlongLastAxis):
    """(counts, derivative by the probabilities) -> derivative by the counts."""

    pull = True


@_vectorize_node.register(_AlongLastAxis)
def _vectorize(op: _AlongLastAxis, node: Apply, *batched: Any) -> Apply:
    return op.make_node(*pt.broadcast_arrays(*batched))


@register_funcify_default_op_cache_key(_AlongLastAxis)
def _compile(op: _AlongLastAxis, **kwargs: Any) -> tuple[Callable[..., np.ndarray], int]:
    matrix = types.Array(types.float64, 2, "C")
    linked, pull = by_address(integrate_rows, [matrix, matrix, types.boolean]), op.pull

    @numba_njit
    def along_last_axis(*inputs: np.ndarray) -> np.ndarray:
        shape = inputs[0].shape
        alpha = inputs[0].copy().reshape((-1, shape[-1]))
        cotangent = inputs[-1].copy().reshape((-1, shape[-1]))
        return linked(alpha, cotangent, np.bool_(pull)).reshape(shape)

    return along_last_axis, source_version(__file__)
