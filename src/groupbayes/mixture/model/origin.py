"""What a PyMC model was built from, so that a user's additions can be told from the rest."""

from typing import Any, NamedTuple

from groupbayes.core.errors import InputError, listing
from groupbayes.mixture.model.hierarchy import Hierarchy

_ATTRIBUTE = "_groupbayes_origin"  # PyMC's copies of a model do not keep it


class Members(NamedTuple):
    free: list[Any]
    observed: list[Any]
    potentials: list[Any]
    deterministics: list[Any]

    @property
    def terms(self) -> list[Any]:
        """Those that enter the density."""
        return [*self.free, *self.observed, *self.potentials]


class Origin(NamedTuple):
    hierarchy: Hierarchy
    members: Members
    values: dict[Any, Any]  # each random variable's value variable, or its data
    coords: dict[str, Any]


def _members(model: Any) -> Members:
    lists = model.free_RVs, model.observed_RVs, model.potentials, model.deterministics
    return Members(*map(list, lists))


def record_origin(model: Any, hierarchy: Hierarchy) -> None:
    origin = Origin(hierarchy, _members(model), dict(model.rvs_to_values), dict(model.coords))
    setattr(model, _ATTRIBUTE, origin)


def origin_of(model: Any) -> Origin:
    """Refuses a model whose own variables are no longer those that were built."""
    if (origin := getattr(model, _ATTRIBUTE, None)) is None:
        raise InputError(
            "model must be the very model that build_model returned, with your terms added in a "
            "with block. A copy, as pm.do and pm.observe make, may have other variables than the "
            "sampler assumes. Sample such a model with pm.sample."
        )
    changed = [
        variable.name
        for before, now in zip(origin.members, _members(model), strict=True)
        for variable in before
        if variable not in now
        or model.rvs_to_values.get(variable) is not origin.values.get(variable)
    ]
    changed += [name for name, values in origin.coords.items() if model.coords.get(name) != values]
    if changed:
        raise InputError(
            f"The model's own {listing(changed)} changed after build_model. Only add to the model."
        )
    return origin


def added_members(model: Any) -> Members:
    pairs = zip(origin_of(model).members, _members(model), strict=True)
    return Members(*([each for each in now if each not in before] for before, now in pairs))
