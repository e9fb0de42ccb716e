"""A fit's group model over its subjects' sites, rebuilt from what a saved fit holds."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from groupbayes.core.diagnostics import Diagnostics
from groupbayes.mixture.kernels.geometry import places_of
from groupbayes.mixture.model.coordinates import with_clusters
from groupbayes.mixture.model.covariates import Covariates
from groupbayes.mixture.model.hierarchy import Hierarchy, with_counts
from groupbayes.mixture.model.state import State
from groupbayes.mixture.reduction.sites import BLIND, matched_sites, saved_sites, trusted
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target
from groupbayes.subjects.laplace import QuadraticSubjects
from groupbayes.subjects.protocol import Expansion, Parameters


class Group(NamedTuple):
    hierarchy: Hierarchy  # whose subjects are the sites, with the clustered parameters only
    sites: Expansion
    is_exact: bool
    draws: Draws  # of the fit
    settings: dict[str, Any]
    checks: Diagnostics

    def target(self) -> Target:
        terms, own = Expansion._make(each[None] for each in self.sites), self.hierarchy
        present = np.ones(terms.value.shape, bool)
        return Target(own.prior, Likelihoods(own.subjects, own.parameters, terms, present))

    def start(self, chain: int, target: Target, without: int | None = None) -> State:
        """A draw of the fit, for the `target` of this group or of the group without a subject."""
        (chains, length), clusters = self.draws.shape, self.hierarchy.clusters
        at = chain % chains, (-1 - 7 * (chain // chains)) % length
        position, differs, labels = self.draws.state(*at)
        position, x = (
            with_clusters(self.draws.prior, position, np.arange(clusters)),
            self.draws.x(*at),
        )
        if without is not None:
            places = places_of(self.draws.prior, position)
            position, labels, x = (
                np.delete(position, [places.outliers[without], places.deviations[without]]),
                np.delete(labels, without),
                np.delete(x, without, 0),
            )
        return target.state_at(position, differs & (clusters > 1), labels, x)

    def without(self, subject: int) -> tuple["Group", np.ndarray]:
        """The group as if fitted to the others, and their covariates' mean in this one's design."""
        before = self.hierarchy
        others = np.delete(np.arange(len(self.sites.anchor)), subject)
        design = before.prior.design[others]
        centre, narrowing = (
            design.mean(axis=0),
            before.prior.design.std(axis=0) / design.std(axis=0),
        )
        prior = before.prior._replace(
            design=design - centre, effect_sd=before.prior.effect_sd * narrowing[:, None]
        )
        hierarchy = replace(
            before,
            subjects=before.subjects.take(others),
            covariates=replace(before.covariates, design=prior.design),
            prior=prior,
        )
        sites = Expansion._make(each[others] for each in self.sites)
        return self._replace(hierarchy=hierarchy, sites=sites), centre


def group_of(
    tree: xr.DataTree, draws: Draws, settings: dict[str, Any], checks: Diagnostics, is_blind: bool
) -> Group:
    """A learned number of clusters is held at the most probable, as in `draws`."""
    saved, clusters = tree["sites"].to_dataset(), draws.weights.shape[-1]
    sites, is_exact = saved_sites(saved), bool(saved.attrs["exact"])
    if is_blind and f"{BLIND}anchor" in saved:
        sites = trusted(saved_sites(saved, BLIND), draws)
    elif not is_exact:
        sites = trusted(matched_sites(sites, draws), draws)
    mean, sd = np.transpose([settings["priors"][name] for name in draws.names])
    parameters = Parameters(tuple(draws.names), mean, sd**2, np.ones(len(mean), bool))
    hierarchy = Hierarchy(
        QuadraticSubjects(saved["subject"].values.tolist(), parameters, sites),
        parameters,
        clusters,
        with_counts(draws.prior, clusters, False),
        Covariates.of(draws.design, settings.get("covariates")),
    )
    return Group(hierarchy, sites, is_exact, draws, settings, checks)
