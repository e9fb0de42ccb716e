"""One progress bar for a whole job. The unit of work is the first round of a candidate."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from threading import Event, Thread
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, ProgressColumn, Task, TextColumn, TimeElapsedColumn
from rich.text import Text

EVIDENCE_WORK = 4.0
_ENOUGH_TO_JUDGE = 0.03  # of the job
_PAUSE = 0.5  # seconds between redraws


class _TimeLeft(ProgressColumn):
    """From the pace of the whole job. Rich uses the last seconds, in which no chain may end."""

    def render(self, task: Task) -> Text:
        if not _ENOUGH_TO_JUDGE < (done := task.percentage / 100) < 1:
            return Text()
        return Text(f"about {timedelta(seconds=round((task.elapsed or 0) * (1 / done - 1)))} left")


class JobBar:
    """It has no thread of its own outside `waiting`, because PyMC forks its workers."""

    def __init__(self, work: float, shown: bool) -> None:
        columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn(), _TimeLeft()
        self._bars = Progress(
            *columns,
            console=Console(stderr=True),
            disable=not shown,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._drawn_at = 0.0
        self._work, self._task = work, self._bars.add_task("Finding modes", total=work)

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: Any) -> None:
        if error is None:
            self._bars.update(self._task, description="Done", completed=self._work)
        self._bars.stop()

    def begin(self, description: str, further_work: float = 0.0) -> None:
        self._work += further_work
        self._bars.update(self._task, description=description, total=self._work, refresh=True)

    def advance(self, work: float) -> None:
        self._bars.advance(self._task, 0.97 * work)  # the checks take the rest
        if time.monotonic() > self._drawn_at + _PAUSE:
            self._drawn_at = time.monotonic()
            self._bars.refresh()

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Keep the clock running through pieces that report only when they end."""
        over = Event()

        def tick() -> None:
            while not over.wait(_PAUSE):
                self._bars.refresh()

        (thread := Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            over.set()
            thread.join()
