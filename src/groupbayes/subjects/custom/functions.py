"""A user's function, as machine code with one C signature.

The kernels call it by address, so they are compiled once and cached, and only the user's few lines
are compiled for each model. The signature is f(t, x, p, data, rows, out), and the result is 1 on
success.
"""

import ctypes
import inspect
import uuid
import warnings
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import cloudpickle
import numba
import numpy as np
from llvmlite import ir
from numba import carray, literal_unroll, types
from numba.extending import intrinsic, overload, register_jitable

from groupbayes.core.errors import InputError

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.int64(
    types.float64, _DOUBLES, types.voidptr, types.voidptr, types.int64, _DOUBLES
)
_CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_double, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_void_p
)
_MOST_KEPT = 64
_BUILT: dict[str, Any] = {}  # by key, for this process
_RAISED: list[BaseException] = []


@intrinsic
def call(context: Any, address: Any, t: Any, x: Any, p: Any, data: Any, rows: Any, out: Any) -> Any:
    """`data` is an address, and x, p and out are contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = list(args[1:])
        for place in (1, 2, 5):
            array = context.make_array(signature.args[place + 1])
            values[place] = array(context, builder, values[place]).data
        values[3] = builder.inttoptr(values[3], values[1].type)
        kind = ir.FunctionType(ir.IntType(64), [each.type for each in values])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.int64(types.int64, types.float64, x, p, types.int64, types.int64, out), generate


def _store(values: Any, out: np.ndarray) -> int:
    out[:] = np.reshape(values, len(out))
    return 1


@overload(_store)
def _compile_store(values, out):  # type: ignore[no-untyped-def]
    def number(values, out):  # type: ignore[no-untyped-def]
        out[0] = values
        return int(len(out) == 1)

    def mixed(values, out):  # type: ignore[no-untyped-def]
        if len(values) != len(out):
            return 0
        place = 0
        for value in literal_unroll(values):
            out[place] = value
            place += 1  # noqa: SIM113
        return 1

    def alike(values, out):  # type: ignore[no-untyped-def]
        if len(values) != len(out):
            return 0
        for place in range(len(out)):
            out[place] = values[place]
        return 1

    if isinstance(values, types.Number):
        return number
    return mixed if isinstance(values, types.Tuple) else alike


def _store_total(values: Any, rows: int, out: np.ndarray) -> int:
    """Of a log-likelihood, which is one number or has one for each row."""
    out[0] = np.sum(values)
    return int(np.shape(values) in [(), (1,), (rows,)])


@overload(_store_total)
def _compile_store_total(values, rows, out):  # type: ignore[no-untyped-def]
    def number(values, rows, out):  # type: ignore[no-untyped-def]
        out[0] = values
        return 1

    def several(values, rows, out):  # type: ignore[no-untyped-def]
        out[0] = 0.0
        for value in values:
            out[0] += value
        return int(len(values) == 1 or len(values) == rows)

    return number if isinstance(values, types.Number) else several


class Named(SimpleNamespace):
    """Stands for a record in plain Python."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


def _named(record: Any) -> Named:
    return Named(**{name: record[name] for name in record.dtype.names})


def names_used(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from names_used(inner) if isinstance(inner, CodeType) else ()


def _allow_helpers(function: FunctionType, seen: set[Any]) -> None:
    """Let compiled code call the user's other plain functions."""
    found = [function.__globals__.get(name) for name in names_used(function.__code__)]
    for helper in found + [cell.cell_contents for cell in function.__closure__ or ()]:
        if not isinstance(helper, FunctionType) or helper in seen:
            continue
        if str(helper.__module__).split(".")[0] != "numpy":
            seen.add(helper)
            register_jitable(error_model="numpy")(helper)
            _allow_helpers(helper, seen)


def raise_held() -> None:
    """An exception cannot pass through the kernels, so it waits until they return."""
    if _RAISED:
        error = _RAISED[0]
        _RAISED.clear()
        raise error


class UserFunction:
    """`role` is the argument's name. It decides what the function receives."""

    def __init__(
        self, role: str, function: Any, records: tuple[np.dtype, np.dtype], compiled: bool
    ) -> None:
        function = getattr(function, "py_func", function)
        wanted = {"initial": "p, c", "log_likelihood": "p, data"}.get(role, "t, x, p, c")
        try:
            inspect.signature(function).bind(*wanted.split())
        except (TypeError, ValueError):
            raise InputError(f"{role} must be a function of ({wanted}).") from None
        self.role, self.compiled, self._records = role, compiled, records
        self.sizes = 0, 1  # of x, and of the result
        # A snapshot, so that later changes to the notebook's variables change no result.
        self._pickled, self._key = cloudpickle.dumps(function), uuid.uuid4().hex

    def _plain(self) -> Callable[..., Any]:
        function, role = cloudpickle.loads(self._pickled), self.role

        def plain(t: float, x: np.ndarray, p: np.ndarray, data: np.ndarray) -> Any:
            if role == "log_likelihood":
                return function(_named(p[0]), data.view(np.recarray))
            records = _named(p[0]), _named(data[0])
            return function(*records) if role == "initial" else function(t, x, *records)

        return plain

    def called(self, x: Any, t: float, p: np.ndarray, data: np.ndarray) -> np.ndarray:
        """In plain Python, where mistakes have readable messages."""
        given = [np.array(x, float), np.array(p, float).view(self._records[0]), data.view()]
        for each in given:
            each.flags.writeable = False
        with np.errstate(all="ignore"):
            return np.array(self._plain()(t, *given), float)

    def complaint(self, error: Exception) -> str:
        return (
            f"{self.role} fails ({type(error).__name__}: {error}). It may read, but not change, "
            f"the parameters {', '.join(self._records[0].names or ())} and the columns "
            f"{', '.join(self._records[1].names or ())}."
        )

    def try_out(self, subject: str, x: Any, t: float, p: np.ndarray, data: np.ndarray) -> Any:
        try:
            return self.called(x, t, p, data).ravel()
        except Exception as error:
            raise InputError(f"{subject}: {self.complaint(error)}") from error

    def _callback(self) -> Any:
        plain, (p_type, data_type), (states, size) = self._plain(), self._records, self.sizes

        def view(address: int, count: int, kind: Any) -> np.ndarray:
            memory = (ctypes.c_char * (count * np.dtype(kind).itemsize)).from_address(address)
            return np.frombuffer(memory, kind)

        is_likelihood = self.role == "log_likelihood"

        def body(t: float, x: int, p: int, data: int, rows: int, out: int) -> int:
            if _RAISED:
                return 0
            try:
                given = view(x, states, float), view(p, 1, p_type), view(data, rows, data_type)
                for each in given:
                    each.flags.writeable = False
                with np.errstate(all="ignore"):
                    found, into = plain(t, *given), view(out, size, float)
                    return _store_total(found, rows, into) if is_likelihood else _store(found, into)
            except BaseException as error:
                # A likelihood's caller knows the subject, and says what went wrong.
                is_failure = isinstance(error, Exception if is_likelihood else ArithmeticError)
                if not is_failure and "math domain" not in str(error):
                    _RAISED.append(error)
                return 0

        callback = _CALLBACK(body)
        return Named(address=ctypes.cast(callback, ctypes.c_void_p).value, alive=callback)

    def _compile(self) -> Any:
        function = cloudpickle.loads(self._pickled)
        (p_type, data_type), (states, size) = self._records, self.sizes

        def of_state(t, x, p, data, rows, out):  # type: ignore[no-untyped-def]
            given = carray(x, states), carray(p, 1, p_type)[0], carray(data, 1, data_type)[0]
            return _store(inner(t, *given), carray(out, size))

        def of_subject(t, x, p, data, rows, out):  # type: ignore[no-untyped-def]
            found = inner(carray(p, 1, p_type)[0], carray(data, 1, data_type)[0])
            return _store(found, carray(out, size))

        def of_rows(t, x, p, data, rows, out):  # type: ignore[no-untyped-def]
            try:
                found = inner(carray(p, 1, p_type)[0], carray(data, rows, data_type))
            except Exception:
                return 0
            return _store_total(found, rows, carray(out, size))

        body = {"initial": of_subject, "log_likelihood": of_rows}.get(self.role, of_state)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", numba.NumbaWarning)
                inner = numba.njit(function, error_model="numpy", boundscheck=True)
                _allow_helpers(function, set())
                return numba.cfunc(_SIGNATURE, error_model="numpy")(body)
        except (numba.NumbaError, TypeError) as error:
            lines = [line for line in str(error).splitlines() if line and "pipeline" not in line]
            raise InputError(
                f"Numba cannot compile {self.role} ({' '.join(lines[:2])}). Keep to numbers, "
                "loops, math and NumPy, or pass compiled=False, which is far slower."
            ) from error

    def built(self) -> Any:
        """Its `address` is valid while the result is held."""
        if (found := _BUILT.get(self._key)) is None:
            found = _BUILT[self._key] = self._compile() if self.compiled else self._callback()
            for old in list(_BUILT)[:-_MOST_KEPT]:
                _BUILT.pop(old, None)
        return found
