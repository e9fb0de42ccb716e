"""The likelihood in each subject's own PyMC model, with its gradient by automatic differentiation.

The subjects' graphs mostly differ only in their constants, which are their data. Those become
inputs, so one compiled function serves all who share a graph.
"""

import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph import clone_replace
from pytensor.graph.traversal import toposort

from groupbayes.core.errors import InputError, listing, naming
from groupbayes.subjects.custom.data import LongTable, make_priors
from groupbayes.subjects.custom.distributions import prior_of, text_of
from groupbayes.subjects.custom.likelihood import LikelihoodSubjects
from groupbayes.subjects.custom.row_likelihood import trial_subjects
from groupbayes.subjects.custom.trials import trial_records

_CALL, _SECONDS_A_ROW = 2e-5, 3e-7  # nominal
_MOST_KEPT = 64
_COMPILED: dict[str, Any] = {}  # by key, for this process


class _Graph(NamedTuple):
    point: Any
    total: Any
    constants: list[Any]
    outline: tuple[Any, ...]  # all but the constants' values and sizes
    priors: dict[str, tuple[Any, int]]  # each parameter's distribution, and its entry in that


def _value(constant: Any) -> np.ndarray:
    return np.asarray(constant.get_value() if hasattr(constant, "get_value") else constant.data)


def _outlined(total: Any, point: Any) -> tuple[list[Any], tuple[Any, ...]]:
    places, constants, outline = {point: 0}, [], list[Any]()
    for node in toposort([total]):
        for each in node.inputs:
            if each not in places:
                places[each] = len(places)
                is_data = isinstance(each, pt.TensorConstant | SharedVariable)
                constants += [each] * is_data
                outline.append((each.dtype, each.broadcastable) if is_data else str(each))
        outline.append((node.op, *(places[each] for each in node.inputs)))
        places |= {each: len(places) + number for number, each in enumerate(node.outputs)}
    return constants, tuple(outline)


def _graph(build: Callable[..., Any], frame: pd.DataFrame) -> _Graph:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pm.exceptions.ImputationWarning)
            given = build(frame.copy())
    except pm.exceptions.ImputationWarning:
        raise InputError("it has missing observed values. Drop those rows.") from None
    except Exception as error:
        raise InputError(f"build fails ({type(error).__name__}: {error}).") from error
    if not isinstance(given, pm.Model) or not given.free_RVs:
        raise InputError("build must return a pm.Model that has parameters.")
    if not given.observed_RVs + given.potentials:
        raise InputError("its model has no data. Add an observed variable or a Potential.")
    model, point, values = remove_value_transforms(given), pt.dvector(), {}
    priors: dict[str, tuple[Any, int]] = {}
    for variable in model.free_RVs:
        shape = tuple(variable.shape.eval(mode="FAST_COMPILE"))
        first = len(priors)
        for entry, at in enumerate(np.ndindex(shape)):
            priors[variable.name + str(list(at)) * bool(at)] = variable, entry
        value = model.rvs_to_values[variable]
        values[value] = value.type.filter_variable(point[first : len(priors)].reshape(shape))
    total = clone_replace(model.logp(model.observed_RVs + model.potentials), values)
    return _Graph(point, total, *_outlined(total, point), priors)


class _Function:
    """Of a point and the constants that vary. It is compiled once in each process."""

    def __init__(self, graph: _Graph, varying: Sequence[int]) -> None:
        data = {
            each: pt.tensor(dtype=each.dtype, shape=[1 if b else None for b in each.broadcastable])
            for each in (graph.constants[place] for place in varying)
        }
        frozen = {each: pt.constant(_value(each)) for each in graph.constants}
        frozen = {key: each for key, each in frozen.items() if isinstance(key, SharedVariable)}
        outputs = [clone_replace(graph.total, frozen | data, rebuild_strict=False)]
        with suppress(NotImplementedError, NullTypeGradError):  # finite differences then serve
            outputs.append(pytensor.grad(outputs[0], graph.point, disconnected_inputs="ignore"))
        self.has_gradient, self._key = len(outputs) > 1, uuid.uuid4().hex
        self._pickled = cloudpickle.dumps(([graph.point, *data.values()], outputs))

    def compiled(self) -> Callable[..., list[np.ndarray]]:
        if (found := _COMPILED.get(self._key)) is None:
            inputs, outputs = cloudpickle.loads(self._pickled)
            found = pm.compile(inputs, outputs, on_unused_input="ignore", trust_input=True)
            _COMPILED[self._key] = found
            for old in list(_COMPILED)[:-_MOST_KEPT]:
                _COMPILED.pop(old, None)
        return found


type _Program = tuple[_Function, list[np.ndarray]]


def _programs(graphs: Sequence[_Graph]) -> list[_Program]:
    crowds: dict[tuple[Any, ...], list[int]] = {}
    for n, graph in enumerate(graphs):
        crowds.setdefault(graph.outline, []).append(n)
    found = {}
    for members in crowds.values():
        values = [list(map(_value, graphs[n].constants)) for n in members]
        varying = [
            place
            for place, (first, *rest) in enumerate(zip(*values, strict=True))
            if not all(np.array_equal(first, each) for each in rest)
        ]
        function = _Function(graphs[members[0]], varying)
        for n, own in zip(members, values, strict=True):
            found[n] = function, [own[place].copy() for place in varying]
    return [found[n] for n in range(len(graphs))]


class PymcLikelihood:
    """Implements `Likelihood`. `frames` have each subject's rows, text columns included."""

    def __init__(
        self,
        build: bytes,
        frames: list[pd.DataFrame],
        tables: list[np.ndarray],
        programs: list[_Program],
    ) -> None:
        self._build, self._frames, self.tables, self._programs = build, frames, tables, programs
        self.cost = _CALL + _SECONDS_A_ROW * sum(map(len, tables)) / len(tables)

    def take(self, indices: np.ndarray) -> "PymcLikelihood":
        frames, tables, programs = self._frames, self.tables, self._programs
        return PymcLikelihood(
            self._build,
            [frames[n] for n in indices],
            [tables[n] for n in indices],
            [programs[n] for n in indices],
        )

    def with_tables(self, tables: list[np.ndarray]) -> "PymcLikelihood":
        frames = [
            frame.assign(**{name: table[name] for name in table.dtype.names or ()})
            for frame, table in zip(self._frames, tables, strict=True)
        ]
        graphs = [_graph(cloudpickle.loads(self._build), frame) for frame in frames]
        return PymcLikelihood(self._build, frames, tables, _programs(graphs))

    def _call(self, subject: int, point: np.ndarray) -> list[np.ndarray]:
        function, data = self._programs[subject]
        return function.compiled()(np.array(point, float), *data)

    def _outputs(self, subject: int, point: np.ndarray) -> list[Any]:
        try:
            return self._call(subject, point)
        except Exception:  # `failure` says what it was
            return [np.nan, np.nan * point]

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.array([[self._outputs(*each)[0] for each in enumerate(own)] for own in points])

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if not all(function.has_gradient for function, _ in self._programs):
            return None
        values, slopes = zip(*(self._outputs(*each) for each in enumerate(points)), strict=True)
        return np.array(values), np.array(slopes)

    def failure(self, subject: int, point: np.ndarray) -> str:
        try:
            found = self._call(subject, point)[0]
        except Exception as error:
            return f"its model fails ({type(error).__name__}: {str(error).splitlines()[0]})."
        return f"its model's log-likelihood is {found}. Keep the parameters valid by their priors."


def pymc_subjects(data: Any, build: Any, subject: str | None, simulate: Any) -> LikelihoodSubjects:
    table = LongTable(data, subject)
    tables = trial_records(table, simulate)
    frames = [table.frame.iloc[rows].reset_index(drop=True) for rows in table.split()]
    graphs = [
        naming(f"Subject {name}", _graph, build, frame)
        for name, frame in zip(table.names, frames, strict=True)
    ]
    texts = [
        [f"{name} ~ {text_of(own)}" for name, (own, _) in each.priors.items()] for each in graphs
    ]
    for name, own in zip(table.names, texts, strict=True):
        if own != texts[0]:
            raise InputError(
                f"Subject {name} has {listing(own)}, and subject {table.names[0]} has "
                f"{listing(texts[0])}. Give all the same parameters and priors."
            )
    priors = make_priors({name: prior_of(name, *own) for name, own in graphs[0].priors.items()})
    likelihood = PymcLikelihood(cloudpickle.dumps(build), frames, tables, _programs(graphs))
    return trial_subjects(table.names, priors, likelihood, simulate)
