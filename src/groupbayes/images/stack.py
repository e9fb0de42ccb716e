"""Stacks of brain images, read one volume at a time and handed out in chunks of voxels."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from hashlib import sha256
from typing import Any

import numpy as np
from scipy import ndimage

from groupbayes.core.errors import InputError
from groupbayes.images.grids import Source, one_volume

_IN_MEMORY = 200_000_000  # bytes; a larger stack goes to a temporary file


def masked_zeros(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Where a flat volume holds 0 for want of a value.

    A float is never exactly 0 by chance. A rounded value is, about as often as it is one step from
    0, so there only patches of zeros count that chance would not make.
    """
    zeros = values == 0
    if not zeros.any():
        return zeros
    sizes = np.abs(values)
    nearest = values[sizes == np.min(sizes, where=sizes > 0, initial=np.inf)]
    expected = max(np.sum(nearest > 0), np.sum(nearest < 0))
    if expected <= 1:
        return zeros
    share = expected / (np.count_nonzero(sizes > 0) + expected)
    if share > 0.1 and zeros.sum() < 1.5 * expected:
        return np.zeros_like(zeros)
    patches = ndimage.label(zeros.reshape(shape, order="F"))[0].ravel(order="F")
    # A patch can grow in about five directions.
    least = math.log(0.01 / len(values)) / math.log(min(5 * share, 0.9))
    return zeros & (np.bincount(patches) >= least)[patches]


class Stack:
    """The voxels that have a value in every volume, not the same in all. Close it after use.

    With `models` above 1, the volumes are log evidences, model by model.
    """

    def __init__(
        self, sources: Sequence[Source], mask: Any, keep_zeros: bool, models: int = 1
    ) -> None:
        for source in sources[1:]:
            source.check_grid(sources[0])
        self._volumes = [(each, index) for each in sources for index in range(each.volumes)]
        self.volumes, self._models, self._keep_zeros = len(self._volumes), models, keep_zeros
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        try:
            self._fill(sources[0], mask)
        except BaseException:
            self.close()
            raise

    def _are_relative(self) -> bool:
        """Whether the first subject's log evidences are given as differences from one model's."""
        own = self._volumes[:: self.volumes // self._models]
        values = np.array([source.volume(index) for source, index in own])
        return bool(np.all((values == 0).any(axis=0) | np.isnan(values).any(axis=0)))

    def _fill(self, first: Source, mask: Any) -> None:
        opening = first.volume(0)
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
        opening, (varies, absent, zero) = opening[places], np.zeros((3, len(places)), bool)
        # Among differences, a zero is missing only if all of the subject's models have it.
        relative = not self._keep_zeros and self._models > 1 and self._are_relative()
        tied = np.ones((self.volumes // self._models * relative, len(places)), bool)
        for number, (source, index) in enumerate(self._volumes):
            values = (whole := source.volume(index))[places]
            absent |= ~(values < np.inf) if self._models > 1 else ~np.isfinite(values)
            if relative:
                tied[number % len(tied)] &= values == 0
            elif not self._keep_zeros and np.any((values == 0) & ~zero):
                zero |= masked_zeros(whole, first.shape)[places]
            if np.all(absent | zero):
                cure = " If its zeros are data, pass keep_zeros=True." * (not absent.all())
                raise InputError(
                    f"{source.name}, volume {index + 1}, has no value at any voxel that the "
                    f"mask and the earlier images cover. Repair it, or leave it out.{cure}"
                )
            varies |= values != opening
            self._file.write(values.tobytes())
            content.update(values.tobytes())
        zero |= tied.any(axis=0)
        self._kept = varies & ~absent & ~zero
        if not self._kept.any():
            raise InputError(
                "No voxel has a value in every image. If zeros are data, pass keep_zeros=True."
                if varies.any()
                else f"Every image equals {first.name}. Check the list of files."
            )
        content.update(self._kept.tobytes())
        self.digest, self.grid = content.hexdigest(), first.grid(places[self._kept])
        self._zeroed = int(np.sum(varies & ~absent & zero))
        self._lost = 0 if mask is None else int(np.sum(~self._kept))  # of the mask's voxels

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

    def notes(self) -> list[str]:
        if not self._zeroed:
            return []
        return [
            f"{self._zeroed:,} voxels were left out because some image holds 0 there, as outside a "
            "subject's own mask. keep_zeros=True counts zeros as data."
        ]

    def problems(self) -> list[str]:
        if not self._lost:
            return []
        return [
            f"{self._lost} voxels of the mask lack a value in some image, or are the same in all. "
            "They are NaN in the maps."
        ]

    def close(self) -> None:
        self._file.close()
