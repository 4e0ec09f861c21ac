"""One synthetic map: read, blurred, and reduced to a histogram of q and u."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.cache import Arrays, cached
from ctr_sbi.errors import InputError
from ctr_sbi.exact.binning import MARGIN, spline_histogram
from ctr_sbi.reading.quantities import parse_unit
from ctr_sbi.simulators.structured import FWHM_PER_SIGMA
from ctr_sbi.tables.binary import parsing

# Raise this when a map's histogram changes for the same file, blur and step.
_REVISION = 1
_KM_PER_ARCSEC = 725.27
_MOST_BINS = 4_000_000


@dataclass(frozen=True)
class Histogram:
    """Probability on the bins q x u, in percent, and how many independent samples made it."""

    q: Tensor
    u: Tensor
    mass: Tensor
    samples: float


def map_histogram(path: Path, psf_fwhm: float, step: float) -> Histogram:
    with path.open("rb") as file:
        content = hashlib.file_digest(file, "sha256").hexdigest()
    try:
        arrays = cached(
            "map", (_REVISION, content, psf_fwhm, step), lambda: _build(path, psf_fwhm, step)
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    mass = torch.from_numpy(arrays["mass"])
    q, u = (
        step * (first + torch.arange(count).double())
        for first, count in zip(arrays["first"].tolist(), mass.shape, strict=True)
    )
    return Histogram(q, u, mass, float(arrays["samples"]))


def _build(path: Path, psf_fwhm: float, step: float) -> Arrays:
    stokes, header = _read(path)
    if psf_fwhm:
        stokes = _blurred(stokes, [psf_fwhm / _pixel_scale(header, axis) for axis in (2, 1)])
    ratios = 100 * stokes[1:] / stokes[0]
    points = ratios.reshape(2, -1) / step
    first = np.floor(points.min(1)) - MARGIN
    shape = (np.floor(points.max(1)) - first + MARGIN + 1).tolist()
    if math.prod(shape) > _MOST_BINS:
        raise InputError(
            f"Its polarization reaches {np.abs(ratios).max():.3g} %, too wide a range for this "
            "noise. The planes must be I, Q and U in one unit, not ratios."
        )
    x, y = torch.from_numpy(points - first[:, None])[:, None]
    mass = spline_histogram(x, y, *map(int, shape))[0] / x.numel()
    samples = min(_independent_samples(plane) for plane in ratios)
    return {"mass": mass.float().numpy(), "first": first, "samples": np.array(samples)}


def _read(path: Path) -> tuple[np.ndarray, Any]:
    from astropy.io import fits

    with parsing("FITS"), fits.open(path) as units:
        image = next((unit for unit in units if unit.is_image and unit.shape), None)
        if image is None or len(image.shape) != 3 or image.shape[0] != 3:
            found = "no image" if image is None else f"the shape {image.shape}"
            raise InputError(f"It has {found}; a map is a cube of shape (3, ny, nx): I, Q and U.")
        stokes, header = np.array(image.data, dtype=float), image.header
    if not np.isfinite(stokes).all() or stokes[0].min() <= 0:
        raise InputError("I must be positive and all values finite. Are the planes I, Q and U?")
    return stokes, header


def _pixel_scale(header: Any, axis: int) -> float:
    """In arcsec. A length is taken as seen from 1 au."""
    unit = parse_unit(str(header.get(f"CUNIT{axis}") or header.get("CUNIT")))
    try:
        size = abs(float(header[f"CDELT{axis}"])) * unit
        on_the_sun = unit.is_equivalent("km")
        scale = size.to_value("km") / _KM_PER_ARCSEC if on_the_sun else size.to_value("arcsec")
    except (KeyError, ValueError, TypeError):
        scale = math.nan
    if not 0 < scale < math.inf:
        raise InputError(
            f"Blurring needs the pixel scale: CDELT{axis}, with CUNIT{axis} or CUNIT as an angle "
            "or a length, such as arcsec or km."
        )
    return scale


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
