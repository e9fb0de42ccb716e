"""Fit a Bayesian GLM at every voxel (Penny and Ridgway 2013)."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.calls import public_call
from groupbayes.core.diagnostics import Diagnostics, as_json
from groupbayes.core.errors import (
    InputError,
    PriorWarning,
    Problem,
    listing,
    real_array,
    warn_doubtful,
    whole_number,
)
from groupbayes.core.execution import checked_executor, progress_bars
from groupbayes.core.paths import without_shared_folder
from groupbayes.core.provenance import provenance
from groupbayes.images.grids import Grid, Source, one_volume, open_images
from groupbayes.images.stack import Stack
from groupbayes.maps.autoregressive import AutoregressiveNoise
from groupbayes.maps.design import design_matrix, require_constant
from groupbayes.maps.empirical_bayes import Estimates, estimate
from groupbayes.maps.result import INTEGRATED, MARK, PLUG_IN, Maps
from groupbayes.maps.white import WhiteNoise
from groupbayes.subjects.estimates import covariance_root

_CHUNK_VALUES = 1_000_000
_COLLAPSED = 0.2  # a prior variance, in squared standard errors


def _method(method: Any, precision: Any, variance: Any, covariance: str) -> tuple[str, Any]:
    """The method, and the noise variance to fix. Values from another fit bring its method."""
    source = getattr(precision, "attrs", {}).get(MARK)
    if source == getattr(variance, "extra", {}).get(MARK) == INTEGRATED:
        variance = None  # to share that fit's treatment of the noise is to integrate it out
    plugged = variance is not None or covariance == "taylor"
    if method is None:
        method = source or (PLUG_IN if plugged or precision is not None else INTEGRATED)
    if method not in (INTEGRATED, PLUG_IN):
        raise InputError(f'method must be "{INTEGRATED}" or "{PLUG_IN}"; got {method!r}.')
    if source not in (None, method) or (method == INTEGRATED and plugged):
        raise InputError(
            f'noise_variance and covariance="taylor" need method="{PLUG_IN}", and a '
            "prior_precision from another fit needs that fit's method. Give both the same method."
        )
    return method, variance


def _collapsed(found: Estimates, model: Any, names: list[str]) -> list[str]:
    """Regressors whose prior is far narrower than the standard error in the noisier voxels."""
    noise = 1.0 if model.relative else np.quantile(found.noise[:, 0], 0.9)
    strengths = np.diag(model.grams[0, 0]) / (found.precision * noise)
    if not (narrow := [name for name, h in zip(names, strengths, strict=True) if h < _COLLAPSED]):
        return []
    cause = (
        "The images show next to no such effect anywhere. To test for an effect of a given size, "
        f'fix the prior: prior_precision=1 with method="{INTEGRATED}" expects one noise SD.'
        if model.relative
        else f'Quiet voxels outside the brain cause that too. Use method="{INTEGRATED}", or a mask.'
    )
    return [
        Problem(
            f"The prior of {listing(narrow)} has collapsed towards zero, so its log Bayes factors "
            f"are near 0 and its effects shrink away, whatever a voxel's data. {cause}",
            PriorWarning,
        )
    ]


def _noise_model(design: np.ndarray, covariance: Any, order: int, relative: bool) -> Any:
    volumes = len(design)
    if order and (covariance is not None or 4 * order + design.shape[1] >= volumes):
        raise InputError(
            f"ar_order={order} needs more than {4 * order + design.shape[1]} scans and no "
            f"noise_covariance; got {volumes} scans. Lower it."
        )
    if order:
        return AutoregressiveNoise(design, order, relative)
    if covariance is None:
        return WhiteNoise(design, relative)
    matrix = real_array("noise_covariance", covariance)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (volumes, volumes):
        raise InputError(
            f"noise_covariance must be {volumes} x {volumes}, as the images; got {matrix.shape}."
        )
    return WhiteNoise(design, relative, np.linalg.inv(covariance_root("noise_covariance", matrix)))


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


@public_call
def fit_maps(
    images: Any,
    design: Any,
    *,
    mask: Any = None,
    factors: Sequence[str] | str = (),
    constant: bool = True,
    method: str | None = None,
    keep_zeros: bool = False,
    noise_covariance: Any = None,
    ar_order: int = 0,
    prior_precision: Any = None,
    noise_variance: Any = None,
    covariance: str = "exact",
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Maps:
    """Fit y = X w + noise at every voxel, with w ~ Normal(0, noise variance / prior_precision).

    The precisions, one for each regressor, are learned from all voxels.

    Parameters
    ----------
    images : 4D image, or list of 3D ones
        Paths, a pattern or nibabel images, of volumes or surfaces. Voxels that are not finite in
        some image, or the same in all, are left out.
    design : array, DataFrame or path, image x regressor
        No constant is added. A column of subjects' names matches the rows with the images' paths,
        and is no regressor unless it is in `factors`. Without one, the rows are taken in order.
    mask : image, optional
    factors : list of str
        Numeric columns to turn into an indicator for each level, as text columns always are.
    constant : bool
        Whether the design must span a constant.
    method : {"integrated", "plug-in"}, optional
        The default integrates each voxel's noise variance out. "plug-in" is the paper's form, with
        w ~ Normal(0, 1 / prior_precision) and estimated variances. Giving `prior_precision`,
        `noise_variance` or `covariance="taylor"` without a method selects it.
    keep_zeros : bool
        Count zeros as data, also where they look like the outside of a subject's mask.
    noise_covariance : array, image x image, optional
        Known up to each voxel's factor.
    ar_order : int
        For a first level: the order of each voxel's autoregressive noise.
    prior_precision : number, list or mapping by regressor, optional
        Fixes the precisions. Another fit's `prior_precision` brings that fit's method.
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
    A one-sample test of 12 images, of which only the first slice has an effect. For files, give
    a pattern such as "con_*.nii", and save the map with `to_filename`.

    >>> import nibabel as nib
    >>> import numpy as np
    >>> values = np.random.default_rng(1).normal(size=(4, 5, 5, 12))
    >>> values[0] += 2
    >>> maps = fit_maps(nib.Nifti1Image(values, np.eye(4)), np.ones(12), progressbar=False)
    >>> log_bayes_factor = maps.log_bayes_factor([1]).get_fdata()
    >>> (np.median(log_bayes_factor, axis=(1, 2)) > 3).tolist()
    [True, False, False, False]
    """
    order, executor = whole_number("ar_order", ar_order, 0), checked_executor(executor)
    if covariance not in ("exact", "taylor"):
        raise InputError(f'covariance must be "exact" or "taylor"; got {covariance!r}.')
    if order and noise_variance is not None:
        raise InputError("noise_variance cannot be fixed for AR noise. Leave it, or ar_order, out.")
    sources = open_images(images)
    method, noise_variance = _method(method, prior_precision, noise_variance, covariance)
    frame, matching = design_matrix(design, factors, sources)
    matrix, names = frame.to_numpy(), list(frame.columns)
    if constant:
        require_constant(matrix)
    if noise_variance is None and len(names) >= len(frame):
        raise InputError(
            f"{len(names)} regressors for {len(frame)} images leave nothing to estimate the noise "
            "from. Use fewer, or fix noise_variance."
        )
    model, precision = (
        _noise_model(matrix, noise_covariance, order, method == INTEGRATED),
        _fixed_precision(prior_precision, names),
    )
    with progress_bars(progressbar) as bars, closing(Stack(sources, mask, keep_zeros)) as stack:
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
        "images": without_shared_folder([each.name for each in sources]),
        "regressors": names,
        "method": method,
        "notes": [matching, *stack.notes()],
        "ar_order": order,
        "covariance": covariance,
        "noise_covariance": noise_covariance is not None,
        "fixed_prior": precision is not None,
        "fixed_noise": noise_variance is not None,
    }
    checks = Diagnostics(not found.problems, np.nan, np.nan, found.problems + stack.problems())
    checks.problems.extend(_collapsed(found, model, names) if precision is None else [])
    tree.attrs = provenance("Maps", settings) | {"diagnostics": as_json(checks)}
    warn_doubtful(checks.problems)
    return Maps(tree)
