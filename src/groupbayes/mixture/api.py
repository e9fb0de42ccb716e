"""`fit` and `compare_clusters`."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from groupbayes.core.calls import public_call
from groupbayes.core.candidates import AUTO, INDEPENDENT, Clusters, candidate_name
from groupbayes.core.checkpoints import seed_to_resume
from groupbayes.core.diagnostics import Diagnostics, as_json, joined
from groupbayes.core.errors import (
    ExplainedVarianceWarning,
    InputError,
    PriorWarning,
    Problem,
    introduced,
    positive_number,
    problem_kind,
    warn_doubtful,
)
from groupbayes.core.provenance import provenance
from groupbayes.evidence.integration import worst_rhat
from groupbayes.mixture.evidence.candidate import evidence_problems
from groupbayes.mixture.model.covariates import formula_of
from groupbayes.mixture.model.hierarchy import MAX_CLUSTERS, Hierarchy, make_hierarchy
from groupbayes.mixture.model.prior import ClusterPrior
from groupbayes.mixture.results.comparison import ClusterComparison, group_name, within_error
from groupbayes.mixture.results.fit import Fit
from groupbayes.mixture.results.packing import Checked, checked, pack
from groupbayes.mixture.runs.run import Run, job_bar, open_checkpoint
from groupbayes.mixture.sampler.options import Options, make_options
from groupbayes.mixture.surrogate.modes import with_shared_modes
from groupbayes.subjects.study import Study

if TYPE_CHECKING:
    from groupbayes.mixture.extension.additions import Additions

_AT_THE_LIMIT = 0.05  # a probability


def _sampled(
    run: Run, named: dict[str, Hierarchy], options: Options, additions: "Additions | None" = None
) -> dict[str, Checked]:
    found: dict[str, Checked] = {}

    def check(key: str, raw: xr.DataTree) -> Diagnostics:
        if additions is not None:
            from groupbayes.mixture.extension.numbering import finished

            raw = finished(additions, named[key], raw)
        found[key] = checked(named[key], options, raw)
        return found[key].diagnostics

    run.sample(named, check)
    return found


def _additions(model: Any, hierarchy: Hierarchy, options: Options) -> "Additions | None":
    if model is None:
        return None
    from groupbayes.mixture.extension.additions import additions_of  # imports PyMC

    if (additions := additions_of(model, hierarchy)) is not None and options.sampler == "nuts":
        raise InputError(
            "An extended model needs the default sampler. For NUTS, call pm.sample on it."
        )
    return additions


def _count_doubts(result: Fit) -> list[str]:
    doubts, limit = [result._subgroup_doubt], result.cluster_count.iloc[-1]
    if limit["probability"] > _AT_THE_LIMIT and limit.name < len(result.assignments):
        doubts.append(
            Problem(
                f"The largest number of clusters allowed, {limit.name}, has the probability "
                f"{limit['probability']:.2f}, so there may be more. Raise max_clusters.",
                PriorWarning,
            )
        )
    return list(filter(None, doubts))


@public_call
def fit(
    study: Study,
    clusters: Clusters = AUTO,
    *,
    max_clusters: int = MAX_CLUSTERS,
    prior: ClusterPrior | None = None,
    clustered: str | Sequence[str] | None = None,
    covariates: Any = None,
    formula: str | None = None,
    covariate_columns: str | Sequence[str] | None = None,
    model: Any = None,
    draws: int | None = None,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    sampler: str = "mixture",
    effort: float = 1.0,
    log_likelihood: bool = True,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
) -> Fit:
    """Sample every subject's parameters and cluster, together with the clusters themselves.

    Parameters
    ----------
    study : Study
    clusters : "auto", int or "independent"
        "auto" learns the number. 1 is empirical Bayes without subgroups. "independent" keeps the
        study's fixed priors.
    max_clusters : int
        The most that "auto" allows.
    prior : ClusterPrior, optional
        The default learns skew and tails. `ClusterPrior(form="raman")` is the paper's.
    clustered : str or list of str, optional
        Which parameters the clusters describe: names, groups such as "B" or "transit", or
        wildcards; "*" is all. The default for a DCM is A, B, C and D.
    covariates : DataFrame or path, optional
        A row for each subject, named in the index or in a column called subject. Each covariate
        gets an effect on each clustered parameter, shared by the clusters. Text is categorical.
    formula : str, optional
        Picks and combines the columns, as in "group * age + sex". C(site) makes numbers
        categories. The default is every column.
    covariate_columns : str or list of str, optional
        A formula without interactions, as a list of columns.
    model : pymc.Model, optional
        From `build_model` with the same arguments, with your own variables and terms added. The
        fit then has them in its posterior. What cannot be sampled exactly is refused.
    draws : int, optional
        How many each chain keeps. The default is 2,000 in all, or 500 a chain if that is more. A
        run of 2,000 or more spaces them further apart until it has converged or reached its limit.
    tune, chains, cores, random_seed, progressbar
        As in `pm.sample`. The result does not depend on `cores`.
    sampler : {"mixture", "nuts"}
        The sampler that uses the model's structure, or NUTS as a slower cross-check for a given K.
    effort : float
        Multiplies the work of each draw, and its limit. Unlike more draws, it needs no more memory.
    log_likelihood : bool
        Add each subject's, for `arviz.loo`. It costs a few solves a draw. Extended models lack it.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the chains. The result does not depend on it.
    checkpoint : path, optional
        A folder that keeps each chain's finished rounds. The same call resumes from it.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        For anything in `Fit.diagnostics.problems`.

    Examples
    --------
    >>> study = Study.from_estimates([0.0, 0.1, -0.1, 5.0, 5.1], 0.01)
    >>> result = fit(study, clusters=2, random_seed=1, progressbar=False)
    >>> result.assignments.idxmax(axis=1).tolist()
    [1, 1, 1, 2, 2]
    """
    seed = seed_to_resume(checkpoint, random_seed)
    options = make_options(draws, tune, chains, cores, seed, progressbar, sampler, effort)
    hierarchy = make_hierarchy(
        study,
        clusters,
        prior,
        clustered,
        covariates,
        formula_of(formula, covariate_columns),
        max_clusters,
    )
    if sampler == "nuts" and hierarchy.learns_count:
        raise InputError(
            "NUTS cannot learn the number of clusters. Give a number, or leave sampler out."
        )
    named, additions = {"fit": hierarchy}, _additions(model, hierarchy, options)
    terms = {"added terms": additions.fingerprint()} if additions and checkpoint else {}
    bar = job_bar(options, 1)
    run = Run(
        options, bar, executor, open_checkpoint(checkpoint, named, options, **terms), additions
    )
    with bar:
        named = with_shared_modes(named)
        sampled = _sampled(run, named, options, additions)["fit"]
        # An extended model's log-likelihood would leave out the added terms.
        tree = pack(sampled, options, log_likelihood and additions is None)[0]
    result = Fit(tree)
    if hierarchy.learns_count:
        checks = result.diagnostics
        checks.problems.extend(_count_doubts(result))
        tree.attrs["diagnostics"] = as_json(checks)
    warn_doubtful(result.diagnostics.problems)
    return result


def _widths(sensitivity: Any) -> list[float]:
    if not isinstance(sensitivity, Iterable):
        sensitivity = (
            {True: (0.5, 2.0), False: ()}[sensitivity]
            if isinstance(sensitivity, bool)
            else [sensitivity]
        )
    return sorted({positive_number("sensitivity", each) for each in sensitivity} - {1.0})


def _key(hierarchy: Hierarchy, width: float) -> str:
    name = group_name(hierarchy.label)
    return name if width == 1 or hierarchy.is_independent else f"{name}-width{width}"


def _checks(
    fit: xr.DataTree, ladder: xr.DataTree, target_se: float, brief: bool, best: bool
) -> Diagnostics:
    own, doubts = Fit(fit).diagnostics, evidence_problems(ladder, target_se)
    problems = [] if brief and own.converged else own.problems
    # Every candidate fits the same subjects poorly, so the best one speaks for all.
    problems = [p for p in problems if best or problem_kind(p) is not ExplainedVarianceWarning]
    rhat = np.max(
        [own.max_rhat, *(worst_rhat(leg.to_dataset()) for leg in ladder.children.values())]
    )
    return Diagnostics(own.converged and not doubts, float(rhat), own.min_ess, problems + doubts)


@public_call
def compare_clusters(
    study: Study,
    clusters: Iterable[Clusters] = (INDEPENDENT, 1, 2, 3),
    *,
    prior: ClusterPrior | None = None,
    clustered: str | Sequence[str] | None = None,
    covariates: Any = None,
    formula: str | None = None,
    covariate_columns: str | Sequence[str] | None = None,
    draws: int | None = None,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    effort: float = 1.0,
    target_se: float = 0.4,
    sensitivity: bool | Sequence[float] = False,
    log_likelihood: bool = True,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
) -> ClusterComparison:
    """Fit each candidate and find its log evidence by thermodynamic integration.

    Parameters
    ----------
    study : Study
    clusters : list of int or "independent"
        The candidates, which are equally probable beforehand.
    prior, clustered, draws, tune, chains, cores, random_seed, progressbar, effort
        As in `fit`, and the same seed gives the same fits. `draws` and `effort` also scale the
        integration's limit of work.
    target_se : float
        The integration stops at this standard error.
    covariates, formula, covariate_columns, log_likelihood
        As in `fit`. The candidate "independent" has no population, and so no effects.
    sensitivity : bool or list of float
        Repeat the comparison with cluster priors that many times as wide; True is 0.5 and 2. Each
        width multiplies the spread within clusters, and that between their means.
    executor, checkpoint
        As in `fit`, for every candidate's chains and integration.

    Returns
    -------
    ClusterComparison

    Warns
    -----
    ConvergenceWarning
        For anything in `diagnostics.problems`, such as a lead within the Monte Carlo error.

    Examples
    --------
    >>> study = Study.from_estimates([0.0, 0.1, -0.1, 0.2, 5.0, 5.1, 4.9, 5.2], 0.01)
    >>> compare_clusters(study, [1, 2], random_seed=1, progressbar=False).best.clusters
    2
    """
    seed, widths = seed_to_resume(checkpoint, random_seed), _widths(sensitivity)
    options = make_options(draws, tune, chains, cores, seed, progressbar, "mixture", effort)
    target_se = positive_number("target_se", target_se)
    if isinstance(clusters, str) or not isinstance(clusters, Iterable):
        raise InputError(
            f'clusters must list the candidates, as in ["independent", 1, 2]; got {clusters!r}.'
        )
    hierarchies = [
        make_hierarchy(
            study,
            each,
            prior,
            clustered,
            *(
                ()
                if isinstance(each, str) and each == INDEPENDENT
                else (covariates, formula_of(formula, covariate_columns))
            ),
        )
        for each in clusters
    ]
    labels = [hierarchy.label for hierarchy in hierarchies]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(
            f"clusters must list at least one candidate, and none twice; got {labels}."
        )
    if AUTO in labels:
        raise InputError(
            f'"{AUTO}" compares the numbers by itself. Use fit(study, clusters="{AUTO}").'
        )
    if covariates is not None and labels == [INDEPENDENT]:
        raise InputError("Independent subjects share no effects. Add a number of clusters.")
    named, titles = dict[str, Hierarchy](), dict[str, str]()
    for width, each in ((width, each) for width in [1.0, *widths] for each in hierarchies):
        named.setdefault(_key(each, width), each.widened(width))
        titles.setdefault(
            _key(each, width), candidate_name(each.label) + f" at width {width:g}" * (width != 1)
        )
    bar, main = job_bar(options, len(named), len(named)), [_key(each, 1) for each in hierarchies]
    run = Run(
        options, bar, executor, open_checkpoint(checkpoint, named, options, target_se=target_se)
    )
    with bar:
        named = with_shared_modes(named)
        sampled = _sampled(run, named, options)
        packed = {
            key: pack(sampled.pop(key), options, log_likelihood and key in main) for key in named
        }
        ladders = run.evidences({key: each for key, (_, each) in packed.items()}, target_se)
    fits = {key: each for key, (each, _) in packed.items()}
    tree = xr.DataTree.from_dict({"fits": None, "ladders": None})
    for key in main:
        tree[f"fits/{key}"], tree[f"ladders/{key}"] = fits[key], ladders[key]
    if widths:
        found = [[ladders[_key(each, width)].attrs for each in hierarchies] for width in widths]
        columns = {
            name: (("width", "candidate"), [[each[source] for each in row] for row in found])
            for name, source in (("log_evidence", "value"), ("se", "se"))
        }
        tree["sensitivity"] = xr.Dataset(columns, {"width": widths})
    settings = {"clusters": labels, "target_se": target_se, "random_seed": options.seed}
    tree.attrs = provenance("ClusterComparison", settings)
    result = ClusterComparison(tree)
    best = group_name(result.best.clusters)
    checks = joined(
        {
            titles[key]: _checks(fits[key], ladders[key], target_se, key not in main, key == best)
            for key in named
        },
        [],
    )
    checks.problems.extend(within_error(result.table) + result._upsets())
    has_lead = len(labels) > 1 and 1 not in result.indistinguishable
    if has_lead and (doubt := result.best._subgroup_doubt):
        checks.problems.append(introduced(f"{titles[best]} has the highest evidence.", doubt))
    tree.attrs["diagnostics"] = as_json(checks)
    warn_doubtful(checks.problems)
    return result
