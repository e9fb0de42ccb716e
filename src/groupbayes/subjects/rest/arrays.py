"""Resting subjects from arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, naming, unique_names
from groupbayes.core.labels import check_distinct, in_order_of
from groupbayes.core.text import level_name
from groupbayes.subjects.dcm.arrays import axes, column_names, for_each, in_order, mask_in_order
from groupbayes.subjects.dcm.network import Network
from groupbayes.subjects.rest.model import RestSubjects
from groupbayes.subjects.rest.recording import make_rest_recording

_DEPTHS = {"tr": 0, "band": 1, "confounds": 2}  # the axes of one subject's value


def rest_network(a: Any, regions: tuple[str, ...]) -> Network:
    """Without a mask, every region reaches every other."""
    mask = np.ones((len(regions),) * 2) if a is None else mask_in_order(a, "a", regions, regions)
    return Network.from_masks(mask, None, None, None, regions, ())


def _for_each(name: str, value: Any, subjects: Sequence[str]) -> list[Any]:
    if not isinstance(value, Mapping):
        return for_each(name, value, _DEPTHS[name], subjects)
    places = pd.Series(range(len(value)), list(map(level_name, value)))
    values = list(value.values())
    return [values[n] for n in in_order_of(places, subjects, f"The keys of {name}")]


def rest_subjects(
    series: Any,
    given: dict[str, Any],
    a: Any,
    subjects: Sequence[str] | None,
    regions: Sequence[str] | None,
) -> RestSubjects:
    """`given` has the other arguments of a recording."""
    if isinstance(series, Mapping):
        if subjects is not None:
            raise InputError("The keys of series name the subjects. Leave subjects out.")
        subjects, series = list(map(level_name, series)), list(series.values())
    if axes(series) != 3:
        raise InputError(
            "series must hold one table, scan x region, for each subject. For several runs, make "
            "a study of each and join them with Study.from_runs."
        )
    names, tables = unique_names("subjects", subjects, len(series), "sub-"), list(series)
    regions = column_names("regions", regions, [*tables, a], np.shape(tables[0])[-1], "R")
    if len(regions) > len(tables[0]):
        raise InputError(f"{names[0]} has more columns than rows. Put the scans down the rows.")
    values = {key: _for_each(key, each, names) for key, each in given.items()}
    values["series"], network = (
        in_order(tables, regions, names, "regions"),
        rest_network(a, regions),
    )
    recordings = [
        naming(name, make_rest_recording, network, **{key: each[n] for key, each in values.items()})
        for n, name in enumerate(names)
    ]
    check_distinct(names, [each.series for each in recordings], "series")
    return RestSubjects(names, recordings, network)
