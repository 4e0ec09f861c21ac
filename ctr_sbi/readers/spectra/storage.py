"""Arrays that stay on disk, and views of them as (pixel, sample) planes."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.readers.tables.binary import parsing
from ctr_sbi.readers.tables.raw_table import MOST_BYTES
from ctr_sbi.support.errors import InputError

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
        values = stored.astype(float)
        if (self.scale, self.zero) != (1, 0):
            values = values * self.scale + self.zero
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
class OnDisk:
    """A compressed FITS image or an HDF5 array. Only the part that is asked for is unpacked."""

    path: Path
    name: int | str
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        if isinstance(self.name, str):
            import h5py

            with parsing("HDF5"), h5py.File(self.path) as file:
                return floats(file[self.name][index])
        from astropy.io import fits

        with parsing("FITS"), fits.open(self.path, memmap=False) as units:
            return floats(units[self.name].section[index])


@dataclass(frozen=True)
class Mended:
    """An array whose values pass through `mend(values, index)` as they are read."""

    data: Any
    mend: Callable[[np.ndarray, tuple[slice, ...]], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self.mend(floats(self.data[index]), index)


@dataclass(frozen=True)
class Spread:
    """An array of fewer axes, repeated to `shape`. `axes` is the place of each of its long ones."""

    data: Any
    shape: tuple[int, ...]
    axes: Mapping[int, int]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        own = (
            index[self.axes[n]] if n in self.axes else slice(None)
            for n in range(len(self.data.shape))
        )
        wanted = [len(range(*part.indices(n))) for part, n in zip(index, self.shape, strict=True)]
        values = floats(self.data[tuple(own)])
        kept = [size if n in self.axes.values() else 1 for n, size in enumerate(wanted)]
        return np.broadcast_to(values.reshape(kept), wanted)


@dataclass(frozen=True)
class NamedArray:
    """Anything that is sliced like an array, with the keywords and the unit that came with it.

    A keyword without a value is None. `tables` are the FITS tables that its coordinates name.
    `remarks` say how it was mended, and `varying` holds the keywords that change within it, each
    as an array with its own number of axes.
    """

    name: str
    data: Any
    header: Mapping[str, Any] = field(default_factory=dict)
    unit: str | None = None
    tables: Any = None
    remarks: Sequence[str] = ()
    varying: Mapping[str, np.ndarray] = field(default_factory=dict)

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
        pixels: Those that were chosen, if not all.
    """

    arrays: Sequence[NamedArray]
    spectral: int
    spatial: int | None
    fixed: Mapping[int, int]
    power: float = 1
    pixels: range | None = None

    @property
    def shape(self) -> tuple[int, int]:
        shape = self.arrays[0].shape
        pixels = len(self.arrays) if self.spatial is None else shape[self.spatial]
        return pixels if self.pixels is None else len(self.pixels), shape[self.spectral]

    def read(self, pixels: slice, samples: slice) -> np.ndarray:
        """(pixels, samples) in double precision."""
        if self.pixels is not None:
            pixels = slice(self.pixels[pixels].start, self.pixels[pixels].stop)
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
