"""The Bayes factor for a point null: its prior density over its posterior density."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from groupbayes.core.contrasts import describe, hypothesis
from groupbayes.core.diagnostics import Diagnostics, as_json, diagnose, entry_names, statistic
from groupbayes.core.errors import InputError, listing, real_array, unique_names, warn_doubtful
from groupbayes.core.provenance import provenance
from groupbayes.core.results import Result
from groupbayes.core.seeds import root_seed, stream
from groupbayes.evidence.density import Density, log_density_at
from groupbayes.evidence.gaussian import scipy_gaussian
from groupbayes.evidence.priors import Prior, bounds_of_draws, from_distribution, independent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from groupbayes.plots.figures import Place

_FEWEST_DRAWS = 50
_LEVELS = (np.arange(400) + 0.5) / 400


class SavageDickey(Result):
    """A test of a point null."""

    @property
    def log_bayes_factor(self) -> float:
        """The full model over the null, or a `bound` on it. Above 3 is strong evidence."""
        return float(self._tree.attrs["log_bayes_factor"])

    @property
    def se(self) -> float:
        """The standard error of `log_bayes_factor`. A bound has none."""
        return float(self._tree.attrs["se"])

    @property
    def bound(self) -> str:
        """Empty for a value. Where the null lies beyond the draws, "at least" or "at most"."""
        return ("", "at least", "at most")[int(self._tree.attrs.get("bound", 0))]

    @property
    def _stated(self) -> str:
        value = f"{self.log_bayes_factor:.2f}"
        return f"{self.bound} {value}" if self.bound else f"{value} ± {self.se:.2f}"

    @property
    def probability_null(self) -> float:
        """The posterior probability of the null, from even prior odds."""
        return float(expit(-self.log_bayes_factor))

    def plot(self, *, ax: "Place" = None) -> "Figure":
        """The prior and the posterior of what is tested, with the null."""
        from groupbayes.plots.evidence_plots import plot_savage_dickey

        return plot_savage_dickey(self, self._tree["quantiles"].to_dataset(), ax)

    def _summary(self) -> list[str | pd.DataFrame]:
        tested = zip(self.settings["tested"], self.settings["null"], strict=True)
        null = listing(f"{name} = {value:g}" for name, value in tested)
        return [
            f"Savage-Dickey test of {null}, {self.settings['method']}.",
            f"Log Bayes factor of the full model over the null: {self._stated}."
            + " The null lies beyond the draws, so this is a bound." * bool(self.bound),
            *self.diagnostics.problems,
        ]


def pack_test(
    value: float,
    se: float,
    samples: dict[str, np.ndarray],
    checks: Diagnostics,
    bound: int = 0,
    **settings: Any,
) -> SavageDickey:
    """`samples` are the prior's and the posterior's, as (draw, tested), kept as quantiles."""
    quantiles = {
        name: (("level", "tested"), np.quantile(draws, _LEVELS, axis=0))
        for name, draws in samples.items()
    }
    tree = xr.DataTree.from_dict({"quantiles": xr.Dataset(quantiles, {"level": _LEVELS})})
    tree.attrs = provenance("SavageDickey", settings) | {
        "log_bayes_factor": float(value),
        "se": float(se),
        "bound": bound,
        "diagnostics": as_json(checks),
    }
    warn_doubtful(checks.problems)
    return SavageDickey(tree)


def _labelled(given: Any, group: str, var_name: Any) -> tuple[np.ndarray, list[str]]:
    """xarray's draws as (chain, draw, value), with the values' names."""
    if isinstance(given, xr.DataTree):
        if given.children and group not in given.children:
            raise InputError(f"The DataTree has no group {group}. Give the {group} itself.")
        given = (given[group] if given.children else given).to_dataset()
    if isinstance(given, xr.DataArray):
        given, var_name = given.to_dataset(name=given.name or "x"), None
    wanted = list(given) if var_name is None else list(np.atleast_1d(var_name))
    if (var_name is None and len(wanted) != 1) or not set(wanted) <= set(given):
        raise InputError(f"Choose var_name among the {group}'s {listing(given, 20)}.")
    if not {"chain", "draw"} <= set(given.dims):
        raise InputError(f"The {group} needs the dimensions chain and draw.")
    arrays, names = [], []
    for variable in (given[name].transpose("chain", "draw", ...) for name in wanted):
        arrays.append(variable.values.reshape(*variable.shape[:2], -1))
        names += entry_names(variable)
    return np.dstack(arrays), names


def _as_chains(what: str, given: Any, var_name: Any, size: int | None) -> tuple[np.ndarray, Any]:
    """(chain, draw, value) and any names. `size` is the number of values, if it is known."""
    names = list(given.columns.map(str)) if isinstance(given, pd.DataFrame) else None
    if isinstance(given, xr.DataTree | xr.Dataset | xr.DataArray):
        given, names = _labelled(given, what, var_name)
    draws = real_array(f"The {what}'s draws", given)
    if draws.ndim == 2 and names is None and size is None and 1 < draws.shape[1] < len(draws):
        raise InputError(
            f"Draws of shape {draws.shape} may be several values or several chains. Give (chain, "
            "draw) for one value; for several, give a null value for each, or a contrast."
        )
    if draws.ndim == 1:
        draws = draws[None, :, None]
    elif draws.ndim == 2:
        draws = draws[None] if names or draws.shape[1] < len(draws) else draws[..., None]
    if draws.ndim != 3 or draws[..., 0].size < _FEWEST_DRAWS or not np.isfinite(draws).all():
        raise InputError(
            f"The {what} needs at least {_FEWEST_DRAWS} draws, all finite, as (draw,), (chain, "
            f"draw), (draw, value) or (chain, draw, value); got the shape {np.shape(given)}."
        )
    return draws, names


def _estimated(what: str, draws: np.ndarray, null: np.ndarray, bounds: np.ndarray) -> Density:
    flat = np.concatenate(draws)
    if np.any(np.ptp(flat, axis=0) == 0) or np.linalg.matrix_rank(
        np.corrcoef(flat.T).reshape(len(null), -1), 1e-10
    ) < len(null):
        raise InputError(
            f"The {what}'s draws are constant or tied to each other, so they have no density. Test "
            "only values that are free."
        )
    if np.any(np.mean(flat == null, axis=0) > 0.01):
        raise InputError(f"Many of the {what}'s draws equal the null. Count them instead.")
    ess = float(np.nanmin(statistic("ess", draws, method="bulk")))
    found = log_density_at(flat, null, bounds, ess)
    return found._replace(doubt=found.doubt and f"For the {what}, the null {found.doubt}.")


def _prior_density(
    prior: Prior, draws: np.ndarray, matrix: np.ndarray, null: np.ndarray
) -> tuple[Density, np.ndarray]:
    """At the null, and the bounds of what is tested."""
    whole = matrix.shape == (prior.size,) * 2 and np.array_equal(matrix, np.eye(prior.size))
    bounds = prior.bounds if whole and prior.bounds is not None else bounds_of_draws(draws, null)
    if prior.gaussian:
        unbounded = np.tile([-np.inf, np.inf], (len(null), 1))
        return Density(float(prior.gaussian.projected(matrix).log_density(null)), 0.0), unbounded
    if len(null) > 1 and np.any(bounds == null[:, None]):
        raise InputError(
            "The null lies on the boundary of the prior's support, where a density in several "
            "dimensions cannot be estimated reliably. Test one value at a time, or use "
            "log_evidence."
        )
    if whole and prior.log_density:
        if not np.isfinite(value := prior.log_density(null)):
            raise InputError(
                f"The prior's density at the null, {listing(null)}, is {math.exp(value):g}, so the "
                "ratio is undefined. Use a prior that is finite and positive there, or "
                "log_evidence."
            )
        return Density(float(value), 0.0), bounds
    if np.any(
        ((null < draws.min(axis=0)) | (null > draws.max(axis=0)))
        & np.all(bounds != null[:, None], axis=1)
    ):
        raise InputError(
            f"No draw of the prior reaches the null, {listing(null)}, which may lie outside its "
            "support or on a boundary where its density is zero. Give the prior as a distribution."
        )
    return _estimated("prior", draws[None], null, bounds), bounds


def _make_prior(prior: Any, draws: Any, var_name: Any, size: int) -> Prior:
    if prior is None and not (isinstance(draws, xr.DataTree) and "prior" in draws.children):
        raise InputError("Give a prior: a SciPy or PyMC distribution, or draws.")
    if (found := from_distribution(prior)) is None:
        flat = np.concatenate(
            _as_chains("prior", draws if prior is None else prior, var_name, size)[0]
        )
        found = Prior(flat.shape[1], lambda rng: flat)
    elif found.size == 1 < size:
        found = independent([found] * size)
    if found.size != size:
        raise InputError(
            f"The posterior has {size} values and the prior {found.size}. Give both the same."
        )
    return found


def _checks(draws: np.ndarray, names: list[str]) -> Diagnostics:
    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, len(names))
    tested = xr.Dataset({"tested": (("chain", "draw", "name"), draws)}, {"name": names})
    return diagnose(tested, "Draw more.")


def savage_dickey(
    draws: Any,
    prior: Any = None,
    *,
    null: Any = 0.0,
    contrast: Any = None,
    var_name: str | list[str] | None = None,
    random_seed: Any = 0,
    **fit_options: Any,
) -> SavageDickey:
    """Test whether `contrast @ values` equals `null`, from the full model's posterior alone.

    The ratio is the Bayes factor if the null model's prior of the other parameters is the full
    model's, conditional on the null. Independent priors satisfy this.

    Parameters
    ----------
    draws : array, DataFrame, DataTree, SciPy Normal distribution or Fit
        The posterior. An array is (draw,), (chain, draw), (draw, value) or (chain, draw, value).
        For a `Fit`, name the parameter in place of the prior; see `Fit.savage_dickey`.
    prior : SciPy or PyMC distribution, list of independent ones, or draws
        The default is the DataTree's group `prior`.
    null : number or list
    contrast : optional
        Rows of weights, names, or mappings from names to weights. The default tests every value.
    var_name : str or list of str, optional
        The variables of a DataTree.
    random_seed : int
        For priors whose density at the null has to come from draws.

    Returns
    -------
    SavageDickey

    Warns
    -----
    ConvergenceWarning
        Where the draws are sparse near the null, or the draws have not converged.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> round(savage_dickey(norm(1, 0.1), norm(0, 1)).log_bayes_factor, 2)
    47.7
    """
    if hasattr(type(draws), "savage_dickey"):
        tested = contrast if prior is None else prior
        return draws.savage_dickey(tested, null=null, random_seed=random_seed, **fit_options)
    if fit_options:
        raise InputError(f"{listing(fit_options)}: no such option, or one for a Fit only.")
    seed, exact, labels = root_seed(random_seed), scipy_gaussian(draws), None
    if exact is None:
        stated = from_distribution(prior)
        several = contrast is not None or np.ndim(null) or (stated is not None and stated.size > 1)
        chains, labels = _as_chains("posterior", draws, var_name, 0 if several else None)
    else:
        chains = stream(seed, 1).multivariate_normal(*exact, (1, 4000))
    size = chains.shape[2]
    names = ["x"] if labels is None and size == 1 else unique_names("values", labels, size, "p")
    matrix, point = hypothesis(contrast, null, names)
    before = _make_prior(prior, draws, var_name, size)
    samples = {
        "prior": before.draw(stream(seed, 0)) @ matrix.T,
        "posterior": np.concatenate(chains @ matrix.T),
    }
    above, bounds = _prior_density(before, samples["prior"], matrix, point)
    if before.bounds is not None and np.any(
        (chains < before.bounds[:, 0]) | (chains > before.bounds[:, 1])
    ):
        raise InputError(
            "Some of the posterior lies outside the prior's support. Give the prior that was used."
        )
    checks = Diagnostics(True, np.nan, np.nan, [])
    if exact is None:
        below = _estimated("posterior", chains @ matrix.T, point, bounds)
        checks = _checks(chains @ matrix.T, describe(matrix, names))
    else:
        below = Density(float(exact.projected(matrix).log_density(point)), 0.0)
    if above.is_bound and below.is_bound:
        raise InputError(
            "The null lies beyond the draws of both. Give the prior as a distribution."
        )
    doubts = [
        f"{each.doubt} Trust the sign, not the size." for each in (above, below) if each.doubt
    ]
    return pack_test(
        above.value - below.value,
        math.hypot(above.se, below.se),
        samples,
        replace(checks, problems=checks.problems + doubts),
        int(below.is_bound) - int(above.is_bound),
        tested=describe(matrix, names),
        null=point.tolist(),
        method="from a Gaussian posterior" if exact else f"from {chains[..., 0].size} draws",
        random_seed=seed,
    )
