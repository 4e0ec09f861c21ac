"""One synthetic map as the telescope sees it: blurred, divided by I, and thinned."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctr_sbi.simulators import Line
from ctr_sbi.simulators.physics.optics import FWHM_PER_SIGMA
from ctr_sbi.stokes_maps.cubes import read_map
from ctr_sbi.stokes_maps.stokes_map import StokesMap
from ctr_sbi.support.cache import Arrays, cached
from ctr_sbi.support.errors import InputError

# Raise this when a blurred map changes for the same file, blur and line.
_REVISION = 2
# A map keeps this many points for each width of the PSF, and at most so many on a side.
_POINTS_A_PSF, _MOST_POINTS_A_SIDE = 5, 512


@dataclass(frozen=True)
class SeenMap:
    """q and u in percent (ny, nx, 2), arcsec a point along y and x, and its independent samples.

    The scales are NaN for a map that does not state them.
    """

    ratios: np.ndarray
    scales: np.ndarray
    samples: float


def seen_map(path: Path, psf_fwhm: float, line: Line, half_width: float | None) -> SeenMap:
    with path.open("rb") as file:
        content = hashlib.file_digest(file, "sha256").hexdigest()
    key = (_REVISION, content, psf_fwhm, line.name, line.wavelength, half_width)
    try:
        arrays = cached("map", key, lambda: _build(read_map(path, line, half_width), psf_fwhm))
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    return SeenMap(arrays["ratios"], arrays["scales"], float(arrays["samples"]))


def _build(seen: StokesMap, psf_fwhm: float) -> Arrays:
    stokes, scales = seen.stokes, seen.scales
    if psf_fwhm and scales is None:
        raise InputError(
            "Blurring needs the pixel scale: CDELT or a CD matrix, with CUNIT1 and CUNIT2 (or "
            "CUNIT) as an angle or a length, such as arcsec or km."
        )
    widths = [0.0, 0.0] if scales is None else (psf_fwhm / scales).tolist()
    if psf_fwhm:
        stokes = _blurred_around(seen, psf_fwhm) if seen.periodic else _blurred(stokes, widths)
    y, x = (
        max(min(int(width / _POINTS_A_PSF), size // 4), math.ceil(size / _MOST_POINTS_A_SIDE))
        for width, size in zip(widths, stokes.shape[1:], strict=True)
    )
    ratios = 100 * stokes[1:, ::y, ::x] / stokes[0, ::y, ::x]
    if np.abs(ratios).max() > 100:
        raise InputError("Q or U exceeds I. The planes must be I, Q and U in one unit, not ratios.")
    return {
        "ratios": np.moveaxis(ratios, 0, -1).astype(np.float16),
        "scales": np.multiply((y, x), math.nan if scales is None else scales),
        "samples": np.array(min(_independent_samples(plane) for plane in ratios)),
    }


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


def _blurred_around(seen: StokesMap, psf_fwhm: float) -> np.ndarray:
    """A periodic map has no edge, and may be smaller than the PSF or skewed on the sky."""
    assert seen.steps is not None
    rows, columns = shape = seen.stokes.shape[1:]
    waves = np.stack(np.meshgrid(np.fft.fftfreq(rows), np.fft.rfftfreq(columns), indexing="ij"), -1)
    squared = np.square(2 * np.pi * waves @ np.linalg.inv(seen.steps)).sum(-1)
    passed = np.exp(-squared * (psf_fwhm / FWHM_PER_SIGMA) ** 2 / 2)
    return np.fft.irfft2(np.fft.rfft2(seen.stokes) * passed, shape)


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
