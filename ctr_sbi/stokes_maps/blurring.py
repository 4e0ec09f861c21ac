"""One synthetic map as the telescope sees it: blurred, divided by I, and thinned."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctr_sbi.simulators import Line
from ctr_sbi.simulators.physics.optics import FWHM_PER_SIGMA
from ctr_sbi.stokes_maps.cubes import read_map
from ctr_sbi.stokes_maps.stokes_map import StokesMap
from ctr_sbi.support.cache import cached, digest_of
from ctr_sbi.support.errors import InputError

# Raise this when a blurred map changes for the same file, blur and line.
REVISION = 3
# A map keeps this many points for each width of the PSF, and at most so many on a side.
_POINTS_A_PSF, _MOST_POINTS_A_SIDE = 5, 512


class SeenMap(NamedTuple):
    """A blurred map.

    Attributes:
        values: (ny, nx, C): q and u in percent, and then the channels that were asked for.
        steps: As a `StokesMap` has them; NaN for a map that does not state them.
        periodic: It repeats beyond its edges.
        samples: How many independent values of q and u it holds.
    """

    values: np.ndarray
    steps: np.ndarray
    periodic: np.ndarray
    samples: np.ndarray


def seen_map(path: Path, psf_fwhm: float, line: Line, half_width: float | None) -> SeenMap:
    """q and u alone, from the cache if they are there."""

    def build() -> dict[str, np.ndarray]:
        return seen_through(read_map(path, line, half_width, ()), psf_fwhm)._asdict()

    key = (REVISION, digest_of(path), psf_fwhm, line.name, line.wavelength, half_width)
    with naming(path):
        return SeenMap(**cached("map", key, build))


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def with_pixels(psf_fwhm: Any, pixel_scale: Any) -> Any:
    """The width of the whole blur: a square pixel adds a twelfth of its side squared."""
    return (psf_fwhm**2 + (FWHM_PER_SIGMA * pixel_scale) ** 2 / 12) ** 0.5


def seen_through(sun: StokesMap, psf_fwhm: float, channels: Sequence[str] = ()) -> SeenMap:
    """`channels` are intensity, which is over its mean, and any of the map's planes."""
    light, scales = sun.stokes[0], sun.scales
    if psf_fwhm and scales is None:
        raise InputError(
            "Blurring needs the pixel scale: CDELT or a CD matrix, with CUNIT1 and CUNIT2 (or "
            "CUNIT) as an angle or a length, such as arcsec or km."
        )
    # V is blurred, so bright points weigh more in B_LOS. The true field is a mean over the area.
    weighted = {name: light * x for name, x in sun.planes.items() if name != "field"}
    more = {"intensity": light / light.mean(), **sun.planes, **weighted}
    planes = np.stack([*sun.stokes, *(more[name] for name in channels)])
    widths = [0.0, 0.0] if scales is None else (psf_fwhm / scales).tolist()
    if psf_fwhm:
        planes = (
            _blurred_around(planes, sun, psf_fwhm) if sun.periodic else _blurred(planes, widths)
        )
    planes, strides = _thinned(planes, widths, sun.periodic)
    ratios = 100 * planes[1:3] / planes[0]
    if np.abs(ratios).max() > 100:
        raise InputError("Q or U exceeds I. The planes must be I, Q and U in one unit, not ratios.")
    named = zip(channels, planes[3:], strict=True)
    values = np.stack([*ratios, *(x / planes[0] if n in weighted else x for n, x in named)], -1)
    if np.abs(values).max() > np.finfo(np.float16).max:
        raise InputError(f"It has values of {np.abs(values).max():.2g}. Fields must be in gauss.")
    return SeenMap(
        values.astype(np.float16),
        (np.full((2, 2), math.nan) if sun.steps is None else sun.steps) * strides,
        np.array(sun.periodic),
        np.array(min(_independent_samples(plane) for plane in ratios)),
    )


def _thinned(
    planes: np.ndarray, widths: list[float], periodic: bool
) -> tuple[np.ndarray, list[float]]:
    """The planes, and how many of their old points make a new one along y and x."""
    strides = []
    for axis, (width, size) in enumerate(zip(widths, planes.shape[1:], strict=True), 1):
        most = min(int(width / _POINTS_A_PSF), size // 4)
        stride: float = max(most, math.ceil(size / _MOST_POINTS_A_SIDE))
        count = math.ceil(size / stride)
        # The new points of a periodic map must fill its period evenly.
        stride = size / count if periodic else stride
        whole, part = np.divmod(stride * np.arange(count), 1)
        low, high = (planes.take(whole.astype(int) + n, axis, mode="wrap") for n in (0, 1))
        planes = low + (high - low) * part.reshape(-1, *[1] * (2 - axis))
        strides.append(stride)
    return planes, strides


def _blurred(stokes: np.ndarray, fwhm: list[float]) -> np.ndarray:
    """I, Q and U are blurred, never their ratios: bright points must weigh more."""
    from scipy.ndimage import gaussian_filter

    if any(width > size for width, size in zip(fwhm, stokes.shape[1:], strict=True)):
        raise InputError("The PSF is wider than the map. Check --psf-fwhm, CDELT and CUNIT.")
    blurred = gaussian_filter(stokes, [0, *(width / FWHM_PER_SIGMA for width in fwhm)])
    # Near an edge the blur sees mirrored points twice, so it averages too little.
    y, x = (
        min(int(width / 2), size // 4) for width, size in zip(fwhm, stokes.shape[1:], strict=True)
    )
    return blurred[:, y : stokes.shape[1] - y, x : stokes.shape[2] - x]


def _blurred_around(planes: np.ndarray, seen: StokesMap, psf_fwhm: float) -> np.ndarray:
    """A periodic map has no edge, and may be smaller than the PSF or skewed on the sky."""
    assert seen.steps is not None
    rows, columns = shape = seen.stokes.shape[1:]
    waves = np.stack(np.meshgrid(np.fft.fftfreq(rows), np.fft.rfftfreq(columns), indexing="ij"), -1)
    squared = np.square(2 * np.pi * waves @ np.linalg.inv(seen.steps)).sum(-1)
    passed = np.exp(-squared * (psf_fwhm / FWHM_PER_SIGMA) ** 2 / 2)
    return np.fft.irfft2(np.fft.rfft2(planes) * passed, shape)


def _independent_samples(plane: np.ndarray) -> float:
    """The number of points over the area, in points, of one correlated patch."""
    plane = plane - plane.mean()
    samples = float(plane.size)
    for axis, size in enumerate(plane.shape):
        power = (np.abs(np.fft.rfft(plane, 2 * size, axis)) ** 2).sum(1 - axis)
        covariance = np.fft.irfft(power)[:size]
        if covariance[0] > 0:
            correlated = np.logical_and.accumulate(covariance > 0.05 * covariance[0])
            samples /= 2 * covariance[correlated].sum() / covariance[0] - 1
    return samples
