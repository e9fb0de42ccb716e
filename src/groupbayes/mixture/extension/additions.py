"""What a user added to the model, as graphs that are sorted by how the sampler honours them.

The *separable* terms are a sum over subjects, given the new variables, and join the subjects'
likelihoods. The *joint* terms are all the others. A *point* maps names to the values of the held
variables, and of the new ones on PyMC's unconstrained scale.
"""

import warnings
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from groupbayes.core.checkpoints import digest
from groupbayes.core.errors import InputError
from groupbayes.mixture.extension.pymc_steps import PymcSteps
from groupbayes.mixture.extension.reduced import POPULATION, check_origin, names_read, reduced_model
from groupbayes.mixture.extension.separable import owners, summands
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.origin import added_members

type Point = dict[str, np.ndarray]
_RARELY_CALLED = "FAST_COMPILE"


def _refuse_randomness(name: str, graphs: list[Any]) -> None:
    if any(isinstance(each.type, RandomType) for each in ancestors(graphs)):
        raise InputError(
            f"{name} is random even when every variable of the model is given, as with a "
            "Simulator, a Minibatch or a bare .dist(). Give it an exact density."
        )


class Additions:
    """`reads` are the held variables on which any term depends, and `joint_reads` those on which a
    joint term does. Functions are compiled when they are first used, once in each process."""

    def __init__(self, model: pm.Model, hierarchy: Hierarchy) -> None:
        self._model, self.members = reduced_model(model, hierarchy)
        reduced, members = self._model, self.members
        self._inputs = {each.name: each for each in reduced.value_vars}
        self.free = [reduced.rvs_to_values[each].name for each in members.free]
        held = {name: each for name, each in self._inputs.items() if name not in self.free}
        self.dims = {name: tuple(dims) for name, dims in model.named_vars_to_dims.items()}
        self.coords = {name: list(each) for name, each in model.coords.items() if each is not None}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "RandomVariables .* were found")  # refused below
            terms = [self._log_density(each) for each in members.terms]
        self.reported = [each.name for each in [*members.free, *members.deterministics]]
        self._reported = reduced.replace_rvs_by_values([*members.free, *members.deterministics])
        names = [each.name for each in members.terms] + self.reported
        for name, graph in zip(names, [*terms, *self._reported], strict=True):
            _refuse_randomness(name, [graph])
        self.start: Point = reduced.initial_point(random_seed=0)
        self.observed = {
            each.name: np.asarray(reduced.rvs_to_values[each].eval(mode=_RARELY_CALLED))
            for each in members.observed
        }
        self._separable, self._joint, places = [], [], []
        point = {each: self.start[name] for name, each in self._inputs.items()}
        for part in (part for term in terms for part in summands(term)):
            on_theta = names_read([part], held) == {"theta"}
            if on_theta and (found := owners(part, held["theta"], point)) is not None:
                self._separable.append(part.ravel().astype("float64"))
                places.append(found)
            else:
                self._joint.append(part.sum())
        self._owners = np.concatenate([np.zeros(0, np.int64), *places])
        self.reads, self.joint_reads = names_read(terms, held), names_read(self._joint, held)
        self.reports_read = names_read(self._reported, held)

    def _log_density(self, variable: Any) -> Any:
        try:
            return self._model.logp([variable], sum=False)[0]
        except (NotImplementedError, RuntimeError, ValueError) as error:
            raise InputError(
                f"PyMC finds no exact log density for {variable.name} ({error}). Give it one."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        """Graphs may hold a user's closures, which only cloudpickle takes."""
        return _unpickled, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        compiled = ("_by_subject", "_joint_terms", "_report", "steps")
        return cloudpickle.dumps({k: each for k, each in vars(self).items() if k not in compiled})

    @property
    def has_separable_terms(self) -> bool:
        return bool(self._separable)

    @property
    def changes_prior(self) -> bool:
        """Whether the terms may be more than further data on each subject's parameters."""
        return bool(self.reads & POPULATION or (self.members.potentials and self.reads))

    def fingerprint(self) -> str:
        """Of the operations and the numbers in the graphs."""

        def content(variable: Any) -> Any:
            if isinstance(variable, SharedVariable):
                return variable.get_value()
            if isinstance(variable, Constant):
                return variable.data
            if variable.owner is None:
                return variable.name
            return str(variable.owner.op), [places[each] for each in variable.owner.inputs]

        graph = ancestors([*self._separable, *self._joint, *self._reported])
        places = {each: place for place, each in enumerate(graph)}
        return digest([self.reported, list(map(content, places))])

    def _function(self, outputs: Any, mode: str | None = None) -> Callable[[Point], Any]:
        function = compile_graph(
            list(self._inputs.values()), outputs, mode=mode, on_unused_input="ignore"
        )
        function.trust_input, names = True, list(self._inputs)
        return lambda point: function(*[point[name] for name in names])

    @cached_property
    def _by_subject(self) -> Callable[[Point], np.ndarray]:
        return self._function(pt.concatenate(self._separable))

    @cached_property
    def _joint_terms(self) -> Callable[[Point], np.ndarray]:
        total = sum(self._joint, pt.constant(0.0, dtype="float64"))
        return self._function(total, None if self.joint_reads else _RARELY_CALLED)

    @cached_property
    def _report(self) -> Callable[[Point], list[np.ndarray]]:
        return self._function(self._reported, _RARELY_CALLED)

    @cached_property
    def steps(self) -> PymcSteps:
        return PymcSteps(self._model, self.free, self.start)

    def _separable_sums(self, point: Point) -> np.ndarray:
        """One for each subject, and then one of the entries that belong to nobody."""
        count = len(point["theta"]) + 1
        if not self._separable:
            return np.zeros(count)
        return np.fmax(np.bincount(self._owners, self._by_subject(point), count), -np.inf)

    def by_subject(self, point: Point) -> np.ndarray:
        """Each subject's separable terms; -inf where they are undefined."""
        return self._separable_sums(point)[:-1]

    def joint(self, point: Point) -> float:
        return float(self._joint_terms(point))

    def total(self, point: Point) -> float:
        """All that was added to the log density, with the transforms' Jacobians."""
        return self.joint(point) + float(self._separable_sums(point).sum())

    def report(self, point: Point) -> list[np.ndarray]:
        """The values of the variables in `reported`."""
        return [np.array(each) for each in self._report(point)] if self.reported else []


@lru_cache(maxsize=2)
def _unpickled(content: bytes) -> Additions:
    additions = object.__new__(Additions)
    vars(additions).update(cloudpickle.loads(content))
    return additions


def additions_of(model: Any, hierarchy: Hierarchy) -> Additions | None:
    """None if nothing was added to the model."""
    if not isinstance(model, pm.Model):
        raise InputError(f"model must be one from build_model; got {type(model).__name__}.")
    check_origin(model, hierarchy)
    return Additions(model, hierarchy) if any(added_members(model)) else None
