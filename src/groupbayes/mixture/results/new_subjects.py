"""Assign subjects who were not in a fit, without refitting the group.

A new subject's prior is the fit's predictive distribution: a mixture of the clusters of many draws.
"""

import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.core.calls import public_call
from groupbayes.core.diagnostics import Diagnostics, as_json, diagnose
from groupbayes.core.errors import InputError, listing, warn_doubtful
from groupbayes.core.provenance import provenance
from groupbayes.core.results import Result
from groupbayes.mixture.model.covariates import make_covariates
from groupbayes.mixture.model.hierarchy import Hierarchy, make_hierarchy
from groupbayes.mixture.results.checks import poor_fits
from groupbayes.mixture.sampler.draws import Summaries
from groupbayes.mixture.sampler.newcomers import sample_newcomers
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.surrogate.modes import with_shared_modes
from groupbayes.numerics.streams import kernel_stream
from groupbayes.subjects.protocol import HasNoiseChoice
from groupbayes.subjects.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from groupbayes.plots.figures import Place

_MOST_DRAWS_OF_THE_FIT = 2000


class NewSubjects(Result):
    """Each subject's posterior, given the fitted group and its own data, but not the others'."""

    @property
    def idata(self) -> xr.DataTree:
        """The draws, for ArviZ."""
        return self._tree

    @property
    def assignments(self) -> pd.DataFrame:
        """Subject x cluster: the probability of belonging, with the fit's numbering."""
        return self._tree["subjects"]["assignments"].to_pandas().copy()

    @property
    def parameters(self) -> pd.DataFrame:
        """Subject x parameter: posterior means."""
        return self._tree["posterior"]["theta"].mean(("chain", "draw")).to_pandas()

    def plot(self, *, ax: "Place" = None) -> "Figure":
        """Who belongs where."""
        from groupbayes.plots.overviews import plot_assignments

        return plot_assignments(self, ax)

    def _summary(self) -> list[str | pd.DataFrame]:
        head = f"Cluster probabilities of {len(self.assignments)} new subjects."
        return [head, self.assignments.round(3), str(self.diagnostics)]


def _hierarchy(study: Study, settings: dict[str, Any], covariates: Any) -> Hierarchy:
    """With the priors that the fit had."""
    if not isinstance(study, Study):
        raise InputError(f"Give the new subjects as a Study; got {type(study).__name__}.")
    if covariates is None and settings.get("covariates"):
        covariates = study._reading.table(True)
    own = study._subjects
    own = own.like(settings["subject_model"]) if isinstance(own, HasNoiseChoice) else own
    study = Study(own, study._parameters)
    names, about = list(study.priors.index), json.loads(json.dumps(study._subjects.describe()))
    if names != list(settings["priors"]):
        raise InputError(
            f"The new subjects have the parameters {listing(names, 40)}, and the fit has "
            f"{listing(settings['priors'], 40)}. Give them the fit's model."
        )
    if odd := [key for key, value in settings["subject_model"].items() if about.get(key) != value]:
        raise InputError(
            f"The new subjects' {odd[0]} is {about.get(odd[0])}, and the fit's is "
            f"{settings['subject_model'][odd[0]]}. Give them the fit's model."
        )
    coding = settings.get("covariates")
    if (coding is None) != (covariates is None):
        raise InputError(
            f"The fit had the covariates: {listing(coding['levels']) if coding else 'none'}. Give "
            "the same."
        )
    mean, sd = np.transpose(list(settings["priors"].values())).copy()
    study = Study(own, replace(study._parameters, mean=mean, variance=sd**2))
    hierarchy = make_hierarchy(study, 1, None, settings["clustered"])
    return replace(hierarchy, covariates=make_covariates(covariates, study.subjects, coding))


@public_call
def assign(
    draws: Summaries,
    settings: dict[str, Any],
    group: Diagnostics,
    study: Study,
    covariates: Any,
    options: Options,
) -> NewSubjects:
    (hierarchy,) = with_shared_modes({"new": _hierarchy(study, settings, covariates)}).values()
    clusters, subjects = draws.weights.shape[-1], hierarchy.subjects
    picks = [(c, at) for c in range(draws.shape[0]) for at in draws.spaced(_MOST_DRAWS_OF_THE_FIT)]
    populations = [(draws.population(*at), draws.scatter(*at)) for at in picks]
    with threadpool_limits(1):
        runs = [
            sample_newcomers(hierarchy, populations, options, kernel_stream(options.seed, 0, chain))
            for chain in range(options.chains)
        ]
    thetas, homes = map(np.array, zip(*runs, strict=True))
    coords = {
        "chain": np.arange(options.chains),
        "draw": np.arange(options.draws),
        "subject": study.subjects,
        "parameter": list(settings["priors"]),
    }
    posterior = xr.Dataset({"theta": (list(coords), study._units.values(thetas))}, coords)
    report = subjects.report(thetas, kernel_stream(options.seed, 1))
    shares = xr.DataArray(
        np.eye(clusters)[homes % clusters].mean(axis=(0, 1)),
        {"subject": study.subjects, "cluster": np.arange(1, clusters + 1)},
    )
    checks = diagnose(posterior, "Raise effort.")
    if not group.converged:
        checks = replace(
            checks,
            converged=False,
            problems=[*checks.problems, "The group's fit has not converged."],
        )
    checks.problems.extend(report.problems + poor_fits(subjects.names, report))
    tree = xr.DataTree.from_dict(
        {**report.groups, "posterior": posterior, "subjects": shares.to_dataset(name="assignments")}
    )
    tree.attrs = provenance("NewSubjects", {"fit": settings, **options.settings()}) | {
        "diagnostics": as_json(checks)
    }
    warn_doubtful(checks.problems)
    return NewSubjects(tree)
