"""The files that commands write, and the check that they have somewhere to go."""

import os
import tempfile
from collections.abc import Iterable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from groupbayes.core.errors import InputError

CONVERGED = ContextVar("converged", default=True)  # whether all that the command has shown has


def _try_writing(path: Path) -> None:
    """Leaves what exists as it is."""
    if os.path.lexists(path):
        path.open("ab").close()
    elif path.parent.exists():
        path.open("xb").close()
        path.unlink()


def prepare(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Fail now, not after the sampling, if the results have nowhere to go."""
    names = list(names)
    if not overwrite and (found := [name for name in names if os.path.lexists(folder / name)]):
        raise InputError(
            f"{folder / found[0]} exists. Choose another --output, or add --overwrite."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for name in names:
            _try_writing(folder / name)
    except OSError as error:
        raise InputError(
            f"{error.filename if str(error.filename).endswith(tuple(names)) else folder} cannot be "
            f"written ({error.strerror}). Choose another --output."
        ) from error


def result_files(stem: str, tables: Iterable[str]) -> list[str]:
    """The result, its figure, and every table that a result of its kind may have."""
    return [f"{stem}.nc", f"{stem}.png", *(f"{name}.csv" for name in tables)]


def show(result: Any) -> None:
    print(f"\n{result}\n")
    CONVERGED.set(CONVERGED.get() and result.diagnostics.converged)


def write_result(
    result: Any, folder: Path, files: list[str], images: dict[str, Any] | None = None, *plot: Any
) -> None:
    """For a command, which has called `prepare`. `plot` are the arguments of the figure."""
    import matplotlib

    from groupbayes.report.tables import tables_of
    from groupbayes.tables.csv import write_csv

    matplotlib.use("agg")
    show(result)
    result.save(folder / files[0], overwrite=True)
    for name in files[2:]:  # an earlier run's table must not pass for this one's
        (folder / name).unlink(missing_ok=True)
    tables = {f"{name}.csv": each.frame for name, each in tables_of(result).items()}
    for name, table in tables.items():
        write_csv(table, folder / name)
    for name, image in (images or {}).items():
        image.to_filename(folder / name)
    result.plot(*plot).savefig(folder / files[1], dpi=130)
    print(f"Wrote {', '.join([*files[:2], *tables, *(images or {})])} to {folder}.")
