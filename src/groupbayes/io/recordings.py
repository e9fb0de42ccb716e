"""Which recordings a study TOML has: what stands for {subject}, {session} and {run}."""

import glob
import re
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from groupbayes.core.errors import InputError, listing, unique_names
from groupbayes.core.paths import natural_order
from groupbayes.tables.toml import filled, words

_MOST_SUBJECTS = 20_000
_PLACEHOLDER = re.compile(r"\{(subject|session|run)\}")
_EXAMPLES = {"subject": '["sub-01", "sub-02"]', "session": '["placebo", "drug"]', "run": "[1, 2]"}


class Key(NamedTuple):
    subject: str
    session: str = ""
    run: str = ""

    def filled(self, pattern: str) -> str:
        return _PLACEHOLDER.sub(lambda match: getattr(self, match[1]), pattern)

    def __str__(self) -> str:
        return self.subject + "".join(
            f", {field} {value}" for field in ("session", "run") if (value := getattr(self, field))
        )


def _listed(top: dict[str, Any], field: str) -> tuple[str, ...]:
    if (given := top.get(key := f"{field}s")) is None:
        return ()
    if field != "subject" and isinstance(given, list):
        given = [str(each) if type(each) is int else each for each in given]
    names = words(key, given, _EXAMPLES[field])
    return unique_names(key, names, len(names), "")


def _existing(
    folder: Path, pattern: str, listed: dict[str, tuple[str, ...]], covariates: str
) -> list[Key]:
    """The keys for which there is a file, with listed values only. The covariates are no series."""
    pieces = _PLACEHOLDER.split(Path(folder, pattern).as_posix())
    texts, fields = pieces[::2], pieces[1::2]
    shape = re.escape(texts[0])
    for place, (field, text) in enumerate(zip(fields, texts[1:], strict=True)):
        values = "|".join(map(re.escape, listed[field])) or "[^/]+"
        shape += f"(?P={field})" if field in fields[:place] else f"(?P<{field}>{values})"
        shape += re.escape(text)
    files = set(map(Path, glob.glob("*".join(map(glob.escape, texts))))) - {folder / covariates}
    matches = (re.fullmatch(shape, each.as_posix()) for each in sorted(files))
    return [Key(**{"subject": ""} | match.groupdict()) for match in matches if match]


def _check_placeholders(top: dict[str, Any], series: str) -> None:
    for field in ("session", "run"):
        users = [key for key in ("events", "confounds") if f"{{{field}}}" in str(top.get(key))]
        users += [f"{field}s"] * (f"{field}s" in top)
        if users and f"{{{field}}}" not in series:
            raise InputError(f"{users[0]} needs {{{field}}} in the path of series. Add it there.")
    if "{subject}" not in series and "subjects" not in top:
        raise InputError("series has no {subject}. Add it, or list the subjects.")


def find_recordings(folder: Path, top: dict[str, Any], region: str) -> list[Key]:
    """In the order of the sessions, the subjects and the runs. A subject may lack some."""
    series = filled("series", top["series"], str, "a path")
    _check_placeholders(top, series)
    listed = {field: _listed(top, field) for field in Key._fields}
    covariates = str(top.get("covariates", "participants.tsv"))
    if listed["subject"] and not {"session", "run"} & set(_PLACEHOLDER.findall(series)):
        keys = [Key(name) for name in listed["subject"]]
    elif not (keys := _existing(folder, series.replace("{region}", region), listed, covariates)):
        raise InputError(f"no file matches {series}. Paths start from the TOML file's folder.")
    elif "{subject}" not in series:
        keys = [key._replace(subject=name) for name, key in product(listed["subject"], keys)]
    places = {}
    for field in Key._fields:
        found = {getattr(key, field) for key in keys}
        if absent := [name for name in listed[field] if name not in found]:
            raise InputError(
                f"no file matches {series} for the {field} {listing(absent)}. Check the name."
            )
        order = listed[field] or sorted(found, key=natural_order)
        places[field] = {name: place for place, name in enumerate(order)}
    if (count := len(places["subject"])) > _MOST_SUBJECTS:
        raise InputError(f"it has {count:,} subjects; the limit is {_MOST_SUBJECTS:,}.")
    if len(sessions := list(places["session"])) > 1 and not listed["session"]:
        raise InputError(
            f"it has the sessions {listing(sessions)}. List them in sessions = [...], with the one "
            "first from which changes are measured."
        )
    return sorted(
        keys, key=lambda key: [places[f][getattr(key, f)] for f in ("session", "subject", "run")]
    )
