"""Where fMRIPrep and the BIDS specification put a run's files, and which metadata it inherits."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from groupbayes.core.errors import InputError, listing, suggestion
from groupbayes.core.paths import natural_order
from groupbayes.io.recordings import Key
from groupbayes.tables.cells import read_text

type Entities = dict[str, str]
_OF_THE_GRID = ("space", "cohort", "res")


def entities_of(path: Path) -> Entities:
    """An index has no leading zeros, which some versions of fMRIPrep drop."""
    from nilearn.interfaces.bids import parse_bids_filename

    found = parse_bids_filename(path)["entities"].items()
    return {key: (own or "").lstrip("0") if key == "run" else own or "" for key, own in found}


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path)))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is not a JSON object ({error}). Repair it.") from None


class Run(NamedTuple):
    bold: Path
    entities: Entities

    @property
    def key(self) -> Key:
        own = self.entities
        rest = [
            f"{k}-{v}"
            for k, v in own.items()
            if k not in ("sub", "ses", "task", "desc", *_OF_THE_GRID)
        ]
        return Key(f"sub-{own['sub']}", own.get("ses", ""), "_".join(rest).removeprefix("run-"))

    @property
    def space(self) -> str:
        parts = (f"{key}-{self.entities[key]}" for key in _OF_THE_GRID if key in self.entities)
        return "_".join(parts).removeprefix("space-")

    def inherited(self, root: Path, pattern: str) -> list[Path]:
        """The files that apply to this run, the most specific last (the inheritance principle)."""
        folder = Path(
            f"sub-{self.entities['sub']}", *[f"ses-{s}" for s in [self.key.session] if s], "func"
        )
        found = []
        for level in [*reversed(folder.parents), folder]:
            files = {e: entities_of(e) for e in (root / level).glob(pattern) if e.name[0] != "."}
            fitting = [
                each
                for each, own in files.items()
                if all(self.entities.get(key) == own[key] for key in own.keys() - {"desc"})
            ]
            found += sorted(fitting, key=lambda each: len(files[each]))
        return found

    def metadata(self, derivatives: Path, raw: Path | None) -> dict[str, Any]:
        files = self.inherited(raw, "*bold.json") if raw else []
        # Only fMRIPrep can say what has been corrected in its images.
        found = {
            key: own for each in files for key, own in _json(each).items() if key != "StartTime"
        }
        for each in self.inherited(derivatives, "*desc-preproc_bold.json"):
            found |= _json(each)
        return found


def raw_root(derivatives: Path) -> Path | None:
    """The data set that holds the derivatives, or that they hold or link to."""
    about, links = derivatives / "dataset_description.json", []
    if about.is_file():
        links = [str(_json(about).get("DatasetLinks", {}).get("raw", "."))]
    above = [
        each.parent for each in (derivatives, derivatives.parent) if each.name == "derivatives"
    ]
    places = [*above, derivatives / "sourcedata/raw", derivatives / "sourcedata"]
    for each in [*places, *(derivatives / link for link in links)]:
        if each != derivatives and (each / "dataset_description.json").is_file():
            return each
    return None


def _chosen(what: str, wanted: Sequence[str], found: set[str], folder: Path) -> None:
    if absent := [each for each in wanted if each not in found]:
        raise InputError(
            f"{folder} has no preprocessed images for the {what} {listing(absent)}. It has "
            f"{listing(sorted(found, key=natural_order), 12)}." + suggestion(absent[0], found)
        )


def _only(what: str, given: str | None, found: set[str], likely: set[str], folder: Path) -> str:
    if given is None and len(likely) != 1:
        raise InputError(
            f"{folder} has the {what}s {listing(sorted(found), 12)}. Choose with {what}=."
        )
    _chosen(what, [given] if given else [], found, folder)
    return given or next(iter(likely))


def _labels(given: Any, prefix: str) -> list[str]:
    return [
        str(e).removeprefix(prefix) for e in ([given] if isinstance(given, str) else given or [])
    ]


def find_runs(folder: Path, task: Any, space: Any, subjects: Any, sessions: Any) -> list[Run]:
    """In the order of the sessions, the subjects and the runs."""
    from nilearn.interfaces.bids import get_bids_files

    files = get_bids_files(
        folder, "bold", "nii*", modality_folder="func", filters=[("desc", "preproc")]
    )
    runs = [Run(Path(each), entities_of(Path(each))) for each in files]
    if not (runs := [each for each in runs if {"space", "task"} <= set(each.entities)]):
        raise InputError(
            f"{folder} has no file like "
            "sub-01/func/sub-01_task-*_space-*_desc-preproc_bold.nii.gz. Give fMRIPrep's own "
            "folder, such as derivatives/fmriprep."
        )
    tasks = {each.entities["task"] for each in runs}
    task = _only("task", task and task.removeprefix("task-"), tasks, tasks, folder)
    runs = [each for each in runs if each.entities["task"] == task]
    spaces = {each.space for each in runs}
    space = _only("space", space, spaces, {each for each in spaces if each[:3] == "MNI"}, folder)
    orders, everyone = [], {each.entities["sub"] for each in runs}
    runs = [each for each in runs if each.space == space]
    for what, key, given in (("session", "ses", sessions), ("subject", "sub", subjects)):
        found, wanted = {each.entities.get(key, "") for each in runs}, _labels(given, f"{key}-")
        _chosen(
            what,
            wanted or (sorted(everyone) if key == "sub" and not sessions else []),
            found,
            folder,
        )
        if not wanted and key == "ses" and len(found) > 1 and not all(map(str.isdecimal, found)):
            raise InputError(
                f"{folder} has the sessions {listing(sorted(found))}. List them in sessions=, with "
                "the one first from which changes are measured."
            )
        orders.append(wanted or sorted(found, key=natural_order))
        runs = [each for each in runs if each.entities.get(key, "") in orders[-1]]

    def place(run: Run) -> tuple[Any, ...]:
        key = run.key
        return (
            orders[0].index(key.session),
            orders[1].index(run.entities["sub"]),
            natural_order(key.run),
        )

    return sorted(runs, key=place)
