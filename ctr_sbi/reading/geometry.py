"""Where the pixels are: mu and the position along the slit, from what the file has."""

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.reading.quantities import conversion, parse_unit
from ctr_sbi.tables.table import Column

_PIXELS = ("pix", "px", "pixel", "pixels")


def mu_roles(roles: Mapping[str, Column]) -> tuple[str, ...]:
    """The columns that give mu, the most direct first; none if there are none."""
    choices = (("mu",), ("angle",), ("limb_distance",), ("x", "y"))
    return next((choice for choice in choices if all(role in roles for role in choice)), ())


def mu_from_angle(column: Column, unit: str | None) -> np.ndarray:
    """NaN beyond the limb."""
    largest = np.abs(column.values[np.abs(column.values) < 180]).max(initial=0)
    if column.unit and unit and parse_unit(column.unit) != parse_unit(unit):
        raise InputError(f"--angle-unit {unit} contradicts the unit of {column.name!r}.")
    # Radians off the limb can pass pi / 2, but not by this much.
    unit = column.unit or unit or ("deg" if largest > math.pi else None)
    if unit is None:
        raise InputError(
            f"{column.name!r} may be degrees or radians. Give --angle-unit deg or rad."
        )
    angle = np.abs(np.radians(_arcsec(Column(column.name, column.values, unit)) / 3600))
    return np.where(angle <= math.pi / 2 + 1e-6, np.cos(angle).clip(0), np.nan)


def mu_from_place(columns: Mapping[str, Column], radius: float) -> np.ndarray:
    """From a distance inside the limb, or helioprojective x and y. NaN beyond the limb."""
    if "limb_distance" in columns:
        inside = _arcsec(columns["limb_distance"])
        if np.mean(inside < 0) > 0.5:
            raise InputError(
                "Most distances to the limb are negative, which means off the disk. "
                "Count them positive towards the disk centre."
            )
        distance = radius - inside
    else:
        distance = np.hypot(_arcsec(columns["x"]), _arcsec(columns["y"]))
        if not columns["x"].unit and np.nanmax(distance, initial=0) < 1.5:
            raise InputError("x and y look like solar radii. Give them in arcsec.")
    squared = 1 - (distance / radius) ** 2
    return np.sqrt(np.where(squared >= 0, squared, np.nan))


def apparent_radius(given: Any, date: Any, keywords: Mapping[str, Any]) -> float:
    """In arcsec: as given, from the date, or from the file's own header."""
    if given is None and date is None:
        given = keywords.get("RSUN_OBS")
        date = keywords.get("DATE-OBS", keywords.get("DATE_OBS"))
    if given is not None:
        radius = given.to_value("arcsec") if hasattr(given, "to_value") else given
        if not isinstance(radius, int | float | np.number) or not 100 < radius < 30_000:
            raise InputError(f"The solar radius must be in arcsec (about 960), not {given}.")
        return float(radius)
    if date is None:
        raise InputError(
            "mu from a place on the disk needs the apparent solar radius. "
            "Give --solar-radius ARCSEC or --date YYYY-MM-DD."
        )
    return _radius_on(date)


def _radius_on(date: Any) -> float:
    from astropy import constants, coordinates, time

    try:
        moment = datetime.datetime.fromisoformat(str(getattr(date, "isot", date)))
    except ValueError:
        raise InputError(f"Cannot read the date {date!r}. Write it as YYYY-MM-DD.") from None
    if not 1900 < moment.year < 2100:
        raise InputError(f"The date {date} is outside 1900 to 2100. Give --solar-radius.")
    # A minute is of no account, and UTC would send astropy looking for new leap seconds.
    sun = coordinates.get_sun(time.Time(moment.replace(tzinfo=None), scale="tt"))
    return math.degrees(math.asin(constants.R_sun / sun.distance)) * 3600


def positions(
    roles: Mapping[str, Column], rows: np.ndarray, pixel_scale: float | None
) -> np.ndarray | None:
    """Arcsec along the slit for the rows (from 1), or None where the file does not tell."""

    def usable(role: str) -> Column | None:
        column = roles.get(role)
        if column is None or column.fault or len(column.values) < rows[-1]:
            return None
        values = column.values[rows - 1]
        return Column(column.name, values, column.unit) if np.isfinite(values).all() else None

    if position := usable("position"):
        unit = (position.unit or "").lower()
        counts_pixels = unit in _PIXELS or (not unit and not (position.values % 1).any())
        if counts_pixels and pixel_scale:
            return position.values * pixel_scale
        if unit not in _PIXELS:
            return _arcsec(position)
    if pixel_scale:
        return (rows - 1) * pixel_scale
    source = mu_roles(roles)
    if source == ("limb_distance",) and (distance := usable("limb_distance")):
        return _arcsec(distance)
    if source == ("x", "y") and (x := usable("x")) and (y := usable("y")):
        points = np.stack([_arcsec(x), _arcsec(y)], 1)
        end = points[np.linalg.norm(points - points[0], axis=1).argmax()]
        return np.linalg.norm(points - end, axis=1)
    return None


def to_limb_frame(q: np.ndarray, u: np.ndarray, reference: str | float) -> tuple[np.ndarray, ...]:
    """q and u with positive Q parallel to the limb.

    `reference` is the file's positive Q: limb, radial, or degrees from the limb's tangent,
    counted towards the file's positive U.
    """
    try:
        degrees = float({"limb": 0, "parallel": 0, "radial": 90}.get(str(reference), reference))
    except (TypeError, ValueError):
        degrees = math.nan
    if not math.isfinite(degrees):
        raise InputError(f"--q-reference must be limb, radial or degrees, not {reference!r}.")
    cosine, sine = (round(f(math.radians(2 * (degrees % 180))), 15) for f in (math.cos, math.sin))
    return q * cosine - u * sine, q * sine + u * cosine


def _arcsec(column: Column) -> np.ndarray:
    plain = column.unit in (None, "arcsec")
    return column.values * (
        1 if plain else conversion(str(column.unit), "arcsec", repr(column.name))
    )
