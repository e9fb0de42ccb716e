"""From recordings, by subject, session and run, to the subjects of a study."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from groupbayes.core.errors import InputError, listing, unique_names, warn_user
from groupbayes.core.labels import check_distinct
from groupbayes.io.recordings import Key
from groupbayes.subjects.dcm.model import DcmSubjects
from groupbayes.subjects.dcm.network import Convention, Network
from groupbayes.subjects.dcm.recording import Recording
from groupbayes.subjects.protocol import Subjects
from groupbayes.subjects.repeats import joined_runs, joined_sessions
from groupbayes.subjects.rest.model import RestSubjects
from groupbayes.subjects.rest.recording import RestRecording
from groupbayes.tables.toml import filled, words


class TaskRun(NamedTuple):
    recording: Recording
    occurs: np.ndarray  # which of the inputs ever do


def trial_types(given: Any) -> dict[str, list[str]]:
    example = '["Task"], or a table such as Task = ["words", "pictures"]'
    given = (
        [given] if isinstance(given, str) else list(given) if isinstance(given, tuple) else given
    )
    if not isinstance(given, dict):
        names = words("inputs", given, example)
        return {name: [name] for name in unique_names("inputs", names, len(names), "")}
    return {
        name: words("inputs", [types] if isinstance(types, str) else types, example)
        for name, types in filled("inputs", given, dict, example).items()
    }


def check_patterns(found: list[dict[str, bool]]) -> None:
    patterns = dict.fromkeys(pattern for each in found for pattern in each)
    if unmatched := [p for p in patterns if not any(each.get(p) for each in found)]:
        raise InputError(f"no subject has a confound that matches {listing(unmatched)}. Check it.")


def _check_inputs(path: Path, network: Network, read: dict[Key, TaskRun]) -> None:
    visits: dict[str, np.ndarray] = {}  # an input need not occur in each run
    for key, each in read.items():
        visit = str(key._replace(run=""))
        visits[visit] = visits.get(visit, each.occurs) | each.occurs
    for label, found in zip(network.inputs, np.transpose(list(visits.values())), strict=True):
        if not found.any():
            raise InputError(f"no subject has an event of {label}. Check the trial types.")
        if not found.all():
            lacking = np.array(list(visits))[~found]
            warn_user(f"{path}: input {label} never occurs for {listing(lacking)}.")


def _joined(keys: list[Key], make: Callable[[list[Key]], Subjects]) -> Subjects:
    """By session, and within a session by each subject's first, second and later runs."""
    sessions: dict[str, Subjects] = {}
    for session in dict.fromkeys(key.session for key in keys):
        runs: dict[int, list[Key]] = {}
        counts: Counter[str] = Counter()
        for key in (key for key in keys if key.session == session):
            counts[key.subject] += 1
            runs.setdefault(counts[key.subject], []).append(key)
        parts = {f"run-{number}": make(own) for number, own in runs.items()}
        sessions[session] = parts["run-1"]
        if len(parts) > 1:
            sessions[session] = joined_runs({k: (own, own.parameters) for k, own in parts.items()})
    if len(sessions) == 1:
        return sessions[keys[0].session]
    return joined_sessions({label: (own, own.parameters) for label, own in sessions.items()})


def task_subjects(
    path: Path, read: dict[Key, TaskRun], network: Network, rules: Convention
) -> Subjects:
    _check_inputs(path, network, read)
    check_distinct(list(map(str, read)), [each.recording.bold for each in read.values()], "series")

    def subjects(own: list[Key]) -> DcmSubjects:
        names, recordings = [key.subject for key in own], [read[key].recording for key in own]
        return DcmSubjects(names, recordings, network, rules)

    return _joined(list(read), subjects)


def rest_subjects(read: dict[Key, RestRecording], network: Network) -> Subjects:
    check_distinct(list(map(str, read)), [each.series for each in read.values()], "series")
    return _joined(
        list(read),
        lambda own: RestSubjects([key.subject for key in own], [read[key] for key in own], network),
    )
