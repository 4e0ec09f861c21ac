"""Synthetic spectra in the layouts of real instruments."""

import re

import numpy as np
from astropy.io import fits

import ctr_sbi

MG, CA = 2795.53, 4226.728
STEP = 0.0125
OFFSETS = STEP * np.arange(-40, 41)


def stokes(pixels=120, q=0.3, u=-0.1, seed=0, peak=4e6, noisy=True):
    """Photon counts of an emission line, as (4, pixels, samples). q and u are in percent."""
    intensity = peak * (0.03 + np.exp(-((OFFSETS / 0.15) ** 2))) * np.ones((pixels, 1))
    clean = np.array([1, q / 100, u / 100, 0])[:, None, None] * intensity
    return np.random.default_rng(seed).normal(clean, np.sqrt(intensity)) if noisy else clean


def header(pixels=120, y=800.0, scale=0.55, centre=MG, **more):
    """For an array (1, Stokes, pixel, sample): a slit that runs north at x = 0."""
    axes = [
        ("AWAV", "Angstrom", 41.0, centre, STEP),
        ("HPLT-TAN", "arcsec", (pixels + 1) / 2, y, scale),
        ("STOKES", "", 1.0, 1.0, 1.0),
        ("HPLN-TAN", "arcsec", 1.0, 0.0, scale),
    ]
    cards = fits.Header({"RSUN_OBS": 960.0})
    for number, values in enumerate(axes, 1):
        names = (f"{key}{number}" for key in ("CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT"))
        cards.update(dict(zip(names, values, strict=True)))
    cards.update(more)
    return cards


def saved(tmp_path, *units, name="spectra.fits"):
    fits.HDUList(list(units)).writeto(tmp_path / name, output_verify="ignore")
    return tmp_path / name


def cube(tmp_path, data, cards, *more):
    return saved(tmp_path, fits.PrimaryHDU(data[None], cards), *more)


def reduced(source, line="mg-ii-k", **options):
    return ctr_sbi.read_spectra(source).to_slit(line=line, **options)


def mentions(texts, pattern):
    return bool(re.search(pattern, " ".join(texts), re.I))


def mean(values):
    return float(values.mean())


def with_flags(tmp_path):
    data, flags = stokes(), np.zeros((4, 120, 81), "i2")
    errors = np.sqrt(data[0]) * np.ones((4, 1, 1))
    data[1, 30, 40] += 4e5
    flags[1, 30, 40] = 1
    more = fits.ImageHDU(errors[None], name="ERR"), fits.ImageHDU(flags[None], name="DQ")
    return cube(tmp_path, data, header(), *more)


def zimpol(tmp_path, **changes):
    """Four extensions of shape (sample, pixel, 1), with a CD matrix for the sky alone."""
    data, turn = stokes(140), np.radians(135)
    cards = {"CTYPE1": "HPLN-TAN", "CUNIT1": "arcsec", "CRVAL1": 240.0, "CDELT1": 1.0}
    cards |= {"CTYPE2": "HPLT-TAN", "CUNIT2": "arcsec", "CRVAL2": 470.0, "CDELT2": 1.3}
    cards |= {"CTYPE3": "AWAV", "CUNIT3": "angstrom", "CRVAL3": CA - 0.5, "CDELT3": STEP}
    cards |= {"CRPIX2": 71.0, "CRPIX3": 1.0, "RSUN_OBS": 950.0}
    cards |= {"CD1_1": np.cos(turn), "CD1_2": -1.3 * np.sin(turn)}
    cards |= {"CD2_1": np.sin(turn), "CD2_2": 1.3 * np.cos(turn)} | changes
    units = [fits.PrimaryHDU()]
    for name, plane in zip(["I", "Q/I", "U/I", "V/I"], [data[0], *data[1:] / data[0]], strict=True):
        own = {"EXTNAME": f"Stokes {name}", "BUNIT": "ADU" if name == "I" else "Fractional pol."}
        units.append(fits.ImageHDU(plane.T[:, :, None], fits.Header(cards | own)))
    return saved(tmp_path, *units)


def frames():
    """One tile-compressed frame for each Stokes parameter, named only by a keyword."""
    cards = {"EXTNAME": "observation", "BUNIT": "ct", "DATE-BEG": "2023-05-01T18:00:00"}
    cards |= {"CTYPE1": "HPLT-TAN", "CUNIT1": "arcsec", "CRVAL1": 800.0, "CDELT1": 0.0298}
    cards |= {"CTYPE2": "AWAV", "CUNIT2": "nm", "CRVAL2": CA / 10, "CDELT2": STEP / 10}
    cards |= {"CTYPE3": "HPLN-TAN", "CUNIT3": "arcsec", "CRVAL3": 0.0, "CDELT3": 0.0534}
    cards |= {"CRPIX1": 60.5, "CRPIX2": 41.0, "CRPIX3": 1.0, "DTYPE4": "STOKES"}
    return [
        fits.CompImageHDU(plane.T[None], fits.Header(cards | {"STOKES": name, "DINDEX4": number}))
        for number, (name, plane) in enumerate(zip("IQUV", stokes() / 4e6, strict=True), 1)
    ]
