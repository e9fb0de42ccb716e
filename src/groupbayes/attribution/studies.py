"""Several studies of the same subjects, one for each model."""

from collections.abc import Mapping
from typing import Any

from groupbayes.core.errors import InputError, listing, naming, unique_names
from groupbayes.mixture.model.hierarchy import Hierarchy, make_hierarchy
from groupbayes.mixture.model.prior import ClusterPrior
from groupbayes.mixture.surrogate.modes import with_shared_modes
from groupbayes.subjects.study import Study


def aligned(given: Mapping[Any, Any]) -> dict[str, Study]:
    """With the subjects in the order of the first."""
    studies = dict(
        zip(unique_names("The models", given, len(given), ""), given.values(), strict=True)
    )
    if len(studies) < 2 or not all(isinstance(each, Study) for each in studies.values()):
        raise InputError('Give a Study for each of two models or more: {"simple": a, "rich": b}.')
    (first, one), *_ = studies.items()
    for name, study in studies.items():
        if odd := set(study.subjects) ^ set(one.subjects):
            raise InputError(
                f"Models {first} and {name} differ in {listing(sorted(odd))}. Give all the same "
                "subjects."
            )
        if study._subjects.describe()["kind"] == "Gaussian estimates" and (
            study._parameters.names != one._parameters.names
        ):
            raise InputError(
                f"Model {name} has estimates of other parameters than model {first}, so they are "
                "other data. Give likelihoods, series, or SPM's estimates with their evidences."
            )
    return {
        name: study if study.subjects == one.subjects else study.select(one.subjects)
        for name, study in studies.items()
    }


def populations_of(
    studies: Mapping[str, Study], prior: ClusterPrior | None
) -> dict[str, Hierarchy]:
    """One cluster for each model, without covariates, and ready for sampling."""
    found: dict[str, Hierarchy] = {}
    for name, study in studies.items():
        plain = Study(
            study._subjects,
            study._parameters,
            study._reading._replace(covariates=None, formula=None),
        )
        hierarchy = naming(f"Model {name}", make_hierarchy, plain, 1, prior, None)
        found |= naming(f"Model {name}", with_shared_modes, {name: hierarchy})
    return found
