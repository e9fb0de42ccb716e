"""Savage-Dickey in closed form, for a Gaussian prior and posterior (Penny and Ridgway 2013)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from groupbayes.core.contrasts import hypothesis
from groupbayes.core.errors import InputError, listing, naming, real_array, unique_names


class Gaussian(NamedTuple):
    """With any leading axes."""

    mean: np.ndarray
    covariance: np.ndarray

    def projected(self, matrix: np.ndarray) -> "Gaussian":
        return Gaussian(self.mean @ matrix.T, matrix @ self.covariance @ matrix.T)

    def log_density(self, point: np.ndarray) -> np.ndarray:
        try:
            root = np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            raise InputError(
                "The covariance of what is tested is not positive definite. Test only parameters "
                "that are free."
            ) from None
        white = np.linalg.solve(root, (point - self.mean)[..., None])[..., 0]
        scales = np.diagonal(root, axis1=-2, axis2=-1) * np.sqrt(2 * np.pi)
        return -np.sum(white**2 / 2 + np.log(scales), axis=-1)


def scipy_gaussian(distribution: Any) -> Gaussian | None:
    """The moments of any of SciPy's Normal distributions."""
    if isinstance(distribution, type(stats.multivariate_normal())):
        return Gaussian(distribution.mean, distribution.cov)
    if isinstance(distribution, stats.Normal):
        moments = distribution.mean(), distribution.variance()
    elif getattr(getattr(distribution, "dist", None), "name", None) == "norm":
        moments = distribution.mean(), distribution.var()
    else:
        return None
    mean, variance = map(np.ravel, np.broadcast_arrays(*moments))
    return Gaussian(mean, np.diag(variance))


def _gaussian(given: Any, names: Sequence[str] | None) -> Gaussian:
    if (found := scipy_gaussian(given)) is None:
        if not isinstance(given, tuple) or len(given) != 2:
            raise InputError("give a SciPy Normal distribution, or a tuple (mean, covariance).")
        mean, covariance = given
        if names is not None and isinstance(mean, pd.Series):
            order = mean.index.map(str).get_indexer(pd.Index(names))
            if len(mean) != len(names) or (order < 0).any():
                raise InputError(f"the parameters must be {listing(names, 20)}.")
            covariance = np.asarray(covariance)[np.ix_(*[order] * np.ndim(covariance))]
            mean = mean.iloc[order]
        mean, covariance = (
            real_array("the mean", mean).ravel(),
            real_array("the covariance", covariance),
        )
        found = Gaussian(mean, np.diag(covariance.ravel()) if covariance.ndim < 2 else covariance)
    size = len(found.mean if names is None else names)
    if found.mean.shape != (size,) or found.covariance.shape != (size, size):
        raise InputError(
            f"{size} parameters need a mean of shape {(size,)} and a covariance of shape "
            f"{(size, size)}; got {found.mean.shape} and {found.covariance.shape}."
        )
    gaps = np.abs(found.covariance - found.covariance.T)
    if not np.isfinite(found.mean).all() or not gaps.max() <= 1e-6 * np.abs(found.covariance).max():
        raise InputError("the mean must be finite, and the covariance finite and symmetric.")
    return found


def reduce_gaussians(
    posteriors: Any, prior: Any, models: Any, parameters: Sequence[str] | None, log_evidence: Any
) -> pd.DataFrame:
    """The arguments are those of `reduced_evidence`."""
    if parameters is None and isinstance(prior, tuple) and isinstance(prior[0], pd.Series):
        parameters = list(prior[0].index.map(str))
    before = naming("The prior", _gaussian, prior, parameters)
    names = unique_names("parameters", parameters, len(before.mean), "p")
    if not isinstance(posteriors, Mapping):
        listed = posteriors if isinstance(posteriors, list) else [posteriors]
        posteriors = dict(zip(unique_names("", None, len(listed), "sub-"), listed, strict=True))
    if not posteriors or not isinstance(models, Mapping) or not models:
        raise InputError(
            'Give at least one posterior, and models such as {"full": None, "less": "p1"}.'
        )
    after = {
        key: naming(f"Subject {key}", _gaussian, each, names) for key, each in posteriors.items()
    }
    table = pd.DataFrame(
        0.0, pd.Index(list(after), name="subject"), pd.Index(list(models), name="model")
    )
    for model, contrast in models.items():
        if contrast is None or (isinstance(contrast, list | tuple) and not contrast):
            continue
        matrix, null = naming(f"Model {model}", hypothesis, contrast, 0.0, names)
        offset = naming(f"Model {model}, prior", before.projected(matrix).log_density, null)
        table[model] = [
            naming(f"Model {model}, subject {key}", each.projected(matrix).log_density, null)
            - offset
            for key, each in after.items()
        ]
    if isinstance(log_evidence, Mapping | pd.Series):
        log_evidence = pd.Series(log_evidence).reindex(table.index)
    full = real_array("log_evidence", log_evidence)
    if full.shape not in [(), (len(table),)] or not np.isfinite(full).all():
        raise InputError(f"log_evidence needs a finite value for each of {listing(table.index)}.")
    return table + full.reshape(-1, 1) * np.ones(table.shape)
