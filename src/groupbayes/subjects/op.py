"""Subjects' own log-likelihoods as a PyTensor Op. Its gradient is rough if theirs is."""

import secrets
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from groupbayes.numerics.caching import source_version

# The graph holds only a number, so one compiled graph serves every model of the same shape.
_SUBJECTS: WeakValueDictionary[int, Any] = WeakValueDictionary()


def _compute(theta: np.ndarray, key: Any, gradient: bool) -> np.ndarray:
    subjects = _SUBJECTS[int(key)]
    slopes = getattr(subjects, "gradient", subjects.rough_gradient)
    found = slopes(theta)[1] if gradient else subjects.log_likelihood(theta)[:, None]
    return np.ascontiguousarray(found)


class LogLikelihoods(Op):
    """The values as one column, or the gradients."""

    __props__ = ("gradient",)

    def __init__(self, subjects: Any, key: int, gradient: bool) -> None:
        self.subjects, self.key, self.gradient = subjects, key, gradient
        _SUBJECTS[key] = subjects

    def __reduce__(self) -> tuple[Any, ...]:
        return LogLikelihoods, (self.subjects, self.key, self.gradient)

    def make_node(self, theta: Any, key: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(theta), key], [pt.dmatrix()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = _compute(inputs[0], inputs[1], self.gradient)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if self.gradient:
            raise NotImplementedError("These log-likelihoods have no second derivatives.")
        slopes = LogLikelihoods(self.subjects, self.key, True)(*inputs)
        return [slopes * cotangents[0][:, 0, None], DisconnectedType()()]


@register_funcify_default_op_cache_key(LogLikelihoods)
def _compile(op: LogLikelihoods, **kwargs: Any) -> tuple[Callable[..., np.ndarray], int]:
    gradient = op.gradient

    @numba_njit
    def log_likelihoods(theta: np.ndarray, key: np.ndarray) -> np.ndarray:
        with numba.objmode(found="float64[:, ::1]"):
            found = _compute(theta, key, gradient)
        return found

    return log_likelihoods, source_version(__file__)


def log_likelihoods(subjects: Any, theta: Any) -> Any:
    key = secrets.randbits(62)
    values = LogLikelihoods(subjects, key, False)(theta, pytensor.shared(np.array(key), "model"))
    return values[:, 0]


def add_likelihood(subjects: Any, theta: Any) -> None:
    pm.Potential("likelihood", log_likelihoods(subjects, theta), dims="subject")
