"""Find a study's files, name its subjects and check that they share one network."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from groupbayes.errors import InputError, listing, naming, unique_names, whole_number
from groupbayes.io.mat import read_variables, texts
from groupbayes.io.paths import find_files
from groupbayes.io.spm import read_dcm
from groupbayes.subjects.dcm.model import DcmSubjects
from groupbayes.subjects.dcm.network import Network, find_convention
from groupbayes.subjects.study import Study


class _Entry(NamedTuple):
    place: str  # for messages
    parts: tuple[str, ...]  # for the subject's name
    dcm: dict[str, Any]


def _column(cells: Any, model: int | None) -> list[Any]:
    """The subjects of a cell array or struct array, which is subjects x models."""
    rows = cells if isinstance(cells, list) else [cells]
    rows = [row if isinstance(row, list) else [row] for row in rows]
    count = min(map(len, rows), default=1)
    if model is None and count > 1:
        raise InputError(
            f"it holds {count} models for each of {len(rows)} subjects. Choose one with model=, "
            f"from 1 to {count}."
        )
    if (model or 1) > count:
        raise InputError(f"model must be from 1 to {count}; got {model}.")
    return [row[(model or 1) - 1] for row in rows]


def _listed_file(name: str, gcm: Path) -> Path:
    """A file that a GCM names. Studies move between machines, so look beside the GCM too."""
    parts = PureWindowsPath(name).parts
    # At least the last folder must match: every subject's file may have the same name.
    tails = [gcm.parent.joinpath(*parts[start:]) for start in range(max(len(parts) - 1, 1))]
    for candidate in [*tails[:1], Path(name), *tails[1:]]:
        if candidate.is_file():
            return candidate
    raise InputError(
        f"it lists {name}, which is neither there nor beside the GCM. Pass the DCM files "
        "themselves."
    )


def _entries(path: Path, model: int | None, listed: bool = False) -> Iterator[_Entry]:
    variables = naming(str(path), read_variables, path, ["DCM"] if listed else ["GCM", "DCM"])
    if not variables:
        raise InputError(
            f"{path}: it holds no variable DCM{'' if listed else ' or GCM'}. Give SPM's DCM files "
            "or a GCM file."
        )
    cells = naming(str(path), _column, next(iter(variables.values())), model)
    parts = (*Path(os.path.abspath(path)).parent.parts, path.stem)
    for index, cell in enumerate(cells, 1):
        place = f"{path}, subject {index}" if len(cells) > 1 else str(path)
        if isinstance(cell, dict):
            yield _Entry(
                place,
                (*parts, f"sub-{index:0{len(str(len(cells)))}d}") if len(cells) > 1 else parts,
                cell,
            )
        elif not listed and len(names := texts(cell)) == 1:
            yield from _entries(naming(place, _listed_file, names[0], path), None, listed=True)
        else:
            raise InputError(
                f"{place}: this is neither a DCM nor a file name. Fill the cell or remove it."
            )


def _subject_names(entries: Sequence[_Entry]) -> list[str]:
    """The parts of the paths that tell the subjects apart."""
    seen: list[tuple[str, ...]] = []
    for entry in entries:
        if entry.parts in seen:
            raise InputError(f"{entry.place}: this file is given twice. List each subject once.")
        seen.append(entry.parts)
    if len(entries) == 1:
        return [entries[0].parts[-1]]
    shared = set.intersection(*(set(parts) for parts in seen))
    names = ["/".join(part for part in parts if part not in shared) or parts[-1] for parts in seen]
    return names if len(set(names)) == len(names) else [str(Path(*parts)) for parts in seen]


def _difference(network: Network, first: Network) -> str:
    for what in ("regions", "inputs"):
        own, expected = getattr(network, what), getattr(first, what)
        if own != expected:
            how = f"the {what} in another order" if set(own) == set(expected) else f"other {what}"
            return f"has {how}: {listing(own, 20)} against {listing(expected, 20)}"
    sides = {
        "has": set(network.connections) - set(first.connections),
        "lacks": set(first.connections) - set(network.connections),
    }
    return " and ".join(
        f"{verb} {listing(first.name(*each) for each in sorted(found))}"
        for verb, found in sides.items()
        if found
    )


def read_study(
    files: Any,
    *,
    convention: str = "spm",
    model: int | None = None,
    subjects: Sequence[str] | None = None,
) -> Study:
    """Read SPM's DCMs for fMRI, estimated or not. Only the data and the specification are used.

    Parameters
    ----------
    files : path, pattern or list of them
        DCM files, or a GCM file that holds DCMs or their file names.
    convention : {"spm", "raman", "huge"}
        Whose parameterisation, priors and data scaling to use.
    model : int, optional
        The column, from 1, of a GCM that holds several models.
    subjects : list of str, optional
        Names. The default is the part of each path that tells the subjects apart.

    Examples
    --------
    >>> study = read_study("data/sub-*/DCM_full.mat")  # doctest: +SKIP
    """
    rules = find_convention(convention)
    model = None if model is None else whole_number("model", model, 1)
    entries, networks, recordings = [], [], []
    for path in find_files(files, "DCM*.mat"):
        for entry in _entries(path, model):
            network, recording = naming(entry.place, read_dcm, entry.dcm, rules)
            entries.append(entry._replace(dcm={}))
            networks.append(network)
            recordings.append(recording)
            if network != networks[0]:
                raise InputError(
                    f"{entry.place}: compared with {entries[0].place}, this DCM "
                    f"{_difference(network, networks[0])}. "
                    "Give every subject the same network, with regions and inputs in the same "
                    "order."
                )
            for earlier, other in zip(entries[:-1], recordings, strict=False):
                if earlier.parts != entry.parts and np.array_equal(other.bold, recording.bold):
                    raise InputError(
                        f"{entry.place}: its series are those of {earlier.place}. List each "
                        "subject once."
                    )
    if not entries:
        raise InputError(f"{files}: the GCM is empty. Give one that holds subjects.")
    found = _subject_names(entries)
    names = unique_names("subjects", found if subjects is None else subjects, len(entries), "")
    return Study(DcmSubjects(names, recordings, networks[0], rules))
