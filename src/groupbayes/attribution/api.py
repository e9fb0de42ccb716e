"""The calls that take tables or Gaussians, or else studies. Only studies load the sampler."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.calls import public_call
from groupbayes.core.errors import InputError, warn_doubtful
from groupbayes.evidence.gaussian import reduce_gaussians
from groupbayes.selection.models import ModelComparison
from groupbayes.selection.options import make_options
from groupbayes.selection.packing import infer
from groupbayes.selection.space import make_space
from groupbayes.tables.evidence import evidence_table


def _is_study(given: Any) -> bool:
    return hasattr(given, "_subjects")


@public_call
def compare_models(
    table: Any,
    *,
    families: Mapping[str, Sequence[Any]] | None = None,
    prior: Any = 1.0,
    method: str = "sampled",
    criterion: str | None = None,
    cluster_prior: Any = None,
    effort: float = 1.0,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> ModelComparison:
    """Random-effects Bayesian model selection (Stephan et al. 2009, Rigoux et al. 2014).

    Parameters
    ----------
    table : DataFrame or array, subject x model; or a mapping from models' names to studies
        A table holds log evidences, and -inf rules a model out for a subject. Studies must have
        the same subjects and data. Each model then gets a population of its own, which is sampled
        together with the attributions (the model of Piray et al. 2019).
    families : mapping from names to lists of models, optional
        Every model belongs to one. An array's models are named 0, 1, ...
    prior : number, list or mapping by name
        The Dirichlet count of each model, or of each family, which splits it evenly. With
        families, a count for each model is also taken.
    method : {"sampled", "exact", "variational"}
        For a table. "exact" sums over all counts, for small problems. "variational" is biased, and
        is here to reproduce SPM and VBA.
    criterion : {"log_evidence", "bic", "aic", "negative"}, optional
        What a table's values are. BIC and AIC are multiplied by -1/2, and "negative" by -1.
    cluster_prior : ClusterPrior, optional
        For studies: the prior of every model's population.
    effort : float
        For studies, as in `fit`.
    draws, tune, chains, cores, random_seed, progressbar
        As in `pm.sample`. A table gets 1,000 draws after 200, and studies get what `fit` gives.
        The result does not depend on `cores`.

    Returns
    -------
    ModelComparison

    Warns
    -----
    ConvergenceWarning
        For anything in `diagnostics.problems`.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"simple": [-10.0, -12, -9], "rich": [-14.0, -19, -15]})
    >>> compare_models(table, method="exact").table["exceedance"].round(2).tolist()
    [0.94, 0.06]
    """
    shared = chains, cores, random_seed, progressbar
    if _is_study(table):
        raise InputError('Give a Study for each of two models or more: {"simple": a, "rich": b}.')
    if isinstance(table, Mapping) and any(map(_is_study, table.values())):
        from groupbayes.attribution.populations import compare_populations
        from groupbayes.mixture.sampler import options as sampler

        if method != "sampled" or criterion is not None:
            raise InputError("method and criterion are for a table of evidences. Leave them out.")
        run = sampler.make_options(draws, 500 if tune is None else tune, *shared, "mixture", effort)
        tree = compare_populations(table, families, prior, cluster_prior, run)
    else:
        if cluster_prior is not None or effort != 1:
            raise InputError("cluster_prior and effort are for studies. Leave them out.")
        lengths = 1000 if draws is None else draws, 200 if tune is None else tune
        options, table = make_options(method, *lengths, *shared), evidence_table(table, criterion)
        tree = infer(table, make_space(table.columns, families, prior), options, "ModelComparison")
    warn_doubtful((result := ModelComparison(tree)).diagnostics.problems)
    return result


@public_call
def reduced_evidence(
    posteriors: Any,
    prior: Any = None,
    models: Any = None,
    *,
    parameters: Sequence[str] | None = None,
    log_evidence: Any = 0.0,
    **sampling: Any,
) -> pd.DataFrame:
    """Score reduced models for each subject from the posterior of the full one, without refitting.

    The difference of two columns is their log Bayes factor, whether they are nested or not.

    Parameters
    ----------
    posteriors : Study; or a Gaussian, or a list or mapping by subject of them
        A Study is the full model, and each subject is fitted alone under its priors. A Gaussian is
        a SciPy Normal distribution or a tuple (mean, covariance).
    prior : a Gaussian
        Of the full model. A Study has its own.
    models : mapping from names to lists of parameters, or path
        For a Study, a list says what a model **has**, as in `Fit.compare_effects`. What another
        model lists and it does not is set to zero. A path is a GCM of SPM's templates.
        For Gaussians, a list or a contrast says what a model **sets to zero**, and None is the full
        model.
    parameters : list of str, optional
        For Gaussians: names. The default is the index of the prior's mean, or p1, p2, ...
    log_evidence : number, list or mapping by subject
        For Gaussians: the full model's. It shifts a subject's row and changes no comparison.
    **sampling
        For a Study of series: draws, tune, chains, cores, random_seed, progressbar and effort, as
        in `fit`.

    Returns
    -------
    DataFrame, subject x model
        Log evidences, for `compare_models`. Those of a Study are relative to the full model, and
        `attrs["se"]` holds their standard errors by model and subject.

    Examples
    --------
    >>> posterior, prior = ([1.0, 0.0], [0.01, 0.01]), ([0.0, 0.0], [1.0, 1.0])
    >>> models = {"full": None, "first only": "p2", "second only": "p1"}
    >>> reduced_evidence(posterior, prior, models).round(1).to_numpy().tolist()
    [[0.0, 2.3, -47.7]]
    """
    if not _is_study(posteriors):
        if sampling:
            raise InputError(f"Gaussians are not sampled. Leave out {', '.join(sampling)}.")
        return reduce_gaussians(posteriors, prior, models, parameters, log_evidence)
    from groupbayes.attribution.reduction import reduce_study

    if prior is not None or parameters is not None or np.any(log_evidence):
        raise InputError("A Study has its own prior and names. Give it with models= alone.")
    return reduce_study(posteriors, models, **sampling)
