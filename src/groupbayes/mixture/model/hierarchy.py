"""One candidate model: the subjects, the clusters and every prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from groupbayes.core.candidates import AUTO, INDEPENDENT, Clusters
from groupbayes.core.errors import InputError, whole_number
from groupbayes.mixture.model.counts import log_count_prior
from groupbayes.mixture.model.covariates import Covariates, formula_of, make_covariates
from groupbayes.mixture.model.formula import Formula
from groupbayes.mixture.model.prior import GAUSSIAN, ClusterPrior, filled_prior
from groupbayes.mixture.model.separation import log_separation
from groupbayes.mixture.model.sharpness import blur_of, resolution_of
from groupbayes.mixture.model.state import Modes, Prior
from groupbayes.subjects.protocol import Parameters, Subjects
from groupbayes.subjects.reading import Reading
from groupbayes.subjects.study import Study

MAX_CLUSTERS = 8


def with_counts(prior: Prior, clusters: int, learns_count: bool) -> Prior:
    """For this many clusters, or for any number up to it. Other numbers are impossible."""
    logs = np.full(clusters + 2, -np.inf)
    logs[clusters] = 0.0
    if learns_count:
        counts = [np.full(count, prior.concentration) for count in range(1, clusters + 1)]
        logs[1:-1] = log_count_prior(clusters) - [log_separation(prior, each) for each in counts]
    return prior._replace(log_counts=logs)


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """One candidate model, with every default filled in.

    Independent subjects are one cluster over no parameters.
    """

    subjects: Subjects
    parameters: Parameters
    clusters: int  # or their limit, if `learns_count`
    prior: Prior
    covariates: Covariates
    modes: Modes | None = None  # found once for all candidates of a study
    learns_count: bool = False
    reading: Reading = Reading()  # noqa: RUF009

    def widened(self, factor: float) -> "Hierarchy":
        """With `factor` times the prior's spread within clusters, and between their means."""
        prior = self.prior
        wider = prior._replace(
            kappa=prior.kappa / factor**2,
            between_sd=prior.between_sd * factor,
            within_sd=prior.within_sd * factor,
        )
        return replace(self, prior=wider)

    def with_modes(self, modes: Modes, alone: Modes) -> "Hierarchy":
        """Those under the fixed priors, `alone`, say what one subject's data can show."""
        prior, clustered = self.prior, self.parameters.clustered
        covariances = np.linalg.inv(alone.precision[0])[:, clustered][:, :, clustered]
        if prior.learns_shape or prior.gap > 0:
            given = covariances, self.parameters.variance[clustered]
            prior = prior._replace(blur=blur_of(*given), resolution=resolution_of(*given))
        return replace(
            self, modes=modes, prior=with_counts(prior, self.clusters, self.learns_count)
        )

    def with_one_cluster(self) -> "Hierarchy":
        prior = with_counts(self.prior, 1, False)
        return replace(self, clusters=1, prior=prior, learns_count=False)

    @property
    def is_independent(self) -> bool:
        return not self.parameters.clustered.any()

    @property
    def label(self) -> Clusters:
        if self.is_independent:
            return INDEPENDENT
        return AUTO if self.learns_count else self.clusters

    @property
    def key(self) -> int:
        """Sets this candidate's random streams apart from the others'."""
        return 0 if self.is_independent else self.clusters + 10**6 * self.learns_count


def make_hierarchy(
    study: Study,
    clusters: Any,
    prior: ClusterPrior | None,
    clustered: str | Sequence[str] | None,
    covariates: Any = None,
    formula: Formula | None = None,
    max_clusters: Any = MAX_CLUSTERS,
) -> Hierarchy:
    if not isinstance(study, Study):
        raise InputError(
            f"Expected a Study; got {type(study).__name__}. Use read_study, Study.from_arrays or "
            "Study.from_estimates. simulate returns a pair: study, truth = simulate(...)."
        )
    if not isinstance(prior, ClusterPrior | None):
        raise InputError(f"prior must be a ClusterPrior; got {type(prior).__name__}.")
    parameters = study._parameters
    mask = parameters.clustered if clustered is None else parameters.select(clustered)
    mask = study._with_changes(mask)
    kind = clusters if isinstance(clusters, str) else None
    if kind not in (None, INDEPENDENT, AUTO):
        hint = " One cluster learns its own tails, so use clusters=1." * (kind == "robust")
        raise InputError(
            f'clusters must be a whole number, "{INDEPENDENT}" or "{AUTO}"; got {kind!r}.{hint}'
        )
    if kind == AUTO:
        if len(study) < 2:
            raise InputError(
                f'clusters="{AUTO}" needs two subjects or more. Use clusters="{INDEPENDENT}".'
            )
        clusters = min(whole_number("max_clusters", max_clusters, 2), len(study))
    if kind == INDEPENDENT:
        if covariates is not None:
            raise InputError(
                "Independent subjects share no effects. Fit covariates with clusters=1."
            )
        mask, clusters, prior = np.zeros_like(mask), 1, ClusterPrior(shape=GAUSSIAN)
    elif not mask.any():
        raise InputError(f'clustered is empty. Name a parameter, or use clusters="{INDEPENDENT}".')
    elif whole_number("clusters", clusters, 1) > len(study):
        raise InputError(f"clusters must be from 1 to the {len(study)} subjects; got {clusters}.")
    parameters = Parameters(parameters.names, parameters.mean, parameters.variance, mask)
    if covariates is None and kind != INDEPENDENT:
        formula = formula or formula_of(study._reading.formula, None)
        covariates = study._reading.table(formula is not None)
    coded = make_covariates(covariates, study.subjects, formula=formula)
    if both := set(coded.names) & set(study._subjects.describe().get("sessions", [])):
        raise InputError(f"{both.pop()} names both a session and a covariate. Rename one.")
    filled = filled_prior(prior or ClusterPrior(), parameters.only(mask), coded.design)
    filled = with_counts(filled, int(clusters), False)
    return Hierarchy(
        study._subjects,
        parameters,
        int(clusters),
        filled,
        coded,
        None,
        kind == AUTO,
        study._reading,
    )
