"""Images of volumes (NIfTI, Analyze) and of surfaces (GIFTI, CIFTI), and the grids they lie on."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
import xarray as xr
from nibabel import cifti2, gifti
from nibabel.filebasedimages import FileBasedImage

from groupbayes.core.errors import InputError
from groupbayes.core.paths import find_files, refuse_placeholder

type Image = Any  # a Nifti1Image, a GiftiImage or a Cifti2Image

_AFFINE_TOLERANCE = 1e-3  # mm
_MOST_VOXELS = 200_000_000
_STRUCTURE = "AnatomicalStructurePrimary"
_NOT_VALUES = {"pointset", "triangle", "label", "node index"}  # GIFTI intents


class Grid(NamedTuple):
    """A surface counts as a row of voxels."""

    shape: tuple[int, ...]
    affine: np.ndarray
    space: int  # NIfTI's code, such as 4 for MNI
    voxels: np.ndarray  # flat places of the voxels in use
    kind: str = "volume"
    layout: str = ""  # GIFTI's anatomical structure, or a CIFTI header as XML

    def image(self, values: np.ndarray) -> Image:
        """From (voxel,) or (voxel, volume), with NaN elsewhere."""
        data = np.full((math.prod(self.shape), *values.shape[1:]), np.nan, order="F")
        data[self.voxels] = values
        if self.kind != "volume":
            return self._surface(data.reshape(len(data), -1).T.astype(np.float32))
        image = nib.Nifti1Image(
            data.reshape(*self.shape, *values.shape[1:], order="F"), self.affine
        )
        image.header.set_sform(self.affine, self.space)
        image.header.set_xyzt_units("mm")
        return image

    def _surface(self, maps: np.ndarray) -> Image:
        if self.kind == "gifti":
            meta = gifti.GiftiMetaData({_STRUCTURE: self.layout} if self.layout else {})
            return gifti.GiftiImage(meta=meta, darrays=list(map(gifti.GiftiDataArray, maps)))
        header = cifti2.Cifti2Extension.from_bytes(self.layout.encode()).get_object()
        places = header.get_axis(1)
        image = cifti2.Cifti2Image(maps, (_numbered_maps(len(maps)), places))
        dense = isinstance(places, cifti2.BrainModelAxis)
        image.nifti_header.set_intent("ConnDenseScalar" if dense else "ConnParcelScalr")
        return image

    def to_dataset(self) -> xr.Dataset:
        variables = {"affine": (("row", "column"), self.affine), "place": ("voxel", self.voxels)}
        attrs = {"shape": list(self.shape), "space": self.space}
        return xr.Dataset(variables, attrs=attrs | {"kind": self.kind, "layout": self.layout})

    @classmethod
    def from_dataset(cls, saved: Any) -> "Grid":
        return cls(
            tuple(map(int, saved.attrs["shape"])),
            saved["affine"].values,
            int(saved.attrs["space"]),
            saved["place"].values,
            saved.attrs.get("kind", "volume"),
            saved.attrs.get("layout") or "",
        )


def _numbered_maps(count: int) -> Any:
    return cifti2.ScalarAxis([f"map {number + 1}" for number in range(count)])


def image_values(image: Image) -> np.ndarray:
    """A volume's array, or a surface's first map."""
    if isinstance(image, gifti.GiftiImage):
        return image.darrays[0].data
    return np.asarray(image.dataobj[0] if isinstance(image, cifti2.Cifti2Image) else image.dataobj)


class Source:
    """One file, or one image in memory, with one or more volumes."""

    def __init__(self, image: Image, path: str | None, number: int) -> None:
        self.image, self.path, self.name = image, path, path or f"Image {number}"
        self.kind = {gifti.GiftiImage: "gifti", cifti2.Cifti2Image: "cifti"}.get(
            type(image), "volume"
        )
        whole = {"gifti": self._gifti_shape, "cifti": self._cifti_shape}.get(
            self.kind, self._volume_shape
        )()
        self.shape, self.volumes = whole[:3], math.prod(whole[3:])
        if math.prod(self.shape) > _MOST_VOXELS:
            raise InputError(
                f"{self.name} claims a grid of {' x '.join(map(str, self.shape))}, which is "
                f"{math.prod(self.shape):,} voxels; the limit is {_MOST_VOXELS:,}. Its header may "
                "be damaged. Copy it again, or resample it."
            )

    @property
    def suffix(self) -> str:
        """For results of its kind."""
        if self.kind == "cifti":
            dense = isinstance(self._places, cifti2.BrainModelAxis)
            return ".dscalar.nii" if dense else ".pscalar.nii"
        return ".func.gii" if self.kind == "gifti" else ".nii.gz"

    def _volume_shape(self) -> tuple[int, ...]:
        image = self.image
        shape, real = tuple(map(int, image.shape)), image.get_data_dtype().kind in "biuf"
        if len(shape) < 3 or math.prod(shape[4:]) > 1 or image.affine is None or not real:
            raise InputError(
                f"{self.name} has the shape {shape}. Give 3D or 4D images of real numbers, with "
                "an affine."
            )
        return shape

    def _gifti_shape(self) -> tuple[int, ...]:
        arrays = self.image.darrays
        intents = {nib.nifti1.intent_codes.label[each.intent] for each in arrays}
        if intents & _NOT_VALUES or len({len(each.data) for each in arrays}) != 1:
            raise InputError(
                f"{self.name} is a GIFTI file of a mesh, of labels or of some vertices only. Give "
                "one with a value for every vertex, such as a .func.gii."
            )
        self._maps = np.column_stack([each.data for each in arrays])
        return len(self._maps), 1, 1, self._maps.shape[1]

    def _cifti_shape(self) -> tuple[int, ...]:
        axes = [self.image.header.get_axis(index) for index in range(self.image.ndim)]
        if len(axes) != 2 or not isinstance(axes[0], cifti2.ScalarAxis | cifti2.SeriesAxis):
            raise InputError(
                f"{self.name} is a CIFTI file of labels or of connectivity. Give scalars or "
                "series, such as a .dscalar.nii."
            )
        self._places = axes[1]
        return len(axes[1]), 1, 1, len(axes[0])

    def volume(self, index: int) -> np.ndarray:
        """Flat, in the file's order."""
        try:
            if self.kind == "volume":
                whole = self.image.dataobj
                data = whole[:, :, :, index] if self.volumes > 1 else whole
            else:
                data = self._maps[:, index] if self.kind == "gifti" else self.image.dataobj[index]
            return np.asarray(data, float).ravel(order="F")
        except Exception as error:  # the readers raise many types for a damaged file
            reason = str(error) or type(error).__name__
            raise InputError(f"{self.name} cannot be read ({reason}). Copy it again.") from error

    def _structure(self) -> str:
        return self.image.meta.get(_STRUCTURE) or self.image.darrays[0].meta.get(_STRUCTURE, "")

    def grid(self, voxels: np.ndarray) -> Grid:
        if self.kind == "gifti":
            return Grid(self.shape, np.eye(4), 0, voxels, self.kind, self._structure())
        if self.kind == "cifti":
            header = cifti2.Cifti2Header.from_axes((_numbered_maps(1), self._places))
            return Grid(self.shape, np.eye(4), 0, voxels, self.kind, header.to_xml().decode())
        header, space = self.image.header, 0
        if isinstance(header, nib.Nifti1Header):
            space = int(header["sform_code"]) or int(header["qform_code"])
        return Grid(self.shape, self.image.affine, space or 2, voxels)

    def _difference(self, first: "Source") -> str:
        if self.kind != first.kind:
            return f"it is a {self.kind} image against a {first.kind} image"
        if self.shape != first.shape:
            return f"its shape is {self.shape} against {first.shape}"
        if self.kind == "cifti":
            return "" if self._places == first._places else "their vertices or voxels differ"
        if self.kind == "gifti":
            own, expected = self._structure(), first._structure()
            return f"it is of {own} against {expected}" * bool(own and expected and own != expected)
        gap = np.abs(self.image.affine - first.image.affine).max()
        return f"their affines differ by up to {gap:.3g} mm" * bool(gap > _AFFINE_TOLERANCE)

    def check_grid(self, first: "Source") -> None:
        if fault := self._difference(first):
            raise InputError(
                f"{self.name} is not on the grid of {first.name}: {fault}. Resample it."
            )


def _loaded(path: Path) -> Image:
    if path.suffix in (".hdr", ".img"):
        for half in (".hdr", ".img"):
            refuse_placeholder(path.with_suffix(half))
    try:
        image: Any = nib.load(path)
        if math.prod(getattr(image, "shape", ())[3:]) > 1:
            # Otherwise each volume of a compressed file would be unpacked from the start.
            image = nib.load(path, keep_file_open=True)
    except Exception as error:  # the readers raise many types for a damaged file
        raise InputError(
            f"{path} cannot be read as an image ({error}). Give NIfTI, Analyze, GIFTI or CIFTI "
            "files."
        ) from error
    return image


def open_images(images: Any) -> list[Source]:
    """From an image, a path or a pattern, or a list of them."""
    single = isinstance(images, FileBasedImage | str) or not isinstance(images, Iterable)
    found: list[tuple[Image, str | None]] = []
    for item in [images] if single else images:
        if isinstance(item, FileBasedImage):
            found.append((item, item.get_filename()))
        elif isinstance(item, str | os.PathLike):
            paths = find_files(item, "con_0001.nii")
            # A pattern may match both halves of an Analyze pair.
            halves = {path.with_suffix(".hdr") for path in paths if path.suffix == ".img"}
            found += [(_loaded(path), str(path)) for path in paths if path not in halves]
        else:
            raise InputError(f"Give paths or nibabel images; got {type(item).__name__}.")
    if not found:
        raise InputError("No image was given. Check the list or the pattern.")
    return [Source(*each, number) for number, each in enumerate(found, 1)]


def one_volume(what: str, image: Any, like: Source) -> np.ndarray:
    sources = open_images(image)
    if sum(each.volumes for each in sources) != 1:
        raise InputError(f"{what} must be one 3D image.")
    sources[0].check_grid(like)
    return sources[0].volume(0)
