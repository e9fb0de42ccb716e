"""The user's additions as a PyMC model of their own, which solves no subject's model.

The variables of the mixture that they read are *held*: they are flat stand-ins there, whose values
the structured sampler gives. What that sampler cannot honour is refused here.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from groupbayes.core.errors import InputError, listing
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.origin import Members, added_members, origin_of
from groupbayes.mixture.model.settings import model_settings
from groupbayes.mixture.surrogate.modes import solvable_start

NUMBERED = frozenset({"weights", "cluster_mean", "cluster_precision", "labels"})
POPULATION = NUMBERED | {"grand_mean", "effects", "scale"}
# A fit's posterior has variables and dimensions of these names, which the model does not.
_RESERVED = frozenset(
    {
        *("chain", "draw", "cluster_sd", "cluster_covariance", "within_sd", "population_mean"),
        *("occupied_clusters", "noise_sd", "noise_autocorrelation", "components", "differs", "nu"),
        *("skew", "tail", "spread_scatter", *POPULATION),
    }
)
_ANY_COUNT = 10**9


def check_origin(model: Any, hierarchy: Hierarchy) -> None:
    """Refuses a model that was built with other arguments than those of the fit."""
    built = origin_of(model).hierarchy
    blur, resolution = hierarchy.prior.blur, hierarchy.prior.resolution
    built = replace(built, prior=built.prior._replace(blur=blur, resolution=resolution))
    own, asked = model_settings(built), model_settings(hierarchy)
    words = {"cluster_prior": "prior", "priors": "study", "subject_model": "study"}
    other = [words.get(name, name) for name in asked if own[name] != asked[name]]
    if built.subjects.names != hierarchy.subjects.names:
        other.append("study")
    elif not np.array_equal(built.covariates.design, hierarchy.covariates.design):
        other.append("covariates")
    if not other and built.subjects is not hierarchy.subjects:
        theta = solvable_start(hierarchy, 0.1, np.random.default_rng(0))
        first, second = (each.subjects.log_likelihood(theta) for each in (built, hierarchy))
        other = [] if np.array_equal(first, second) else ["study"]
    if other := list(dict.fromkeys(other)):
        causes = [name for name in other if name != "prior"]  # the default prior follows them
        raise InputError(
            f"The model was built with other arguments than this fit has: "
            f"{listing(causes or other)}. Give build_model and fit the same."
        )


def names_read(outputs: Iterable[Any], variables: dict[str, Any]) -> set[str]:
    found = set(ancestors(list(outputs), blockers=list(variables.values())))
    return {name for name, variable in variables.items() if variable in found}


def _examples(hierarchy: Hierarchy) -> dict[str, np.ndarray]:
    """A possible value of every variable that may be held."""
    prior, clusters, count = hierarchy.prior, hierarchy.clusters, len(hierarchy.subjects.names)
    return {
        "theta": np.tile(hierarchy.parameters.mean, (count, 1)),
        "weights": np.full(clusters, 1 / clusters),
        "cluster_mean": np.tile(prior.mean, (clusters, 1)),
        "cluster_precision": np.tile(np.diag(prior.within_sd**-2), (clusters, 1, 1)),
        "labels": np.arange(count, dtype=np.int64) % clusters,
        "grand_mean": prior.mean.copy(),
        "effects": np.zeros(prior.effect_sd.shape),
        "scale": prior.within_sd**2,
    }


def _refuse_unsupported(model: Any, added: Members, hierarchy: Hierarchy) -> None:
    own = {each.name: each for members in origin_of(model).members for each in members}
    readable = POPULATION | {"theta", "clustered_theta", "unclustered_theta"}
    for variable in [*added.terms, *added.deterministics]:
        name, read = variable.name, names_read([variable], own)
        if name in _RESERVED or name in own:
            raise InputError(f"A fit uses the name {name} itself. Give your variable another.")
        if not isinstance(variable, pt.TensorVariable):
            raise InputError(f"{name} is from pymc.dims. Use PyMC's ordinary distributions.")
        if hidden := sorted(read - readable):
            raise InputError(
                f"{name} depends on {listing(hidden)}, which an addition cannot read. It may read "
                f"{listing(sorted(readable & set(own)), 12)}."
            )
        if hierarchy.learns_count and (numbered := sorted(read & NUMBERED)):
            raise InputError(
                f'{name} depends on {listing(numbered)}, but under clusters="auto" clusters come '
                "and go, and their numbers mean nothing. Give a number of clusters."
            )


def _stand_in(name: str, example: np.ndarray) -> Any:
    if example.dtype.kind == "i":
        return pm.DiscreteUniform(name, 0, _ANY_COUNT, shape=example.shape, initval=example)
    return pm.Flat(name, shape=example.shape, initval=example)


def reduced_model(model: Any, hierarchy: Hierarchy) -> tuple[Any, Members]:
    """The model of the held variables and the additions, and the additions within it."""
    added, clustered = added_members(model), hierarchy.parameters.clustered
    _refuse_unsupported(model, added, hierarchy)
    with pm.Model(model=None) as reduced:
        held = {
            name: _stand_in(name, example)
            for name, example in _examples(hierarchy).items()
            if name in model.named_vars
        }
    held["clustered_theta"] = held["theta"][:, np.flatnonzero(clustered)]
    held["unclustered_theta"] = held["theta"][:, np.flatnonzero(~clustered)]
    stand_ins = {model[name]: each for name, each in held.items() if name in model.named_vars}
    originals = [each for members in added for each in members]
    twins = dict(zip(originals, graph_replace(originals, stand_ins, strict=False), strict=True))
    for variable in added.free:
        start = model.rvs_to_initial_values[variable]
        reduced.register_rv(
            twins[variable],
            variable.name,
            default_transform=model.rvs_to_transforms[variable],
            initval=None if isinstance(start, pt.TensorVariable) else start,
        )
    for variable in added.observed:
        data = model.rvs_to_values[variable]
        reduced.create_value_var(
            twins[variable], default_transform=None, transform=None, value_var=data
        )
        reduced.observed_RVs.append(twins[variable])
    reduced.potentials.extend(twins[variable] for variable in added.potentials)
    for variable, twin in twins.items():
        twin.name = variable.name
    return reduced, Members(*([twins[each] for each in members] for members in added))
