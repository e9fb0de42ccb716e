"""`build_model`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pymc as pm

from groupbayes.attribution.pymc_model import populations_model
from groupbayes.attribution.studies import aligned, populations_of
from groupbayes.core.candidates import AUTO, Clusters
from groupbayes.core.errors import InputError
from groupbayes.mixture.model.covariates import formula_of
from groupbayes.mixture.model.hierarchy import MAX_CLUSTERS, make_hierarchy
from groupbayes.mixture.model.prior import ClusterPrior
from groupbayes.mixture.model.pymc_model import pymc_model
from groupbayes.mixture.surrogate.modes import with_shared_modes
from groupbayes.selection.space import make_space
from groupbayes.subjects.study import Study


def build_model(
    study: Study | Mapping[str, Study],
    clusters: Clusters = AUTO,
    *,
    prior: ClusterPrior | None = None,
    clustered: str | Sequence[str] | None = None,
    covariates: Any = None,
    formula: str | None = None,
    covariate_columns: str | Sequence[str] | None = None,
    max_clusters: int = MAX_CLUSTERS,
    labels: bool = False,
) -> pm.Model:
    """The model that `fit` samples, as a plain `pm.Model` with the labels summed out.

    The arguments are those of `fit`. The variable `theta` holds every subject's parameters.
    With "auto" or `labels=True` the labels stay in the model, as `labels`, which counts the
    clusters from 0. They and `differs` are discrete. The gaps between the clusters are a
    `Potential`, which PyMC's draws from the prior leave out.

    Add variables and terms in a `with` block, and sample the result by `fit(..., model=model)`.

    A mapping from names to studies gives the model that `compare_models` samples by default. Each
    model's variables then begin with its name, as in `rich::theta`.

    Examples
    --------
    >>> study = Study.from_estimates([[0.1], [0.3], [1.2]], 0.01)
    >>> build_model(study, clusters=2).named_vars_to_dims["cluster_mean"]
    ('cluster', 'clustered')
    """
    if isinstance(study, Mapping):
        if (
            clusters not in (AUTO, 1)
            or labels
            or any(each is not None for each in (clustered, covariates, formula, covariate_columns))
        ):
            raise InputError("Several models have one population each. Give only prior with them.")
        space = make_space(pd.Index(list(studies := aligned(study)), name="model"), None, 1.0)
        return populations_model(populations_of(studies, prior), space)
    hierarchy = make_hierarchy(
        study,
        clusters,
        prior,
        clustered,
        covariates,
        formula_of(formula, covariate_columns),
        max_clusters,
    )
    if labels and hierarchy.clusters < 2:
        raise InputError("labels=True needs two clusters or more. Leave labels out.")
    if hierarchy.prior.learns_shape or hierarchy.learns_count:
        ready = with_shared_modes({"model": hierarchy})["model"]
        hierarchy = replace(hierarchy, prior=ready.prior)
    return pymc_model(hierarchy, labels)
