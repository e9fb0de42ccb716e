"""Run pieces of work here or on any `concurrent.futures.Executor`."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from groupbayes.errors import InputError

_MOST_WAITING = 64  # bounds the memory that arguments and results hold


def checked_executor(executor: Any) -> Executor | None:
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor  # Dask
    if not isinstance(executor, Executor | None):
        raise InputError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}."
        )
    return executor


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


def local_processes(cores: int) -> Executor | None:
    """Workers that outlive the call, so that they load the compiled code only once."""
    from joblib.externals.loky import get_reusable_executor

    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return get_reusable_executor(cores, timeout=300, env=threads) if cores > 1 else None


@contextmanager
def progress_bars(shown: bool) -> Iterator[Progress]:
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), disable=not shown) as bars:
        yield bars
