"""Subjects known by a Gaussian posterior, from which the prior that made it is divided out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from groupbayes.errors import InputError, naming
from groupbayes.subjects.estimates import covariance_root
from groupbayes.subjects.protocol import Expansion, Parameters, Report

# Of the data's precision, in units of the prior's.
_NO_INFORMATION = 1e-9
_ROUNDING = 1e-3


class Laplace(NamedTuple):
    names: tuple[str, ...]
    mean: np.ndarray
    covariance: np.ndarray
    prior_mean: np.ndarray
    prior_covariance: np.ndarray
    log_evidence: float


def _likelihood(fit: Laplace) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Evidence x posterior / prior, as the parts of an `Expansion` about the posterior mean."""
    if not fit.names or not np.isfinite([*fit.mean, *fit.prior_mean, fit.log_evidence]).all():
        raise InputError("the estimates are empty or not finite. Estimate the DCM again.")
    whitener = np.linalg.inv(covariance_root("the prior covariance", fit.prior_covariance))
    root = whitener @ covariance_root("the posterior covariance", fit.covariance)
    axes, sds, _ = np.linalg.svd(root)
    gains, offset = sds**-2 - 1, axes.T @ whitener @ (fit.mean - fit.prior_mean)
    if gains.min() < -_ROUNDING:
        raise InputError(
            f"the posterior is {sds.max():.3g} times as wide as the prior in one direction, so it "
            "did not come from that prior. Give the DCM as it was estimated at the first level."
        )
    value = fit.log_evidence - np.log(sds).sum() + offset @ offset / 2
    # A slope without curvature would have no bound under a heavy-tailed population.
    back = (whitener.T @ axes) * (informed := gains > _NO_INFORMATION)
    return fit.mean, value, back @ offset, (back * (gains * informed)) @ back.T


class QuadraticSubjects:
    """Log-likelihoods that are exactly quadratic, and may be flat. Implements `Subjects`."""

    is_gaussian = True
    cost = 1e-5

    def __init__(self, names: Sequence[str], parameters: Parameters, terms: Expansion) -> None:
        self.names, self.parameters, self._terms = tuple(names), parameters, terms

    def take(self, indices: np.ndarray) -> "QuadraticSubjects":
        terms = Expansion(*(part[indices] for part in self._terms))
        return QuadraticSubjects([self.names[n] for n in indices], self.parameters, terms)

    def rough_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        anchor, value, gradient, precision = self._terms
        pull = (precision @ (theta - anchor)[..., None])[..., 0]
        return value + np.sum((theta - anchor) * (gradient - pull / 2), axis=1), gradient - pull

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        return self.rough_gradient(theta)[0]

    def expand(self, theta: np.ndarray) -> Expansion:
        return self._terms

    def observe(self, theta: Any) -> None:
        import pymc as pm

        anchor, value, gradient, precision = self._terms
        pull = ((theta - anchor)[:, None] * precision).sum(axis=-1)
        density = ((theta - anchor) * (gradient - pull / 2)).sum(axis=1) + value
        pm.Potential("likelihood", density, dims="subject")

    def report(self, draws: np.ndarray, rng: np.random.Generator) -> Report:
        coords = {"subject": list(self.names), "parameter": list(self.parameters.names)}
        given = xr.Dataset({"estimate": (list(coords), self._terms.anchor)}, coords)
        return Report({"observed_data": given}, np.full(len(self.names), np.nan), [])

    def describe(self) -> dict[str, Any]:
        return {"kind": "SPM's estimates"}


def quadratic_subjects(
    names: Sequence[str], places: Sequence[str], fits: Sequence[Laplace]
) -> QuadraticSubjects:
    """The study's priors are the first subject's. `places` say where each fit came from."""
    parts = [naming(place, _likelihood, fit) for place, fit in zip(places, fits, strict=True)]
    first = fits[0]
    clustered = np.array([name.split(":")[0] in tuple("ABCD") for name in first.names])
    parameters = Parameters(
        first.names,
        first.prior_mean,
        np.diag(first.prior_covariance).copy(),
        clustered | (not clustered.any()),
    )
    return QuadraticSubjects(names, parameters, Expansion(*map(np.array, zip(*parts, strict=True))))
