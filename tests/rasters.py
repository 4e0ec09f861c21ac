"""Rasters of Mg II k whose slits run north from (0, 750) arcsec, with Q/I = 0.3 %."""

import numpy as np
from astropy.io import fits

import ctr_sbi
from helpers import observed

MOMENT, READING = "2021-10-08T17:40:00", {"line": "mg-ii-k", "psf_fwhm": 2}
_PROFILE = 4e6 * (0.03 + np.exp(-((0.0125 * np.arange(-40, 41) / 0.15) ** 2)))
_AXES = [
    ("AWAV", "Angstrom", 41.0, 2795.53, 0.0125),
    ("HPLT-TAN", "arcsec", 1.0, 750.0, 1.0),
    ("HPLN-TAN", "arcsec", 1.0, 0.0, 2.0),
    ("STOKES", "", 1.0, 1.0, 1.0),
]


def counts(steps, seed=0, light=1.0):
    """(Stokes, steps, 48 pixels, samples)."""
    i = _PROFILE * (light * np.ones((steps, 48)))[..., None]
    clean = np.array([1, 0.003, 0, 0])[:, None, None, None] * i
    return np.random.default_rng(seed).normal(clean, np.sqrt(i))


def header(axes=_AXES, **more):
    cards = {"RSUN_OBS": 960.0, "DATE-OBS": MOMENT}
    for number, values in enumerate(axes, 1):
        keys = (f"{key}{number}" for key in ("CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT"))
        cards |= dict(zip(keys, values, strict=True))
    return fits.Header({key: x for key, x in (cards | more).items() if x is not None})


def spectra_of(data, cards, select=None):
    return ctr_sbi.read_spectra(fits.PrimaryHDU(data, cards), select=select)


def placed(number, pixels=48, time=None, **facts):
    """A sound slit at the place of that step."""
    slit = observed(0.7, number, pixels=pixels, scale=1.0, psf=2.0)
    columns = {
        x: getattr(slit, x) for x in ("mu", "q", "u", "sigma", "position", "b_los", "b_los_sigma")
    }
    sky = {"solar_x": np.full(pixels, 2.0 * number), "solar_y": 750 + slit.position}
    return ctr_sbi.Slit(**columns, **sky, **READING, q_stated=True, time=time, **facts)
