"""The chance that a new study, like a fitted one, finds an effect or two subgroups.

A simulated study takes its population from one of the fit's draws, as one Gaussian cluster. Each
of its subjects is measured as precisely as one of the fit's, who is picked at random.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from groupbayes.core.calls import public_call
from groupbayes.core.diagnostics import Diagnostics, problems_from_fit
from groupbayes.core.errors import (
    ConvergenceWarning,
    InputError,
    listing,
    real_array,
    warn_doubtful,
    whole_number,
)
from groupbayes.core.execution import finished, local_processes, progress_bars
from groupbayes.core.results import TableResult
from groupbayes.core.seeds import root_seed, stream
from groupbayes.mixture import api
from groupbayes.mixture.model.state import Prior
from groupbayes.mixture.reduction.group import Group
from groupbayes.mixture.results.fit import Fit
from groupbayes.mixture.sampler.options import make_options
from groupbayes.subjects.laplace import QuadraticSubjects
from groupbayes.subjects.protocol import Expansion, Parameters
from groupbayes.subjects.study import Study
from groupbayes.subjects.units import Units

FOUND_EFFECT, FOUND_SUBGROUPS = 3.0, 0.9  # a log Bayes factor; the probability of several clusters
_SIMULATIONS = {False: 1000, True: 20}  # by whether each needs a fit
_BRIEF: dict[str, Any] = {
    "draws": 100,
    "tune": 250,
    "chains": 2,
    "cores": 1,
    "log_likelihood": False,
}
_FEWEST_SUBJECTS = 4


class Power(TableResult):
    """A DataFrame by the number of subjects in all: power, and its Monte Carlo error se.

    It also has the `save`, `plot` and `settings` of every result.
    """

    def plot(self, *, ax: Any = None) -> Any:
        """Power against the number of subjects."""
        from groupbayes.plots.table_plots import plot_power

        return plot_power(self, ax)

    def _findings(self) -> list[str]:
        settings, power = self.settings, self.table["power"]
        gaps = listing(f"{gap:g} in {name}" for name, gap in settings["effect"].items())
        what = (
            "two hidden subgroups that differ by"
            if settings["subgroups"]
            else "a group difference of"
        )
        chances = listing((f"{each:.0%} with {count}" for count, each in power.items()), 12)
        return [f"A new study would find {what} {gaps} with a chance of {chances} subjects."]


class _Simulated(NamedTuple):
    x: np.ndarray  # (subject, parameter)
    precisions: np.ndarray  # of the likelihoods
    covariance: np.ndarray  # of the population
    groups: np.ndarray  # centred


def _simulated(group: Group, gaps: np.ndarray, count: int, rng: np.random.Generator) -> _Simulated:
    draws, at = group.draws, tuple(rng.integers(group.draws.shape))
    offsets = draws.means[at] - (mean := draws.weights[at] @ draws.means[at])
    covariance = np.tensordot(draws.weights[at], draws.covariances[at], 1)
    covariance += offsets.T * draws.weights[at] @ offsets
    groups = np.arange(count) % 2 - (count // 2) / count
    x = rng.multivariate_normal(mean, covariance, count, method="cholesky") + np.outer(groups, gaps)
    return _Simulated(x, rng.choice(group.sites.precision, count), covariance, groups)


def _log_bayes_factor(
    y: np.ndarray, errors: np.ndarray, groups: np.ndarray, prior: Prior, j: int
) -> float:
    """Of an effect on one parameter, with the mean integrated out, and the SD summed on a grid."""
    law = stats.nakagami(prior.scale_shape[j], scale=prior.within_sd[j])
    edges = np.append(law.ppf(np.linspace(0.002, 0.998, 40)), y.std() * np.geomspace(1e-3, 4, 80))
    edges = np.sort(np.append(edges, 0))
    weights = 1 / (errors + ((edges[1:] + edges[:-1])[:, None] / 2) ** 2)
    design = np.column_stack(
        [np.full(len(y), prior.grand_sd[j]), prior.grand_sd[j] * groups / groups.std()]
    )
    y, logs = y - prior.mean[j], []
    for columns in (design, design[:, :1]):
        precision = np.eye(columns.shape[1]) + (columns.T * weights[:, None]) @ columns
        pull = (weights * y) @ columns
        fits = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
        fits += np.log(weights).sum(axis=1) - weights @ y**2 - np.linalg.slogdet(precision)[1]
        logs.append(logsumexp(fits / 2 + np.log(np.diff(law.cdf(edges)) + 1e-300)))
    return float(logs[0] - logs[1])


def _finds_effect(
    group: Group, gaps: np.ndarray, tested: np.ndarray, count: int, seed: int
) -> bool:
    """Each parameter is tested by its own estimates, and their log Bayes factors are added."""
    study = _simulated(group, gaps, count, rng := stream(seed))
    variances = study.covariance.diagonal()
    posterior = np.linalg.inv(study.precisions + np.diag(1 / variances)).diagonal(0, 1, 2)
    errors = 1 / np.maximum(1 / posterior - 1 / variances, 1e-6 / variances)
    y = rng.normal(study.x, np.sqrt(errors))
    factors = [
        _log_bayes_factor(y[:, j], errors[:, j], study.groups, group.draws.prior, j) for j in tested
    ]
    return sum(factors) > FOUND_EFFECT


def _finds_subgroups(parameters: Parameters, study: _Simulated, seed: int) -> bool:
    sizes, axes = np.linalg.eigh(study.precisions)
    noise = (axes @ (np.sqrt(sizes.clip(0)) * stream(seed, 1).normal(size=sizes.shape))[..., None])[
        ..., 0
    ]
    terms = Expansion(study.x, np.zeros(len(noise)), noise, study.precisions)
    subjects = QuadraticSubjects(list(map(str, range(len(noise)))), parameters, terms)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = api.fit(Study(subjects), random_seed=seed, progressbar=False, **_BRIEF)
    return bool(1 - found.cluster_count.at[1, "probability"] > FOUND_SUBGROUPS)


def _gaps(group: Group, effect: Any) -> tuple[np.ndarray, np.ndarray]:
    """On the sampler's scale, with the places of the parameters that are named."""
    names = group.draws.names
    if not isinstance(effect, Mapping) or not effect or not set(effect) <= set(names):
        raise InputError(
            "effect must map clustered parameters to the gap between two groups, as in "
            f'{{"{names[0]}": 0.5}}. They are {listing(names, 40)}.'
        )
    gaps = real_array("effect", [effect.get(name, 0.0) for name in names])
    units = Units.of_fit(group.settings, names)
    centre = units.values(group.draws.coefficients()[:, 0].mean(axis=0))
    gaps = units.scores(centre + gaps / 2) - units.scores(centre - gaps / 2)
    if not np.isfinite(gaps).all():
        raise InputError("effect puts a group where the priors allow no value. Give a smaller gap.")
    return gaps, np.flatnonzero([name in effect for name in names])


@public_call
def power(
    fit: Fit,
    subjects: int | Sequence[int],
    effect: Mapping[str, float],
    *,
    subgroups: bool = False,
    simulations: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Power:
    """Simulate studies like a fitted one, and count how often they find two equal groups.

    Parameters
    ----------
    fit : Fit
        It gives the population, and how precisely a subject is measured. What its covariates
        explain is left out.
    subjects : int or list of int
        The sizes to try, of both groups together.
    effect : mapping from clustered parameters to the gap between the groups' means
    subgroups : bool
        By default the groups are known, and the effect counts as found at a log Bayes factor above
        3. True hides them: a short fit must then give several clusters a probability above 0.9.
    simulations : int, optional
        For each size. The default is 1,000, or 20 with `subgroups`, where each takes a fit.
    cores, random_seed, progressbar
        As in `fit`.

    Returns
    -------
    Power
        A DataFrame by the number of subjects, with power and its Monte Carlo error se.

    Examples
    --------
    >>> power(result, [20, 40, 80], {"B:Words:rdF->rdF": 0.5})  # doctest: +SKIP
    """
    if not isinstance(fit, Fit):
        raise InputError(f"Give a Fit, such as that of a pilot study; got {type(fit).__name__}.")
    group, seed, chances = fit._group("population to simulate"), root_seed(random_seed), []
    sizes = sorted(
        {whole_number("subjects", e, _FEWEST_SUBJECTS) for e in np.ravel(subjects).tolist()}
    )
    count = (
        _SIMULATIONS[bool(subgroups)]
        if simulations is None
        else whole_number("simulations", simulations, 1)
    )
    (gaps, tested), cores = (
        _gaps(group, effect),
        make_options(1, 1, count, cores, 0, False, "mixture", 1).cores,
    )
    with progress_bars(progressbar) as bars, local_processes(cores if subgroups else 1) as pool:
        bar = bars.add_task("Simulating studies", total=count * len(sizes))
        for size in sizes:
            seeds, found = stream(seed, size).integers(2**62, size=count).tolist(), 0
            tasks: Any = ((group, gaps, tested, size, each) for each in seeds)
            if subgroups:
                tasks = (
                    (group.hierarchy.parameters, _simulated(group, gaps, size, stream(each)), each)
                    for each in seeds
                )
            for _, is_found in finished(
                _finds_subgroups if subgroups else _finds_effect, tasks, pool
            ):
                found += is_found
                bars.advance(bar)
            chances.append(found / count)
    shrunk = (count * np.array(chances) + 1) / (count + 2)  # so that 20 of 20 has an error too
    columns = {"power": chances, "se": np.sqrt(shrunk * (1 - shrunk) / count)}
    settings = {
        "effect": {name: float(gap) for name, gap in effect.items()},
        "subgroups": bool(subgroups),
        "simulations": count,
        "random_seed": seed,
    }
    problems = problems_from_fit(group.checks)
    warn_doubtful(problems)
    table = pd.DataFrame(columns, pd.Index(sizes, name="subjects"))
    return Power.of(table, settings, Diagnostics(not problems, np.nan, np.nan, problems))
