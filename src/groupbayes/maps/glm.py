"""A Bayesian GLM at every voxel, and the maps that follow from one fit (Penny and Ridgway 2013)."""

import json
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from nibabel import Nifti1Image
from scipy.special import ndtr

from groupbayes.diagnostics import Diagnostics
from groupbayes.errors import InputError, listing, real_array, warn_doubtful, whole_number
from groupbayes.evidence.contrasts import contrast_matrix, hypothesis
from groupbayes.evidence.gaussian import Gaussian
from groupbayes.execution import checked_executor, progress_bars
from groupbayes.io.images import Grid, Source, Stack, one_volume, open_images
from groupbayes.maps.autoregressive import AutoregressiveNoise, autoregressive_covariance
from groupbayes.maps.design import design_matrix
from groupbayes.maps.empirical_bayes import estimate
from groupbayes.maps.white import WhiteNoise, white_covariance
from groupbayes.provenance import provenance
from groupbayes.results import Result
from groupbayes.subjects.estimates import covariance_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK_VALUES = 1_000_000


def _log_normal(offsets: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Of (row, voxel) under (row, row, voxel), by elimination. Both are overwritten."""
    total = np.zeros(offsets.shape[1])
    for row, pivot in enumerate(np.diagonal(covariance).T):
        total -= (offsets[row] ** 2 / pivot + np.log(2 * np.pi * pivot)) / 2
        weights = covariance[row, row + 1 :] / pivot
        offsets[row + 1 :] -= weights * offsets[row]
        covariance[row + 1 :, row + 1 :] -= weights[:, None] * covariance[row, row + 1 :]
    return total


class Maps(Result):
    """A fitted GLM. Its methods return NIfTI images, with NaN outside the voxels in use.

    A contrast has one or more rows. A row is a regressor's name, a mapping from names to weights,
    or a weight for every regressor.
    """

    @cached_property
    def _grid(self) -> Grid:
        return Grid.from_dataset(self._tree["grid"])

    def _values(self, name: str) -> np.ndarray:
        return np.asarray(self._tree["glm"][name])

    @cached_property
    def _names(self) -> list[str]:
        return self.settings["regressors"]

    @property
    def design(self) -> pd.DataFrame:
        """Image x regressor."""
        return pd.DataFrame(self._values("design"), columns=self._names, copy=True)

    @property
    def prior_precision(self) -> pd.Series:
        """Of each regressor's coefficient, shared by the voxels."""
        return pd.Series(
            self._values("prior_precision"), self._names, name="prior_precision", copy=True
        )

    def noise_variance(self) -> Nifti1Image:
        """Of the innovations for AR noise, and the factor on a known noise covariance."""
        return self._grid.image(self._values("noise")[:, 0])

    def ar_coefficients(self) -> Nifti1Image:
        """A volume for each lag."""
        if not self.settings["ar_order"]:
            raise InputError("This fit has no AR noise. Fit with ar_order=1 or more.")
        return self._grid.image(self._values("noise")[:, 1:])

    def _exact_covariance(self, noise: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        grams, precision = self._values("grams"), self._values("prior_precision")
        if len(grams) == 1:
            return white_covariance(grams[0, 0], precision, noise[:, 0], matrix)
        return autoregressive_covariance(grams, precision, noise, matrix)

    def _covariances(self, matrix: np.ndarray) -> Any:
        """Slices of the voxels, each with the contrast's covariance as (row, row, voxel)."""
        noise, exact = self._values("noise"), self.settings["covariance"] == "exact"
        if not exact:
            centre = noise.mean(axis=0)
            steps = 1e-5 * np.where(np.arange(len(centre)), 1, centre)
            above, below = (
                self._exact_covariance(centre + sign * np.diag(steps), matrix) for sign in (1, -1)
            )
            level, slopes = (
                self._exact_covariance(centre[None], matrix),
                (above - below) / (2 * steps),
            )
        size = max(_CHUNK_VALUES // len(self._names) ** 2, 64)
        for part in (slice(start, start + size) for start in range(0, len(noise), size)):
            yield (
                part,
                self._exact_covariance(noise[part], matrix)
                if exact
                else level + slopes @ (noise[part] - centre).T,
            )

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if lost := np.isnan(values).sum():
            warn_doubtful(
                [
                    f"The covariance is not positive definite at {lost} voxels, which are NaN. "
                    'Use covariance="exact".'
                ]
            )
        return values

    def _log_factor(self, contrast: Any, null: Any = 0.0) -> np.ndarray:
        matrix, point = hypothesis(contrast_matrix(contrast, self._names), null, self._names)
        offsets = matrix @ self._values("mean").T - point[:, None]
        prior = Gaussian(np.zeros(len(self._names)), np.diag(1 / self._values("prior_precision")))
        with np.errstate(invalid="ignore"):
            below = [
                _log_normal(offsets[:, part], each) for part, each in self._covariances(matrix)
            ]
        return self._checked(prior.projected(matrix).log_density(point) - np.concatenate(below))

    def _moments(self, contrast: Any) -> tuple[np.ndarray, np.ndarray]:
        matrix = contrast_matrix(contrast, self._names)
        if len(matrix) > 1:
            raise InputError(
                f"An effect size needs a contrast of one row; got {len(matrix)}. Use "
                "log_bayes_factor for several."
            )
        with np.errstate(invalid="ignore"):
            sd = np.sqrt(np.concatenate([each[0, 0] for _, each in self._covariances(matrix)]))
        return self._values("mean") @ matrix[0], self._checked(sd)

    def mean(self, contrast: Any) -> Nifti1Image:
        """The posterior mean of the effect."""
        return self._grid.image(self._moments(contrast)[0])

    def sd(self, contrast: Any) -> Nifti1Image:
        """The posterior SD of the effect."""
        return self._grid.image(self._moments(contrast)[1])

    def probability(self, contrast: Any, threshold: float = 0.0) -> Nifti1Image:
        """The posterior probability that the effect exceeds `threshold`."""
        if (level := real_array("threshold", threshold)).ndim or not np.isfinite(level):
            raise InputError(f"threshold must be one finite number; got {threshold!r}.")
        mean, sd = self._moments(contrast)
        return self._grid.image(ndtr((mean - level) / sd))

    def log_bayes_factor(
        self, contrast: Any, *, null: Any = 0.0, for_null: bool = False
    ) -> Nifti1Image:
        """The full model over the one where the contrast equals `null`; `for_null` reverses it."""
        return self._grid.image((-1 if for_null else 1) * self._log_factor(contrast, null))

    def compare(self, first: Any, second: Any) -> Nifti1Image:
        """The log Bayes factor of the model without `first` over the model without `second`."""
        return self._grid.image(self._log_factor(second) - self._log_factor(first))

    def log_evidence(self, without: Any = None) -> Nifti1Image:
        """Of the full model, or of the one where the contrast `without` is zero."""
        loss = 0.0 if without is None else self._log_factor(without)
        return self._grid.image(self._values("log_evidence") - loss)

    def plot(self, contrast: Any = None) -> "Figure":
        """Where the evidence for the contrast, or for any effect, is strong, and where against."""
        from groupbayes.report.brain_plots import plot_maps

        return plot_maps(self, contrast)

    def _summary(self) -> list[str | pd.DataFrame]:
        settings = self.settings
        noise = (
            f"AR({settings['ar_order']})"
            if settings["ar_order"]
            else "known"
            if settings["noise_covariance"]
            else "white"
        )
        return [
            f"GLM of {len(self.design)} images with {len(self._names)} regressors at "
            f"{len(self._grid.voxels):,} voxels, with {noise} noise and {settings['covariance']} "
            "covariances.",
            self.prior_precision.pow(-0.5).to_frame("prior_sd"),
            *self.diagnostics.problems,
        ]


def _noise_model(design: np.ndarray, covariance: Any, order: int) -> Any:
    volumes = len(design)
    if order and (covariance is not None or 4 * order + design.shape[1] >= volumes):
        raise InputError(
            f"ar_order={order} needs more than {4 * order + design.shape[1]} scans and no "
            f"noise_covariance; got {volumes} scans. Lower it."
        )
    if order:
        return AutoregressiveNoise(design, order)
    if covariance is None:
        return WhiteNoise(design)
    matrix = real_array("noise_covariance", covariance)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (volumes, volumes):
        raise InputError(
            f"noise_covariance must be {volumes} x {volumes}, as the images; got {matrix.shape}."
        )
    return WhiteNoise(design, np.linalg.inv(covariance_root("noise_covariance", matrix)))


def _positive(name: str, given: Any, count: int) -> np.ndarray:
    values = real_array(name, given)
    if values.shape not in [(), (count,)] or not np.all((values > 0) & (values < np.inf)):
        raise InputError(f"{name} must be positive and finite: one value, or all {count}.")
    return values + np.zeros(count)


def _fixed_precision(given: Any, names: list[str]) -> np.ndarray | None:
    if isinstance(given, Mapping | pd.Series):
        if absent := [name for name in names if name not in given]:
            raise InputError(f"prior_precision lacks {listing(absent)}. Give every regressor one.")
        given = [given[name] for name in names]
    return None if given is None else _positive("prior_precision", given, len(names))


def _fixed_variance(given: Any, like: Source, grid: Grid) -> np.ndarray | None:
    if given is not None and not isinstance(given, int | float | np.number):
        given = one_volume("noise_variance", given, like)[grid.voxels]
    return None if given is None else _positive("noise_variance", given, len(grid.voxels))


def fit_maps(
    images: Any,
    design: Any,
    *,
    mask: Any = None,
    factors: Sequence[str] | str = (),
    noise_covariance: Any = None,
    ar_order: int = 0,
    prior_precision: Any = None,
    noise_variance: Any = None,
    covariance: str = "exact",
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Maps:
    """Fit y = X w + noise at every voxel, with w ~ Normal(0, 1 / prior_precision).

    The precisions, one for each regressor, and each voxel's noise maximise the summed evidence.

    Parameters
    ----------
    images : 4D image, or list of 3D ones
        Paths, a pattern or nibabel images, in the order of the design's rows. Voxels that are not
        finite in some image, or the same in all, are left out.
    design : array, DataFrame or path, image x regressor
        No constant is added. A column of subjects' names is left out unless it is in `factors`.
    mask : image, optional
    factors : list of str
        Numeric columns to turn into an indicator for each level, as text columns always are.
    noise_covariance : array, image x image, optional
        Known up to each voxel's factor.
    ar_order : int
        For a first level: the order of each voxel's autoregressive noise.
    prior_precision : number, list or mapping by regressor, optional
        Fixes the precisions.
    noise_variance : number or image, optional
        Fixes the noise. Not with `ar_order`.
    covariance : {"exact", "taylor"}
        "taylor" expands the posterior covariance about the mean noise, as the paper and SPM do.
    executor : concurrent.futures.Executor, optional
        Runs the chunks of voxels.
    progressbar : bool

    Returns
    -------
    Maps

    Examples
    --------
    >>> maps = fit_maps("con_*.nii", np.ones(12))  # doctest: +SKIP
    >>> maps.log_bayes_factor([1]).to_filename("log_bf.nii.gz")  # doctest: +SKIP
    """
    order, executor = whole_number("ar_order", ar_order, 0), checked_executor(executor)
    if covariance not in ("exact", "taylor"):
        raise InputError(f'covariance must be "exact" or "taylor"; got {covariance!r}.')
    if order and noise_variance is not None:
        raise InputError("noise_variance cannot be fixed for AR noise. Leave it, or ar_order, out.")
    sources = open_images(images)
    frame = design_matrix(design, factors, sum(each.volumes for each in sources))
    matrix, names = frame.to_numpy(), list(frame.columns)
    if noise_variance is None and len(names) >= len(frame):
        raise InputError(
            f"{len(names)} regressors for {len(frame)} images leave nothing to estimate the noise "
            "from. Use fewer, or fix noise_variance."
        )
    model, precision = (
        _noise_model(matrix, noise_covariance, order),
        _fixed_precision(prior_precision, names),
    )
    with progress_bars(progressbar) as bars, closing(Stack(sources, mask)) as stack:
        task = bars.add_task(f"GLM at {len(stack.grid.voxels):,} voxels", total=1.0)
        found = estimate(
            model,
            stack.chunks(max(_CHUNK_VALUES // max(len(frame), len(names) ** 2), 64)),
            precision,
            _fixed_variance(noise_variance, sources[0], stack.grid),
            executor,
            lambda share: bars.update(task, completed=share),
        )
    glm = {
        "mean": (("voxel", "regressor"), found.mean),
        "noise": (("voxel", "noise_parameter"), found.noise),
        "log_evidence": ("voxel", found.log_evidence),
        "prior_precision": ("regressor", found.precision),
        "design": (("image", "regressor"), matrix),
        "grams": (("lag", "lag_2", "regressor", "regressor_2"), model.grams),
    }
    tree = xr.DataTree.from_dict({"grid": stack.grid.to_dataset(), "glm": xr.Dataset(glm)})
    settings = {
        "images": [each.name for each in sources],
        "regressors": names,
        "ar_order": order,
        "covariance": covariance,
        "noise_covariance": noise_covariance is not None,
        "fixed_prior": precision is not None,
        "fixed_noise": noise_variance is not None,
    }
    checks = Diagnostics(not found.problems, np.nan, np.nan, found.problems + stack.problems())
    tree.attrs = provenance("Maps", settings) | {"diagnostics": json.dumps(asdict(checks))}
    warn_doubtful(checks.problems)
    return Maps(tree)
