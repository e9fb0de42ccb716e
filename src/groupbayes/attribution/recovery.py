"""Can this design tell the parameters, and the models, apart? Simulate, fit, and compare."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.attribution.api import compare_models
from groupbayes.attribution.studies import aligned
from groupbayes.core.calls import public_call
from groupbayes.core.errors import InputError, naming
from groupbayes.core.seeds import root_seed, stream
from groupbayes.mixture.api import fit
from groupbayes.subjects.study import Study


def _simulated(study: Study, parameters: Any, rng: np.random.Generator) -> tuple[Study, np.ndarray]:
    """With the true parameters, in the user's units."""
    if not isinstance(study, Study) or not hasattr(subjects := study._subjects, "simulated"):
        raise InputError(
            "Recovery needs a Study from from_likelihood or from_pymc, with simulate=."
        )
    priors = study._parameters
    theta = rng.normal(priors.mean, np.sqrt(priors.variance), (len(study), len(priors.names)))
    theta = theta if parameters is None else study._theta(parameters)
    return Study(subjects.simulated(theta, rng), priors), study._units.values(theta)


@public_call
def parameter_recovery(
    study: Study, parameters: Any = None, *, random_seed: Any = None, **options: Any
) -> pd.DataFrame:
    """Simulate every subject's responses, fit one population to them, and compare with the truth.

    Parameters
    ----------
    study : Study
        Made with `simulate=`. It gives the subjects, the design and the model.
    parameters : DataFrame, subject x parameter, optional
        The true values, such as `fit.parameters`. The default draws them from the study's priors.
    random_seed, **options
        As in `fit`.

    Returns
    -------
    DataFrame
        By parameter: the correlation of the true values with the posterior means, the bias, the
        rmse, and the coverage of the 95% intervals. `attrs["converged"]` is the fit's verdict.

    Examples
    --------
    >>> parameter_recovery(study, result.parameters)  # doctest: +SKIP
    """
    seed = root_seed(random_seed)
    simulated, truth = _simulated(study, parameters, stream(seed, 200))
    options = {"clusters": 1, "log_likelihood": False} | options
    found = fit(simulated, random_seed=seed, **options)
    means, draws = found.parameters, np.asarray(found.idata["posterior"]["theta"])
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    columns = {
        "correlation": means.corrwith(pd.DataFrame(truth, *means.axes)),
        "bias": (means - truth).mean(),
        "rmse": ((means - truth) ** 2).mean() ** 0.5,
        "coverage": np.mean((lower <= truth) & (truth <= upper), axis=0),
    }
    table = pd.DataFrame(columns)
    table.attrs = {"converged": found.diagnostics.converged, "random_seed": seed}
    return table


@public_call
def model_recovery(
    studies: Mapping[str, Study],
    parameters: Mapping[str, Any] | None = None,
    *,
    random_seed: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Simulate all subjects under each model in turn, and compare the models on those responses.

    Parameters
    ----------
    studies : mapping from models' names to studies
        Made from one table, each with `simulate=`.
    parameters : mapping from models' names to DataFrames, subject x parameter, optional
        The true values. The default draws them from each study's priors.
    random_seed, **options
        As in `compare_models`.

    Returns
    -------
    DataFrame, true model x attributed model
        The share of the subjects that each model gets. `attrs["converged"]` says whether every
        comparison did.

    Examples
    --------
    >>> model_recovery({"one rate": simple, "two rates": rich})  # doctest: +SKIP
    """
    studies, seed, rows, converged = aligned(studies), root_seed(random_seed), {}, True
    if unknown := set(parameters or ()) - set(studies):
        raise InputError(f"parameters names {unknown.pop()}, which is none of the models.")
    truths = {
        name: naming(
            f"Model {name}", _simulated, study, (parameters or {}).get(name), stream(seed, 200, m)
        )[0]
        for m, (name, study) in enumerate(studies.items())
    }
    subjects: dict[str, Any] = {name: study._subjects for name, study in studies.items()}
    for name, truth in truths.items():
        rivals = {
            key: Study(subjects[key].with_data_of(truth._subjects), study._parameters)
            for key, study in studies.items()
        }
        found = compare_models(rivals, random_seed=seed, **options)
        rows[name] = found.model_attributions.mean()
        converged &= found.diagnostics.converged
    table = pd.DataFrame(rows).T.rename_axis(index="true", columns="attributed")
    table.attrs = {"converged": converged, "random_seed": seed}
    return table
