"""The samples around a line, a few pixels at a time so that memory stays bounded."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctr_sbi.readers.columns.frame import stated_frame
from ctr_sbi.readers.spectra.assembly import Exposure
from ctr_sbi.readers.spectra.storage import Plane
from ctr_sbi.support.errors import InputError

# Enough for the whole of a long real slit, so that its files are unpacked once.
_VALUES_A_PASS = 600_000
_FILL_VALUES = (-200, -999, -9999, -32768)

Planes = Mapping[str, Plane]
# For q, u and v: what turns a stored ratio into percent, or None for a Stokes value.
Factors = Mapping[str, float | None]


@dataclass(frozen=True)
class Block:
    """P pixels and S samples. What is missing or flagged is NaN.

    Attributes:
        i: (P, S).
        stokes: (2 or 3, P, S): 100 Q, 100 U and perhaps 100 V.
        variance: Like that, from the file's errors; NaN without them.
        share: (P, S), of the summed exposures that have this sample.
    """

    i: np.ndarray
    stokes: np.ndarray
    variance: np.ndarray
    share: np.ndarray

    def without(self, bad: np.ndarray) -> "Block":
        """`bad` is shaped like `stokes`. A sample counts for Q and U only if both have it."""
        if not bad.any():
            return self
        linear = bad[:2].any(0)
        gone = np.concatenate([[linear, linear], bad[2:] | linear])
        return replace(
            self, i=np.where(linear, np.nan, self.i), stokes=np.where(gone, np.nan, self.stokes)
        )

    def shifted(self, shifts: np.ndarray) -> "Block":
        """Each pixel moved by whole samples, so that its line lies where the others' does."""
        if not shifts.any():
            return self
        return Block(
            *(shifted(each, shifts) for each in (self.i, self.stokes, self.variance, self.share))
        )


def shifted(values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(..., P, S), with NaN where a pixel runs out of samples."""
    wanted = np.arange(values.shape[-1]) + shifts[:, None]
    index, rows = wanted.clip(0, values.shape[-1] - 1), np.arange(len(shifts))[:, None]
    return np.where(wanted == index, values[..., rows, index], np.nan)


def passes(pixels: int, samples: slice) -> Iterator[slice]:
    count = -(-pixels * (samples.stop - samples.start) // _VALUES_A_PASS)
    size = -(-pixels // count)
    return (slice(start, min(start + size, pixels)) for start in range(0, pixels, size))


def mean_intensity(exposures: Sequence[Exposure], samples: slice) -> np.ndarray:
    """Over the slit, in a few of the exposures."""
    total, count = np.zeros((2, samples.stop - samples.start))
    for exposure in exposures[:: -(-len(exposures) // 5)]:
        for pixels in passes(exposure.planes["i"].shape[0], samples):
            values = _read(exposure.planes, "i", pixels, samples)
            total, count = total + np.nansum(values, 0), count + np.isfinite(values).sum(0)
    return total / count


def thinned_intensity(exposures: Sequence[Exposure], samples: slice, every: int) -> np.ndarray:
    """(pixels / every, samples), the mean over the exposures, however many passes that takes."""
    parts = []
    for pixels in passes(exposures[0].planes["i"].shape[0], samples):
        total = count = np.zeros(())
        for exposure in exposures:
            values = _read(exposure.planes, "i", pixels, samples)[-pixels.start % every :: every]
            total, count = total + np.nan_to_num(values), count + np.isfinite(values)
        parts.append(total / count)
    return np.concatenate(parts)


def read_block(planes: Planes, pixels: slice, samples: slice, factors: Factors) -> Block:
    intensity = _read(planes, "i", pixels, samples)
    stokes = np.empty((len(factors), *intensity.shape))
    variance = np.full_like(stokes, np.nan)
    for row, (role, factor) in enumerate(factors.items()):
        values = _read(planes, role, pixels, samples)
        # A Stokes value in counts may be any number, but not one beyond its own intensity.
        size = np.abs(values)
        fills = _fills(values) & (factor is not None or size > intensity)
        scale = 100 if factor is None else factor * intensity
        np.multiply(values, scale, out=stokes[row])
        stokes[row, fills | (size >= 1e20)] = np.nan
        if f"sigma_{role}" in planes:
            errors = planes[f"sigma_{role}"].read(pixels, samples)
            stokes[row, ~(np.isfinite(errors) & (errors > 0))] = np.nan
            variance[row] = (errors * scale) ** 2
    block = Block(intensity, stokes, variance, np.ones_like(intensity))
    return block.without(np.isnan(stokes) | np.isnan(intensity))


def summed_block(
    exposures: Sequence[Exposure], pixels: slice, samples: slice, factors: Factors
) -> Block:
    """Where some exposures lack a sample, the others stand for them, with more noise."""
    first = read_block(exposures[0].planes, pixels, samples, factors)
    if len(exposures) == 1:
        return first
    i, stokes, variance, weights = np.zeros((4, *first.stokes.shape))
    for exposure in exposures:
        block = (
            first
            if exposure is exposures[0]
            else read_block(exposure.planes, pixels, samples, factors)
        )
        known = np.isfinite(block.stokes)
        turned = _in_frame_of(exposures[0], exposure, block.stokes)
        # A sum under a mask is several times slower, and most exposures lack nothing.
        where = True if known.all() else known
        for total, values in (
            (i, block.i),
            (stokes, turned),
            (variance, block.variance),
            (weights, 1),
        ):
            np.add(total, values, out=total, where=where)
    whole = i[0] * len(exposures) / weights[0]
    return Block(
        whole, stokes * whole / i, variance * (whole / i) ** 2, weights[0] / len(exposures)
    )


def _in_frame_of(first: Exposure, own: Exposure, stokes: np.ndarray) -> np.ndarray:
    keys = ("POLCCONV", "POLCANGL")
    if all(first.keywords.get(key) == own.keywords.get(key) for key in keys):
        return stokes
    wanted, given = stated_frame(first.keywords), stated_frame(own.keywords)
    if wanted is None or given is None:
        raise InputError("Only some exposures state the direction of Q. Extract them apart.")
    turn = np.exp(2j * np.radians(given.degrees - wanted.degrees))
    turned = (stokes[0] + 1j * given.sense * stokes[1]) * turn
    return np.stack([turned.real, wanted.sense * turned.imag, *stokes[2:]])


def _read(planes: Planes, role: str, pixels: slice, samples: slice) -> np.ndarray:
    values = planes[role].read(pixels, samples)
    bad = np.isinf(values)
    if role == "i":
        bad |= _fills(values) | (np.abs(values) > 1e37)
    for name, mask in planes.items():
        if name.startswith(f"mask_{role}"):
            bad |= mask.read(pixels, samples) != 0
    return np.where(bad, np.nan, values) if bad.any() else values


def _fills(values: np.ndarray) -> np.ndarray:
    low = values <= max(_FILL_VALUES)
    return low & np.isin(values, _FILL_VALUES) if low.any() else low
