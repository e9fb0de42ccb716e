"""Several models with a population each, as one PyMC model. The chain samples its posterior."""

from collections.abc import Mapping

import pymc as pm
import pytensor.tensor as pt

from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.pymc_model import add_subjects
from groupbayes.selection.space import Space
from groupbayes.subjects.op import log_likelihoods


def populations_model(hierarchies: Mapping[str, Hierarchy], space: Space) -> pm.Model:
    """The attributions are summed out, so each subject has parameters under every model."""
    with pm.Model(coords={"model": list(space.models)}) as model:
        frequency, logs = pm.Dirichlet("frequency", space.prior, dims="model"), []
        for name, hierarchy in hierarchies.items():
            with pm.Model(name.replace("/", "_").strip(":"), model=None) as own:
                theta = add_subjects(hierarchy)
            _adopt(model, own)
            logs.append(log_likelihoods(hierarchy.subjects, theta))
        pm.Potential("likelihood", pt.logsumexp(pt.log(frequency)[:, None] + pt.stack(logs), 0))
    return model


def _adopt(model: pm.Model, own: pm.Model) -> None:
    """A nested model would share its dimensions, which differ in size between the models."""
    for variable in own.free_RVs:
        model.register_rv(
            variable, variable.name, default_transform=own.rvs_to_transforms[variable]
        )
    for variable in own.deterministics:
        model.deterministics.append(variable)
        model.add_named_variable(variable)
