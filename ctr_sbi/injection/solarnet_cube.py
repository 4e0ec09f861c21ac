"""Full Stokes spectra for a simulated slit, as a FITS cube that follows SOLARNET.

The profiles are plain shapes with photon noise. They are there to try the road from spectra to a
result, and are no radiative transfer.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctr_sbi.observing.slit import LOBES
from ctr_sbi.readers.columns.observer import SOLAR_RADIUS_KM
from ctr_sbi.readers.spectra.scale import AIR_ABOVE, in_air
from ctr_sbi.simulators.physics.line import LINES, ZEEMAN_CONSTANT
from ctr_sbi.simulators.physics.optics import SOLAR_RADIUS
from ctr_sbi.support.atomic import replacing

# In half-widths of the core.
_OFFSETS = np.linspace(-15, 15, 121)
# The slit is radial, this many degrees counter-clockwise from solar west.
POSITION_ANGLE = 60.0
START = "2015-09-03T17:03:00"


def _bump(x: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-((x / width) ** 2))


_PROFILES = {
    "ly-alpha": lambda x: 0.01 + _bump(x, 4) - 0.3 * _bump(x, 1.5),
    "mg-ii-k": lambda x: 0.06 + _bump(x, 5) - 0.65 * _bump(x, 2),
    "ca-i-4227": lambda x: 1 - 0.9 * _bump(x, 5),
}


def write_cube(
    path: Path,
    signals: Mapping[str, np.ndarray],
    line: str,
    place: np.ndarray,
    instrument: Mapping[str, float],
    truth: Mapping[str, float],
    seed: int,
) -> None:
    """From noise-free q, u, intensity and B_LOS at the places x + iy, all (slits, pixels).

    `instrument` holds sigma, psf_fwhm, pixel_scale, start (inside the limb), and the step and the
    cadence between slits. `truth` holds a and field.
    """
    from astropy.io import fits

    constants = LINES[line]
    step = constants.half_width * (_OFFSETS[1] - _OFFSETS[0])
    wavelength = in_air(constants.wavelength) + constants.half_width * _OFFSETS
    profile = _PROFILES[line](_OFFSETS)
    counts = (100 / instrument["sigma"]) ** 2 / profile[np.abs(_OFFSETS) <= 1].sum()
    i = counts * (signals["intensity"] / np.median(signals["intensity"]))[..., None] * profile
    # The limb's tangent lies a right angle from the radius, and the file's positive Q is north.
    core = (signals["q"] + 1j * signals["u"]) / 100 * np.exp(2j * np.angle(place))
    linear = core[..., None] * i * np.exp(-((_OFFSETS / 3) ** 6))
    reach = _OFFSETS[profile.argmax()] * constants.half_width if constants.has_reversal else None
    inner = np.abs(_OFFSETS) * constants.half_width <= abs(reach or constants.lobes or 0) + 1e-9
    lobes = (signals.get(name, signals["b_los"])[..., None] for name in LOBES)
    zeeman = -ZEEMAN_CONSTANT * (constants.lande or 0) * wavelength**2 * np.where(inner, *lobes)
    stokes = np.stack([i, linear.real, linear.imag, zeeman * np.gradient(i, step, axis=-1)])
    stokes = np.random.default_rng(seed).normal(stokes, np.sqrt(i))
    header = _header(wavelength[0], step, instrument)
    in_time = len(place) > 1 and not instrument["step"]
    if in_time:
        header |= {"CTYPE5": "UTC", "CUNIT5": "s", "CRVAL5": 0.0, "CRPIX5": 1.0}
        header |= {"CDELT5": instrument["cadence"], "DATEREF": START}
    header |= {"LINE": line, "PSF_FWHM": instrument["psf_fwhm"]}
    header |= (
        {"SIM_A": truth["a"], "SIM_B": truth["field"]} if math.isfinite(sum(truth.values())) else {}
    )
    with replacing(path) as draft:
        fits.writeto(
            draft,
            (stokes.swapaxes(0, 1)[:, :, None] if in_time else stokes).astype("f4"),
            fits.Header(header),
        )


def stated_truth(keywords: Mapping[str, Any]) -> str | None:
    if not all(isinstance(keywords.get(key), int | float) for key in ("SIM_A", "SIM_B")):
        return None
    a, field = keywords["SIM_A"], keywords["SIM_B"]
    return f"The spectra were simulated with a = {a:g} and B = {field:g} G."


def _header(first: float, step: float, instrument: Mapping[str, float]) -> dict[str, Any]:
    distance, scale = SOLAR_RADIUS - instrument["start"], instrument["pixel_scale"]
    across = (instrument["step"] or scale) / scale
    cosine, sine = math.cos(math.radians(POSITION_ANGLE)), math.sin(math.radians(POSITION_ANGLE))
    steps = scale * np.array([[-sine, -cosine * across], [-cosine, sine * across]])
    return solarnet_header(first, step, distance * np.array([sine, cosine]), steps)


def solarnet_header(
    first: float, step: float, place: np.ndarray, steps: np.ndarray
) -> dict[str, Any]:
    """For a cube (Stokes, step, slit, wavelength) from the wavelength `first` on.

    `place` is north and west of its first pixel in arcsec, and the columns of `steps` are the moves
    to the next pixel along the slit and to the next slit.
    """
    scale = float(np.hypot(*steps[:, 0]))
    medium = "air" if first > AIR_ABOVE else "vacuum"
    axes = [
        ("AWAV" if medium == "air" else "WAVE", "Angstrom", first, step),
        ("HPLT-TAN", "arcsec", float(place[0]), scale),
        ("HPLN-TAN", "arcsec", float(place[1]), scale),
        ("STOKES", "", 1.0, 1.0),
    ]
    header: dict[str, Any] = {
        "EXTNAME": "SIMULATED",
        "SOLARNET": 0.5,
        "OBS_HDU": 1,
        "BUNIT": "count",
    }
    header |= {"DATE-BEG": START, "ORIGIN": "ctr-sbi", "RSUN_OBS": SOLAR_RADIUS}
    for number, values in enumerate(axes, 1):
        keys = (f"{key}{number}" for key in ("CTYPE", "CUNIT", "CRVAL", "CDELT", "CRPIX"))
        header |= dict(zip(keys, (*values, 1.0), strict=True))
    header |= {f"PC{i + 2}_{j + 2}": float(steps[i, j] / scale) for i, j in np.ndindex(2, 2)}
    header |= {
        "HGLN_OBS": 0.0,
        "HGLT_OBS": 7.2,
        "DSUN_OBS": 1e3 * SOLAR_RADIUS_KM / math.sin(math.radians(SOLAR_RADIUS / 3600)),
    }
    frame = {"POLCCONV": "(+HPLT,-HPLN,+HPRZ)", "POLCANGL": 0.0}
    return header | frame | {"WAVEREF": medium, "WAVEUNIT": -10}
