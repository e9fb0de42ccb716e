"""Tell from their paths whose images they are, so that no subject is paired by position."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from groupbayes.core.errors import InputError, listing
from groupbayes.core.labels import BIDS_SUBJECT
from groupbayes.core.text import level_name
from groupbayes.images.grids import Source

type _Words = tuple[str, ...]


def _words(text: str) -> _Words:
    """Runs of letters and of digits, the same for sub-01 and SUB_1."""
    runs = re.findall(r"\d+|[^\W\d_]+", text.casefold())
    return tuple(str(int(run)) if run.isdecimal() else run for run in runs)


def _key(name: str) -> _Words:
    words = _words(name)
    return words[1:] if len(words) > 1 and words[0] in ("sub", "subj", "subject") else words


def _holds(words: _Words, part: _Words) -> bool:
    return bool(part) and any(words[at : at + len(part)] == part for at in range(len(words)))


def _paths(sources: Sequence[Source]) -> list[str] | None:
    """Each volume's path below the folder that all share; None if they cannot name anyone."""
    if not all(each.path for each in sources):
        return None
    paths = [Path(os.path.abspath(each.name)) for each in sources for _ in range(each.volumes)]
    if len(set(paths)) < 2:
        return None
    shared = len(Path(os.path.commonpath([path.parent for path in paths])).parts)
    return ["/".join(path.parts[shared:]) for path in paths]


def _bids_names(paths: Sequence[str]) -> list[str] | None:
    found = [BIDS_SUBJECT.findall(path) for path in paths]
    return [each[-1] for each in found] if all(found) else None


def _varying(paths: Sequence[str]) -> list[_Words]:
    """The words of each path that are not in the same place in all."""
    words = [_words(path) for path in paths]
    shortest = min(map(len, words))
    front, back = (
        {at for at in places if len({each[at] for each in words}) == 1}
        for places in (range(shortest), range(-shortest, 0))
    )
    return [
        tuple(
            word for at, word in enumerate(each) if at not in front and at - len(each) not in back
        )
        for each in words
    ]


def _owners(paths: Sequence[str], keys: set[_Words]) -> list[_Words | None]:
    """The one name in each path. A bare number counts only where the paths differ."""
    labels, owners = _bids_names(paths) or [""] * len(paths), list[_Words | None]()
    for path, label, varying in zip(paths, labels, _varying(paths), strict=True):
        words, own = _words(path), _key(label)
        found = [key for key in keys if _holds(words if len(key) > 1 else varying, key)]
        if label:  # the longer names are those like sub-01_ses-2
            found = [key for key in found if _holds(key, own)] + [own] * (own in keys)
        longest = {key for key in found if not any(o != key and _holds(o, key) for o in found)}
        owners.append(longest.pop() if len(longest) == 1 else None)
    return owners


def _by_condition(paths: list[str], rows: list[int], design: pd.DataFrame) -> list[int] | None:
    """One subject's rows in the order of its paths, if some column's words tell which is which."""
    for _, column in design.iloc[rows].select_dtypes(exclude="number").items():
        places = {_words(level_name(value)): row for value, row in zip(column, rows, strict=True)}
        found = [[row for key, row in places.items() if _holds(_words(p), key)] for p in paths]
        if all(len(each) == 1 for each in found) and len({each[0] for each in found}) == len(rows):
            return [each[0] for each in found]
    return None


def matched_rows(
    design: pd.DataFrame, labels: pd.Series | None, sources: Sequence[Source], needed: bool
) -> tuple[list[int] | None, str]:
    """The design's row for each volume, or None for their own order, and a note that says which.

    `needed` says that the labels are a factor, and so need not be meant as names.
    """
    in_order = None, "The design's rows were taken in the images' order, not matched by name."
    if labels is None or (paths := _paths(sources)) is None:
        return in_order
    names = list(map(level_name, labels))
    keys = list(map(_key, names))
    owners = _owners(paths, set(keys))
    if unknown := [path for path, owner in zip(paths, owners, strict=True) if owner is None]:
        counts = names in ([str(n + first) for n in range(len(names))] for first in (0, 1))
        if (needed or counts) and not _bids_names(paths):
            return in_order
        raise InputError(
            f"{listing(dict.fromkeys(unknown), 3)} cannot be matched with one of the subjects in "
            f"column {labels.name} ({listing(dict.fromkeys(names), 3)}). Name each subject as its "
            "images' paths do. If the rows are in the images' order, remove that column."
        )
    rows, ordered = [0] * len(paths), False
    for owner in dict.fromkeys(owners):
        own = [row for row, key in enumerate(keys) if key == owner]
        images = [place for place, each in enumerate(owners) if each == owner]
        if len(own) != len(images):
            raise InputError(
                f"{names[own[0]]} has {len(own)} rows but {len(images)} images "
                f"({listing((paths[place] for place in images), 3)}). Give one row for each image."
            )
        if len(own) > 1:
            named = _by_condition([paths[place] for place in images], own, design)
            own, ordered = named or own, ordered or not named
        for place, row in zip(images, own, strict=True):
            rows[place] = row
    note = f"The design's rows were matched with the images by {labels.name}"
    note += ", and within a subject taken in the images' order." if ordered else "."
    if unused := [name for name, key in zip(names, keys, strict=True) if key not in owners]:
        note += f" There is no image for {listing(dict.fromkeys(unused))}."
    return rows, note


def _subjects(sources: Sequence[Source], paired: bool) -> tuple[dict[_Words, str], bool]:
    """Each image's key and name, or none if they are not distinct, and whether they are BIDS's."""
    if (paths := _paths(sources)) is None or len(paths) > len(sources):
        return {}, False
    labels = _bids_names(paths) or []
    if len(found := {_key(label): label for label in labels}) == len(paths):
        return found, True
    keys = [tuple(dict.fromkeys(words)) for words in _varying(paths)]
    found = dict(zip(keys, labels or paths, strict=True))
    return (found, bool(labels)) if len(found) == len(paths) and not paired else ({}, False)


def matched_models(
    models: Mapping[str, list[Source]], paired: bool
) -> tuple[dict[str, list[Source]], str]:
    """Every model's images in the first one's order of subjects, and a note on how.

    `paired` says that a table has paired them already, which only BIDS names overrule.
    """
    found = {name: _subjects(sources, paired) for name, sources in models.items()}
    named = [name for name in models if found[name][0]]
    matched, by_name = dict(models), len(named) == len(models)
    for name in named[1:]:
        (wanted, certain), (own, also_certain) = found[named[0]], found[name]
        if wanted.keys() == own.keys():
            places = dict(zip(own, models[name], strict=True))
            matched[name] = [places[key] for key in wanted]
        elif (certain and also_certain) or wanted.keys() & own.keys():
            sides = ((named[0], wanted, own), (name, own, wanted))
            gaps = [
                f"model {model} lacks {listing(absent)}"
                for model, has, other in sides
                if (absent := [other[key] for key in other if key not in has])
            ]
            raise InputError(
                f"The models' subjects differ: {', and '.join(gaps)}. Give every model the same "
                "subjects, or a table of the images, subject x model."
            )
        else:
            by_name = False
    if by_name:
        return matched, "The models' images were matched by the subjects' names in their paths."
    return matched, "The models' images were paired in the order given, not matched by name."
