"""What a fit says about the population: the table of effects, and tests of its means."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.calls import public_call
from groupbayes.core.contrasts import contrast_matrix, describe, hypothesis
from groupbayes.core.diagnostics import Diagnostics, problems_from_fit
from groupbayes.core.errors import InputError, PriorWarning, Problem, listing, whole_number
from groupbayes.core.seeds import root_seed
from groupbayes.evidence.gaussian import Gaussian
from groupbayes.evidence.savage_dickey import SavageDickey, pack_test
from groupbayes.mixture.conjugate.model import ConjugateDraws, is_conjugate
from groupbayes.mixture.conjugate.savage_dickey import (
    conjugate_prior,
    conjugate_ratio,
    single_ratios,
)
from groupbayes.mixture.hypotheses.leaves import leaf_ratio, ratios_at_zero, row_prior
from groupbayes.mixture.hypotheses.ratio import FEWEST_EFFECTIVE_DRAWS, Ratio, Row, precise_or_bound
from groupbayes.mixture.model.blocks import Blocks, blocks_of
from groupbayes.mixture.model.prior import SPARSE
from groupbayes.mixture.results.own_units import own_coefficients
from groupbayes.mixture.results.partitions import share_with_error
from groupbayes.mixture.sampler.draws import Draws, Summaries
from groupbayes.numerics.streams import kernel_stream
from groupbayes.subjects.units import Units

_DECIDED = 5.0  # a log Bayes factor beyond which a rough value changes no conclusion
_PRIOR_PICTURE = 400  # draws, for the plot
_UNSEEN = 15  # draws; an event that no chain has seen is hardly more frequent
_RETRIES = 3  # about how many tests a far null takes
_FEWEST_APART = 100  # draws


def _for_tests(draws: Summaries, prior: dict[str, Any]) -> Draws | ConjugateDraws:
    if isinstance(draws, Draws) and not is_conjugate(prior):
        return draws
    return ConjugateDraws(draws.posterior, draws.design, prior)


def effects_table(
    draws: Summaries, settings: dict[str, Any], rng: np.random.Generator
) -> tuple[xr.Dataset, list[str]]:
    """By covariate or session and by parameter, with any problems."""
    blocks, draws = blocks_of(settings), _for_tests(draws, settings["cluster_prior"])
    names, parameters = blocks.names[1:], blocks.parameters
    rows = [Row()] * (blocks.sessions > 1) + [Row((), c) for c in range(draws.design.shape[1])]
    if isinstance(draws, Draws):
        ratios = ratios_at_zero(draws, rows, rng)
    else:
        ratios = single_ratios(draws, rows, range(len(draws.names)), 0.0, rng)
    far = np.argwhere(np.array(ratios)[..., 2] < FEWEST_EFFECTIVE_DRAWS)
    values, shares = draws.coefficients()[:, -len(rows) :], draws.weights.mean(axis=(0, 1))
    for j, r in far:
        test = partial(_ratio, draws, rows[r], np.eye(len(ratios))[[j]], rng, len(far) * _RETRIES)
        ratios[j][r] = precise_or_bound(
            test, values[:, r, [j]], np.zeros(1), rows[r].subjects(shares, draws.design)
        )
    found = np.transpose(ratios).reshape(len(Ratio._fields), -1, len(parameters))
    factor, se, effective, bound = found[:, -len(names) :]
    shown = own_coefficients(
        Units.of_fit(settings, draws.names), draws.coefficients(), draws.design
    )
    flat = shown.reshape(-1, len(blocks.names), len(parameters))[:, 1:]
    columns = {
        "mean": flat.mean(axis=0),
        "sd": flat.std(axis=0),
        "lower": np.quantile(flat, 0.025, axis=0),
        "upper": np.quantile(flat, 0.975, axis=0),
        "log_bayes_factor": factor,
        "log_bayes_factor_se": se,
        "beyond_draws": bound > 0,
    }
    coords = {"covariate": names, "parameter": parameters}
    doubtful = [
        f"{names[c]} on {parameters[j]}" for c, j in np.argwhere(effective < FEWEST_EFFECTIVE_DRAWS)
    ]
    table = xr.Dataset({name: (list(coords), each) for name, each in columns.items()}, coords)
    problem = f"The Bayes factor of {listing(doubtful)} rests on few draws and may be overstated."
    return table, [f"{problem} Raise draws."] if doubtful else []


def with_bounds_shown(effects: pd.DataFrame) -> pd.DataFrame:
    """For a reader. A bound moves to a column of its own."""
    is_bound = effects["beyond_draws"].astype(bool)
    table, factor = effects.drop(columns="beyond_draws"), effects["log_bayes_factor"]
    is_bound &= effects["log_bayes_factor_se"].isna()  # formats 1 and 2 have rough values instead
    if not is_bound.any():
        return effects
    return table.assign(
        log_bayes_factor=factor.mask(is_bound), log_bayes_factor_at_least=factor.where(is_bound)
    )


def _row(
    draws: Summaries, blocks: Blocks, cluster: Any, between: Any, covariate: Any
) -> tuple[Row, str]:
    """And what it stands for."""
    clusters, covariates = draws.weights.shape[-1], blocks.names[1:]

    def place(number: Any) -> int:
        if whole_number("cluster", number, 1) > clusters:
            raise InputError(f"cluster must be from 1 to {clusters}; got {number}.")
        return int(number) - 1

    if sum(each is not None for each in (cluster, between, covariate)) > 1:
        raise InputError("Give only one of cluster, between and covariate.")
    if covariate is not None:
        if covariate not in covariates:
            raise InputError(
                f"There is no covariate {covariate!r}. The fit has: "
                f"{listing(covariates) or 'none'}."
            )
        column = (1 + covariates.index(covariate)) // blocks.sessions
        return Row((), column - 1 if column else None), f"effect of {covariate}"
    if between is not None:
        if np.shape(between) != (2,) or between[0] == between[1]:
            raise InputError(f"between must be two clusters, such as (1, 2); got {between!r}.")
        return Row(tuple(map(place, between))), "cluster {} minus cluster {}".format(*between)
    if cluster is not None:
        return Row((place(cluster),)), f"mean of cluster {cluster}"
    return Row(), "population mean"


def _odds_of_differing(apart: np.ndarray, size: int) -> Ratio:
    """That one of `size` parameters differs, after the data over before."""
    (share, se), count, before = (
        map(float, share_with_error(apart)),
        apart.sum(),
        (size + 1) / (2 * size),
    )
    if is_bound := count < FEWEST_EFFECTIVE_DRAWS and share < 0.1:
        share, se = share + 2 * np.nan_to_num(se) + min(_UNSEEN / apart.size, 0.5), np.nan
    odds = share / (1 - share) * (1 - before) / before
    return Ratio(float(np.log(odds)), se / share, float(apart.size), -int(is_bound))


def _ratio(
    draws: Draws | ConjugateDraws,
    row: Row,
    matrix: np.ndarray,
    rng: np.random.Generator,
    tests: int,
    null: np.ndarray,
) -> Ratio:
    if not isinstance(draws, Draws):
        return conjugate_ratio(draws, row, matrix, null, rng)
    apart = draws.differs[..., (tested := matrix.any(axis=0))].all(axis=-1)
    if len(row.clusters) < 2 or apart.sum() >= min(_FEWEST_APART, apart.size / 2):
        return leaf_ratio(draws, row, matrix, null, rng, tests=tests)
    if null.any() or tested.sum() > 1:
        raise InputError(
            "Almost no draw lets the clusters differ in all of these. Test one parameter against "
            "zero, or read fit.differences."
        )
    return _odds_of_differing(apart, len(tested))


def _prior_at(
    draws: Draws | ConjugateDraws,
    at: tuple[int, ...],
    row: Row,
    matrix: np.ndarray,
    rng: np.random.Generator,
) -> Gaussian:
    if not isinstance(draws, Draws):
        return conjugate_prior(draws, draws.clusters(at, rng), row, matrix)
    mean, variance = row_prior(draws.prior, draws.population(*at), row)
    return Gaussian(matrix @ mean, matrix * variance @ matrix.T)


def _scored_null(
    units: Units, matrix: np.ndarray, point: np.ndarray, names: list[str], is_level: bool
) -> np.ndarray:
    """The null on the sampler's scale. A level keeps its meaning there, and so does no change."""
    found = point.copy()
    for i in np.flatnonzero(matrix[:, units.scored].any(axis=1)):
        j, *others = np.flatnonzero(matrix[i])
        if others or (point[i] and not (is_level and names[j] in units.scales)):
            raise InputError(
                "A parameter whose prior is not Normal can be tested alone, and its effects and "
                "differences against zero only. For more, use the draws in fit.idata."
            )
        if is_level and names[j] in units.scales:
            found[i] = (
                matrix[i, j] * Units([names[j]], units.scales).scores(point[[i]] / matrix[i, j])[0]
            )
        if np.isnan(found[i]):
            raise InputError(
                f"The prior of {names[j]} is {units.scales[names[j]].text}, which rules out "
                f"{point[i]:g} or has it as a bound. Give a null= within its range."
            )
    return found


@public_call
def population_test(
    draws: Summaries,
    settings: dict[str, Any],
    checks: Diagnostics,
    contrast: Any,
    null: Any,
    random_seed: Any,
    **where: Any,
) -> SavageDickey:
    prior, seed = settings["cluster_prior"], root_seed(random_seed)
    if contrast is None or (isinstance(contrast, str) and contrast not in draws.names):
        raise InputError(
            f"Name a clustered parameter to test: {listing(draws.names, 40)}; got {contrast!r}."
        )
    matrix, point = hypothesis(contrast_matrix(contrast, draws.names), null, draws.names)
    blocks, covariate = blocks_of(settings), where.get("covariate")
    row, text = _row(draws, blocks, **where)
    names = describe(matrix, draws.names)
    if covariate is not None and (session := blocks.names.index(covariate) % blocks.sessions):
        if matrix[:, len(blocks.parameters) :].any():
            raise InputError(f"{covariate} is a change already. Name the parameter itself.")
        matrix = np.roll(matrix, session * len(blocks.parameters), axis=1)
    units, given = Units.of_fit(settings, draws.names), point
    point = _scored_null(
        units, matrix, given, draws.names, covariate is None and len(row.clusters) < 2
    )
    if matrix[:, units.scored].any():
        text += f", as a normal score, against {listing(f'{each:g}' for each in given)}"
    rng, draws = kernel_stream(seed, 0), _for_tests(draws, prior)
    weights = row.weights(np.concatenate(draws.weights), draws.design.shape[1])
    coefficients = np.concatenate(np.concatenate([draws.means, draws.effects], axis=2))
    after = np.einsum("sr,srd->sd", weights, coefficients) @ matrix.T
    subjects = row.subjects(draws.weights.mean(axis=(0, 1)), draws.design)
    ratio = precise_or_bound(partial(_ratio, draws, row, matrix, rng, 1), after, point, subjects)
    before = [
        rng.multivariate_normal(
            *_prior_at(draws, divmod(index, draws.shape[1]), row, matrix, rng), 20
        )
        for index in rng.integers(len(weights), size=_PRIOR_PICTURE)
    ]
    problems = problems_from_fit(checks)
    if ratio.effective_draws < FEWEST_EFFECTIVE_DRAWS:
        problems.append(
            f"The ratio rests on about {ratio.effective_draws:.0f} draws and may be overstated. "
            "Raise draws, or test fewer values at once."
        )
    has_spike = prior.get("form") == SPARSE and is_conjugate(prior) and len(row.clusters) == 2
    if has_spike and ratio.log_bayes_factor < _DECIDED:
        problems.append(
            Problem(
                "A sparse prior already allows the clusters to be equal, so this factor "
                "understates the evidence for that. Read fit.differences instead.",
                PriorWarning,
            )
        )
    return pack_test(
        ratio.log_bayes_factor,
        ratio.se,
        {"prior": np.concatenate(before), "posterior": after},
        replace(checks, problems=problems),
        ratio.bound,
        tested=[f"{name} ({text})" for name in names],
        null=point.tolist(),
        method="from the fit's conditional densities",
        random_seed=seed,
    )
