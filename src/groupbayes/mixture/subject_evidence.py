"""Each subject's own log evidence, under the study's fixed priors."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm
from threadpoolctl import threadpool_limits

from groupbayes.core.calls import public_call
from groupbayes.core.candidates import INDEPENDENT
from groupbayes.core.diagnostics import Diagnostics, diagnose
from groupbayes.core.errors import (
    InputError,
    introduced,
    listing,
    naming,
    on_reading,
    unique_names,
    warn_doubtful,
)
from groupbayes.core.seeds import stream
from groupbayes.evidence.bridge import bridge_sampling, can_bridge
from groupbayes.mixture.model.hierarchy import Hierarchy, make_hierarchy
from groupbayes.mixture.runs.run import Run, job_bar
from groupbayes.mixture.sampler.options import make_options
from groupbayes.mixture.surrogate.modes import with_shared_modes
from groupbayes.subjects.study import Study

_BATCH = 64
_MOST_SE = 0.2


def _log_joint(hierarchy: Hierarchy, subject: int, points: np.ndarray) -> np.ndarray:
    copies, priors = hierarchy.subjects.take(np.full(_BATCH, subject)), hierarchy.parameters
    padded = np.resize(points, (-(-len(points) // _BATCH), _BATCH, points.shape[1]))
    likelihood = np.concatenate([copies.log_likelihood(batch) for batch in padded])[: len(points)]
    return likelihood + norm.logpdf(points, priors.mean, np.sqrt(priors.variance)).sum(axis=1)


def check_subjects(key: str, raw: xr.DataTree) -> Diagnostics:
    return diagnose(raw["posterior"].to_dataset(), "Raise effort.")


@public_call
def subject_evidence(
    studies: Mapping[str, Study] | Study,
    *,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    executor: Executor | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    effort: float = 1.0,
) -> pd.DataFrame:
    """Fit every subject alone under each model, and find its evidence by bridge sampling.

    Parameters
    ----------
    studies : mapping from models' names to studies of the same subjects and data
        A single study gives the one column "log_evidence".
    draws, tune, chains, cores, executor, random_seed, progressbar, effort
        As in `fit`.

    Returns
    -------
    DataFrame, subject x model
        For `compare_models`. `attrs["se"]` holds the standard errors by model and subject, and
        `attrs["problems"]` any doubts.

    Examples
    --------
    >>> table = subject_evidence({"one rate": simple, "two rates": rich})  # doctest: +SKIP
    >>> compare_models(table)  # doctest: +SKIP
    """
    options = make_options(draws, tune, chains, cores, random_seed, progressbar, "mixture", effort)
    given = studies if isinstance(studies, Mapping) else {"log_evidence": studies}
    if not (models := unique_names("The models", given, len(given), "")):
        raise InputError("Give at least one study.")
    hierarchies = [
        naming(f"Model {name}", make_hierarchy, study, INDEPENDENT, None, None)
        for name, study in given.items()
    ]
    names = hierarchies[0].subjects.names
    for model, hierarchy in zip(models, hierarchies, strict=True):
        if odd := set(hierarchy.subjects.names) ^ set(names):
            raise InputError(
                f"Models {models[0]} and {model} differ in {listing(sorted(odd))}. Give all the "
                "same subjects."
            )
        if not can_bridge(options.chains, options.draws, len(hierarchy.parameters.names)):
            raise InputError(
                f"Model {model} has too many parameters for {draws} draws. Raise draws."
            )
    values, errors, problems = {}, {}, []
    for index, (model, hierarchy) in enumerate(zip(models, hierarchies, strict=True)):
        run = Run(options, bar := job_bar(options, 1), executor)
        with bar:
            named = with_shared_modes({"model": hierarchy})
            raw = run.sample(named, check_subjects)["model"]
        posterior, rng = raw["posterior"].to_dataset(), stream(options.seed, 100, index)
        with threadpool_limits(1):
            found = [
                bridge_sampling(
                    posterior["theta"].values[:, :, n], partial(_log_joint, hierarchy, n), rng
                )
                for n in range(len(names))
            ]
        table = pd.DataFrame(found, list(hierarchy.subjects.names))
        values[model], errors[model] = table["value"], table["se"].to_dict()
        own = check_subjects("model", raw).problems + on_reading(hierarchy.reading.doubts)
        problems += [introduced(f"Model {model}:", each) for each in own]
        if len(rough := table.index[~(table["se"] <= _MOST_SE)]):
            problems.append(
                f"Model {model}: the standard error is above {_MOST_SE} for {listing(rough)}. "
                "Raise draws."
            )
    result = pd.DataFrame(values, pd.Index(names, name="subject")).rename_axis(columns="model")
    result.attrs = {"se": errors, "problems": problems, "random_seed": options.seed}
    warn_doubtful(problems)
    return result
