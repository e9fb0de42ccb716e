"""The prior of the population."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from groupbayes.errors import InputError, positive_number, real_array, whole_number
from groupbayes.mixture.model.state import Hyperparameters
from groupbayes.subjects.estimates import covariance_root
from groupbayes.subjects.protocol import Parameters

GRAND_MEAN, RAMAN, SPARSE = "grand-mean", "raman", "sparse"


class _Defaults(NamedTuple):
    within_sd: float  # in the study's prior SDs
    scale_shape: float
    least_nu_on_ridges: int


_LEAST_NU = 12
_MEAN_SD = 0.6  # in the study's prior SDs: of the grand mean, and of the clusters about it
_DEFAULTS = {GRAND_MEAN: _Defaults(0.35, 1.5, 150), RAMAN: _Defaults(0.3, 0.5, _LEAST_NU)}
_DEFAULTS[SPARSE] = _DEFAULTS[GRAND_MEAN]
_NU_STEP, _MOST_NU = 1.15, 50  # the grid of a learned nu, and its end as a multiple of the subjects
_MOST_FACTORS = 4
_KAPPA, _CONCENTRATION = 0.1, 4.0
_RAMAN_FIELDS = (
    "mean",
    "kappa",
    "nu",
    "scale",
    "within_sd",
    "scale_shape",
    "concentration",
    "effect_sd",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class ClusterPrior:
    """The prior of the clusters, over the d clustered parameters.

    weights ~ Dirichlet(concentration) and Sigma_k ~ InverseWishart(nu, S). Unless `scale` fixes
    it, S is diagonal, shared by the clusters and learned: S_jj / nu ~ Gamma with mean
    `within_sd`^2. The clusters' means have one of three forms.

    - "grand-mean": mu_k = m + G delta_k, with m ~ Normal(mean, grand_sd^2), delta_k ~
      Normal(0, Sigma_k) and G_jj = between_sd / sqrt(S_jj / nu). A wider spread within the clusters
      then leaves the prior of their means as it is.
    - "sparse": as "grand-mean", but the means differ in some parameters only. Their number is
      uniform from 1 to d. In the others G is next to zero. This form also learns nu and,
      except for the series of a DCM, gives S the correlations of up to four common factors.
    - "raman": mu_k ~ Normal(mean, Sigma_k / kappa), as in Raman et al. (2016).

    Parameters
    ----------
    form : {"grand-mean", "sparse", "raman"}, optional
        The default is "grand-mean" if nothing is set, or if `grand_sd` or `between_sd` is.
        Otherwise it is "raman", so name the form to adjust the default prior.
    mean : number, array (d,) or mapping from parameter names, optional
        The default is the study's prior mean.
    grand_sd, between_sd : number, array (d,) or mapping from parameter names, optional
        For "grand-mean" and "sparse". Each is 0.6 of the study's prior SD by default, so that a
        subject has about the study's prior.
    kappa : float, optional
        For "raman": how many subjects the prior of a cluster's mean is worth. The default is 0.1.
    nu : int, optional
        Degrees of freedom, at least d. The default is 4 d, and at least 12; under "grand-mean",
        at least 150 for the series of a DCM. Higher values make the clusters' covariances more
        alike, and their correlations smaller. "sparse" learns it, and its factors, unless it or
        `scale` is given.
    scale : number, array (d,) or (d, d), optional
        A fixed S. A number or vector is its diagonal.
    within_sd : number, array (d,) or mapping from parameter names, optional
        The typical SD within a cluster, when S is learned. The default is 0.35 of the study's
        prior SD (0.3 for "raman").
    scale_shape : number, array (d,) or mapping from parameter names, optional
        The shape of that Gamma prior. The default is 1.5. At 0.5, the default for "raman", the SD
        within a cluster is half-Normal; at 1000 it stays at `within_sd`.
    concentration : float, optional
        The Dirichlet count of each cluster. The default is 4.
    effect_sd : number, array (d,) or mapping from parameter names, optional
        The prior SD of the change that one SD of a covariate brings. The default is the study's
        prior SD. Under "grand-mean", for the series of a DCM, it is 0.6 of that, divided by the
        root of the number of covariates.

    Examples
    --------
    >>> ClusterPrior(form="grand-mean", within_sd={"C": 0.2}).scale_shape
    1.5
    >>> ClusterPrior(kappa=0.05).form
    'raman'
    """

    form: Any = None
    mean: Any = None
    grand_sd: Any = None
    between_sd: Any = None
    kappa: Any = None
    nu: int | None = None
    scale: Any = None
    within_sd: Any = None
    scale_shape: Any = None
    concentration: Any = None
    effect_sd: Any = None

    def __post_init__(self) -> None:
        has_grand_mean = self.grand_sd is not None or self.between_sd is not None
        if self.form is None:
            adjusted = any(getattr(self, name) is not None for name in _RAMAN_FIELDS)
            object.__setattr__(
                self, "form", RAMAN if adjusted and not has_grand_mean else GRAND_MEAN
            )
        if self.form not in list(_DEFAULTS):
            raise InputError(
                f'form must be "{GRAND_MEAN}", "{SPARSE}" or "{RAMAN}"; got {self.form!r}.'
            )
        defaults = {
            "kappa": _KAPPA,
            "concentration": _CONCENTRATION,
            "scale_shape": _DEFAULTS[self.form].scale_shape,
        }
        for name in (name for name in defaults if getattr(self, name) is None):
            object.__setattr__(self, name, defaults[name])
        for name in ("kappa", "concentration"):
            positive_number(name, getattr(self, name))
        if has_grand_mean if self.form == RAMAN else self.kappa != _KAPPA:
            raise InputError(
                f'kappa belongs to form="{RAMAN}", and grand_sd and between_sd to '
                f'form="{GRAND_MEAN}". Give those of one form.'
            )
        if not isinstance(self.scale_shape, Mapping | pd.Series | np.ndarray | list | tuple):
            positive_number("scale_shape", self.scale_shape)
        if self.scale is not None and self.within_sd is not None:
            raise InputError("Give either scale, which is fixed, or within_sd, which is learned.")


def _vector(name: str, given: Any, default: np.ndarray, parameters: Parameters) -> np.ndarray:
    values = default.copy()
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


def _positive_vector(
    name: str, given: Any, default: np.ndarray, parameters: Parameters
) -> np.ndarray:
    values = _vector(name, given, default, parameters)
    if np.any(values <= 0):
        raise InputError(f"{name} must be positive; got {values.tolist()}.")
    return values


def _nu_grid(least: int, subjects: int) -> np.ndarray:
    """It ends where the data cannot tell the clusters' covariances from the scale.

    Were nu held lower than the data ask, clusters would gain evidence just by being smaller.
    """
    most = max(_MOST_NU * max(subjects, 40), 10 * least)
    return np.round(least * _NU_STEP ** np.arange(np.log(most / least) / np.log(_NU_STEP)))


def hyperparameters(
    prior: ClusterPrior, parameters: Parameters, has_ridges: bool, subjects: int
) -> Hyperparameters:
    """Fill in the defaults for `parameters`, which are the clustered ones."""
    size, sd, defaults = len(parameters.names), np.sqrt(parameters.variance), _DEFAULTS[prior.form]
    least_nu = defaults.least_nu_on_ridges if has_ridges else _LEAST_NU
    nu = max(4 * size, least_nu) if prior.nu is None else prior.nu
    # PyMC's Wishart takes whole degrees of freedom only.
    nu = whole_number("nu", int(nu) if isinstance(nu, float) and nu.is_integer() else nu, size)
    within_sd = _positive_vector("within_sd", prior.within_sd, defaults.within_sd * sd, parameters)
    shape = _positive_vector(
        "scale_shape", prior.scale_shape, np.full(size, defaults.scale_shape), parameters
    )
    scale = np.diag(nu * within_sd**2)
    if prior.scale is not None:
        scale = real_array("scale", prior.scale)
        if scale.shape != (size, size):
            scale = np.diag(_vector("scale", scale, np.ones(size), parameters))
        root = covariance_root("The prior's scale", scale)
        scale = root @ root.T
    nus, factors = np.array([float(nu)]), 0
    if prior.form == SPARSE and prior.nu is None and prior.scale is None:
        nus = _nu_grid(nu if has_ridges else max(size + 4, _LEAST_NU), subjects)
        # Each needs two further parameters to be identified. On ridges one takes all the variance.
        factors = 0 if has_ridges else min((size - 1) // 2, _MOST_FACTORS)
    return Hyperparameters(
        concentration=float(prior.concentration),
        mean=_vector("mean", prior.mean, parameters.mean, parameters),
        kappa=float(prior.kappa),
        nu=float(nu),
        scale=scale,
        learn_scale=prior.scale is None,
        scale_shape=shape,
        scale_rate=shape / np.diag(scale),
        learn_centre=prior.form != RAMAN and size > 0,
        grand_sd=_positive_vector("grand_sd", prior.grand_sd, _MEAN_SD * sd, parameters),
        between_sd=_positive_vector("between_sd", prior.between_sd, _MEAN_SD * sd, parameters),
        sparse=prior.form == SPARSE,
        nus=nus,
        factors=factors,
        shells=np.zeros(0),
    )


def effect_sds(
    prior: ClusterPrior, parameters: Parameters, has_ridges: bool, covariates: int
) -> np.ndarray:
    """On ridges, all covariates together may move a subject as far as its cluster may."""
    default = np.sqrt(parameters.variance)
    if has_ridges and prior.form != RAMAN:
        default *= _MEAN_SD / np.sqrt(max(covariates, 1))
    return _positive_vector("effect_sd", prior.effect_sd, default, parameters)
