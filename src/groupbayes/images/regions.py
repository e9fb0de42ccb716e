"""Regions of interest, and their series as SPM's eigenvariate summarises them."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from scipy.linalg import orth

from groupbayes.core.checkpoints import digest
from groupbayes.core.errors import InputError, listing, naming, unique_names

_RADIUS = 8.0  # mm
_FORMS = (
    "Give (x, y, z) or (x, y, z, radius) in mm, a mask image, or (atlas image, label or labels)."
)


class Sphere(NamedTuple):
    centre: np.ndarray
    radius: float

    def voxels(self, grid: Any) -> np.ndarray:
        places = nib.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
        return np.sum((places - self.centre) ** 2, axis=-1) <= self.radius**2


class Mask(NamedTuple):
    inside: np.ndarray
    affine: np.ndarray

    def voxels(self, grid: Any) -> np.ndarray:
        from nilearn.image import resample_to_img

        own = nib.Nifti1Image(self.inside.astype(np.uint8), self.affine)
        return np.asarray(resample_to_img(own, grid, "nearest").dataobj) > 0


type Region = Sphere | Mask


def load_image(given: Any) -> Any:
    try:
        return given if hasattr(given, "affine") else nib.load(os.path.expanduser(given))
    except (OSError, TypeError, nib.filebasedimages.ImageFileError) as error:
        raise InputError(f"{given} cannot be read as an image ({error}).") from error


def _mask(given: Any, labels: Any) -> Mask:
    image = nib.squeeze_image(load_image(given))
    values = np.nan_to_num(np.asarray(image.dataobj))
    if values.ndim != 3:
        raise InputError(f"its image has the shape {values.shape}. Give a single volume.")
    if labels is None and len(np.unique(values[values != 0])) != 1:
        raise InputError(
            "its image is not a mask of zeros and one other value. Threshold it, or give it with "
            "a label, as (atlas, 17)."
        )
    if labels is not None and (absent := np.setdiff1d(labels, values.round())).size:
        raise InputError(f"its atlas has no label {listing(absent)}. Give the number in the image.")
    return Mask(values != 0 if labels is None else np.isin(values.round(), labels), image.affine)


def _region(given: Any) -> Region:
    if not isinstance(given, list | tuple | np.ndarray):
        return _mask(given, None)
    if len(given) == 2 and np.asarray(given[1]).dtype.kind in "iu":
        return _mask(given[0], np.ravel(given[1]))
    if len(given) in (3, 4) and all(isinstance(each, int | float | np.number) for each in given):
        return Sphere(np.array(given[:3], float), float(given[3]) if len(given) > 3 else _RADIUS)
    raise InputError(f"{given!r} is no region. {_FORMS}")


def make_regions(given: Any) -> dict[str, Region]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'regions must map names to places, as in {{"V1": (0, -90, 2)}}. {_FORMS}')
    names = unique_names("regions", given, len(given), "")
    return {
        name: naming(f"Region {name}", _region, each)
        for name, each in zip(names, given.values(), strict=True)
    }


def fingerprint(regions: Mapping[str, Region]) -> str:
    return digest([np.asarray(part) for region in regions.values() for part in region])


def eigenvariate(voxels: np.ndarray, confounds: np.ndarray) -> np.ndarray:
    """Of (scan, voxel). Once the confounds are projected out, it is SPM's.

    The voxels' weights are the first singular vector of what the confounds leave. They sum to a
    positive number, and are scaled so that voxels which are all alike give their own series.
    """
    columns = np.column_stack([np.ones(len(voxels)), confounds[:, confounds.any(axis=0)]])
    basis = orth(columns / np.linalg.norm(columns, axis=0), rcond=1e-10)
    weights = np.linalg.svd(voxels - basis @ (basis.T @ voxels), full_matrices=False)[2][0]
    return voxels @ weights * np.copysign(1, weights.sum()) / np.sqrt(len(weights))


def region_series(
    bold: Any, brain: Any, regions: Mapping[str, Region], confounds: np.ndarray
) -> np.ndarray:
    """(scan, region), in percent of the brain's mean, as SPM scales a run.

    Without a mask of the `brain`, it is what exceeds an eighth of the image's mean, as in SPM.
    """
    try:
        data = bold.get_fdata(caching="unchanged", dtype=np.float32)
    except (OSError, EOFError, ValueError) as error:
        raise InputError(f"the image is damaged ({error}). Copy it again.") from error
    mean = np.nan_to_num(data.mean(axis=3, dtype=float), posinf=0, neginf=0)
    grid, found = nib.Nifti1Image(mean, bold.affine), []
    inside = mean > mean.mean() / 8 if brain is None else _mask(brain, None).voxels(grid)
    for name, region in regions.items():
        voxels = data[region.voxels(grid) & inside].T.astype(float)
        voxels = voxels[:, np.isfinite(voxels).all(axis=0) & (np.ptp(voxels, axis=0) > 0)]
        if not voxels.size:
            raise InputError(
                f"region {name} has no voxel with a signal in the brain. Check that it is given in "
                "the image's space, or leave the subject out with subjects=."
            )
        found.append(eigenvariate(voxels, confounds))
    return 100 * np.transpose(found) / mean[inside].mean()
