"""In which parameters the clusters' means differ, and by how much."""

from typing import Any

import numpy as np
import xarray as xr

from groupbayes.mixture.conjugate.conditionals import log_difference_ratios
from groupbayes.mixture.conjugate.model import ConjugateDraws
from groupbayes.mixture.model.prior import SPARSE
from groupbayes.mixture.results.partitions import occupancy, share_with_error
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.subjects.units import Units

_CERTAIN = 50.0  # nats


def differences_table(
    draws: Draws | ConjugateDraws, settings: dict[str, Any], rng: np.random.Generator
) -> xr.Dataset:
    """The size is the gap between the highest and the lowest occupied cluster, where they differ.

    A sparse prior samples whether they differ. Format 2 under a grand mean weighs each parameter
    at even odds against the model in which it alone does not.
    """
    labels, ratios, is_sparse = [], [], settings["cluster_prior"].get("form") == SPARSE
    for at in np.ndindex(draws.shape):
        if isinstance(draws, Draws):
            labels.append(draws.state(*at)[2])
            continue
        labels.append((draw := draws.clusters(at, rng)).labels)
        if draws.learns_centre and not is_sparse:
            ratios.append(log_difference_ratios(draws, draw))
    occupied = occupancy(np.reshape(labels, (*draws.shape, -1)), draws.weights.shape[-1])[..., None]
    means = Units.of_fit(settings, draws.names).values(draws.means)
    sizes = means.max(axis=2, where=occupied, initial=-np.inf)
    sizes -= means.min(axis=2, where=occupied, initial=np.inf)
    apart = draws.differs & (sizes > 0)
    probability, se = share_with_error(apart)
    if ratios:
        against = np.exp(np.minimum(-np.reshape(ratios, sizes.shape), _CERTAIN))
        odds, odds_se = share_with_error(against)
        probability = probability / (1 + odds)
        se = np.hypot(se, probability * odds_se) / (1 + odds)
    elif not is_sparse:
        probability = se = np.full(len(draws.names), np.nan)
    summaries = [
        [own.mean(), *np.quantile(own, [0.025, 0.975])] if len(own) else [np.nan] * 3
        for own in (sizes[..., j][apart[..., j]] for j in range(len(draws.names)))
    ]
    names = ("probability", "se", "size", "lower", "upper")
    columns = zip(names, [probability, se, *np.transpose(summaries)], strict=True)
    return xr.Dataset(
        {name: ("parameter", each) for name, each in columns}, {"parameter": draws.names}
    )
