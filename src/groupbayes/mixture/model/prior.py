"""The prior of the population."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.errors import InputError, listing, positive_number, real_array, whole_number
from groupbayes.mixture.model.state import Prior
from groupbayes.subjects.estimates import covariance_root
from groupbayes.subjects.protocol import Parameters

SPARSE, GRAND_MEAN, RAMAN = "sparse", "grand-mean", "raman"
LEARNED, GAUSSIAN = "learned", "gaussian"

_WITHIN_SD, _RAMAN_WITHIN_SD, _BETWEEN_SD = 0.7, 0.3, 0.7  # in the study's prior SDs
_DEFAULTS = {"shape": LEARNED, "gap": 3.2, "scale_shape": 1.0, "concentration": 4.0}
_RAMAN_DEFAULTS = {"shape": GAUSSIAN, "kappa": 0.1, "scale_shape": 0.5, "concentration": 4.0}


@dataclass(frozen=True, kw_only=True, eq=False)
class ClusterPrior:
    """The prior of the clusters, over the d clustered parameters.

    The clusters have Dirichlet weights, their own means and SDs, and a gap between each pair.
    They share their skew, their tails, and the correlations of an inverse Wishart. A field that
    you set changes that field alone.

    Parameters
    ----------
    form : {"sparse", "grand-mean", "raman"}
        Under "sparse" the clusters' means differ in some parameters only, and their number is
        uniform from 1 to d. Under "grand-mean" they differ in all. "raman" is the model of Raman
        et al. (2016): Gaussian clusters that may overlap, each with Sigma ~ InverseWishart(nu, S)
        and a mean ~ Normal(mean, Sigma / kappa).
    shape : {"learned", "gaussian"}, optional
        Whether skew and tails are learned, which is the default. Gaussian clusters cut a skewed
        population into several.
    gap : float, optional
        About the least distance between two clusters' means, in SDs within them. The default is
        3.2, and 0 lets clusters overlap.
    mean, grand_sd : number, array (d,) or mapping from parameter names, optional
        The Normal prior of the population's mean. The default is the study's prior.
    between_sd : number, array (d,) or mapping from parameter names, optional
        How far the clusters' means scatter where they differ. The default is 0.7 of the study's
        prior SD.
    within_sd : number, array (d,) or mapping from parameter names, optional
        The root mean square of the typical SD within a cluster, whose square has a Gamma prior.
        The default is 0.7 of the study's prior SD (0.3 for "raman").
    scale_shape : number, array (d,) or mapping from parameter names, optional
        The shape of that Gamma prior. The default is 1 (0.5 for "raman"). At 1000 the SD stays at
        `within_sd`.
    nu : int, optional
        The inverse Wishart's degrees of freedom, at least d. Higher values make the correlations
        smaller. It is learned by default; for "raman" it is 4 d, and at least 12.
    concentration : float, optional
        The Dirichlet count of each cluster. The default is 4.
    effect_sd : number, array (d,) or mapping from parameter names, optional
        The prior SD of the change that one SD of a covariate brings. The default is the study's
        prior SD.
    kappa : float, optional
        For "raman": how many subjects the prior of a cluster's mean is worth. The default is 0.1.
    scale : number, array (d,) or (d, d), optional
        For "raman": a fixed S, in place of nu `within_sd`^2. A number or vector is its diagonal.

    Examples
    --------
    >>> ClusterPrior(within_sd={"C": 0.2}).shape
    'learned'
    >>> ClusterPrior(form="raman").kappa
    0.1
    """

    form: Any = SPARSE
    shape: Any = None
    gap: Any = None
    mean: Any = None
    grand_sd: Any = None
    between_sd: Any = None
    within_sd: Any = None
    scale_shape: Any = None
    nu: int | None = None
    concentration: Any = None
    effect_sd: Any = None
    kappa: Any = None
    scale: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "form", SPARSE if self.form is None else self.form)
        if self.form not in [SPARSE, GRAND_MEAN, RAMAN]:
            raise InputError(
                f'form must be "{SPARSE}", "{GRAND_MEAN}" or "{RAMAN}"; got {self.form!r}.'
            )
        is_raman = self.form == RAMAN
        foreign = ("grand_sd", "between_sd", "gap") if is_raman else ("kappa", "scale")
        if given := listing(name for name in foreign if getattr(self, name) is not None):
            raise InputError(
                f'form="{RAMAN}" has no {given}. Leave out one of them.'
                if is_raman
                else f'Only the model of Raman et al. has {given}. Add form="{RAMAN}".'
            )
        for name, default in (_RAMAN_DEFAULTS if is_raman else _DEFAULTS).items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)
        if self.shape not in (shapes := [GAUSSIAN] if is_raman else [LEARNED, GAUSSIAN]):
            raise InputError(
                f'Under form="{self.form}", shape must be {" or ".join(map(repr, shapes))}; got '
                f"{self.shape!r}."
            )
        positive_number("concentration", self.concentration)
        if is_raman:
            positive_number("kappa", self.kappa)
        elif not np.array_equal(self.gap, 0):
            positive_number("gap", self.gap)
        if not isinstance(self.scale_shape, Mapping | pd.Series | np.ndarray | list | tuple):
            positive_number("scale_shape", self.scale_shape)
        if self.scale is not None and self.within_sd is not None:
            raise InputError("Give either scale, which is fixed, or within_sd, which is learned.")


def _vector(name: str, given: Any, default: np.ndarray, parameters: Parameters) -> np.ndarray:
    values = np.array(default, float)
    if isinstance(given, Mapping | pd.Series):
        for pattern, value in given.items():
            values[parameters.select(str(pattern))] = real_array(name, value)
    elif given is not None:
        array = real_array(name, given)
        if array.shape not in [(), default.shape]:
            raise InputError(
                f"{name} needs one value, or one for each of the {len(default)} clustered "
                f"parameters; got shape {array.shape}."
            )
        values[:] = array
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite; got {values.tolist()}.")
    return values


def _nu(given: Any, is_raman: bool, size: int) -> float:
    if given is None:
        return max(4.0 * size, 12.0) if is_raman else np.nan
    # PyMC's Wishart takes whole degrees of freedom only.
    whole = int(given) if isinstance(given, float) and given.is_integer() else given
    return float(whole_number("nu", whole, size))


def filled_prior(given: ClusterPrior, parameters: Parameters, design: np.ndarray) -> Prior:
    """For `parameters`, which are the clustered ones, and for one cluster."""
    size, sd, is_raman = len(parameters.names), np.sqrt(parameters.variance), given.form == RAMAN

    def positive(name: str, default: np.ndarray) -> np.ndarray:
        values = _vector(name, getattr(given, name), default, parameters)
        if np.any(values <= 0):
            raise InputError(f"{name} must be positive; got {values.tolist()}.")
        return values

    nu, correlation = _nu(given.nu, is_raman, size), np.eye(size)
    within_sd = positive("within_sd", (_RAMAN_WITHIN_SD if is_raman else _WITHIN_SD) * sd)
    if given.scale is not None:
        scale = real_array("scale", given.scale)
        if scale.shape != (size, size):
            scale = np.diag(_vector("scale", scale, np.ones(size), parameters))
        root = covariance_root("The prior's scale", scale)
        lengths = np.linalg.norm(root, axis=1)
        within_sd, correlation = lengths / np.sqrt(nu), root @ root.T / np.outer(lengths, lengths)
    shape = (_RAMAN_DEFAULTS if is_raman else _DEFAULTS)["scale_shape"]
    return Prior(
        is_raman=is_raman,
        is_sparse=given.form == SPARSE,
        learns_shape=given.shape == LEARNED,
        learns_scale=given.scale is None,
        concentration=float(given.concentration),
        kappa=float(given.kappa or 0),
        nu=nu,
        gap=float(given.gap or 0),
        mean=_vector("mean", given.mean, parameters.mean, parameters),
        grand_sd=positive("grand_sd", sd),
        between_sd=positive("between_sd", _BETWEEN_SD * sd),
        within_sd=within_sd,
        blur=np.zeros((size, size)),
        resolution=np.zeros(size),
        scale_shape=positive("scale_shape", np.full(size, shape)),
        scale_correlation=correlation,
        design=np.array(design, float, order="C"),
        effect_sd=positive("effect_sd", sd) / design.std(axis=0)[:, None],
        log_counts=np.array([-np.inf, 0.0]),
    )
