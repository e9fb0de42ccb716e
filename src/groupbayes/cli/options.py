"""The options that commands share, and the forms in which they are typed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import groupbayes as gb

Draws = Annotated[int, Option(help="Draws a chain.")]
OpenDraws = Annotated[
    int | None, Option(help="Draws a chain. By default a run lasts as long as its precision needs.")
]
Tune = Annotated[int, Option(help="Tuning draws a chain.")]
Chains = Annotated[int, Option(help="Independent chains.")]
Cores = Annotated[int | None, Option(help="Processes. The default is one a core.")]
Effort = Annotated[float, Option(help="Multiplies the work that goes into each draw.")]
Seed = Annotated[int | None, Option("--random-seed", "--seed", help="Makes the run repeatable.")]
Progressbar = Annotated[bool, Option(help="Show progress bars.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results that exist.")]
Output = Annotated[Path, Option("--output", "-o", help="The folder for the results.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Checkpoint = Annotated[
    Path | None, Option(help="A folder that keeps finished pieces. The same command resumes.")
]

_CONNECT_SECONDS = 10


def items(text: str) -> list[str]:
    return [each.strip() for each in text.split(",") if each.strip()]


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(each) for each in text.replace(",", " ").split()]
    except ValueError:
        raise gb.InputError(f"{option} takes numbers, separated by commas; got {text!r}.") from None


def prior_counts(text: str) -> float | list[float]:
    counts = numbers("--prior", text)
    return counts[0] if len(counts) == 1 else counts


def named(option: str, texts: list[str]) -> dict[str, str]:
    found = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in found:
            raise gb.InputError(
                f"Write each {option} as NAME=..., with its own name; got {text!r}."
            )
        found[name] = value
    return found


@contextmanager
def dask_executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise gb.InputError("--scheduler needs Dask. Install groupbayes[dask].") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise gb.InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from error
    with client:
        yield client.get_executor()
