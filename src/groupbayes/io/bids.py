"""A study from fMRIPrep's derivatives."""

import os
import uuid
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pooch

from groupbayes.core.checkpoints import digest
from groupbayes.core.errors import WARNED, InputError, naming, positive_number
from groupbayes.core.execution import progress_bars
from groupbayes.images.regions import Region, fingerprint, load_image, make_regions, region_series
from groupbayes.io.assembly import (
    TaskRun,
    check_patterns,
    rest_subjects,
    task_subjects,
    trial_types,
)
from groupbayes.io.bids_layout import Run, find_runs, raw_root
from groupbayes.io.events import read_events
from groupbayes.io.series import mean_displacement, read_confounds
from groupbayes.subjects.dcm.network import CONVENTIONS, Network
from groupbayes.subjects.dcm.recording import make_recording
from groupbayes.subjects.protocol import Subjects
from groupbayes.subjects.reading import Reading
from groupbayes.subjects.rest.arrays import rest_network
from groupbayes.subjects.rest.recording import make_rest_recording
from groupbayes.tables.toml import words

USUAL_CONFOUNDS = [
    *("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "csf", "white_matter"),
    *("cosine*", "non_steady_state_outlier*"),
]
_BINS = 16  # a scan
_EXTRACTION = 1  # in the cache's keys; raise it when the series would come out otherwise


def _cached(folder: Path, key: list[Any], extract: Any) -> np.ndarray:
    if (path := folder / f"{digest([_EXTRACTION, *key])}.npy").is_file():
        return np.load(path)
    series, partial = extract(), folder / f".{uuid.uuid4().hex}.npy"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        np.save(partial, series)
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error}). Give another cache=.") from error
    return series


def _stamp(path: Path) -> list[Any]:
    return [str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns]


class _Reader:
    def __init__(
        self,
        folder: Path,
        raw: Path | None,
        regions: Mapping[str, Region],
        confounds: list[str],
        cache: Path,
    ) -> None:
        self._folder, self._raw, self._regions = folder, raw, regions
        self._confounds, self._cache, self._fingerprint = confounds, cache, fingerprint(regions)
        self.patterns: list[dict[str, bool]] = []

    def _measured(self, run: Run) -> tuple[np.ndarray, np.ndarray, float, dict[str, Any]]:
        """The series, the confounds, the motion and the metadata."""
        bold, about = load_image(run.bold), run.metadata(self._folder, self._raw)
        if len(bold.shape) != 4 or "RepetitionTime" not in about:
            raise InputError(
                f"{run.bold} needs several volumes, and a RepetitionTime in the JSON file "
                "beside it."
            )
        positive_number("RepetitionTime", about["RepetitionTime"])
        if not (tables := run.inherited(self._folder, "*_desc-confounds_*.tsv")):
            raise InputError(
                f"{run.bold} has no desc-confounds_timeseries.tsv. Copy it from fMRIPrep."
            )
        table, confounds = tables[-1], np.zeros((bold.shape[3], 0))
        if self._confounds:
            confounds, matched = naming(
                str(table), read_confounds, table, self._confounds, len(confounds)
            )
            self.patterns.append({name: name in matched for name in self._confounds})
        masks = run.inherited(self._folder, "*_space-*_desc-brain_mask.nii*")[-1:]
        series = _cached(
            self._cache,
            [*map(_stamp, [run.bold, *masks]), self._fingerprint, confounds],
            lambda: naming(
                str(run.bold),
                region_series,
                bold,
                next(iter(masks), None),
                self._regions,
                confounds,
            ),
        )
        return series, confounds, mean_displacement(table), about

    def rest(self, run: Run, network: Network) -> Any:
        series, confounds, motion, about = self._measured(run)
        given = {"series": series, "tr": about["RepetitionTime"], "confounds": confounds}
        return replace(make_rest_recording(network, **given), motion=motion)

    def task(
        self, run: Run, network: Network, inputs: dict[str, list[str]], centre: bool
    ) -> TaskRun:
        if not (events := run.inherited(self._raw, "*events.tsv") if self._raw else []):
            raise InputError(
                f"there is no events.tsv for {run.bold.name} in {self._raw or 'any raw data set'}. "
                "Give the folder of the raw BIDS data as raw=."
            )
        series, confounds, motion, about = self._measured(run)
        tr, te = about["RepetitionTime"], about.get("EchoTime", 0.04)
        timing = len(series) * _BINS, tr / _BINS, tr
        values = naming(str(events[-1]), read_events, events[-1], inputs, *timing, None)
        recording = make_recording(
            network,
            CONVENTIONS["spm"],
            bold=series,
            inputs=values,
            tr=tr,
            dt=tr / _BINS,
            te=np.mean(te),
            delays=about.get("StartTime") if about.get("SliceTimingCorrected") else None,
            confounds=confounds,
            centre_inputs=centre,
        )
        return TaskRun(replace(recording, motion=motion), values.any(axis=0))


def read_bids(
    derivatives: Any,
    regions: Any,
    *,
    task: str | None = None,
    inputs: Any = None,
    connections: Any = None,
    centre_inputs: bool = False,
    confounds: Any = None,
    space: str | None = None,
    subjects: Any = None,
    sessions: Any = None,
    raw: Any = None,
    cache: Any = None,
    progressbar: bool = True,
) -> tuple[Subjects, Reading]:
    """The arguments are those of `Study.from_bids`."""
    try:
        import nilearn  # noqa: F401
    except ImportError:
        raise InputError("Reading BIDS needs nilearn. Install groupbayes[nilearn].") from None
    folder, places = Path(derivatives).expanduser().absolute(), make_regions(regions)
    runs = find_runs(folder, task, space, subjects, sessions)
    root = raw_root(folder) if raw is None else Path(raw).expanduser().absolute()
    if inputs is None and not (name := runs[0].entities["task"]).lower().startswith("rest"):
        raise InputError(
            f"The task {name} needs inputs=, its trial types. If it is rest, give inputs=[]."
        )
    types = trial_types(inputs) if inputs is not None and len(inputs) else {}
    if connections is None and not types:
        network = rest_network(None, tuple(places))
    else:
        names = words("connections", list(connections or ()), '["A:V1->V5", "C:Task->V1"]')
        network = Network.from_names(tuple(places), tuple(types), names)
    columns = USUAL_CONFOUNDS if confounds is None else list(map(str, np.atleast_1d(confounds)))
    store = Path(cache).expanduser() if cache else Path(pooch.os_cache("groupbayes"), "series")
    reader, found = _Reader(folder, root, places, columns, store), {}
    with progress_bars(progressbar) as bars:
        for run in bars.track(runs, description="Extracting regions"):
            if run.key in found:
                raise InputError(f"{run.key} has two images, one of them {run.bold}. Remove one.")
            given = (
                (reader.task, run, network, types, centre_inputs)
                if types
                else (reader.rest, run, network)
            )
            found[run.key] = naming(str(run.key), *given)
    if confounds is not None:
        check_patterns(reader.patterns)
    made = (
        task_subjects(folder, found, network, CONVENTIONS["spm"])
        if types
        else rest_subjects(found, network)
    )
    table = root / "participants.tsv" if root else None
    about = {"space": runs[0].space, "confounds": columns}
    doubts = tuple(sorted(WARNED.get() or ()))
    return made, Reading(
        doubts, participants=table if table and table.is_file() else None, extraction=about
    )
