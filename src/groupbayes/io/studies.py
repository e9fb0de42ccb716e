"""Find a study's files, name its subjects and check that they share one network."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from groupbayes.core.calls import public_call
from groupbayes.core.errors import (
    WARNED,
    InputError,
    listing,
    naming,
    unique_names,
    whole_number,
)
from groupbayes.core.labels import BIDS_SUBJECT, check_distinct
from groupbayes.core.paths import find_files, refuse_placeholder
from groupbayes.io.mat import cell_rows, listed_file, read_variables, texts
from groupbayes.io.spm import is_spectral, read_dcm, refuse_average, shared_options, with_regions
from groupbayes.io.spm_estimates import read_estimate
from groupbayes.io.spm_priors import requested_priors, shared_priors
from groupbayes.io.spm_spectral import read_spectral_dcm
from groupbayes.io.study_toml import read_study_toml
from groupbayes.subjects.dcm.model import DcmSubjects
from groupbayes.subjects.dcm.network import Convention, Network, find_convention
from groupbayes.subjects.laplace import quadratic_subjects
from groupbayes.subjects.protocol import Parameters, Subjects
from groupbayes.subjects.reading import Reading
from groupbayes.subjects.rest.model import RestSubjects
from groupbayes.subjects.rest.recording import RestRecording
from groupbayes.subjects.study import Study


class _Entry(NamedTuple):
    place: str  # for messages
    parts: tuple[str, ...]  # for the subject's name
    dcm: dict[str, Any]
    is_numbered: bool  # whether it is one of several in a GCM


def _column(cells: Any, model: int | None) -> list[Any]:
    """The subjects of a cell array or struct array, which is subjects x models."""
    rows = cell_rows(cells)
    count = min(map(len, rows), default=1)
    if model is None and count > 1:
        raise InputError(
            f"it holds {count} models for each of {len(rows)} subjects. Choose one with model=, "
            f"from 1 to {count}."
        )
    if (model or 1) > count:
        raise InputError(f"model must be from 1 to {count}; got {model}.")
    return [row[(model or 1) - 1] for row in rows]


def _holds_dcms(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and all(map(_holds_dcms, value))
    keys = set(value) if isinstance(value, dict) else set()
    # SPM's PEB and BMA results have Ep too, but name their parameters.
    return {"a", "c"} <= keys or ({"Ep", "Cp", "M"} <= keys and "Pnames" not in keys)


def _under_other_names(path: Path) -> dict[str, Any]:
    variables = read_variables(path, None)
    found = {name: value for name, value in variables.items() if _holds_dcms(value)}
    if len(found) > 1:
        raise InputError(f"it holds the DCMs {listing(found)}. Save the one to use as DCM.")
    return found or ({"DCM": variables} if _holds_dcms(variables) else {})  # from save -struct


def _entries(path: Path, model: int | None, listed: bool = False) -> Iterator[_Entry]:
    refuse_placeholder(path)
    variables = naming(str(path), read_variables, path, ["DCM"] if listed else ["GCM", "DCM"])
    variables = variables or naming(str(path), _under_other_names, path)
    if not variables:
        raise InputError(
            f"{path}: it holds no variable DCM{'' if listed else ' or GCM'}. Give SPM's DCM files "
            "or a GCM file. VOI files and SPM.mat need a study TOML that points at them."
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
                len(cells) > 1,
            )
        elif not listed and len(names := texts(cell)) == 1:
            yield from _entries(naming(place, listed_file, names[0], path), None, listed=True)
        else:
            raise InputError(
                f"{place}: this is neither a DCM nor a file name. Fill the cell or remove it. "
                "MATLAB's strings cannot be read, so save names with cellstr."
            )


def _subject_names(entries: Sequence[_Entry]) -> list[str]:
    """The parts of the paths that tell the subjects apart."""
    seen: list[tuple[str, ...]] = []
    for entry in entries:
        if entry.parts in seen:
            raise InputError(f"{entry.place}: this file is given twice. List each subject once.")
        seen.append(entry.parts)
    if any(entry.is_numbered for entry in entries):
        return list(unique_names("subjects", None, len(entries), "sub-"))
    labels = [label for parts in seen for label in BIDS_SUBJECT.findall("/".join(parts))[-1:]]
    if len(set(labels)) == len(entries):
        return labels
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
    return _other_names(*([each.name(*c) for c in each.connections] for each in (network, first)))


def _other_names(own: Sequence[str], first: Sequence[str]) -> str:
    sides = {
        "has": [name for name in own if name not in first],
        "lacks": [name for name in first if name not in own],
    }
    found = " and ".join(f"{verb} {listing(names)}" for verb, names in sides.items() if names)
    return found or ("has the parameters in another order" if own != first else "")


def _read_all[T](
    paths: list[Path],
    model: int | None,
    regions: Sequence[str] | None,
    reader: Callable[[dict[str, Any]], T],
) -> tuple[list[str], list[str], list[T]]:
    """Each subject's name and place, and what `reader` makes of the DCM."""
    entries, found, options = list[_Entry](), [], []
    for entry in (entry for path in paths for entry in _entries(path, model)):
        naming(entry.place, refuse_average, entry.dcm)
        if regions is not None:
            entry = entry._replace(dcm=naming(entry.place, with_regions, entry.dcm, regions))
        options.append(naming(entry.place, shared_options, entry.dcm))
        for name in (name for name in options[0] if options[0][name] != options[-1][name]):
            # A kind of DCM that cannot be read at all has a better message.
            naming(entry.place, reader, entry.dcm)
            raise InputError(
                f"{entry.place}: options.{name} is {options[-1][name]:d}, but {options[0][name]:d} "
                f"in {entries[0].place}. It changes what the parameters mean, so give every "
                "subject the same."
            )
        found.append(naming(entry.place, reader, entry.dcm))
        entries.append(entry._replace(dcm={}))
    if not entries:
        raise InputError(f"{paths[0]}: the GCM is empty. Give one that holds subjects.")
    return _subject_names(entries), [entry.place for entry in entries], found


def _check_alike(places: Sequence[str], differences: Iterable[str]) -> None:
    for place, difference in zip(places, differences, strict=True):
        if difference:
            raise InputError(
                f"{place}: compared with {places[0]}, this DCM {difference}. Give every subject "
                "the same network, with regions and inputs in the same order. If only a region's "
                "name differs, name them all with regions= (--regions)."
            )


def _series_study(
    paths: list[Path], model: int | None, regions: Sequence[str] | None, rules: Convention
) -> tuple[Subjects, Parameters]:
    def read(dcm: dict[str, Any]) -> tuple[Network, Any, Parameters]:
        if is_spectral(dcm):
            if rules.name != "spm":
                raise InputError("a spectral DCM has SPM's convention only. Leave convention out.")
            return read_spectral_dcm(dcm)
        network, recording = read_dcm(dcm, rules)
        usual = network.parameters(rules)
        return network, recording, requested_priors(dcm, usual) if rules.name == "spm" else usual

    names, places, found = _read_all(paths, model, regions, read)
    networks, recordings, priors = zip(*found, strict=True)
    _check_alike(places, (_difference(each, networks[0]) for each in networks))
    if isinstance(recordings[0], RestRecording):
        check_distinct(places, [each.series for each in recordings], "series")
        return RestSubjects(names, recordings, networks[0]), shared_priors(places, priors)
    check_distinct(places, [each.bold for each in recordings], "series")
    return DcmSubjects(names, recordings, networks[0], rules), shared_priors(places, priors)


def _estimated_subjects(
    paths: list[Path], model: int | None, regions: Sequence[str] | None
) -> Subjects:
    names, places, fits = _read_all(paths, model, regions, read_estimate)
    _check_alike(places, (_other_names(each.names, fits[0].names) for each in fits))
    check_distinct(places, [each.mean for each in fits], "estimates")
    return quadratic_subjects(names, places, fits)


@public_call
def read_study(
    files: Any,
    *,
    convention: str | None = None,
    model: int | None = None,
    subjects: Sequence[str] | None = None,
    regions: Sequence[str] | None = None,
    estimates: bool = False,
) -> Study:
    """Read a study of DCMs, from SPM's files or from a study TOML.

    Parameters
    ----------
    files : path, pattern or list of them
        DCM files, a GCM file that holds DCMs or their file names, or one study TOML. The DCMs
        may be those of a task, or spectral ones of rest.
    convention : {"spm", "raman", "huge"}, optional
        Whose parameterisation, priors and data scaling to use. The default is the TOML's, or SPM's.
    model : int, optional
        The column, from 1, of a GCM that holds several models.
    subjects : list of str, optional
        Names. The default is the label such as sub-07 in each path, or else the part of it that
        tells the subjects apart. The DCMs inside a GCM are only numbered.
    regions : list of str, optional
        Names, in the DCMs' order, in place of those in the files.
    estimates : bool
        Use SPM's posterior, with its prior divided out, instead of the data. That is an
        approximation, and it takes any kind of DCM.

    Examples
    --------
    >>> study = read_study("data/sub-*/DCM_full.mat")  # doctest: +SKIP
    """
    rules = find_convention("spm" if convention is None else convention)
    model = None if model is None else whole_number("model", model, 1)
    paths = find_files(files, "DCM*.mat")
    regions = None if regions is None else unique_names("regions", regions, len(regions), "")
    found: Subjects
    priors, reading = None, Reading()
    if toml := [path for path in paths if path.suffix.lower() == ".toml"]:
        if len(paths) > 1 or estimates or model or regions:
            raise InputError(
                f"{toml[0]} is a whole study. Give it without files, model, regions or estimates."
            )
        found, reading = naming(str(toml[0]), read_study_toml, toml[0], convention)
    elif estimates:
        if convention is not None:
            raise InputError("Estimates keep the convention they were made in. Leave it out.")
        found = _estimated_subjects(paths, model, regions)
    else:
        found, priors = _series_study(paths, model, regions, rules)
    if subjects is not None:
        found.names = unique_names("subjects", subjects, len(found.names), "")
    return Study(found, priors, reading._replace(doubts=tuple(sorted(WARNED.get() or ()))))
