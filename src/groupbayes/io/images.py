"""Stacks of brain images, read one volume at a time and handed out in chunks of voxels."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
import xarray as xr
from nibabel.spatialimages import SpatialImage

from groupbayes.errors import InputError
from groupbayes.io.paths import find_files

_IN_MEMORY = 200_000_000  # bytes; a larger stack goes to a temporary file
_AFFINE_TOLERANCE = 1e-3  # mm


class Source(NamedTuple):
    name: str
    image: Any

    @property
    def volumes(self) -> int:
        return self.image.shape[3] if len(self.image.shape) > 3 else 1

    def volume(self, index: int) -> np.ndarray:
        """Flat, in the file's order."""
        try:
            data = self.image.dataobj[:, :, :, index] if self.volumes > 1 else self.image.dataobj
            return np.asarray(data, float).ravel(order="F")
        except Exception as error:  # the readers raise many types for a damaged file
            raise InputError(f"{self.name} cannot be read ({error}). Copy it again.") from error


class Grid(NamedTuple):
    shape: tuple[int, ...]
    affine: np.ndarray
    space: int  # NIfTI's code, such as 4 for MNI
    voxels: np.ndarray  # flat places of the voxels in use

    def image(self, values: np.ndarray) -> nib.Nifti1Image:
        """From (voxel,) or (voxel, volume), with NaN elsewhere."""
        data = np.full((int(np.prod(self.shape)), *values.shape[1:]), np.nan, order="F")
        data[self.voxels] = values
        image = nib.Nifti1Image(
            data.reshape(*self.shape, *values.shape[1:], order="F"), self.affine
        )
        image.header.set_sform(self.affine, self.space)
        image.header.set_xyzt_units("mm")
        return image

    def to_dataset(self) -> xr.Dataset:
        variables = {"affine": (("row", "column"), self.affine), "place": ("voxel", self.voxels)}
        return xr.Dataset(variables, attrs={"shape": list(self.shape), "space": self.space})

    @classmethod
    def from_dataset(cls, saved: Any) -> "Grid":
        shape = tuple(map(int, saved.attrs["shape"]))
        return cls(shape, saved["affine"].values, int(saved.attrs["space"]), saved["place"].values)


def _opened(path: Any) -> Source:
    try:
        image: Any = nib.load(path)
        if len(image.shape) > 3 and image.shape[3] > 1:
            # Otherwise each volume of a compressed file would be unpacked from the start.
            image = nib.load(path, keep_file_open=True)
    except Exception as error:  # the readers raise many types for a damaged file
        raise InputError(
            f"{path} cannot be read as an image ({error}). Give NIfTI or Analyze files."
        ) from error
    return Source(str(path), image)


def open_images(images: Any) -> list[Source]:
    """From an image, a path or a pattern, or a list of them."""
    single = isinstance(images, SpatialImage | str) or not isinstance(images, Iterable)
    sources: list[Source] = []
    for item in [images] if single else images:
        if isinstance(item, SpatialImage):
            sources.append(Source(item.get_filename() or f"Image {len(sources) + 1}", item))
        elif isinstance(item, str | os.PathLike):
            paths = find_files(item, "con_0001.nii")
            # A pattern may match both halves of an Analyze pair.
            halves = {path.with_suffix(".hdr") for path in paths if path.suffix == ".img"}
            sources += [_opened(path) for path in paths if path not in halves]
        else:
            raise InputError(f"Give paths or nibabel images; got {type(item).__name__}.")
    if not sources:
        raise InputError("No image was given. Check the list or the pattern.")
    for name, image in sources:
        shape, real = image.shape, image.get_data_dtype().kind in "biuf"
        if len(shape) < 3 or np.prod(shape[4:]) > 1 or image.affine is None or not real:
            raise InputError(
                f"{name} has the shape {shape}. Give 3D or 4D images of real numbers, with an "
                "affine."
            )
    return sources


def _check_grid(source: Source, first: Source) -> None:
    own, expected = source.image, first.image
    if own.shape[:3] != expected.shape[:3]:
        fault = f"its shape is {own.shape[:3]} against {expected.shape[:3]}"
    elif (gap := np.abs(own.affine - expected.affine).max()) > _AFFINE_TOLERANCE:
        fault = f"their affines differ by up to {gap:.3g} mm"
    else:
        return
    raise InputError(f"{source.name} is not on the grid of {first.name}: {fault}. Resample it.")


def one_volume(what: str, image: Any, like: Source) -> np.ndarray:
    sources = open_images(image)
    if sum(each.volumes for each in sources) != 1:
        raise InputError(f"{what} must be one 3D image.")
    _check_grid(sources[0], like)
    return sources[0].volume(0)


class Stack:
    """The voxels that have a value in every volume, not the same in all. Close it after use."""

    def __init__(
        self, sources: Sequence[Source], mask: Any, allow_minus_infinity: bool = False
    ) -> None:
        first = sources[0]
        for source in sources:
            _check_grid(source, first)
        self.volumes = sum(source.volumes for source in sources)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        try:
            self._fill(sources, mask, allow_minus_infinity)
        except BaseException:
            self.close()
            raise

    def _fill(self, sources: Sequence[Source], mask: Any, allow_minus_infinity: bool) -> None:
        first, opening = sources[0], sources[0].volume(0)
        wanted = (
            ~np.isnan(opening)
            if mask is None
            else np.nan_to_num(one_volume("mask", mask, first)) != 0
        )
        if not wanted.any():
            raise InputError(
                f"{first.name if mask is None else 'The mask'} is empty. Give another."
            )
        places, content = np.flatnonzero(wanted), sha256(wanted.tobytes())
        opening, self._kept, varies = (
            opening[places],
            np.ones(len(places), bool),
            np.zeros(len(places), bool),
        )
        for source in sources:
            for index in range(source.volumes):
                values = source.volume(index)[places]
                self._kept &= values < np.inf if allow_minus_infinity else np.isfinite(values)
                if not self._kept.any():
                    raise InputError(
                        f"{source.name}, volume {index + 1}, has no value at any voxel that the "
                        "mask and the earlier images cover. Repair it, or leave it out."
                    )
                varies |= values != opening
                self._file.write(values.tobytes())
                content.update(values.tobytes())
        self._kept &= varies
        if not self._kept.any():
            raise InputError(f"Every image equals {first.name}. Check the list of files.")
        self.digest = content.hexdigest()
        self.lost = 0 if mask is None else int(np.sum(~self._kept))  # of the mask's voxels
        header = first.image.header
        space = (
            (int(header["sform_code"]) or int(header["qform_code"]))
            if isinstance(header, nib.Nifti1Header)
            else 0
        )
        self.grid = Grid(first.image.shape[:3], first.image.affine, space or 2, places[self._kept])

    def chunks(self, size: int) -> Iterator[np.ndarray]:
        """Each is (voxel, volume)."""
        used = np.flatnonzero(self._kept)
        for start in range(0, len(used), size):
            rows = used[start : start + size]
            chunk = np.empty((self.volumes, len(rows)))
            for volume in range(self.volumes):
                self._file.seek(8 * (volume * len(self._kept) + int(rows[0])))
                stretch = np.frombuffer(self._file.read(8 * int(rows[-1] - rows[0] + 1)))
                chunk[volume] = stretch[rows - rows[0]]
            yield chunk.T

    def problems(self) -> list[str]:
        if not self.lost:
            return []
        return [
            f"{self.lost} voxels of the mask lack a value in some image, or are the same in all. "
            "They are NaN in the maps."
        ]

    def close(self) -> None:
        self._file.close()
