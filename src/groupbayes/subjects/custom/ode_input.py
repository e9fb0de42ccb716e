"""Check a user's ODE against the data, and make its subjects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from groupbayes.core.errors import InputError, listing, positive_number, real_array, unique_names
from groupbayes.subjects.custom.data import LongTable, make_priors, record_type
from groupbayes.subjects.custom.functions import UserFunction
from groupbayes.subjects.custom.ode import OdeModel, OdeSubjects
from groupbayes.subjects.protocol import Parameters
from groupbayes.subjects.units import Scale

_TIME_PRIOR_SD = 1.5
_FEWEST_STEPS = 20
_MOST_FORCED_STEPS = 1_000_000


def _names(what: str, given: str | Sequence[str]) -> tuple[str, ...]:
    return unique_names(what, given, 1 if isinstance(given, str) else len(given), "")


def _with_noise(
    priors: Any, channels: tuple[str, ...], values: np.ndarray, gap: float | None
) -> tuple[Parameters, dict[str, Scale]]:
    """The noise comes last. Its default prior is centred on a quarter of the channel's SD.

    With the typical `gap` between times, the noise is autocorrelated over about that long.
    """
    given, scales = make_priors(priors)
    pairs, noise = dict(zip(given.names, priors.values(), strict=True)) | scales, {}
    for channel, column in zip(channels, values.T, strict=True):
        if len(np.unique(seen := column[~np.isnan(column)])) < 2:
            raise InputError(f"{channel} is constant or missing throughout. Leave it out.")
        name = "log_noise_sd" + f":{channel}" * (len(channels) > 1)
        noise[name] = pairs.pop(name, (np.log(seen.std() / 4), 1.0))
    for name in [name.replace("_sd", "_time", 1) for name in noise] if gap else []:
        noise[name] = pairs.pop(name, (np.log(gap or 1), _TIME_PRIOR_SD))
    if not pairs:
        raise InputError("priors holds only the noise. Add the ODE's parameters.")
    if scored := listing(name for name in noise if name in scales):
        raise InputError(f"{scored} is a logarithm, with a Normal prior. Give it as (mean, sd).")
    parameters = make_priors(pairs | noise)[0]
    parameters.clustered[len(pairs) :] = False
    return parameters, scales


def _typical_gap(table: LongTable, times: np.ndarray, groups: list[np.ndarray]) -> float:
    for rows in (rows for rows in groups if not np.diff(times[rows]).all()):
        raise table.complain(
            rows[0], "has two rows at one time, which autocorrelated noise cannot have. Join them."
        )
    if not len(gaps := np.concatenate([np.diff(times[rows]) for rows in groups])):
        raise InputError("No subject has two times. Leave autocorrelated out.")
    return float(np.median(gaps))


def _constants(table: LongTable, names: tuple[str, ...], groups: list[np.ndarray]) -> np.ndarray:
    records = np.zeros(len(groups), record_type(names or ["no_constants"]))
    for name in names:
        values = table.numbers(name, may_be_missing=True)
        for n, rows in enumerate(groups):
            if len(found := np.unique(values[rows][~np.isnan(values[rows])])) != 1:
                raise table.complain(
                    rows[0], f"has {len(found)} values of the constant {name}. Give exactly one."
                )
            records[name][n] = found[0]
    return records


def _try_out(model: OdeModel, names: Sequence[str], constants: np.ndarray) -> None:
    """Find the number of states, and catch mistakes while their messages are Python's."""
    for n, name in enumerate(names):
        given = model.start_time, model.units.values(model.parameters.mean), constants[n : n + 1]
        x = model.initial.try_out(f"Subject {name}", [], *given)
        states = model.rhs.sizes[0] or len(x)
        for function, size, each in (
            (model.initial, states, "state"),
            (model.rhs, states, "state"),
            (model.observe, len(model.channels), "observed column"),
        ):
            found = function.try_out(f"Subject {name}", x, *given)
            if len(found) != size or (each == "state" and not np.isfinite(found).all()):
                raise InputError(
                    f"Subject {name}: {function.role} gives ({listing(found)}) at the start, under "
                    f"the prior mean. Return {size} finite values, one for each {each}."
                )
            function.sizes = states, size


def ode_subjects(
    data: Any,
    functions: dict[str, Any],
    priors: Any,
    *,
    observed: str | Sequence[str],
    time: str,
    subject: str | None,
    constants: str | Sequence[str],
    start_time: float,
    max_step: float | None,
    compiled: bool,
    autocorrelated: bool,
) -> OdeSubjects:
    table, channels = LongTable(data, subject), _names("observed", observed)
    if not channels or (start := real_array("start_time", start_time)).ndim or np.isinf(start):
        raise InputError("observed must name a column, and start_time must be one number.")
    times = table.numbers(time)
    for row in np.flatnonzero(~(times >= start))[:1]:
        raise table.complain(
            row, f"has the time {times[row]:g}. Set start_time to that or earlier."
        )
    if (span := times.max() - float(start)) == 0:
        raise InputError(f"Every time is {float(start):g}, the start. Check the column {time}.")
    step = span / _FEWEST_STEPS if max_step is None else positive_number("max_step", max_step)
    if span / step > _MOST_FORCED_STEPS:
        raise InputError(f"max_step makes over {_MOST_FORCED_STEPS:,} steps. Raise it.")
    values = np.column_stack([table.numbers(name, may_be_missing=True) for name in channels])
    groups = table.split(times)
    for rows in (rows for rows in groups if np.isnan(values[rows]).all()):
        raise table.complain(rows[0], "has no observed values. Remove the subject.")
    gap = _typical_gap(table, times, groups) if autocorrelated else None
    parameters, scales = _with_noise(priors, channels, values, gap)
    records = _constants(table, _names("constants", constants), groups)
    kinds = record_type(parameters.names), records.dtype
    model = OdeModel(
        **{role: UserFunction(role, each, kinds, compiled) for role, each in functions.items()},
        parameters=parameters,
        scales=scales,
        channels=channels,
        start_time=float(start),
        max_step=float(step),
        autocorrelated=bool(autocorrelated),
    )
    _try_out(model, table.names, records)
    series = [np.column_stack([times, values])[rows] for rows in groups]
    return OdeSubjects(table.names, model, series, records)
