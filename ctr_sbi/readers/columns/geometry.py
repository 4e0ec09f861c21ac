"""Where the pixels are on the disk: mu, from whatever coordinates the file has."""

import math
from collections.abc import Mapping

import numpy as np

from ctr_sbi.readers.columns.observer import SOLAR_RADIUS_KM, Observer
from ctr_sbi.readers.columns.quantities import conversion, parse_unit
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.simulators.physics.optics import SOLAR_RADIUS
from ctr_sbi.support.errors import InputError

PIXEL_UNITS = ("pix", "px", "pixel", "pixels")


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
    angle = np.abs(np.radians(column.values * conversion(unit, "arcsec", repr(column.name)) / 3600))
    return np.where(angle <= math.pi / 2 + 1e-6, np.cos(angle).clip(0), np.nan)


def mu_from_place(columns: Mapping[str, Column], observer: Observer) -> np.ndarray:
    """From a distance inside the limb, or helioprojective x and y. NaN beyond the limb."""
    radius = observer.solar_radius()
    if "limb_distance" in columns:
        inside = in_arcsec(columns["limb_distance"], observer)
        if np.mean(inside < 0) > 0.5:
            raise InputError(
                "Most distances to the limb are negative, which means off the disk. "
                "Count them positive towards the disk centre."
            )
        distance = radius - inside
    else:
        distance = np.hypot(*(in_arcsec(columns[role], observer) for role in "xy"))
        if not columns["x"].unit and np.nanmax(distance, initial=0) < 1.5:
            raise InputError("x and y look like solar radii. Give them in arcsec, or their unit.")
    squared = 1 - (distance / radius) ** 2
    return np.sqrt(np.where(squared >= 0, squared, np.nan))


def in_arcsec(column: Column, observer: Observer) -> np.ndarray:
    """From an angle, or from a length in the plane of the sky. No unit means arcsec."""
    if column.unit in (None, "arcsec"):
        return column.values
    unit = parse_unit(str(column.unit))
    # Millimetres would be a misspelt Mm, or a place on the detector.
    if unit is not None and unit.is_equivalent("km") and unit != "mm":
        return column.values * unit.to("km") * observer.solar_radius(SOLAR_RADIUS) / SOLAR_RADIUS_KM
    return column.values * conversion(str(column.unit), "arcsec", repr(column.name))
