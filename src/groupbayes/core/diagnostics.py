"""Whether a sample can be trusted, by ArviZ's R-hat and effective sample sizes."""

import json
import warnings
from dataclasses import asdict, dataclass

import numpy as np
import xarray as xr

from groupbayes.core.errors import ConvergenceWarning, Problem, introduced, listing, problem_kind

MAX_RHAT = 1.01
MIN_ESS = 400
_TAILS = (0.05, 0.95)
_KINDS = {each.__name__: each for each in ConvergenceWarning.__subclasses__()}


@dataclass(frozen=True)
class Diagnostics:
    """The checks of one result.

    Attributes
    ----------
    converged : bool
        Whether every check of the sampling passed.
    max_rhat : float
        The largest rank-normalised split R-hat. The limit is 1.01.
    min_ess : float
        The smallest bulk or tail effective sample size. The limit is 400.
    problems : list of str
        Every doubt, also those that are about the data and not the sampling.
    """

    converged: bool
    max_rhat: float
    min_ess: float
    problems: list[str]

    def __str__(self) -> str:
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        head = f"{verdict}: largest R-hat {self.max_rhat:.3f}, smallest ESS {self.min_ess:.0f}."
        head = f"{verdict}." if np.isnan([self.max_rhat, self.min_ess]).all() else head
        return "\n".join([head, *(f"- {problem}" for problem in self.problems)])


def as_json(checks: Diagnostics) -> str:
    kinds = [getattr(problem_kind(each), "__name__", None) for each in checks.problems]
    return json.dumps(asdict(checks) | {"kinds": kinds})


def from_json(text: str) -> Diagnostics:
    """Formats 1 and 2 have no kinds."""
    found = json.loads(text)
    for place, kind in enumerate(found.pop("kinds", [])):
        found["problems"][place] = Problem(found["problems"][place], _KINDS.get(kind))
    return Diagnostics(**found)


def joined(parts: dict[str, Diagnostics], problems: list[str]) -> Diagnostics:
    """The checks of a result that has named `parts`, and further `problems` of its sampling."""
    return Diagnostics(
        converged=not problems and all(part.converged for part in parts.values()),
        max_rhat=float(np.max([part.max_rhat for part in parts.values()])),
        min_ess=float(np.min([part.min_ess for part in parts.values()])),
        problems=[
            introduced(f"{name}:", each) for name, part in parts.items() for each in part.problems
        ]
        + problems,
    )


def statistic(name: str, draws: np.ndarray, **options: object) -> np.ndarray:
    """ArviZ's rhat, ess or mcse of (chain, draw, ...); NaN where the draws are too few."""
    import arviz_stats

    if draws.shape[1] < 4 or (name == "rhat" and len(draws) < 2):
        return np.full(draws.shape[2:], np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a constant series gives NaN, which callers report
        return np.asarray(getattr(arviz_stats, name)(draws, chain_axis=0, draw_axis=1, **options))


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (chain, draw, ...). The ESS is the smaller of the bulk's and the tails'."""
    tail = statistic("ess", draws, method="tail", prob=_TAILS)
    rhat = np.where(np.ptp(draws, axis=(0, 1)) > 0, statistic("rhat", draws), np.nan)
    return rhat, np.minimum(statistic("ess", draws, method="bulk"), tail)


def entry_names(variable: xr.DataArray) -> list[str]:
    """Such as "theta[sub-01, A:V1->V5]", for each entry after chain and draw."""
    if not (axes := [variable[dim].values for dim in variable.dims[2:]]):
        return [str(variable.name)]
    return [
        f"{variable.name}[{', '.join(str(axis[i]) for axis, i in zip(axes, index, strict=True))}]"
        for index in np.ndindex(variable.shape[2:])
    ]


def _complaint(
    fault: str, failed: np.ndarray, badness: np.ndarray, texts: list[str], variables: np.ndarray
) -> str:
    counts = [
        f"{np.sum(failed & (variables == name))} of {np.sum(variables == name)} in {name}"
        for name in dict.fromkeys(variables[failed])
    ]
    worst = [texts[i] for i in np.argsort(-badness)[: min(3, failed.sum())]]
    return f"{fault} for {listing(counts)}. The worst: {', '.join(worst)}."


def diagnose(posterior: xr.Dataset, cure: str) -> Diagnostics:
    """Check every entry of every variable in `posterior`. `cure` is the advice on failure."""
    arrays = [variable.values.reshape(*variable.shape[:2], -1) for variable in posterior.values()]
    rhat, ess = np.concatenate([rhat_and_ess(each) for each in arrays], axis=1)
    entries = [entry for variable in posterior.values() for entry in entry_names(variable)]
    variables = np.repeat(list(map(str, posterior)), [draws.shape[2] for draws in arrays])
    problems = []
    if np.isnan(rhat).any() or np.isnan(ess).any():
        problems.append(
            "R-hat or ESS cannot be computed: they need two chains of four draws that move."
        )
    if (failed := rhat > MAX_RHAT).any():
        texts = [f"{entry} {value:.3f}" for entry, value in zip(entries, rhat, strict=True)]
        problems.append(_complaint(f"R-hat exceeds {MAX_RHAT}", failed, rhat, texts, variables))
    if (failed := ess < MIN_ESS).any():
        texts = [f"{entry} {value:.0f}" for entry, value in zip(entries, ess, strict=True)]
        problems.append(_complaint(f"ESS is below {MIN_ESS}", failed, -ess, texts, variables))
    if problems:
        problems[-1] += f" {cure}"
    return Diagnostics(not problems, float(rhat.max()), float(ess.min()), problems)


def problems_from_fit(checks: Diagnostics) -> list[str]:
    """What a result starts with, if it is derived from a fit that has these checks."""
    return [] if checks.converged else ["The fit has not converged; see its diagnostics."]
