"""Turning Q and U into the model's frame, in which positive Q is parallel to the nearest limb."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.reading.geometry import in_arcsec
from ctr_sbi.reading.observer import Observer
from ctr_sbi.tables.table import Column

_FROM_LIMB = {"limb": 0, "parallel": 0, "radial": 90}
# Counter-clockwise from solar west, which is helioprojective x.
_ON_THE_SKY = {"west": 0, "east": 0, "x": 0, "north": 90, "south": 90, "y": 90}
_NAMED = re.compile(r"([a-z]+) *([+-] *[\d.]+)?")
# In degrees along the slit. At the ends, that turns a sixth of Q into U.
_NOTABLE_TURN = 10


def to_limb_frame(
    q: np.ndarray,
    u: np.ndarray,
    reference: Any,
    places: Mapping[str, Column],
    rows: np.ndarray,
    observer: Observer,
    warnings: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """q and u of these rows (from 1), each turned by its own angle.

    `reference` is the file's positive Q: a direction from the limb (limb, radial, or degrees
    towards positive U, one or one for each row), or a direction fixed on the sky (north, west or
    slit, perhaps plus degrees counter-clockwise).
    """
    named = _NAMED.fullmatch(reference.strip().lower()) if isinstance(reference, str) else None
    name, more = (named[1], (named[2] or "0").replace(" ", "")) if named else ("limb", reference)
    try:
        degrees = np.asarray(more.to_value("deg") if hasattr(more, "to_value") else more, float)
        degrees = degrees[rows - 1] if degrees.ndim else degrees
    except (TypeError, ValueError, IndexError):
        degrees = np.array(np.nan)
    if name not in (*_FROM_LIMB, *_ON_THE_SKY, "slit") or not np.isfinite(degrees).all():
        raise InputError(
            "--q-reference must be limb, radial, north, west, slit, one of them plus degrees, or "
            f"degrees from the limb, not {reference!r:.60}."
        )
    points = _points(places, rows, observer) if "x" in places and "y" in places else None
    if name in _FROM_LIMB:
        if points is not None and not degrees.ndim and (turn := _turn(points)) > _NOTABLE_TURN:
            warnings.append(
                f"The limb's direction turns by {turn:.0f} degrees along this slit, and positive Q "
                "was taken to turn with it. If it is fixed on the sky, give --q-reference north, "
                "west or slit."
            )
        degrees = degrees + _FROM_LIMB[name]
    elif points is None or (name == "slit" and points[0] == points[-1]):
        raise InputError(f"--q-reference {name} needs each pixel's helioprojective x and y.")
    else:
        fixed = np.angle(points[-1] - points[0], True) if name == "slit" else _ON_THE_SKY[name]
        degrees = degrees + fixed - np.angle(points, True) - 90
        observer.notes.append(
            "Each pixel was turned to its own limb, with positive U taken as 45 degrees "
            "counter-clockwise from positive Q (x to the right, y up)."
        )
    turned = (q + 1j * u) * np.exp(2j * np.radians(degrees % 180)).round(15)
    return turned.real, turned.imag


def _points(
    places: Mapping[str, Column], rows: np.ndarray, observer: Observer
) -> np.ndarray | None:
    """x + iy in arcsec."""
    try:
        x, y = (in_arcsec(places[role], observer) for role in "xy")
        points = (x + 1j * y)[rows - 1]
    except (InputError, ValueError, IndexError):
        return None
    return points if np.isfinite(points).all() else None


def _turn(points: np.ndarray) -> float:
    """Opposite directions are the same for polarization."""
    return float(np.ptp(np.angle(points**2 * np.conj(points[0] ** 2), True))) / 2
