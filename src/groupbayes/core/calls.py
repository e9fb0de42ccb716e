"""What every long public call promises: Ctrl-C stops it cleanly, and no warning shows twice."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from contextvars import ContextVar
from functools import wraps
from types import FrameType
from typing import Any

from groupbayes.core.errors import WARNED

CLEANUP: ContextVar[ExitStack] = ContextVar("cleanup")  # closed when the public call ends


class Interrupt(BaseException):
    """Ctrl-C on its way out. PyMC would swallow a KeyboardInterrupt and start the next chain."""

    def __init__(self, on_dropped: Callable[[], None] | None = None) -> None:
        self._on_dropped = on_dropped

    def __del__(self) -> None:
        if self._on_dropped:
            self._on_dropped()

    def __reduce__(self) -> tuple[Any, ...]:
        return Interrupt, ()  # a forked worker sends it to its parent


def _is_callback(frame: FrameType | None) -> bool:
    """Whether compiled code called this frame. Numba crashes if such a call raises."""
    modules, compiling = [], False
    while frame is not None:
        modules.append(frame.f_globals.get("__name__") or "")
        if modules[-1].startswith("groupbayes."):
            break
        compiling |= frame.f_code.co_name == "compile"
        frame = frame.f_back
    if compiling:
        return modules[0].startswith("llvmlite")
    return any(name.startswith(("numba", "llvmlite", "ctypes", "namedtuple_")) for name in modules)


class _CtrlC:
    """Raises an `Interrupt` when it is safe, and again whenever one is dropped on its way out.

    Python drops whatever a finaliser raises, and the garbage collector may run one at any time.
    """

    def __init__(self) -> None:
        self._is_pending, self._caller = False, (os.getpid(), threading.get_ident())

    def __enter__(self) -> None:
        self._report_unraisable = sys.unraisablehook
        signal.signal(signal.SIGINT, self._on_signal)

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._is_pending:
            self._is_pending, sys.unraisablehook = False, self._report_unraisable
            sys.setprofile(None)
        elif not isinstance(error, Interrupt):
            return
        raise KeyboardInterrupt from None

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self._is_pending, sys.unraisablehook = True, self._on_unraisable
        self._raise_if_safe(frame)
        self._try_again()

    def _on_unraisable(self, unraisable: Any) -> None:
        if not isinstance(unraisable.exc_value, Interrupt):
            self._report_unraisable(unraisable)

    def _try_again(self) -> None:
        # A forked worker inherits the handler, and rightly drops the interrupt once it has said so.
        if self._is_pending and self._caller == (os.getpid(), threading.get_ident()):
            sys.setprofile(self._raise_if_safe)

    def _raise_if_safe(self, frame: FrameType | None, *_: Any) -> None:
        is_here = frame is not None and frame.f_globals is globals()
        if not (is_here or _is_callback(frame)):
            raise Interrupt(self._try_again)  # which also removes this profile function


def public_call[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if WARNED.get() is not None:
            return function(*args, **kwargs)
        token = WARNED.set(set())
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        try:
            with ExitStack() as cleanup, _CtrlC() if ours else nullcontext():
                cleanup.callback(CLEANUP.reset, CLEANUP.set(cleanup))
                return function(*args, **kwargs)
        finally:
            WARNED.reset(token)

    return call
