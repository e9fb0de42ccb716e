"""Subjects fitted elsewhere: each estimate is a Gaussian measurement of the parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.errors import InputError, naming, real_array, unique_names
from groupbayes.core.labels import has_labels, in_order_of, subject_column
from groupbayes.core.text import level_name
from groupbayes.subjects.protocol import Expansion, Parameters, Report

_PREDICTIVE_DRAWS, _PREDICTIVE_VALUES = (15, 100), 500_000  # a chain
_FARTHEST = 2.5  # prior SDs; a wild estimate beyond the prior would earn a cluster of its own
_FAILED = 100.0  # times the variance between the estimates, in one estimate's error


def covariance_root(name: str, matrix: np.ndarray) -> np.ndarray:
    """The Cholesky factor, or an error that says why `matrix` is no covariance."""
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} has missing or infinite values. Repair it.")
    sd = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-6 * np.outer(sd, sd)):
        raise InputError(f"{name} is not symmetric. Give a covariance, not a Cholesky factor.")
    try:
        return np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{name} is not positive definite. Leave out parameters that have no variance."
        ) from None


class GaussianSubjects:
    """The likelihood N(mean | theta, covariance) for each subject. Implements `Subjects`."""

    is_gaussian = True
    cost = 1e-5

    def __init__(
        self, names: Sequence[str], parameters: Parameters, means: np.ndarray, roots: np.ndarray
    ) -> None:
        self.names = tuple(names)
        self.parameters = parameters
        self.means = means
        self._roots = roots
        self._whiteners = np.linalg.inv(roots)
        log_sds = np.log(np.diagonal(roots, axis1=1, axis2=2))
        self._peak = -np.sum(log_sds + np.log(2 * np.pi) / 2, axis=1)

    def take(self, indices: np.ndarray) -> "GaussianSubjects":
        names = [self.names[n] for n in indices]
        return GaussianSubjects(names, self.parameters, self.means[indices], self._roots[indices])

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        white = self._whiteners @ (self.means - theta)[..., None]
        return self._peak - np.sum(white**2, axis=(1, 2)) / 2

    def rough_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        white = self._whiteners @ (self.means - theta)[..., None]
        return self.log_likelihood(theta), (self._whiteners.mT @ white)[..., 0]

    def expand(self, theta: np.ndarray) -> Expansion:
        precision = self._whiteners.mT @ self._whiteners
        return Expansion(self.means, self._peak, np.zeros_like(self.means), precision)

    def observe(self, theta: Any) -> None:
        import pymc as pm

        pm.MvNormal(
            "estimate", theta, chol=self._roots, observed=self.means, dims=("subject", "parameter")
        )

    def report(self, draws: np.ndarray, rng: np.random.Generator) -> Report:
        count = np.clip(_PREDICTIVE_VALUES // self.means.size, *_PREDICTIVE_DRAWS)
        kept = np.unique(np.linspace(0, draws.shape[1] - 1, count).astype(int))
        theta = draws[:, kept]
        replicas = theta + (self._roots @ rng.normal(size=(*theta.shape, 1)))[..., 0]
        coords = {"subject": list(self.names), "parameter": list(self.parameters.names)}
        sampled = {"chain": np.arange(len(draws)), "draw": kept, **coords}
        groups = {
            "observed_data": xr.Dataset({"estimate": (list(coords), self.means)}, coords),
            "posterior_predictive": xr.Dataset({"estimate": (list(sampled), replicas)}, sampled),
        }
        return Report(groups, np.full(len(self.names), np.nan), [])

    def describe(self) -> dict[str, Any]:
        return {"kind": "Gaussian estimates"}


def _per_subject(covariances: Any, subjects: int, count: int) -> np.ndarray:
    """Covariances as (subject, parameter, parameter), from any of the accepted shapes."""
    given = real_array("covariances", covariances)
    if given.shape == (subjects, count, count):
        return given
    as_variances = given.shape in [(subjects, count), (count,), ()] or (
        count == 1 and given.shape == (subjects,)
    )
    if given.shape == (count, count):
        if as_variances and count > 1:
            raise InputError(
                f"With {count} subjects and {count} parameters, covariances of shape {given.shape} "
                f"could be one matrix or a table of variances. Give shape {(count,) * 3}."
            )
        return np.broadcast_to(given, (subjects, count, count))
    if as_variances:
        matrices = np.zeros((subjects, count, count))
        matrices[:, range(count), range(count)] = given.reshape(-1, count) if given.ndim else given
        return matrices
    raise InputError(
        f"covariances must have shape {(subjects, count, count)}, or {(subjects, count)} for "
        f"variances, or {(count, count)} for one shared matrix; got {given.shape}."
    )


def _with_subjects(table: pd.DataFrame) -> pd.DataFrame:
    name = subject_column(table)
    return table if name is None else table.set_index(name).rename(index=level_name)


def _by_label(
    means: pd.DataFrame, covariances: Any, subjects: Any, parameters: Any
) -> tuple[pd.DataFrame, Any]:
    """The covariances in the order of the means."""
    means = naming("means", _with_subjects, means)
    rows, columns = (list(map(level_name, axis)) for axis in means.axes)

    def ordered(table: Any, first: list[str]) -> Any:
        table = in_order_of(table, first, "The rows of covariances")
        is_frame = isinstance(table, pd.DataFrame)
        return in_order_of(table, columns, "The columns of covariances", 1) if is_frame else table

    if isinstance(covariances, list | tuple):
        covariances = [ordered(each, columns) for each in covariances]
    elif isinstance(covariances, pd.DataFrame | pd.Series):
        table = _with_subjects(covariances) if covariances.ndim > 1 else covariances
        is_shared = set(map(level_name, table.index)) == set(columns) != set(rows)
        covariances = ordered(table, columns if is_shared else rows)
    for given, own, what in ((subjects, rows, "subjects"), (parameters, columns, "parameters")):
        if given is not None and set(given) == set(own) and list(given) != own:
            raise InputError(f"{what} has the labels of means in another order. Leave it out.")
    return means, covariances


def _default_priors(names: tuple[str, ...], means: np.ndarray, errors: np.ndarray) -> Parameters:
    """The units are unknown, so they come from the estimates. Those of failed fits have no say."""
    usual = np.median(errors, axis=0)
    spread = (1.5 * np.median(np.abs(means - np.median(means, axis=0)), axis=0)) ** 2
    counts = errors <= _FAILED * (usual + spread)
    centre, variance = means.mean(axis=0, where=counts), means.var(axis=0, where=counts) + usual
    farthest = np.abs(means - centre).max(axis=0, where=counts, initial=0)
    variance = np.maximum(4 * variance, (farthest / _FARTHEST) ** 2)
    return Parameters(names, centre, variance, np.ones(len(names), bool))


def gaussian_subjects(
    means: Any, covariances: Any, subjects: Sequence[str] | None, parameters: Sequence[str] | None
) -> GaussianSubjects:
    if isinstance(means, pd.DataFrame | pd.Series):
        means, covariances = _by_label(
            pd.DataFrame(means) if means.ndim > 1 else means.to_frame(),
            covariances,
            subjects,
            parameters,
        )
        subjects = list(means.index) if subjects is None and has_labels(means.index) else subjects
        has_names = parameters is None and has_labels(means.columns)
        parameters = list(means.columns) if has_names else parameters
    table = real_array("means", means)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not table.size:
        raise InputError(f"means must be a table of subject x parameter; got shape {table.shape}.")
    names = unique_names("subjects", subjects, len(table), "sub-")
    labels = unique_names("parameters", parameters, table.shape[1], "p")
    for n, p in np.argwhere(~np.isfinite(table))[:1]:
        raise InputError(
            f"{names[n]}: the estimate of {labels[p]} is {table[n, p]}. Remove the subject or "
            "repair the estimate."
        )
    matrices = _per_subject(covariances, *table.shape)
    roots = [
        covariance_root(f"{name}: the covariance", m)
        for name, m in zip(names, matrices, strict=True)
    ]
    priors = _default_priors(labels, table, np.diagonal(matrices, axis1=1, axis2=2))
    return GaussianSubjects(names, priors, table, np.array(roots))
