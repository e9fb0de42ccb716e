"""Which group means and effects are not zero, and their sizes averaged over the models."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.core.diagnostics import MAX_RHAT, MIN_ESS, Diagnostics, as_json, problems_from_fit
from groupbayes.core.errors import InputError, listing, warn_doubtful
from groupbayes.core.provenance import provenance
from groupbayes.core.results import Result
from groupbayes.mixture.model.blocks import MEAN, Blocks, blocks_of
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.reduction.averaging import (
    TUNE,
    Sample,
    chance_error,
    mean_error,
    sample_models,
    site_errors,
)
from groupbayes.mixture.reduction.group import Group
from groupbayes.mixture.reduction.spaces import Named, Search, named_models
from groupbayes.mixture.results.own_units import own_coefficients
from groupbayes.subjects.units import Units

_LARGEST_SE, _LARGEST_SITE_ERROR = 0.03, 0.1  # of a probability
_CLEARLY_PRESENT = 4.0  # posterior SDs from zero
_LISTED_PATTERNS = 20
_STRONG = 0.95


class EffectComparison(Result):
    """Reduced group models, in which some means and effects are zero. See `Fit.compare_effects`."""

    def _frame(self, name: str) -> pd.DataFrame:
        group = self._tree[name].to_dataset()
        return group.to_dataframe(list(group["probability"].dims))

    @property
    def table(self) -> pd.DataFrame:
        """By (covariate, parameter): the probability of not being zero, and its error se.

        mean, sd, lower and upper give the size for one unit of the covariate, averaged over the
        models with their zeros. mean_se is the error of mean. The covariate "mean" is the group's.
        What all models agree on was not tested, and has no probability. Where a prior is not
        Normal, a mean's null is that prior's median.
        """
        return self._frame("table")

    @property
    def models(self) -> pd.DataFrame:
        """By (covariate, model): the probability, its error se, and the prior.

        After a search it lists the most frequent sets of effects instead, the means left aside.
        """
        return self._frame("models")

    @property
    def families(self) -> pd.DataFrame:
        """By (covariate, family): the probability, its error se, and the prior. It may be empty."""
        if "families" in self._tree.children:
            return self._frame("families")
        index = pd.MultiIndex.from_tuples([], names=["covariate", "family"])
        return pd.DataFrame(index=index, columns=["probability", "se", "prior"], dtype=float)

    def plot(self, kind: str = "effects", *, ax: Any = None) -> Any:
        """Draw the comparison.

        Parameters
        ----------
        kind : {"effects", "networks", "models"}
            A forest plot, the connections as arrows, or the named models' probabilities.
        ax : Axes or Figure, optional
        """
        from groupbayes.plots.effect_plots import plot_effect_comparison

        return plot_effect_comparison(self, kind, ax)

    def _summary(self) -> list[str | pd.DataFrame]:
        table, count = self.table.dropna(), self.settings["model_count"]
        how = f"Comparison of {count} models for" if count else "Search over"
        parts: list[str | pd.DataFrame] = [
            f"{how} {len(table)} group means and effects. {np.sum(table['probability'] > _STRONG)} "
            f"have a probability above {_STRONG} of not being zero."
        ]
        for what, found in (("family", self.families), ("model", self.models)):
            if count and len(found):
                best = found["probability"].groupby(level=0, sort=False).idxmax()
                parts += [f"The most probable {what} for each:", found.loc[list(best)].round(3)]
        shown = max(8, np.sum(table["probability"] > 0.5))
        likely = table.nlargest(shown, "probability").drop(columns="mean_se").round(3)
        return [*parts, "The most probable, with sizes:", likely, str(self.diagnostics)]


def model_space(
    hierarchy: Hierarchy, settings: dict[str, Any], models: Any, families: Any
) -> Search | Named:
    """The means of several clusters stay free."""
    blocks = blocks_of(settings)
    if len(set(blocks.names)) < len(blocks.names):
        raise InputError(f'"{MEAN}" stands for the group\'s mean. Rename what else has that name.')
    has_several = hierarchy.clusters > 1 and not hierarchy.learns_count
    compared = np.arange(len(blocks.names)) >= blocks.sessions * has_several
    if not compared.any():
        raise InputError(
            "With several clusters only the covariates' effects are compared, and this fit has "
            "none. Fit with clusters=1."
        )
    if models is not None:
        return named_models(models, families, compared, blocks, settings)
    if families is not None:
        raise InputError("families pools named models. Give models too.")
    return Search(compared, len(blocks.parameters))


def _patterns(sample: Sample, blocks: Blocks) -> xr.Dataset:
    labels = np.array([f"{b} on {name}" for b in blocks.names for name in blocks.parameters])
    skipped = len(blocks.parameters) * (len(blocks.names) > 1)
    present, labels = sample.values[..., skipped:] != 0, labels[skipped:]
    counts = Counter(map(bytes, np.concatenate(present)))
    masks = [np.frombuffer(key, bool) for key, _ in counts.most_common(_LISTED_PATTERNS)]
    visits = np.stack([np.all(present == mask, axis=-1) for mask in masks], axis=-1).astype(float)
    columns = {"probability": visits.mean(axis=(0, 1)), "se": chance_error(visits)}
    return xr.Dataset(
        {name: ("model", each) for name, each in columns.items()},
        {"model": [", ".join(labels[mask]) or "none" for mask in masks]},
    )


def _groups(
    group: Group, space: Search | Named, blocks: Blocks, sample: Sample, seed: int
) -> tuple[dict[str, xr.Dataset], np.ndarray]:
    """The result's tables, and the part of each coefficient's error that the sites cause."""
    shape, compared = (len(blocks.names), len(blocks.parameters)), space.blocks
    logs, gaps = (each.reshape(shape) for each in site_errors(group, seed))
    mean = space.tilted(sample.chances.mean(axis=(0, 1)), 0 * logs)  # an estimate may pass 0 or 1
    tilted = mean if group.is_exact else space.tilted(mean, logs)

    def pooled(pool: Any) -> dict[str, np.ndarray]:
        se = np.hypot(chance_error(pool(sample.chances)), pool(tilted) - pool(mean))
        return {"probability": pool(mean), "se": se}

    def dataset(columns: dict[str, Any], rows: Any, name: str, labels: Any) -> xr.Dataset:
        coords = {"covariate": list(np.array(blocks.names)[rows]), name: list(labels)}
        return xr.Dataset({k: (list(coords), each[rows]) for k, each in columns.items()}, coords)

    units, columns = Units.of_fit(group.settings, group.draws.names), pooled(space.inclusion)
    rows = sample.values.reshape(*sample.values.shape[:2], -1, len(group.draws.names))
    values = own_coefficients(units, rows, group.draws.design).reshape(*rows.shape[:2], *shape)
    chance = columns["probability"]
    # A coefficient that is seldom on may never have been drawn.
    unseen = chance * (1 - chance) * np.mean(group.draws.coefficients() ** 2, 0).reshape(shape)
    mean_se = np.maximum(mean_error(values), np.sqrt(unseen / np.prod(values.shape[:2])))
    varies = np.ptp(1 * space.masks, axis=0) > 0 if isinstance(space, Named) else True
    columns = {
        name: np.where(compared[:, None] & varies, each, np.nan) for name, each in columns.items()
    }
    columns |= {
        "mean": values.mean(axis=(0, 1)),
        "sd": values.std(axis=(0, 1)),
        "lower": np.quantile(values, 0.025, axis=(0, 1)),
        "upper": np.quantile(values, 0.975, axis=(0, 1)),
        "mean_se": np.hypot(mean_se, chance * gaps),
    }
    groups = {"table": dataset(columns, slice(None), "parameter", blocks.parameters)}
    if isinstance(space, Search):
        groups["models"] = _patterns(sample, blocks)
    else:
        priors, models = np.broadcast_to(space.prior, mean.shape), space.space
        own = pooled(lambda chances: chances) | {"prior": priors}
        groups["models"] = dataset(own, compared, "model", models.models)
        if models.has_families:
            own = pooled(models.totals) | {"prior": models.totals(priors)}
            groups["families"] = dataset(own, compared, "family", models.candidates)
    return groups, np.abs(space.inclusion(tilted) - chance) * compared[:, None]


def _entries(blocks: Blocks, chosen: np.ndarray) -> str:
    return listing(f"{blocks.names[b]} on {blocks.parameters[j]}" for b, j in np.argwhere(chosen))


def _checks(
    group: Group, space: Search | Named, blocks: Blocks, sample: Sample, site_error: np.ndarray
) -> Diagnostics:
    rhat, ess = sample.rhat_and_ess()
    problems = problems_from_fit(group.checks)
    if not (rhat <= MAX_RHAT and ess >= MIN_ESS):
        problems.append(
            f"The chains over the models have R-hat {rhat:.3f} and ESS {ess:.0f}, where the limits "
            f"are {MAX_RHAT} and {MIN_ESS}. Raise draws, or compare fewer effects."
        )
    if (se := chance_error(sample.chances).max()) > _LARGEST_SE:
        problems.append(f"A probability has the Monte Carlo error {se:.2f}. Raise draws.")
    converged = not problems
    if (rough := site_error > _LARGEST_SITE_ERROR).any():
        problems.append(
            f"The probability of {_entries(blocks, rough)} may be off by {site_error.max():.2f}: "
            "the subjects' likelihoods are not Gaussian enough for a reduction. The error is part "
            "of se. For single effects, fit.effects has exact Bayes factors."
        )
    if isinstance(space, Named):
        full = group.draws.coefficients().reshape(-1, *site_error.shape)
        clear = np.abs(full.mean(axis=0)) > _CLEARLY_PRESENT * full.std(axis=0)
        if (missed := clear & ~space.masks.any(axis=0) & space.blocks[:, None]).any():
            problems.append(
                f"Every model sets {_entries(blocks, missed)} to zero, which the data contradict. "
                "Add those parameters to every model, or fit with them left out of clustered."
            )
    return Diagnostics(converged, rhat, ess, problems)


def compare_effects(
    group: Group, models: Any, families: Any, draws: int | None, chains: int, seed: int
) -> EffectComparison:
    blocks = blocks_of(group.settings)
    space = model_space(group.hierarchy, group.settings, models, families)
    with threadpool_limits(1):
        sample = sample_models(group, space, draws, chains, seed)
        groups, site_error = _groups(group, space, blocks, sample, seed)
    checks = _checks(group, space, blocks, sample, site_error)
    settings = {
        "fit": group.settings,
        "subjects": len(group.sites.anchor),
        "model_count": len(space.masks) if isinstance(space, Named) else 0,
        "exact_sites": group.is_exact,
        "draws": sample.values.shape[1],
        "tune": TUNE,
        "chains": chains,
        "random_seed": seed,
    }
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = provenance("EffectComparison", settings) | {"diagnostics": as_json(checks)}
    warn_doubtful(checks.problems)
    return EffectComparison(tree)
