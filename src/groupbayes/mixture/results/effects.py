"""What a fit says about the population: the table of effects, and tests of its means."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from groupbayes.calls import public_call
from groupbayes.diagnostics import Diagnostics
from groupbayes.errors import InputError, listing, whole_number
from groupbayes.evidence.contrasts import contrast_matrix, describe, hypothesis
from groupbayes.evidence.savage_dickey import SavageDickey, pack_test
from groupbayes.mixture.model.blocks import Blocks, blocks_of
from groupbayes.mixture.model.prior import SPARSE
from groupbayes.mixture.results.hypotheses import (
    joint_ratio,
    prior_of,
    single_ratios,
)
from groupbayes.mixture.results.ratios import FEWEST_EFFECTIVE_DRAWS
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.numerics.streams import kernel_stream
from groupbayes.seeds import root_seed

_DECIDED = 5.0  # a log Bayes factor beyond which a rough value changes no conclusion
_PRIOR_PICTURE = 400  # draws, for the plot


def _weights_of_row(draws: Draws, row: int) -> np.ndarray:
    """Each draw's weights on the cluster means and the effects. Row 0 is the population's mean."""
    shares, count = np.concatenate(draws.weights), draws.design.shape[1]
    return np.hstack([shares * (row == 0), np.tile(np.arange(count) == row - 1, (len(shares), 1))])


def effects_table(
    draws: Draws, prior: dict[str, Any], blocks: Blocks, rng: np.random.Generator
) -> tuple[xr.Dataset, list[str]]:
    """By covariate or session and by parameter, with any problems."""
    names, parameters, count = blocks.names[1:], blocks.parameters, draws.design.shape[1]
    weights = np.stack([_weights_of_row(draws, row) for row in range(count + 1)], axis=1)
    weights = weights[:, 1:] if blocks.sessions == 1 else weights
    ratios = np.transpose(single_ratios(draws, prior, range(len(draws.names)), weights, 0.0, rng))
    factor, se, effective = ratios.reshape(3, -1, len(parameters))[:, -len(names) :]
    flat = draws.coefficients().reshape(len(weights), -1, len(parameters))[:, 1:]
    rough = effective < FEWEST_EFFECTIVE_DRAWS
    columns = {
        "mean": flat.mean(axis=0),
        "sd": flat.std(axis=0),
        "lower": np.quantile(flat, 0.025, axis=0),
        "upper": np.quantile(flat, 0.975, axis=0),
        "log_bayes_factor": factor,
        "log_bayes_factor_se": se,
        "beyond_draws": rough,
    }
    coords = {"covariate": names, "parameter": parameters}
    doubtful = [
        f"{names[c]} on {parameters[j]}"
        for c, j in np.argwhere(rough & (factor - 2 * se < _DECIDED))
    ]
    table = xr.Dataset({name: (list(coords), each) for name, each in columns.items()}, coords)
    problem = f"The Bayes factor of {listing(doubtful)} rests on few draws and may be overstated."
    return table, [f"{problem} Raise draws."] if doubtful else []


def _row_weights(
    draws: Draws, blocks: Blocks, cluster: Any, between: Any, covariate: Any
) -> tuple[np.ndarray, str]:
    """Each draw's weights on the cluster means and the effects, and what they stand for."""
    shares = np.concatenate(draws.weights)
    unit, covariates = np.eye(shares.shape[1] + draws.design.shape[1]), blocks.names[1:]

    def row(number: Any) -> np.ndarray:
        if whole_number("cluster", number, 1) > shares.shape[1]:
            raise InputError(f"cluster must be from 1 to {shares.shape[1]}; got {number}.")
        return unit[number - 1]

    if sum(each is not None for each in (cluster, between, covariate)) > 1:
        raise InputError("Give only one of cluster, between and covariate.")
    if covariate is not None:
        if covariate not in covariates:
            raise InputError(
                f"There is no covariate {covariate!r}. The fit has: "
                f"{listing(covariates) or 'none'}."
            )
        weights = _weights_of_row(draws, (1 + covariates.index(covariate)) // blocks.sessions)
        text = f"effect of {covariate}"
    elif between is not None:
        if np.shape(between) != (2,) or between[0] == between[1]:
            raise InputError(f"between must be two clusters, such as (1, 2); got {between!r}.")
        weights, text = (
            row(between[0]) - row(between[1]),
            "cluster {} minus cluster {}".format(*between),
        )
    elif cluster is not None:
        weights, text = row(cluster), f"mean of cluster {cluster}"
    else:
        weights, text = _weights_of_row(draws, 0), "population mean"
    return np.broadcast_to(weights, (len(shares), len(unit))), text


@public_call
def population_test(
    draws: Draws,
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
    weights, text = _row_weights(draws, blocks, **where)
    names = describe(matrix, draws.names)
    if covariate is not None and (session := blocks.names.index(covariate) % blocks.sessions):
        if matrix[:, len(blocks.parameters) :].any():
            raise InputError(f"{covariate} is a change already. Name the parameter itself.")
        matrix = np.roll(matrix, session * len(blocks.parameters), axis=1)
    rng, tested = kernel_stream(seed, 0), np.flatnonzero(matrix.any(axis=0)).tolist()
    if len(tested) == 1:
        ratio = single_ratios(draws, prior, tested, weights[:, None], point[0] / matrix.sum(), rng)[
            0
        ][0]
    else:
        ratio = joint_ratio(draws, prior, matrix, weights, point, rng)
    coefficients = np.concatenate(np.concatenate([draws.means, draws.effects], axis=2))
    before = [
        rng.multivariate_normal(
            *prior_of(
                draws.population(*divmod(index, draws.shape[1])), prior, weights[index], matrix
            ),
            20,
        )
        for index in rng.integers(len(weights), size=_PRIOR_PICTURE)
    ]
    problems = [] if checks.converged else ["The fit has not converged; see its diagnostics."]
    if ratio.effective_draws < FEWEST_EFFECTIVE_DRAWS:
        problems.append(
            f"The null lies beyond the draws: the ratio rests on about {ratio.effective_draws:.0f} "
            "of them and may be overstated. Trust the sign, not the size."
        )
    is_difference = where.get("between") is not None
    if prior.get("form") == SPARSE and is_difference and ratio.log_bayes_factor < _DECIDED:
        problems.append(
            "A sparse prior already allows the clusters to be equal, so this factor understates "
            "the evidence for that. Read fit.differences instead."
        )
    return pack_test(
        ratio.log_bayes_factor,
        ratio.se,
        {
            "prior": np.concatenate(before),
            "posterior": np.einsum("sr,srd->sd", weights, coefficients) @ matrix.T,
        },
        replace(checks, problems=problems),
        tested=[f"{name} ({text})" for name in names],
        null=point.tolist(),
        method="from the fit's conditional densities",
        random_seed=seed,
    )
