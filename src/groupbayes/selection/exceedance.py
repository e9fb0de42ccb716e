"""The probability that each component of a Dirichlet vector is the largest."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc

from groupbayes.core.errors import InputError, real_array
from groupbayes.selection.quadrature import integrate_rows

_LARGEST_COUNT = 1e12  # beyond, neighbouring floats differ by more than the promised error


def _is_tensor(value: Any) -> bool:
    graph = sys.modules.get("pytensor.graph.basic")
    return graph is not None and isinstance(value, graph.Variable)


def exceedance(alpha: Any) -> Any:
    """Exceedance probabilities of Dirichlet(alpha), along the last axis.

    The absolute error is below 1e-10, and probabilities under 1e-13 may be given as 0.

    Parameters
    ----------
    alpha : array, Series, DataFrame or PyTensor tensor
        Positive counts. A tensor gives a tensor that has a gradient, for `pm.Deterministic`;
        there, counts that are not positive give NaN.

    Returns
    -------
    The same kind and shape as `alpha`.

    Examples
    --------
    >>> exceedance([452, 462, 92]).round(5)
    array([0.37035, 0.62965, 0.     ])
    """
    if _is_tensor(alpha):
        from groupbayes.selection.op import Exceedance

        return Exceedance()(alpha)
    counts = real_array("alpha", alpha)
    if counts.ndim == 0 or counts.shape[-1] == 0:
        raise InputError(f"alpha needs a count for each model; got the shape {counts.shape}.")
    if not (valid := (counts > 0) & (counts <= _LARGEST_COUNT)).all():
        place = np.argwhere(~valid)[0].tolist()
        raise InputError(
            f"alpha must be above 0 and at most {_LARGEST_COUNT:g}; got {counts[tuple(place)]} at "
            f"{place}. Add the prior counts to the observed ones."
        )
    if counts.shape[-1] == 2:
        values = betainc(counts[..., ::-1], counts, 0.5)
    else:
        rows = counts.reshape(-1, counts.shape[-1])
        values = integrate_rows(rows, rows, False).reshape(counts.shape)
    if isinstance(alpha, pd.Series):
        return pd.Series(values, alpha.index, name="exceedance")
    if isinstance(alpha, pd.DataFrame):
        return pd.DataFrame(values, alpha.index, alpha.columns)
    return values
