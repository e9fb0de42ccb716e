"""A study TOML: a network, and where each subject's series and events are."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from groupbayes.core.errors import (
    InputError,
    naming,
    positive_number,
    unique_names,
    whole_number,
)
from groupbayes.io.assembly import (
    TaskRun,
    check_patterns,
    rest_subjects,
    task_subjects,
    trial_types,
)
from groupbayes.io.events import read_events
from groupbayes.io.mat import MOST_MAT_BYTES
from groupbayes.io.recordings import Key, find_recordings
from groupbayes.io.series import mean_displacement, read_confounds, read_series
from groupbayes.io.voi import read_spm_inputs, read_vois
from groupbayes.subjects.dcm.network import Convention, Network, find_convention
from groupbayes.subjects.dcm.recording import make_recording
from groupbayes.subjects.protocol import Subjects
from groupbayes.subjects.reading import Reading
from groupbayes.subjects.rest.arrays import rest_network
from groupbayes.subjects.rest.recording import RestRecording, make_rest_recording
from groupbayes.subjects.specification import is_resting
from groupbayes.tables.cells import existing_file
from groupbayes.tables.toml import filled, read_toml, with_keys, words

_SHARED = {"resting", "subjects", "sessions", "runs", "overrides", "covariates", "formula"}
_OWN = {"series", "confounds", "confound_columns", "decimal", "encoding", "tr"}
_TASK_KEYS = {"regions", "inputs", "connections", "series", "events"}
_TASK_SHARED = {"convention", "centre_inputs", "rescale"}
_TASK_OWN = _OWN | {"events", "session", "dt", "te", "delays", "trial_type_column"}
_REST_KEYS, _REST_OWN = {"regions", "series"}, _OWN | {"band"}
_BIDS_KEYS = {"task", "inputs", "connections", "centre_inputs", "confounds", "space", "subjects"}
_BIDS_KEYS |= {"sessions", "raw", "cache"}
_MOST_BINS = 10_000_000


class _Files:
    """One recording's files and settings."""

    def __init__(self, folder: Path, recording: Key, settings: dict[str, Any]) -> None:
        self._folder, self._recording, self._settings = folder, recording, settings
        self.patterns: dict[str, bool] = {}  # whether each of confound_columns was found
        self.motion = np.nan
        self._options = {
            key: filled(key, settings[key], str, "text")
            for key in ("decimal", "encoding")
            if key in settings
        }

    def _is_mat(self, key: str) -> bool:
        return filled(key, self._settings[key], str, "a path").lower().endswith(".mat")

    def _path(self, key: str, region: str = "") -> Path:
        limit = [MOST_MAT_BYTES] if self._is_mat(key) else []
        name = self._recording.filled(self._settings[key].replace("{region}", region))
        return existing_file(self._folder / name, *limit)

    def _confounds(self, scans: int) -> np.ndarray:
        path, given = self._path("confounds"), self._settings.get("confound_columns")
        names = words("confound_columns", given, '["trans_x", "a_comp_cor_*"]') if given else None
        values, matched = naming(str(path), read_confounds, path, names, scans, **self._options)
        self.patterns = {name: name in matched for name in names or []}
        self.motion = mean_displacement(path, **self._options)
        return values

    def regions(self, names: tuple[str, ...]) -> tuple[np.ndarray, Any, int | None]:
        confounds, session = None, self._settings.get("session")
        session = None if session is None else whole_number("session", session, 1)
        if self._is_mat("series"):
            if len(names) > 1 and "{region}" not in self._settings["series"]:
                raise InputError('series needs {region} for VOI files, as in "VOI_{region}_1.mat".')
            found = read_vois([self._path("series", name) for name in names])
            bold, confounds, session = found.bold, found.confounds, session or found.session
        else:
            path = self._path("series")
            bold = naming(str(path), read_series, path, list(names), **self._options)
        if "confounds" in self._settings:
            own = self._confounds(len(bold))
            confounds = own if confounds is None else np.column_stack([confounds, own])
        elif "confound_columns" in self._settings:
            raise InputError("confound_columns needs confounds. Give the path of that table.")
        return bold, confounds, session

    def timing(
        self, inputs: dict[str, list[str]], scans: int, session: int | None
    ) -> dict[str, Any]:
        path, settings = self._path("events"), self._settings
        if self._is_mat("events"):
            values, dt, tr = naming(str(path), read_spm_inputs, path, inputs, session, scans)
            for key, found in (("tr", tr), ("dt", dt)):
                given = positive_number(key, settings.get(key, found))
                if found is not None and not np.isclose(given, found):
                    raise InputError(f"{path} has {key} {found:g}, not {given:g}. Leave {key} out.")
            return {"inputs": values, "dt": dt, "tr": tr or settings["tr"]}
        if "tr" not in settings:
            raise InputError("tr is missing. Give the repetition time in seconds.")
        tr = positive_number("tr", settings["tr"])
        dt = positive_number("dt", settings.get("dt", tr / 16))
        if scans * tr / dt > _MOST_BINS:
            raise InputError(f"the run has over {_MOST_BINS:,} bins of {dt:g} s. Raise dt.")
        bins = int(np.ceil(scans * tr / dt - 1e-9))
        if (column := settings.get("trial_type_column")) not in (None, False):
            filled("trial_type_column", column, str, '"stim_type", or false')
        values = naming(str(path), read_events, path, inputs, bins, dt, tr, column, **self._options)
        return {"inputs": values, "dt": dt, "tr": tr}


def _recording(
    files: _Files, settings: dict[str, Any], network: Network, rules: Convention
) -> TaskRun:
    bold, confounds, session = files.regions(network.regions)
    timing = files.timing(trial_types(settings["inputs"]), len(bold), session)
    switches = {
        key: filled(key, settings.get(key, default), bool, "true or false")
        for key, default in (("centre_inputs", False), ("rescale", True))
    }
    more = {"te": settings.get("te", 0.04), "delays": settings.get("delays")}
    recording = make_recording(
        network, rules, bold=bold, confounds=confounds, **timing, **switches, **more
    )
    return TaskRun(replace(recording, motion=files.motion), timing["inputs"].any(axis=0))


def _with_slashes(settings: dict[str, Any]) -> dict[str, Any]:
    """Paths that were written on Windows work everywhere."""
    paths = {
        key: settings.get(key)
        for key in ("series", "events", "confounds", "covariates", "derivatives", "raw")
    }
    for key, path in paths.items():
        if isinstance(path, str) and re.search(r"[\0-\x1f]", path):
            raise InputError(f"{key} is {path!r}: a backslash began an escape. Write paths with /.")
    return settings | {k: p.replace("\\", "/") for k, p in paths.items() if isinstance(p, str)}


def _design(folder: Path, top: dict[str, Any]) -> Reading:
    table, formula = (
        filled(key, top[key], str, "text") if key in top else None
        for key in ("covariates", "formula")
    )
    if formula and not table:
        raise InputError("formula needs covariates. Give the path of that table.")
    return Reading((), existing_file(folder / table).absolute() if table else None, formula)


def _network(top: dict[str, Any], inputs: tuple[str, ...]) -> Network:
    given = words("regions", top["regions"], '["V1", "V5"]')
    regions = unique_names("regions", given, len(given), "")
    if "connections" not in top:
        return rest_network(None, regions)
    example = '["A:V1->V5", "C:Task->V1"]' if inputs else '["A:PCC->mPFC"]'
    return Network.from_names(regions, inputs, words("connections", top["connections"], example))


def _settings(path: Path, top: dict[str, Any], region: str, allowed: set[str]) -> dict[Key, Any]:
    """Those of each recording."""
    keys = find_recordings(path.parent, top, region)
    overrides = with_keys("overrides", top.get("overrides", {}), set(), {k.subject for k in keys})
    own = {
        name: _with_slashes(with_keys(f"overrides.{name}", table, set(), allowed))
        for name, table in overrides.items()
    }
    return {key: top | own.get(key.subject, {}) for key in keys}


def _task_subjects(path: Path, top: dict[str, Any], convention: str | None) -> Subjects:
    if "inputs" not in top and "events" not in top:
        raise InputError("it lacks inputs and events. Add them, or for rest add resting = true.")
    with_keys("the file", top, _TASK_KEYS, _SHARED | _TASK_SHARED | _TASK_OWN)
    rules = find_convention(convention or top.get("convention", "spm"))
    network = _network(top, tuple(trial_types(top["inputs"])))
    read, patterns = {}, []
    for key, settings in _settings(path, top, network.regions[0], _TASK_OWN).items():
        files = _Files(path.parent, key, settings)
        read[key] = naming(str(key), _recording, files, settings, network, rules)
        patterns.append(files.patterns)
    check_patterns(patterns)
    return task_subjects(path, read, network, rules)


def _rest_subjects(path: Path, top: dict[str, Any], convention: str | None) -> Subjects:
    with_keys("a resting study", top, _REST_KEYS, _SHARED | _REST_OWN | {"connections"})
    if find_convention(convention or "spm").name != "spm":
        raise InputError("a resting study has SPM's convention only. Leave convention out.")
    network, read, patterns = _network(top, ()), dict[Key, RestRecording](), []
    for key, settings in _settings(path, top, network.regions[0], _REST_OWN).items():
        if "tr" not in settings:
            raise InputError(f"{key}: tr is missing. Give the repetition time in seconds.")
        files = _Files(path.parent, key, settings)
        series, confounds, _ = naming(str(key), files.regions, network.regions)
        given = {"tr": settings["tr"], "band": settings.get("band"), "confounds": confounds}
        recording = naming(str(key), make_rest_recording, network, series=series, **given)
        read[key] = replace(recording, motion=files.motion)
        patterns.append(files.patterns)
    check_patterns(patterns)
    return rest_subjects(read, network)


def _from_bids(path: Path, top: dict[str, Any], convention: str | None) -> tuple[Subjects, Reading]:
    from groupbayes.io.bids import read_bids

    def place(given: Any) -> Any:
        is_atlas = isinstance(given, list) and given and isinstance(given[0], str)
        return (
            [place(given[0]), *given[1:]]
            if is_atlas
            else path.parent / given
            if isinstance(given, str)
            else given
        )

    with_keys(
        "a study of derivatives",
        top,
        {"derivatives", "regions"},
        _BIDS_KEYS | {"covariates", "formula"},
    )
    if find_convention(convention or "spm").name != "spm":
        raise InputError("a study of derivatives has SPM's convention only. Leave convention out.")
    options = {key: top[key] for key in _BIDS_KEYS if key in top}
    for key in {"task", "space", "raw", "cache"} & set(top):
        text = filled(key, top[key], str, "text")
        options[key] = place(text) if key in ("raw", "cache") else text
    regions = filled("regions", top["regions"], dict, "a table such as V1 = [0, -90, 2]")
    folder = place(filled("derivatives", top["derivatives"], str, "a path"))
    subjects, reading = read_bids(
        folder, {key: place(each) for key, each in regions.items()}, **options
    )
    if "covariates" not in top:
        return subjects, reading._replace(
            formula=top.get("formula") and filled("formula", top["formula"], str, "text")
        )
    design = _design(path.parent, top)
    return subjects, reading._replace(covariates=design.covariates, formula=design.formula)


def read_study_toml(path: Path, convention: str | None) -> tuple[Subjects, Reading]:
    top = _with_slashes(read_toml(path))
    if "clusters" in top:
        raise InputError("it specifies a simulation, and points to no data. Pass it to simulate.")
    if "derivatives" in top:
        return _from_bids(path, top, convention)
    reader = _rest_subjects if is_resting(top) else _task_subjects
    return reader(path, top, convention), _design(path.parent, top)
