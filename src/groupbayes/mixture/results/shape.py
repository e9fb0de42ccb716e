"""The shape within a cluster, as a table."""

import numpy as np
import pandas as pd

from groupbayes.mixture.conjugate.model import ConjugateDraws
from groupbayes.mixture.model.moments import skewness_and_excess_kurtosis
from groupbayes.mixture.sampler.draws import Draws

_DRAWS = 300


def shape_table(draws: Draws | ConjugateDraws) -> pd.DataFrame:
    """The medians, in the largest cluster. A heavy tail leaves a kurtosis with no steady mean."""
    moments = np.zeros((1, 2, len(draws.names)))
    if isinstance(draws, Draws) and draws.prior.learns_shape:
        places = [(c, at) for c in range(draws.shape[0]) for at in draws.spaced(_DRAWS)]
        moments = np.array(
            [
                skewness_and_excess_kurtosis(draws.population(*at), draws.scatter(*at), 0)
                for at in places
            ]
        )
    quantiles = np.quantile(moments, [0.5, 0.025, 0.975], axis=0)
    if isinstance(draws, ConjugateDraws) and len(draws.shells) > 1:
        quantiles[:, 1] = np.inf  # a Student t with 4 degrees of freedom
    columns = {
        f"{name}{end}": quantiles[q, m]
        for m, name in enumerate(("skewness", "excess_kurtosis"))
        for q, end in enumerate(("", "_lower", "_upper"))
    }
    return pd.DataFrame(columns, pd.Index(draws.names, name="parameter"))
