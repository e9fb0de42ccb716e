"""The models under comparison: their families and prior counts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, real_array, unique_names

MOST_MODELS = 4096
_COUNT_RANGE = (1e-6, 1e9)


@dataclass(frozen=True, eq=False)
class Space:
    """The candidates are the families, or without families the models themselves."""

    models: pd.Index
    candidates: pd.Index
    homes: np.ndarray  # each model's candidate
    prior: np.ndarray  # each model's count

    @property
    def has_families(self) -> bool:
        return self.candidates.name == "family"

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis from models to candidates."""
        order = np.argsort(self.homes, kind="stable")
        starts = np.searchsorted(self.homes[order], np.arange(len(self.candidates)))
        return np.add.reduceat(values[..., order], starts, axis=-1)

    @property
    def shares(self) -> np.ndarray:
        """Each model's prior share of its candidate."""
        return self.prior / self.totals(self.prior)[self.homes]


def _homes(models: pd.Index, families: Any) -> np.ndarray:
    if not isinstance(families, Mapping) or len(families) < 2:
        raise InputError(
            'families must map at least two names to their models, as in {"a": ["m1", "m2"], '
            f'"b": ["m3"]}}; got {families!r}.'
        )
    places = {str(model): place for place, model in enumerate(models)}
    homes, names = np.full(len(models), -1), list(families)
    for home, (family, members) in enumerate(families.items()):
        several = isinstance(members, Iterable) and not isinstance(members, str)
        if not (members := list(members) if several else [members]):
            raise InputError(f"Family {family} has no models. Give it some, or remove it.")
        for member in members:
            if (place := places.get(str(member))) is None:
                raise InputError(
                    f"Family {family} names the unknown model {member}. Use the names "
                    f"{listing(models)}."
                )
            if homes[place] >= 0:
                raise InputError(
                    f"Model {member} is in family {names[homes[place]]} and again in {family}. "
                    "Name each model once."
                )
            homes[place] = home
    if (homes < 0).any():
        raise InputError(
            f"No family holds {listing(models[homes < 0])}. Put every model in one, or drop the "
            "model from the table."
        )
    return homes


def _prior(prior: Any, models: pd.Index, candidates: pd.Index, homes: np.ndarray) -> np.ndarray:
    if isinstance(prior, Mapping | pd.Series):
        named = {str(name): count for name, count in prior.items()}
        axes = [axis for axis in (candidates, models) if set(map(str, axis)) == set(named)]
        if not axes:
            raise InputError(
                f"prior names {listing(named)}. It must name each of {listing(candidates)}."
            )
        counts = real_array("prior", [named[str(name)] for name in axes[0]])
        by_candidate = axes[0] is candidates
    else:
        counts = real_array("prior", prior)
        by_candidate = counts.shape in [(), candidates.shape]
    if not by_candidate and counts.shape != models.shape:
        raise InputError(
            f"prior needs one count, or one for each of the {len(candidates)} candidates; got the "
            f"shape {counts.shape}."
        )
    if not np.all((counts >= _COUNT_RANGE[0]) & (counts <= _COUNT_RANGE[1])):
        raise InputError(
            "prior counts must be positive, from {:g} to {:g}; got {}.".format(*_COUNT_RANGE, prior)
        )
    return (counts / np.bincount(homes))[homes] if by_candidate else counts


def make_space(models: pd.Index, families: Any, prior: Any) -> Space:
    if len(models) > MOST_MODELS:
        raise InputError(
            f"The table has {len(models)} models (columns), and the limit is {MOST_MODELS}. Check "
            "that it is not transposed, or compare fewer."
        )
    if families is None:
        candidates, homes = models, np.arange(len(models))
    else:
        homes = _homes(models, families)
        names = unique_names("families", families, len(families), "")
        candidates = pd.Index(list(names), name="family")
    return Space(models, candidates, homes, _prior(prior, models, candidates, homes))
