"""Any PyMC model as plain functions of one vector: its prior, its likelihood, and prior draws."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad

from groupbayes.core.errors import InputError, listing


class Point(NamedTuple):
    """Rows 0 and 1 are the log prior and the log-likelihood. Columns after 0 are their slopes."""

    x: np.ndarray  # unconstrained
    whole: np.ndarray  # the discrete variables
    terms: np.ndarray

    def tempered(self, power: float) -> np.ndarray:
        return self.terms[0] + power * self.terms[1]


def _check(model: Any) -> None:
    if not isinstance(model, pm.Model):
        raise InputError(f"model must be a pm.Model; got {type(model).__name__}.")
    if not model.free_RVs or not (model.observed_RVs or model.potentials):
        raise InputError("The model needs both free and observed variables. Add what it lacks.")
    flat = [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)]
    if flat:
        raise InputError(
            f"The prior of {listing(flat)} is improper, so the model has no evidence. Give it a "
            "proper prior; the evidence depends on its width."
        )


def _joined(parts: list[Any]) -> Any:
    return pt.concatenate([pt.zeros(0), *(each.ravel().astype("float64") for each in parts)])


class ModelDensity:
    """Potentials count as likelihood."""

    def __init__(self, model: pm.Model, seed: int) -> None:
        _check(model)
        continuous, discrete = model.continuous_value_vars, model.discrete_value_vars
        self._draw = self._compile_draw(model, continuous + discrete, seed)
        try:
            start = dict(zip([v.name for v in continuous + discrete], self._draw(), strict=True))
        except (NotImplementedError, ValueError, TypeError) as error:
            raise InputError(
                f"The prior cannot be drawn from ({error}). Give every free variable a proper "
                "distribution that has a random method."
            ) from error
        self._split = len(continuous)
        self.size = sum(start[each.name].size for each in continuous)
        rows = []
        for density in (model.varlogp, model.datalogp):
            density = rewrite_pregrad(density)
            slopes = (
                pt.grad(density, continuous, disconnected_inputs="ignore") if continuous else []
            )
            rows.append(_joined([density, *slopes]))
        outputs, inputs = [pt.stack(rows)], []
        for group, kind in ((continuous, "float64"), (discrete, "int64")):
            vector = pt.vector(dtype=kind)
            if group:
                outputs, vector = join_nonshared_inputs(start, outputs, group)
            inputs.append(vector)
        self._kinds = [each.dtype for each in inputs]
        self._terms = compile_graph(inputs, outputs[0], on_unused_input="ignore", trust_input=True)

    @staticmethod
    def _compile_draw(model: pm.Model, values: list[Any], seed: int) -> Any:
        outputs = []
        for rv in (model.values_to_rvs[value] for value in values):
            transform = model.rvs_to_transforms[rv]
            outputs.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            return compile_graph([], outputs, random_seed=seed)

    def at(self, x: np.ndarray, whole: np.ndarray) -> Point:
        try:
            terms = self._terms(x.astype(self._kinds[0], copy=False), whole)
        except (IndexError, np.linalg.LinAlgError):  # outside the prior's support
            terms = np.full((2, len(x) + 1), -np.inf)
        return Point(x, whole, terms)

    def draw(self) -> Point:
        parts = [np.ravel(each) for each in self._draw()]
        x, whole = (np.concatenate([[], *p]) for p in (parts[: self._split], parts[self._split :]))
        return self.at(x, whole.astype(self._kinds[1]))
