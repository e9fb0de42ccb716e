"""The reduced models under comparison: every pattern of zeros, or named sets of parameters."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax

from groupbayes.core.errors import InputError, listing, naming, unique_names
from groupbayes.io.templates import read_templates
from groupbayes.mixture.model.blocks import Blocks
from groupbayes.mixture.reduction.regression import Regression, switch_each
from groupbayes.selection.space import Space, make_space
from groupbayes.subjects.protocol import Parameters


def _some(places: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """In a random order, which makes a scan reversible."""
    return rng.permutation(places)[: math.ceil(share * len(places))]


class Search(NamedTuple):
    """The means are one pool and all effects another, so more covariates raise the bar."""

    blocks: np.ndarray  # whether each is compared
    size: int  # of a block

    def start(self, on: np.ndarray, rng: np.random.Generator) -> None:
        compared = np.flatnonzero(np.repeat(self.blocks, self.size))
        on[compared] = rng.random(len(compared)) < rng.random()

    def update(
        self, regression: Regression, on: np.ndarray, share: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Redraw a `share` of `on`. Returns (block, parameter): the chance of being on."""
        pools = np.where(self.blocks, np.arange(len(self.blocks)) > 0, -1).repeat(self.size)
        order, uniforms = _some(np.flatnonzero(pools >= 0), share, rng), rng.random(len(pools))
        chances = switch_each(regression, *regression.posterior(on), on, pools, order, uniforms)
        return chances.reshape(-1, self.size)

    def indicators(self, on: np.ndarray) -> np.ndarray:
        return 1.0 * on.reshape(-1, self.size)

    def inclusion(self, chances: np.ndarray) -> np.ndarray:
        return chances

    def tilted(self, chances: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """If each coefficient's Bayes factor were exp(logs) times as large."""
        return expit(logit(np.clip(chances, 1e-300, 1 - 1e-16)) + logs)


class Named(NamedTuple):
    """Each compared block has one of the models, independently of the others beforehand."""

    blocks: np.ndarray
    masks: np.ndarray  # (model, parameter)
    space: Space

    @property
    def prior(self) -> np.ndarray:
        return self.space.prior / self.space.prior.sum()

    def _places(self) -> list[tuple[int, slice]]:
        size = self.masks.shape[1]
        return [(b, slice(b * size, (b + 1) * size)) for b in np.flatnonzero(self.blocks).tolist()]

    def start(self, on: np.ndarray, rng: np.random.Generator) -> None:
        for _, place in self._places():
            on[place] = rng.choice(self.masks)

    def update(
        self, regression: Regression, on: np.ndarray, share: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Redraw a `share` of `on`. Returns (block, model): the conditional probabilities."""
        chances, places = self.indicators(on), self._places()
        for block, place in (places[i] for i in _some(np.arange(len(places)), share, rng)):
            logs = regression.log_evidences(on, place, self.masks) + np.log(self.prior)
            weights = np.exp(logs - logs.max())
            chances[block] = weights / weights.sum()
            on[place] = self.masks[np.argmax(logs + rng.gumbel(size=len(logs)))]
        return chances

    def indicators(self, on: np.ndarray) -> np.ndarray:
        has = np.all(on.reshape(len(self.blocks), 1, -1) == self.masks, axis=-1)
        return np.where(self.blocks[:, None], has, self.prior)

    def inclusion(self, chances: np.ndarray) -> np.ndarray:
        return np.minimum(chances @ self.masks, 1.0)

    def tilted(self, chances: np.ndarray, logs: np.ndarray) -> np.ndarray:
        return softmax(np.log(np.maximum(chances, 1e-300)) + logs @ self.masks.T, axis=-1)


def select(patterns: Any, blocks: Blocks, settings: dict[str, Any]) -> np.ndarray:
    """A mask over a block's parameters, from names, groups or wildcards."""
    if not isinstance(patterns, Iterable) or isinstance(patterns, Mapping):
        raise InputError(f"give a list of parameters; got {patterns!r}.")
    blank, mask = np.zeros(0), np.zeros(len(blocks.parameters), bool)
    own = Parameters(tuple(blocks.parameters), blank, blank, blank)
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if pattern in settings["priors"] and pattern not in settings["clustered"]:
            raise InputError(
                f"{pattern} is not clustered, so it has no group effects. Leave it out, or fit "
                "again with it in clustered."
            )
        mask |= own.select(str(pattern))
    return mask


def _template_masks(path: Path, blocks: Blocks, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    """As in SPM, only the clustered parameters count. Templates say nothing of hemodynamics."""
    about = settings["subject_model"]
    if "regions" not in about:
        raise InputError("templates need a study of DCMs. Give models as a mapping of names.")
    others = np.array([name[:2] not in ("A:", "B:", "C:", "D:") for name in blocks.parameters])
    masks = {}
    for label, names in read_templates(
        path, about["regions"], about["inputs"], settings["priors"]
    ).items():
        if absent := [name for name in names if name not in settings["priors"]]:
            raise InputError(
                f"template {label} has {listing(absent)}, which the subjects' DCM lacks. Every "
                "template must be a reduction of that DCM."
            )
        masks[label] = np.isin(blocks.parameters, names) | others
    return masks


def _by_name(families: Any, names: list[str]) -> Any:
    """A family may list models by their numbers, from 1, as SPM's users do."""

    def name(member: Any) -> Any:
        is_number = str(member) not in names and str(member).isdecimal()
        return names[int(member) - 1] if is_number and 0 < int(member) <= len(names) else member

    if not isinstance(families, Mapping):
        return families
    return {
        family: [*map(name, own)] if np.iterable(own) and not isinstance(own, str) else name(own)
        for family, own in families.items()
    }


def named_models(
    models: Any, families: Any, compared: np.ndarray, blocks: Blocks, settings: dict[str, Any]
) -> Named:
    if isinstance(models, str | os.PathLike):
        masks = naming(str(models), _template_masks, Path(models), blocks, settings)
    elif isinstance(models, Mapping):
        labels = unique_names("models", models, len(models), "")
        masks = {
            label: naming(f"Model {label}", select, own, blocks, settings)
            for label, own in zip(labels, models.values(), strict=True)
        }
        unnamed = ~np.any(list(masks.values()), axis=0)  # they are not in question, so stay free
        masks = {label: mask | unnamed for label, mask in masks.items()}
    else:
        raise InputError(
            'models must map names to parameters, as in {"words": ["B:Words"], "none": []}, or be '
            f"the path of SPM's templates; got {type(models).__name__}."
        )
    if len(masks) < 2:
        raise InputError('Give at least two models. One without effects is {"none": []}.')
    seen: dict[bytes, str] = {}
    for label, mask in masks.items():
        if (first := seen.setdefault(mask.tobytes(), label)) != label:
            raise InputError(
                f"The models {first} and {label} have the same clustered parameters, so they would "
                "count twice. Remove one, or fit again with what sets them apart in clustered."
            )
    names = list(masks)
    space = make_space(pd.Index(names, name="model"), _by_name(families, names), 1.0)
    return Named(compared, np.array(list(masks.values())), space)
