"""The prior of a fit's top level, for ArviZ's comparisons with the prior and its power-scaling.

That level is the population's mean, the typical SDs and the effects. The subjects' parameters
follow from those, so they are left out (Kallioinen et al. 2024).
"""

import numpy as np
import xarray as xr
from scipy import stats

from groupbayes.mixture.model.hierarchy import Hierarchy


def prior_groups(
    hierarchy: Hierarchy, posterior: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """The gaps between clusters are left out, as they are from PyMC's own draws of the prior."""
    prior, parameters = hierarchy.prior, hierarchy.parameters
    laws = {
        "grand_mean": stats.norm(prior.mean, prior.grand_sd),
        "population_mean": stats.norm(prior.mean, prior.grand_sd),
        "within_sd": stats.nakagami(prior.scale_shape, scale=prior.within_sd),
        "effects": stats.norm(0, prior.effect_sd),
    }
    if prior.is_raman:
        del laws["population_mean"]
    if hierarchy.is_independent:
        laws = {"theta": stats.norm(parameters.mean, np.sqrt(parameters.variance))}
    draws, logs = xr.Dataset(), xr.Dataset()
    for name in (name for name in laws if name in posterior):
        like = posterior[name]
        draws[name] = like.copy(data=laws[name].rvs(like.shape, rng))
        logs[name] = like.copy(data=laws[name].logpdf(like.values))
    if hierarchy.clusters == 1 and "grand_mean" in draws:
        draws["cluster_mean"] = draws["grand_mean"].expand_dims(cluster=[1], axis=2)
    return {"prior": draws, "log_prior": logs} if draws else {}
