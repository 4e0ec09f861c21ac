"""Where each pixel of an exposure lies: along the slit, on the sky, and in mu."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctr_sbi.readers.columns import geometry
from ctr_sbi.readers.columns.observer import Observer
from ctr_sbi.readers.columns.positions import positions
from ctr_sbi.readers.spectra.assembly import Exposure
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.simulators.physics.optics import SOLAR_RADIUS
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import INFO, Finding

# In arcsec: how far the visible limb may lie from the header's without a correction, how far a
# pointing can be off, and how high above the limb a strong line may still be bright.
_LIMB_AGREES, _WORST_POINTING, _SPICULES = 2.0, 60.0, 10.0
Places = Mapping[str, Column]


def places_along(
    exposure: Exposure, scale: float | None, observer: Observer
) -> tuple[Places, np.ndarray | None]:
    """The coordinates and the positions of its pixels, from those of the whole slit."""
    whole, kept, _ = exposure.whole
    places, rows = dict(whole), np.array(kept) + 1
    if len(known := places.keys() & {"x", "y"}) == 1:
        places.setdefault("position", places[known.pop()])
    moving = [
        role for role in ("x", "y", "position") if role in places and places[role].unit == "arcsec"
    ]
    if not (scale and len(rows) > 1 and moving):
        return exposure.places, positions(places, rows, scale, observer)
    own = positions(places, rows, None, replace(observer, notes=[]))
    step = None if own is None else float(np.median(np.abs(np.diff(own))))
    if step is not None and abs(step / scale - 1) <= 0.05:
        return exposure.places, positions(places, rows, scale, observer)
    observer.notes.append(
        f"--pixel-scale {scale:g} replaces the file's step along the slit, about the slit's middle."
    )
    scaled = dict(exposure.places)
    for role in set(moving) & scaled.keys() if step else ():
        middle = np.nanmean(whole[role].values)
        values = middle + (scaled[role].values - middle) * scale / (step or scale)
        scaled[role] = replace(scaled[role], values=values)
    return scaled, scale * (rows - 1.0)


def moved(places: Places, shift: complex, observer: Observer) -> Places:
    return {
        **places,
        **{
            role: Column(
                places[role].name, geometry.in_arcsec(places[role], observer) + by, "arcsec"
            )
            for role, by in zip("xy", (shift.real, shift.imag), strict=True)
        },
    }


def beside_given_mu(
    points: np.ndarray, mu: np.ndarray, observer: Observer, warnings: list[str]
) -> np.ndarray | None:
    """x + iy, unless the mu that the user gave says that they are wrong."""
    try:
        radius = replace(observer, notes=[]).solar_radius(SOLAR_RADIUS)
    except InputError:
        radius = SOLAR_RADIUS
    misses = np.abs(points) - radius * np.sqrt(1 - mu**2)
    if (worst := np.nanmax(np.abs(misses))) <= _LIMB_AGREES:
        return points
    wrong = not np.nanmin(misses) - _SPICULES <= 0 <= np.nanmax(misses) + _SPICULES
    text = f"--mu lies up to {worst:.0f} arcsec from where the header's coordinates put the slit. "
    text += (
        "They were left out of slit files and maps." if wrong else "Maps keep those coordinates."
    )
    warnings.append(Finding("mu-against-coordinates", INFO, text))
    return None if wrong else points


def pixel_mu(
    places: Mapping[str, Column], given: Any, count: int, observer: Observer, fault: str | None
) -> np.ndarray:
    """NaN beyond the limb."""
    if given is not None:
        try:
            mu = np.broadcast_to(np.asarray(given, dtype=float), count)
        except (TypeError, ValueError):
            raise InputError(
                f"--mu must be one number, or one for each of {count} pixels."
            ) from None
        if ((mu < 0) | (mu > 1)).any() or np.isnan(mu).all():
            raise InputError("--mu must lie in [0, 1]: it is the cosine of the heliocentric angle.")
        return mu
    source = geometry.mu_roles(places)
    if not source:
        raise InputError(
            f"{fault or 'The file does not say where the slit is on the disk.'} "
            "Give the cosine of the "
            "heliocentric angle with --mu, or add helioprojective x and y."
        )
    if source == ("mu",):
        return places["mu"].values
    columns = {role: places[role] for role in source}
    return geometry.mu_from_place(columns, observer)


def pointing_error(
    mu: np.ndarray,
    sky: np.ndarray,
    brightness: np.ndarray,
    places: Mapping[str, Column],
    observer: Observer,
    warnings: list[str],
) -> complex:
    """By how much x + iy lie too far out, if the header's limb is not where the light ends."""
    x, y = (geometry.in_arcsec(places[role], observer) for role in "xy")
    distance = np.hypot(x, y)
    radius, edges = observer.solar_radius(), np.flatnonzero(np.diff(sky))
    if not len(edges):
        bright = brightness > 0.6 * np.nanmedian(brightness[np.isfinite(mu)])
        if (beyond := np.max(distance[bright] - radius, initial=0)) > _SPICULES:
            warnings.append(
                f"The slit is as bright as the disk up to {beyond:.0f} arcsec beyond the header's "
                "limb, so the pointing and mu may be wrong. Give --mu."
            )
        return 0
    misses = (distance[edges] + distance[edges + 1]) / 2 - radius
    edge, miss = edges[np.abs(misses).argmin()], misses[np.abs(misses).argmin()]
    outward = (distance[edge + 1] - distance[edge]) * (1 if sky[edge + 1] else -1)
    if abs(miss) <= max(_LIMB_AGREES, abs(outward)):
        return 0
    where = f"{abs(miss):.1f} arcsec {'outside' if miss > 0 else 'inside'} the header's limb"
    if abs(miss) > _WORST_POINTING or outward <= 0:
        warnings.append(
            f"The light ends {where}. That was taken as the edge of the field of view, and mu "
            "comes from the header. If it is the limb, give --mu."
        )
        return 0
    warnings.append(
        Finding(
            "pointing-corrected",
            INFO,
            f"The visible limb lies {where}, so mu was corrected for that error of pointing, "
            "and so were the coordinates.",
        )
    )
    return miss * complex(x[edge], y[edge]) / distance[edge]
