"""Write DCM subjects as a study TOML, with a table of series and of events for each."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.subjects.dcm.model import DcmSubjects
from groupbayes.subjects.dcm.recording import Recording
from groupbayes.subjects.rest.model import RestSubjects


def _events(recording: Recording, names: tuple[str, ...]) -> pd.DataFrame:
    """One event for each stretch in which an input is constant and not zero."""
    rows = []
    for name, values in zip(names, recording.inputs.T, strict=True):
        edges = np.r_[0, np.flatnonzero(np.diff(values)) + 1, len(values)]
        rows += [
            (start * recording.dt, length * recording.dt, name, values[start])
            for start, length in zip(edges[:-1], np.diff(edges), strict=True)
            if values[start]
        ]
    return pd.DataFrame(sorted(rows), columns=["onset", "duration", "trial_type", "amplitude"])


def simulated_files(subjects: DcmSubjects | RestSubjects) -> list[str]:
    kinds = ["series"] + ["events"] * isinstance(subjects, DcmSubjects)
    return ["study.toml", *(f"{name}/{each}.tsv" for name in subjects.names for each in kinds)]


def _line(key: str, value: object) -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}\n"


def _write_events(subjects: DcmSubjects, folder: Path) -> str:
    """Returns what a task adds to the TOML."""
    first, inputs = subjects.recordings[0], subjects.network.inputs
    # A name that a spreadsheet would run must not begin a cell.
    types = tuple(name if name[0].isalnum() else f"input {name}" for name in inputs)
    for name, recording in zip(subjects.names, subjects.recordings, strict=True):
        _events(recording, types).to_csv(folder / name / "events.tsv", sep="\t", index=False)
    tr = round(first.times[1, 0] - first.times[0, 0], 9)
    settings = {"convention": subjects.convention.name, "tr": tr, "delays": tr, "dt": first.dt}
    settings |= {"te": first.te, "rescale": False, "events": "{subject}/events.tsv"}
    text = "".join(_line(*pair) for pair in settings.items()) + "\n[inputs]\n"
    for name, listed in zip(inputs, types, strict=True):
        text += _line(json.dumps(name, ensure_ascii=False), [listed])
    return text


def write_simulated(subjects: DcmSubjects | RestSubjects, folder: Path) -> None:
    """Simulated subjects share their timing, and have no confounds."""
    network, recordings = subjects.network, list[Any](subjects.recordings)
    named = all(name[0].isalpha() for name in network.regions)
    for name, recording in zip(subjects.names, recordings, strict=True):
        (folder / name).mkdir(exist_ok=True)
        values = recording.bold if isinstance(recording, Recording) else recording.series
        series = pd.DataFrame(values, columns=list(network.regions))
        series.to_csv(folder / name / "series.tsv", sep="\t", index=False, header=named)
    settings = {
        "regions": network.regions,
        "connections": [network.name(*each) for each in network.connections],
        "subjects": subjects.names,
        "series": "{subject}/series.tsv",
    }
    text = "".join(_line(*pair) for pair in settings.items())
    if isinstance(subjects, DcmSubjects):
        text += _write_events(subjects, folder)
    else:
        text += _line("resting", True) + _line("tr", subjects.recordings[0].tr)
    (folder / "study.toml").write_text(text, "utf-8")
