"""SPM's template DCMs, which say which connections each candidate model has."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from groupbayes.core.errors import InputError, listing, naming
from groupbayes.io.mat import MOST_MAT_BYTES, as_cells, field, read_variables, texts
from groupbayes.io.spm import read_network
from groupbayes.tables.cells import existing_file


def _connections(
    dcm: Any, regions: tuple[str, ...], inputs: tuple[str, ...], own_names: Collection[str]
) -> list[str]:
    if not isinstance(dcm, dict):
        raise InputError("this is not a DCM. Load the templates into the GCM, with spm_dcm_load.")
    for what, key, expected in (("regions", "Y.name", regions), ("inputs", "U.name", inputs)):
        if (
            own := tuple(texts(field(dcm, key)))[: len(expected) if what == "inputs" else None]
        ) and own != expected:
            raise InputError(
                f"its {what} are {listing(own, 20)}, and the study's are {listing(expected, 20)}. "
                "Give it the study's, in that order."
            )
    if field(dcm, "c") is None:  # it says nothing of the driving inputs, so they stay
        dcm = dcm | {
            "c": np.reshape(
                [f"C:{u}->{r}" in own_names for r in regions for u in inputs], (len(regions), -1)
            )
        }
    network = read_network(dcm, regions, inputs)
    return [network.name(*each) for each in network.connections]


def read_templates(
    path: Path, regions: Sequence[str], inputs: Sequence[str], parameters: Collection[str]
) -> dict[str, list[str]]:
    """By each template's name, or by its number if the names do not tell them apart."""
    variables = read_variables(existing_file(path.expanduser(), MOST_MAT_BYTES), None)
    variables = {name: as_cells(each) for name, each in variables.items()}
    lists = [each for each in variables.values() if isinstance(each, list) and each]
    found = variables.get("GCM", lists[0] if len(lists) == 1 else None)
    if not isinstance(found, list) or not found:
        raise InputError("it holds no GCM of several templates. Save them in one cell array.")
    row = found[0] if isinstance(found[0], list) else found  # of subjects x models
    names = ["".join(texts(field(each, "name"))) for each in row]
    if not all(names) or len(set(names)) < len(names):
        names = [str(number) for number in range(1, len(row) + 1)]
    return {
        name: naming(
            f"template {name}", _connections, dcm, tuple(regions), tuple(inputs), parameters
        )
        for name, dcm in zip(names, row, strict=True)
    }
