"""Stokes spectra with known line-centre values, in the layouts that observers keep them in."""

import numpy as np
from astropy.io import fits

PIXELS, SAMPLES = 12, 121
Q, U = np.linspace(-0.6, 0.9, PIXELS), np.linspace(0.4, -0.2, PIXELS)
X, Y = 700 + 1.5 * np.arange(PIXELS), np.full(PIXELS, -300.0)
MU = np.sqrt(1 - (X**2 + Y**2) / 960**2)
# In air, the usual half-width, and the profile against the distance in half-widths.
LINES = {
    "ca-i-4227": (4226.728, 0.02, lambda x: 1 - 0.9 * np.exp(-((x / 4) ** 2))),
    "mg-ii-k": (2795.528, 0.05, lambda x: 0.05 + bump(x + 2.8, 1.6) + 0.7 * bump(x - 2.8, 1.6)),
    "ly-alpha": (1215.670, 0.1, lambda x: 1e-3 + bump(x, 3)),
}


def bump(x, width):
    return np.exp(-((x / width) ** 2))


def spectra(line="ca-i-4227", counts=1e10, shift=0.0, q=Q, u=U, seed=0):
    """Wavelengths, and (4, pixels, samples) photon counts whose wings are polarized by 5 %."""
    centre, half_width, profile = LINES[line]
    x = np.linspace(-20, 20, SAMPLES) - shift
    i = counts * np.random.default_rng(1).uniform(0.5, 2, (len(q), 1)) * profile(x)
    wings = 5 * bump(np.abs(x) - 6, 1.8)
    stokes = np.stack([i, i * (q[:, None] + wings) / 100, i * u[:, None] / 100, 0 * i])
    noise = np.sqrt(i) * np.random.default_rng(seed).normal(size=stokes.shape)
    return centre + half_width * (x + shift), stokes + noise


def cube_hdu(wavelength, stokes, order=(0, 1, 2, 3), kind="AWAV", unit="Angstrom", factor=1):
    """`order` permutes the array's axes: Stokes, y (of length one), x and wavelength."""
    step = factor * (wavelength[1] - wavelength[0])
    axes = [
        ("STOKES", "", 1, 1),
        ("HPLT-TAN", "arcsec", Y[0], 1.5),
        ("HPLN-TAN", "arcsec", X[0], 1.5),
        (kind, unit, factor * wavelength[0], step),
    ]
    hdu = fits.PrimaryHDU(stokes[:, None].transpose(order))
    for number, axis in enumerate(reversed(order), 1):
        cards = zip(("CTYPE", "CUNIT", "CRVAL", "CDELT", "CRPIX"), (*axes[axis], 1), strict=True)
        hdu.header.update({f"{key}{number}": value for key, value in cards})
    hdu.header["RSUN_OBS"] = 960.0
    return hdu


def ratios(stokes, factor=100):
    return np.concatenate([stokes[:1] / stokes[0].max(), factor * stokes[1:] / stokes[0]])


def write_regions(path, wavelength, stokes):
    regions = [fits.ImageHDU(each.astype("f4")) for each in ratios(stokes).transpose(1, 0, 2)]
    fits.HDUList([fits.PrimaryHDU(wavelength), *regions]).writeto(path)
