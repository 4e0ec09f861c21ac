"""Arrays that stay on disk, and views of them as (pixel, sample) planes."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.tables.table import MOST_BYTES

# Pages of a mapped file count as the process's memory, so no more than this is mapped at a time.
_MOST_MAPPED = 16 << 20
_FITS_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class MappedImage:
    """An uncompressed FITS image that is sliced like an array, in bounded memory."""

    def __init__(self, path: Path, unit: Any) -> None:
        header = unit.header
        self.path, self.shape, self.start = path, unit.shape, unit.fileinfo()["datLoc"]
        self.dtype = np.dtype(_FITS_TYPES[header["BITPIX"]])
        self.scale, self.zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
        self.blank = header.get("BLANK") if self.dtype.kind != "f" else None
        if self.start + math.prod(self.shape) * self.dtype.itemsize > path.stat().st_size:
            raise InputError("The FITS file is truncated: its data end early. Copy it again.")

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        stored = np.concatenate(list(self._blocks(self.start, self.shape, index)))
        values = stored.astype(float) * self.scale + self.zero
        return values if self.blank is None else np.where(stored == self.blank, np.nan, values)

    def _blocks(
        self, start: int, shape: tuple[int, ...], index: tuple[slice, ...]
    ) -> Iterator[np.ndarray]:
        row_bytes = math.prod(shape[1:]) * self.dtype.itemsize
        first, stop, _ = index[0].indices(shape[0])
        rows = max(_MOST_MAPPED // row_bytes, 1)
        for row in range(first, stop, rows):
            offset = start + row * row_bytes
            if row_bytes > _MOST_MAPPED:
                yield np.concatenate(list(self._blocks(offset, shape[1:], index[1:])))[None]
            else:
                block = (min(rows, stop - row), *shape[1:])
                yield np.array(np.memmap(self.path, self.dtype, "r", offset, block)[:, *index[1:]])


@dataclass(frozen=True)
class NamedArray:
    """An array or a MappedImage, with the FITS header and the unit that came with it."""

    name: str
    data: Any
    header: Any = None
    unit: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, length in enumerate(self.shape) if length > 1]

    def values(self) -> np.ndarray:
        """All of a small array, flat."""
        return floats(self.data[(slice(None),) * len(self.shape)]).ravel()


@dataclass(frozen=True)
class Plane:
    """One quantity against pixel and sample, in one array or in one array for each pixel.

    Attributes:
        arrays: All of one shape.
        spectral: The axis of the samples.
        spatial: The axis of the pixels, if each array has several.
        fixed: The index on other axes; 0 where it is not given.
        power: What turns the stored values into standard deviations, for variances.
    """

    arrays: Sequence[NamedArray]
    spectral: int
    spatial: int | None
    fixed: Mapping[int, int]
    power: float = 1

    @property
    def shape(self) -> tuple[int, int]:
        shape = self.arrays[0].shape
        pixels = len(self.arrays) if self.spatial is None else shape[self.spatial]
        return pixels, shape[self.spectral]

    def read(self, pixels: slice, samples: slice) -> np.ndarray:
        """(pixels, samples) in double precision."""
        places = (self.fixed.get(axis, 0) for axis in range(len(self.arrays[0].shape)))
        index = [slice(place, place + 1) for place in places]
        index[self.spectral] = samples
        if self.spatial is None:
            values = np.stack([floats(a.data[*index]).ravel() for a in self.arrays[pixels]])
        else:
            index[self.spatial] = pixels
            block = floats(self.arrays[0].data[*index])
            block = np.moveaxis(block, (self.spatial, self.spectral), (0, 1))
            values = block.reshape(block.shape[:2])
        return values if self.power == 1 else values**self.power


def floats(values: Any) -> np.ndarray:
    """Masked values become NaN."""
    with contextlib.suppress(AttributeError):
        values = values.astype(float).filled(np.nan)
    return np.asarray(values, dtype=float)


def check_loadable(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"It holds more than the limit of {MOST_BYTES // 10**6} MB for a file that must be "
            "loaded whole. Save it as uncompressed FITS, which is read in pieces at any size."
        )
