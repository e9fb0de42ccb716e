"""Run pieces of work here or on any `concurrent.futures.Executor`."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from threading import RLock, Thread
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from groupbayes.core.errors import InputError, listing
from groupbayes.core.provenance import versions

_MOST_WAITING = 64  # bounds the memory that arguments and results hold
_IDLE_SECONDS = 120
_IDLE: dict[int, Any] = {}
_PROCESS = RLock()


def checked_executor(executor: Any) -> Executor | None:
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor  # Dask
    if not isinstance(executor, Executor | None):
        raise InputError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}."
        )
    if type(executor).__module__.startswith("distributed"):  # its workers may be on other machines
        _check_versions(executor)
    return executor


def _check_versions(executor: Any) -> None:
    own = versions()
    for worker, found in executor._client.run(versions).items():
        if other := [f"{name} {each}" for name, each in found.items() if own[name] != each]:
            raise InputError(
                f"The Dask worker {worker} has {listing(other)}, unlike this process. Install the "
                "same versions on all."
            )


def _end_with(parent: int) -> None:
    """A worker whose parent was killed would otherwise finish its chain for nobody."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    Thread(target=watch, daemon=True).start()


def finished[T](
    function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], executor: Executor | None
) -> Iterator[tuple[int, T]]:
    """Each task's place and result, as it finishes. Without an executor they run here, in turn."""
    numbered = enumerate(tasks)
    if executor is None:
        yield from ((index, function(*task)) for index, task in numbered)
        return
    waiting: dict[Future[T], int] = {}
    try:
        while True:
            for index, task in islice(numbered, _MOST_WAITING - len(waiting)):
                waiting[executor.submit(function, *task)] = index
            if not waiting:
                return
            for future in wait(waiting, return_when=FIRST_COMPLETED).done:
                yield waiting.pop(future), future.result()
    finally:
        for future in waiting:
            future.cancel()


def in_order[T](
    function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], executor: Executor | None
) -> list[T]:
    results = dict(finished(function, tasks, executor))
    return [results[index] for index in range(len(results))]


@contextmanager
def local_processes(cores: int) -> Iterator[Executor | None]:
    """Workers that outlive the call, so that they load the compiled code only once."""
    if cores == 1:
        yield None
        return
    from joblib.externals.loky import ProcessPoolExecutor

    # Loky replaces an idle worker that retires just as work arrives, and warns from its own thread.
    # Where warnings are errors, that would end the thread and leave the work waiting for ever.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    pool = _IDLE.pop(cores, None) or ProcessPoolExecutor(
        cores, timeout=_IDLE_SECONDS, env=threads, initializer=_end_with, initargs=(os.getpid(),)
    )
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    _IDLE[cores] = pool


def one_at_a_time() -> AbstractContextManager[Any]:
    """PyTensor's compiler and the limit on BLAS threads belong to the whole process."""
    return _PROCESS


@contextmanager
def progress_bars(shown: bool) -> Iterator[Progress]:
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), disable=not shown) as bars:
        yield bars
