"""Subjects known by a Gaussian posterior, from which the prior that made it is divided out."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from groupbayes.core.errors import InputError, naming, warn_user
from groupbayes.subjects.estimates import covariance_root
from groupbayes.subjects.protocol import Expansion, Parameters, Report

_TRUSTED, _ALONG_RIDGES = 2.0, 1.5  # prior SDs
ALIKE = 0.1  # prior SDs; SPM's versions differ by less
_ROUNDING = 1e-3  # of the data's precision, in units of the prior's
_NO_VARIANCE = 1e-9  # of a prior's correlation matrix
_USUAL_MEANS = 4  # SPM gives the connections at most this many different prior means


class Laplace(NamedTuple):
    names: tuple[str, ...]
    mean: np.ndarray
    covariance: np.ndarray
    prior_mean: np.ndarray
    prior_covariance: np.ndarray
    log_evidence: float
    layout: dict[str, list[str]] | None = None  # the regions and the inputs, in SPM's order
    scaling: float = 1.0  # of the series, by SPM


def _reduced_root(prior: np.ndarray) -> np.ndarray | None:
    """A root with a column for each direction that the prior allows; None if it allows all."""
    if not np.isfinite(prior).all() or np.any(np.diag(prior) <= 0):
        return None
    sd = np.sqrt(np.diag(prior))
    sizes, axes = np.linalg.eigh(prior / np.outer(sd, sd))
    kept = sizes > _NO_VARIANCE
    if kept.all() or sizes[0] < -_NO_VARIANCE:
        return None
    return sd[:, None] * axes[:, kept] * np.sqrt(sizes[kept])


def _variances(prior: np.ndarray) -> np.ndarray:
    """A prior that was projected onto a subspace gets back the variances that it had before."""
    if (basis := _reduced_root(prior)) is None:
        return np.diag(prior).copy()
    return np.diag(prior) / np.sum(np.linalg.qr(basis)[0] ** 2, axis=1)


def looks_learned(means: Mapping[str, float]) -> bool:
    """Whether prior means are a group's, as after PEB."""
    return (
        len({each for name, each in means.items() if name[:2] in ("A:", "B:", "C:")}) > _USUAL_MEANS
    )


def _question_priors(places: Sequence[str], fits: Sequence[Laplace]) -> None:
    first = fits[0]
    if any(_reduced_root(fit.prior_covariance) is not None for fit in fits):
        warn_user(
            "SPM estimated these DCMs in a subspace of the connections, as it does for over 8 "
            "regions. Outside its own subspace, a subject's estimate says nothing."
        )
        return
    for place, fit in zip(places, fits, strict=True):
        if looks_learned(dict(zip(fit.names, fit.prior_mean, strict=True))):
            raise InputError(
                f"{place}: its prior means look learned, as after PEB, so the group's data would "
                "count twice. Give the DCMs as they were estimated before PEB."
            )
    sd = np.sqrt(np.diag(first.prior_covariance))
    for place, fit in zip(places, fits, strict=True):
        gaps = fit.prior_mean - first.prior_mean, np.sqrt(np.diag(fit.prior_covariance)) - sd
        if np.any(np.abs(gaps) > ALIKE * sd):
            warn_user(
                f"{place} has other priors than {places[0]}, whose priors the study takes. Each "
                "subject's own are divided out. Use with_priors to choose the study's."
            )
            return


def _likelihood(fit: Laplace) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Evidence x posterior / prior, as the parts of an `Expansion` about the posterior mean.

    Where the data say little that is nearly a straight line, which holds only near the estimate
    but would rise for ever. So it gets the least curvature that puts its peak within `_TRUSTED`
    along each axis.

    Where parameters trade off, the true ridge is curved and the Gaussian's is its tangent. The
    subjects' tangents meet far away, and a group would gather there. So an axis whose parameters
    the data measure in other combinations is at most `_ALONG_RIDGES` wide.

    Under its own prior, the subject keeps its posterior mean and its evidence.
    """
    if not fit.names or not np.isfinite([*fit.mean, *fit.prior_mean, fit.log_evidence]).all():
        raise InputError("the estimates are empty or not finite. Estimate the DCM again.")
    if (basis := _reduced_root(fit.prior_covariance)) is None:
        whitener = np.linalg.inv(covariance_root("the prior covariance", fit.prior_covariance))
        root = whitener @ covariance_root("the posterior covariance", fit.covariance)
    else:
        whitener = np.linalg.pinv(basis)
        inside = whitener @ fit.covariance @ whitener.T
        root = covariance_root("the posterior covariance", (inside + inside.T) / 2)
    axes, sds, _ = np.linalg.svd(root)
    gains, offset = sds**-2 - 1, axes.T @ whitener @ (fit.mean - fit.prior_mean)
    if gains.min() < -_ROUNDING:
        raise InputError(
            f"the posterior is {sds.max():.3g} times as wide as the prior in one direction, so it "
            "did not come from that prior. Give the DCM as it was estimated at the first level."
        )
    alone = axes**2 @ np.maximum(gains, 0)  # each parameter's precision, if the others were known
    on_ridges = (alone / (1 + alone)) @ axes**2 / _ALONG_RIDGES**2
    gains = np.max([gains, np.abs(offset) / _TRUSTED, on_ridges], axis=0)
    value, back = (
        fit.log_evidence + (np.log1p(gains).sum() + offset @ offset) / 2,
        whitener.T @ axes,
    )
    return fit.mean, value, back @ offset, (back * gains) @ back.T


class QuadraticSubjects:
    """Log-likelihoods that are exactly quadratic, and may be flat. Implements `Subjects`."""

    is_gaussian = True
    cost = 1e-5

    def __init__(
        self,
        names: Sequence[str],
        parameters: Parameters,
        terms: Expansion,
        layout: dict[str, list[str]] | None = None,
        scalings: np.ndarray | None = None,
    ) -> None:
        self.names, self.parameters, self._terms = tuple(names), parameters, terms
        self._layout, self._scalings = (
            layout or {},
            np.ones(len(names)) if scalings is None else scalings,
        )

    def scalings(self) -> np.ndarray:
        return self._scalings

    def rescaled(self, scalings: np.ndarray) -> "QuadraticSubjects":
        """The response is nearly proportional to C, so C takes the change of scale."""
        drives = [name.startswith("C:") for name in self.parameters.names]
        factors, old = np.where(drives, (scalings / self._scalings)[:, None], 1.0), self._terms
        precision = old.precision / (factors[:, None] * factors[:, :, None])
        terms = Expansion(old.anchor * factors, old.value, old.gradient / factors, precision)
        return QuadraticSubjects(self.names, self.parameters, terms, self._layout, scalings)

    def take(self, indices: np.ndarray) -> "QuadraticSubjects":
        terms = Expansion(*(part[indices] for part in self._terms))
        names = [self.names[n] for n in indices]
        return QuadraticSubjects(
            names, self.parameters, terms, self._layout, self._scalings[indices]
        )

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
        return {"kind": "SPM's estimates"} | self._layout


def quadratic_subjects(
    names: Sequence[str], places: Sequence[str], fits: Sequence[Laplace]
) -> QuadraticSubjects:
    """The study's priors are the first subject's. `places` say where each fit came from."""
    parts = [naming(place, _likelihood, fit) for place, fit in zip(places, fits, strict=True)]
    _question_priors(places, fits)
    first = fits[0]
    clustered = np.array([name.split(":")[0] in tuple("ABCD") for name in first.names])
    parameters = Parameters(
        first.names,
        first.prior_mean,
        _variances(first.prior_covariance),
        clustered | (not clustered.any()),
    )
    terms = Expansion(*map(np.array, zip(*parts, strict=True)))
    return QuadraticSubjects(
        names, parameters, terms, first.layout, np.array([fit.scaling for fit in fits])
    )
