"""The files that commands write, and the check that they have somewhere to go."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from groupbayes.errors import InputError


def prepare(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Fail now, not after the sampling, if the results have nowhere to go."""
    if not overwrite and (found := [name for name in names if (folder / name).exists()]):
        raise InputError(
            f"{folder / found[0]} exists. Choose another --output, or add --overwrite."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written ({error.strerror}). Choose another --output."
        ) from error
