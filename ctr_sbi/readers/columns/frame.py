"""Turning Q and U into the model's frame, in which positive Q is parallel to the nearest limb."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ctr_sbi.readers.columns.geometry import in_arcsec
from ctr_sbi.readers.columns.observer import Observer
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.defaults import Q_ASSUMED, Assumed
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import CAUTION, INFO, Finding

_FROM_LIMB = {"limb": 0, "parallel": 0, "radial": 90}
# Counter-clockwise from solar west, which is helioprojective x.
_ON_THE_SKY = {"west": 0, "east": 0, "x": 0, "north": 90, "south": 90, "y": 90}
_NAMED = re.compile(r"([a-z]+) *([+-] *[\d.]+)?")
# In degrees along the slit. At the ends, that turns a sixth of Q into U.
_NOTABLE_TURN = 10
_POLCCONV = re.compile(r"\(?([+-]?)(HPL[NT]),([+-]?)(HPL[NT]),([+-]?)HPRZ\)?")
_USUAL_AXES = "(+HPLT,-HPLN,+HPRZ)"
# Our slit files have this where their Q is known to be parallel to the limb.
ALREADY_TURNED = "CTR-SBI-Q-REFERENCE"


class StatedFrame(NamedTuple):
    """Positive Q in degrees counter-clockwise from solar west, and 1 if U lies that way from Q."""

    degrees: float
    sense: int


def stated_frame(keywords: Mapping[str, Any]) -> StatedFrame | None:
    """From POLCCONV and POLCANGL (SOLARNET Metadata Recommendations, section 5.4.1).

    POLCANGL turns the frame about its third axis, which points at the observer for +HPRZ.
    """
    axes, angle = keywords.get("POLCCONV"), keywords.get("POLCANGL")
    if axes is None and angle is None:
        return None
    match = _POLCCONV.fullmatch(re.sub(r"[\s'\"]", "", str(axes or _USUAL_AXES)).upper())
    try:
        turn = float(angle or 0)
    except ValueError:
        turn = np.nan
    if not match or match[2] == match[4] or not np.isfinite(turn):
        raise InputError(
            f"POLCCONV = {axes!r} with POLCANGL = {angle!r} is no frame such as {_USUAL_AXES} "
            "and degrees. Correct them, or give --q-reference."
        )
    x, y = (
        90 * (name == "HPLT") + 180 * (sign == "-")
        for sign, name in (match.group(1, 2), match.group(3, 4))
    )
    return StatedFrame(x + (-turn if match[5] == "-" else turn), 1 if (y - x) % 360 == 90 else -1)


def to_limb_frame(
    q: np.ndarray,
    u: np.ndarray,
    reference: Any,
    places: Mapping[str, Column],
    rows: np.ndarray,
    observer: Observer,
    warnings: list[str],
) -> tuple[np.ndarray, np.ndarray, bool]:
    """q and u of these rows (from 1), and whether the user or the header stated their frame."""
    keywords, in_header = (
        observer.keywords,
        "POLCCONV" in observer.keywords or "POLCANGL" in observer.keywords,
    )
    if not isinstance(reference, Assumed):
        if in_header or (ALREADY_TURNED in keywords and str(reference) != "limb"):
            warnings.append(
                Finding(
                    "frame-overridden",
                    INFO,
                    "--q-reference overrides the direction of positive Q that the file states.",
                )
            )
        observer.q_reference = "".join(str(reference).split()) if np.ndim(reference) == 0 else "own"
        return *_turned(q, u, reference, places, rows, observer, warnings), True
    if ALREADY_TURNED in keywords:
        return q, u, True
    if (frame := stated_frame(keywords)) is None:
        observer.notes.append(Q_ASSUMED)
    elif sky_points(places, rows, observer) is None:
        warnings.append(
            Finding(
                "frame-unplaced",
                CAUTION,
                "The header states the direction of positive Q on the sky, but not where the "
                "slit is, so Q was taken as parallel to the limb. Give --q-reference limb, "
                "radial or DEGREES.",
            )
        )
    else:
        if "POLCCONV" not in keywords:
            warnings.append(f"POLCANGL stands without POLCCONV, which was taken as {_USUAL_AXES}.")
        observer.notes.append(
            f"By the header, positive Q lies {(frame.degrees - 90) % 180:.4g} degrees "
            "counter-clockwise from solar north."
        )
        observer.q_reference = f"north+{(frame.degrees - 90) % 180:.4g}"
        on_the_sky = f"west+{frame.degrees % 180:.9f}"
        return *_turned(q, frame.sense * u, on_the_sky, places, rows, observer, warnings), True
    return *_turned(q, u, reference, places, rows, observer, warnings), False


def _turned(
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
    points = sky_points(places, rows, observer)
    if name in _FROM_LIMB:
        if points is not None and not degrees.ndim and (turn := _turn(points)) > _NOTABLE_TURN:
            warnings.append(
                Finding(
                    "limb-turns",
                    CAUTION,
                    f"The limb's direction turns by {turn:.0f} degrees along this slit, and "
                    "positive Q was taken to turn with it. If it is fixed on the sky, give "
                    "--q-reference north, west or slit.",
                )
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


def sky_points(
    places: Mapping[str, Column], rows: np.ndarray, observer: Observer
) -> np.ndarray | None:
    """x + iy in arcsec, if all are known."""
    if not ("x" in places and "y" in places):
        return None
    try:
        x, y = (in_arcsec(places[role], observer) for role in "xy")
        points = (x + 1j * y)[rows - 1]
    except (InputError, ValueError, IndexError):
        return None
    return points if np.isfinite(points).all() else None


def _turn(points: np.ndarray) -> float:
    """Opposite directions are the same for polarization."""
    return float(np.ptp(np.angle(points**2 * np.conj(points[0] ** 2), True))) / 2
