"""The Sun's size on the sky, and the blur and pixels of a telescope."""

import math
from typing import TypeVar

from torch import Tensor

SOLAR_RADIUS = 960.0
"""In arcsec, as seen from the Earth on average."""
# In arcsec, for a slit that states neither. They are those of the observation in the paper.
DEFAULT_PSF_FWHM, DEFAULT_PIXEL_SCALE = 3.0, 1.11
# In arcsec. A slit of one pixel is an average over a region, whose size nobody states.
REGION_SIZES, TYPICAL_REGION = (0.5, 60.0), 5.5
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
Size = TypeVar("Size", float, Tensor)


def resolution_area(psf_fwhm: Size, pixel_scale: Size) -> Size:
    """The area over which a pixel averages, in square arcsec."""
    return 4 * math.pi * ((psf_fwhm / FWHM_PER_SIGMA) ** 2 + pixel_scale**2 / 12)


def check_instrument(psf_fwhm: float, pixel_scale: float) -> None:
    if not (0 < pixel_scale < math.inf and 0 <= psf_fwhm <= 100 * pixel_scale):
        raise ValueError("pixel_scale must be positive, and psf_fwhm from 0 to 100 pixels.")


def in_arcsec(log_length: float, slit: object) -> float:
    return 10**log_length
