"""SPM's VOI files, and the inputs in the SPM.mat that they came from."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from groupbayes.core.errors import InputError, listing, naming, real_array
from groupbayes.io.mat import dense, field, read_variables, texts

_LEADING_BINS = 32  # SPM pads its inputs with these, for the convolution


class Regions(NamedTuple):
    bold: np.ndarray  # (scan, region)
    confounds: Any
    session: int


def _voi(path: Path) -> tuple[np.ndarray, Any, int]:
    variables = read_variables(path, ["xY"])
    if (series := field(variables, "xY.u")) is None:
        raise InputError("it holds no xY.u. Give a VOI file from SPM, or a table of series.")
    session = field(variables, "xY.Sess")
    return real_array("xY.u", series).ravel(), field(variables, "xY.X0"), int(session or 1)


def read_vois(paths: Sequence[Path]) -> Regions:
    """The confounds are those of the first region, as in SPM."""
    found = [naming(str(path), _voi, path) for path in paths]
    first, confounds, session = found[0]
    for path, (series, _, own) in zip(paths, found, strict=True):
        if (len(series), own) != (len(first), session):
            raise InputError(
                f"{path} has {len(series)} scans of session {own}, but {paths[0].name} has "
                f"{len(first)} of session {session}. Extract every region from one session."
            )
    return Regions(np.column_stack([each[0] for each in found]), confounds, session)


def _conditions(spm: Any, session: int | None) -> list[dict[str, Any]]:
    """A struct array is read as a struct of lists, and a single struct as itself."""
    if (found := field(spm, "SPM.Sess.U")) is None:
        raise InputError("it holds no SPM.Sess.U. Give a first-level SPM.mat, or an events table.")
    sessions = found if isinstance(found, list) else [found]
    if (session is None and len(sessions) > 1) or (session or 1) > len(sessions):
        raise InputError(f"it holds {len(sessions)} sessions. Set session to one of them.")
    own = sessions[(session or 1) - 1]
    if any(field(own, name) is None for name in ("name", "u", "dt")):
        raise InputError("its conditions lack U.name, U.u or U.dt. Specify the design in SPM.")
    if not isinstance(own["dt"], list):
        return [own]
    return [{key: own[key][n] for key in ("name", "u", "dt")} for n in range(len(own["dt"]))]


def _check_scans(spm: Any, session: int | None, seconds: float, scans: int) -> None:
    counts, tr = field(spm, "SPM.nscan"), field(spm, "SPM.xY.RT")
    if counts is not None:
        counts, joined = (
            real_array("nscan", counts).ravel(),
            not isinstance(field(spm, "SPM.Sess.U"), list),
        )
        expected = counts.sum() if joined else counts[min(session or 1, len(counts)) - 1]
    else:
        expected = scans if tr is None else round(seconds / tr)
    if expected != scans:
        raise InputError(
            f"its session has {expected:g} scans, but the series have {scans}. Scans that were "
            "dropped shift the inputs. Give the series of this session, whole."
        )


def _condition(columns: list[tuple[str, np.ndarray]], name: str) -> np.ndarray:
    found = [values for own, values in columns if own == name] or [
        values for own, values in columns if own.casefold() == name.strip().casefold()
    ]
    if len(found) > 1:
        raise InputError(f"it has {len(found)} conditions named {name}. Rename them in SPM.")
    if not found:
        names = [own for own, _ in columns]
        raise InputError(f"it has no condition {name}. Choose among {listing(names, 20)}.")
    return found[0]


def read_spm_inputs(
    path: Path, inputs: dict[str, list[str]], session: int | None, scans: int
) -> tuple[np.ndarray, float, Any]:
    """Bin x input, the length of a bin, and the TR.

    As in SPM, an input that joins conditions is 1 wherever any of them is on.
    """
    spm = read_variables(path, ["SPM"])
    conditions = _conditions(spm, session)
    columns: list[tuple[str, np.ndarray]] = []
    for each in conditions:
        values = real_array("U.u", dense(each["u"]))
        series = values.reshape(len(values), -1)[_LEADING_BINS:].T
        columns += zip(texts(each["name"]), series, strict=False)
    parts = [[_condition(columns, name) for name in names] for names in inputs.values()]
    joined = np.column_stack([np.any(own, axis=0) if len(own) > 1 else own[0] for own in parts])
    _check_scans(spm, session, len(joined) * conditions[0]["dt"], scans)
    return joined.astype(float), conditions[0]["dt"], field(spm, "SPM.xY.RT")
