"""Each subject's evidence of reduced models, over that of the full one.

It is the Savage-Dickey ratio at zero. For estimates that has a closed form. For series, each draw
is moved to zero along the posterior's regression line, and the true density there over that at the
draw gives the marginal density (Chen 1994). For a Gaussian posterior every draw gives the same.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from groupbayes.core.candidates import INDEPENDENT
from groupbayes.core.diagnostics import statistic
from groupbayes.core.errors import InputError, listing, on_reading, warn_doubtful
from groupbayes.core.execution import in_order, local_processes
from groupbayes.evidence.gaussian import Gaussian
from groupbayes.mixture.model.blocks import make_blocks
from groupbayes.mixture.model.hierarchy import Hierarchy, make_hierarchy
from groupbayes.mixture.model.settings import model_settings
from groupbayes.mixture.reduction.spaces import named_models
from groupbayes.mixture.runs.pieces import working
from groupbayes.mixture.runs.run import Run, job_bar
from groupbayes.mixture.sampler.options import make_options
from groupbayes.mixture.subject_evidence import check_subjects
from groupbayes.mixture.surrogate.gaussian import times
from groupbayes.mixture.surrogate.modes import with_shared_modes
from groupbayes.subjects.study import Study

_FEWEST_EFFECTIVE, _RELEVANT = 20, 5.0  # draws; nats below a subject's best model


def _log_prior(hierarchy: Hierarchy, theta: np.ndarray, which: Any = slice(None)) -> np.ndarray:
    prior = hierarchy.parameters
    return norm.logpdf(theta, prior.mean, np.sqrt(prior.variance))[..., which].sum(axis=-1)


def _log_joint(hierarchy: Hierarchy, thetas: np.ndarray) -> np.ndarray:
    values = [list(map(hierarchy.subjects.log_likelihood, chain)) for chain in thetas]
    return np.array(values) + _log_prior(hierarchy, thetas)


def _moments(thetas: np.ndarray) -> Gaussian:
    """By subject."""
    offsets = np.concatenate(thetas - (mean := thetas.mean(axis=(0, 1)))).swapaxes(0, 1)
    return Gaussian(mean, offsets.mT @ offsets / (offsets.shape[1] - 1))


def _log_densities(
    hierarchy: Hierarchy, thetas: np.ndarray, levels: np.ndarray, off: np.ndarray
) -> np.ndarray:
    """(chain, draw, subject): each draw's estimate of the posterior density at zero.

    Each half of the chains uses the other's moments, whose errors would otherwise bias it.
    """
    found, halves = np.empty(levels.shape), np.array_split(np.arange(len(thetas)), 2)
    with working():
        for own, other in (halves, halves[::-1]):
            moments, draws = _moments(thetas[other]), thetas[own]
            marginal = moments.projected(np.eye(len(off))[off])
            slopes = np.linalg.solve(marginal.covariance, moments.covariance[:, off]).mT
            moved = np.where(off, 0.0, draws - times(slopes, draws[..., off]))
            found[own] = marginal.log_density(draws[..., off]) - levels[own]
            found[own] += _log_joint(hierarchy, moved)
    return found


def _averaged(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By subject: the log of the mean, its error, and the draws that it rests on."""
    top = np.maximum(logs.max(axis=(0, 1)), -1e300)
    weights = np.exp(logs - top) + 1e-300
    mean = weights.mean(axis=(0, 1))
    se = np.nan_to_num(statistic("mcse", weights, method="mean")) / mean
    effective = weights.sum(axis=(0, 1)) / np.sum(weights**2 / weights.sum(axis=(0, 1)), (0, 1))
    return top + np.log(mean), se, np.nan_to_num(effective, posinf=0.0)


def reduce_study(
    study: Study,
    models: Any,
    *,
    draws: int | None = None,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    effort: float = 1.0,
) -> pd.DataFrame:
    options = make_options(draws, tune, chains, cores, random_seed, progressbar, "mixture", effort)
    hierarchy, names = make_hierarchy(study, INDEPENDENT, None, None), study._parameters.names
    settings = model_settings(hierarchy) | {"clustered": names}
    space = named_models(models, None, np.ones(1, bool), make_blocks(names, [], []), settings)
    offs, problems = ~space.masks, on_reading(hierarchy.reading.doubts)
    if scored := listing(np.array(names)[offs.any(axis=0) & study._units.scored]):
        raise InputError(
            f"Only a parameter with a Normal prior can be set to zero, unlike {scored}. Make a "
            "Study for each model, and give those to compare_models."
        )
    values, errors = np.zeros((2, len(offs), len(study)))
    effective, reduced = np.full(values.shape, np.inf), np.flatnonzero(offs.any(axis=1))
    with job_bar(options, 2) as bar:
        (hierarchy,) = (named := with_shared_modes({"full": hierarchy})).values()
        if hierarchy.subjects.is_gaussian:
            assert hierarchy.modes is not None
            posterior = Gaussian(
                hierarchy.modes.theta[0], np.linalg.inv(hierarchy.modes.precision[0])
            )
            for m in reduced:
                values[m] = posterior.projected(np.eye(len(names))[offs[m]]).log_density(
                    np.zeros(1)
                )
        else:
            if options.chains < 2 or options.draws * (options.chains // 2) <= 2 * len(names):
                raise InputError("A reduction needs more draws, in two chains or more.")
            raw = Run(options, bar).sample(named, check_subjects)["full"]
            problems += check_subjects("full", raw).problems
            thetas = np.asarray(raw["posterior"]["theta"], float)
            bar.begin("Reducing")
            with local_processes(options.cores) as pool, bar.waiting():
                levels = _log_joint(hierarchy, thetas)
                tasks = [(hierarchy, thetas, levels, offs[m]) for m in reduced]
                for m, logs in zip(reduced, in_order(_log_densities, tasks, pool), strict=True):
                    values[m], errors[m], effective[m] = _averaged(logs)
    values -= np.array([[_log_prior(hierarchy, np.zeros(len(names)), off)] for off in offs])
    index, columns = pd.Index(study.subjects, name="subject"), space.space.models
    is_rough = (effective < _FEWEST_EFFECTIVE) & (values > values.max(axis=0) - _RELEVANT)
    if rough := [f"{index[n]} ({columns[m]})" for m, n in np.argwhere(is_rough)]:
        problems.append(
            f"The reduced evidence of {listing(rough)} rests on few draws, and is probably too "
            "low. Fit those models themselves, with subject_evidence."
        )
    table = pd.DataFrame(values.T, index, columns)
    table.attrs = {
        "se": pd.DataFrame(errors.T, index, columns).to_dict(),
        "problems": problems,
        "vouched": list(columns),
    }
    warn_doubtful(problems)
    return table
