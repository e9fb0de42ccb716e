"""DCM subjects from arrays, which hold one value for all subjects or one for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, naming, unique_names
from groupbayes.core.labels import are_invented, has_labels, in_order_of
from groupbayes.subjects.dcm.model import DcmSubjects
from groupbayes.subjects.dcm.network import Network, find_convention
from groupbayes.subjects.dcm.recording import make_recording

_DEPTHS = {"inputs": 2, "confounds": 2, "delays": 1}  # the axes of one subject's value


def axes(value: Any) -> int:
    """The number of axes, also for lists of tables of unequal length."""
    if isinstance(value, list | tuple):
        return 1 + max(map(axes, value), default=0)
    return np.ndim(value)


def for_each(name: str, value: Any, depth: int, subjects: Sequence[str]) -> list[Any]:
    """One value for each subject, where a single value has at most `depth` axes."""
    count = len(subjects)
    # A list of series, one for each subject, is not a table with a row for each.
    listed = depth == 2 and isinstance(value, list | tuple) and len(value) == count
    if axes(value) <= depth and not listed:
        return [value] * count
    if len(value) != count:
        raise InputError(
            f"{name}: give one for all, or one for each of {count} subjects; got {len(value)}."
        )
    value = in_order_of(value, subjects, f"The labels of {name}")
    return [row for _, row in value.iterrows()] if isinstance(value, pd.DataFrame) else list(value)


def column_names(
    what: str, given: Sequence[str] | None, tables: list[Any], count: int, stem: str
) -> tuple[str, ...]:
    """Those given, or those of the first DataFrame that has any."""
    framed = [t.columns for t in tables if isinstance(t, pd.DataFrame) and has_labels(t.columns)]
    return unique_names(what, framed[0] if given is None and framed else given, count, stem)


def in_order(tables: list[Any], names: tuple[str, ...], subjects: Sequence[str], what: str) -> Any:
    """Names that no table has replace the tables' own, which must then agree with each other."""
    own = column_names(what, None, tables, len(names), "")
    wanted = names if set(own) & set(names) or are_invented(own) else own
    return [
        naming(subject, in_order_of, table, wanted, f"the {what}", 1)
        if isinstance(table, pd.DataFrame)
        else table
        for subject, table in zip(subjects, tables, strict=True)
    ]


def mask_in_order(mask: Any, name: str, rows: Sequence[str], columns: Sequence[str]) -> Any:
    mask = in_order_of(mask, rows, f"The rows of {name}")
    if not isinstance(mask, pd.DataFrame):
        return mask
    return in_order_of(mask, columns, f"The columns of {name}", 1)


def array_subjects(
    bold: Any,
    given: dict[str, Any],
    masks: tuple[Any, ...],
    names: dict[str, Sequence[str] | None],
    convention: str,
    centre_inputs: bool,
) -> DcmSubjects:
    """`given` has the arguments of a recording, and `masks` are a, b, c and d."""
    if axes(bold) != 3:
        raise InputError("bold must be a list with one table, scan x region, for each subject.")
    subjects, rules = (
        unique_names("subjects", names["subjects"], len(bold), "sub-"),
        find_convention(convention),
    )
    values = {
        key: for_each(key, each, _DEPTHS.get(key, 0), subjects) for key, each in given.items()
    }
    tables, first = [*bold, masks[0]], values["inputs"][0]
    regions = column_names("regions", names["regions"], tables, len(np.atleast_2d(masks[0])), "R")
    width = np.shape(first)[1] if axes(first) == 2 else 1
    inputs = column_names("inputs", names["inputs"], [*values["inputs"], masks[2]], width, "U")
    values["bold"] = in_order(list(bold), regions, subjects, "regions")
    values["inputs"] = in_order(values["inputs"], inputs, subjects, "inputs")
    values["delays"] = [
        in_order_of(each, regions, "The labels of delays") for each in values["delays"]
    ]
    columns = regions, regions, inputs, regions
    a, b, c, d = map(mask_in_order, masks, "abcd", [regions] * 4, columns)
    network = Network.from_masks(a, b, c, d, regions, inputs)
    recordings = [
        naming(
            name,
            make_recording,
            network,
            rules,
            centre_inputs=centre_inputs,
            **{key: each[n] for key, each in values.items()},
        )
        for n, name in enumerate(subjects)
    ]
    return DcmSubjects(subjects, recordings, network, rules)
