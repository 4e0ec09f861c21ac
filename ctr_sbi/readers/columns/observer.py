"""Where the observer is: the apparent radius of the Sun, from the user, the header or the date."""

import datetime
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ctr_sbi.readers.columns.header_times import DATE_KEYS, as_written
from ctr_sbi.support.errors import InputError

SOLAR_RADIUS_KM = 695_700.0
_AU_KM = 149_597_870.7
# In arcsec: from beyond Jupiter to closer than Parker Solar Probe.
_POSSIBLE_RADIUS = (100, 30_000)
# As missions write them. RSUN may also be a length, and then says nothing of the observer.
_RADIUS_KEYS = ("RSUN_OBS", "RSUN_ARC", "RSUN")
_DISTANCE_KEYS = {"DSUN_OBS": 1e-3, "DSUN_AU": _AU_KM}
_PLACE_KEYS = {"distance": "DSUN_OBS", "longitude": "HGLN_OBS", "latitude": "HGLT_OBS"}
_PLACE_KEYS |= {"carrington_longitude": "CRLN_OBS"}
# The radius of the chromosphere's limb exceeds the nominal one by less than this.
_AGREEMENT = 0.02


@dataclass
class Observer:
    """What the user and the header say. `notes` gains the source of the radius once it is used.

    `used` is then that radius, and `q_reference` the frame that Q was turned from.
    """

    radius: Any
    date: Any
    keywords: Mapping[str, Any]
    notes: list[str] = field(default_factory=list)
    used: float | None = None
    q_reference: str | None = None

    def solar_radius(self, otherwise: float | None = None) -> float:
        """In arcsec. The header's radius or distance comes before any date."""
        found = self._given() or self._stated() or self._dated()
        if found is None and otherwise is None:
            raise InputError(
                "mu from a place on the disk needs the apparent solar radius. "
                "Give --solar-radius ARCSEC or --date YYYY-MM-DD."
            )
        radius, source = found or (otherwise or 0, "assumed, as from the Earth")
        if not self.used:
            self.notes.append(f"The solar radius is {radius:.1f} arcsec ({source}).")
        self.used = radius
        return radius

    def settings(self) -> dict[str, Any]:
        """Its fields of `Reduced`."""
        stated = {name: _number(self.keywords.get(key), "") for name, key in _PLACE_KEYS.items()}
        if math.isnan(stated["latitude"]):
            stated["latitude"] = _number(self.keywords.get("CRLT_OBS"), "")
        found = {name: value for name, value in stated.items() if math.isfinite(value)}
        found |= {"solar_radius": round(self.used, 3)} if self.used else {}
        return found | ({"q_reference": self.q_reference} if self.q_reference else {})

    def given_time(self) -> datetime.datetime | None:
        """The date that the user gave, which stands in where the header has none."""
        given = None if self.date is None else as_written(self.date)
        return given.in_utc() if given else None

    def unused_options(self) -> list[str]:
        given = [
            flag
            for flag, x in (("--solar-radius", self.radius), ("--date", self.date))
            if x is not None
        ]
        return [] if self.used else given

    def _given(self) -> tuple[float, str] | None:
        if self.radius is None:
            return None
        return _checked(_number(self.radius, "arcsec"), "The solar radius", self.radius), "as given"

    def _stated(self) -> tuple[float, str] | None:
        radii = {}
        for key in (*_RADIUS_KEYS, *_DISTANCE_KEYS):
            written = self.keywords.get(key)
            if key in _DISTANCE_KEYS:
                km = _number(written, "km", _DISTANCE_KEYS[key])
                value = _apparent(km) if km > SOLAR_RADIUS_KM else math.inf if km > 0 else 0
            else:
                value = _number(written, "arcsec")
            # Blanks, zeros and negative numbers stand for "unknown".
            if value > 0 and (key != "RSUN" or _POSSIBLE_RADIUS[0] < value < _POSSIBLE_RADIUS[1]):
                radii[key] = _checked(value, f"The solar radius from {key}", written)
        if radii and max(radii.values()) > (1 + _AGREEMENT) * min(radii.values()):
            listed = ", ".join(f"{value:.1f} arcsec by {key}" for key, value in radii.items())
            raise InputError(f"The header's solar radii disagree: {listed}. Give --solar-radius.")
        return next(((value, f"from {key}") for key, value in radii.items()), None)

    def _dated(self) -> tuple[float, str] | None:
        stated = [self.keywords.get(key) for key in DATE_KEYS]
        dates = (
            [self.date] if self.date is not None else [d for d in stated if str(d or "").strip()]
        )
        moment = next((x.moment for x in map(as_written, dates) if x), None)
        if moment is None and dates:
            raise InputError(f"Cannot read the date {dates[0]!r}. Give --date YYYY-MM-DD.")
        if moment is None:
            return None
        if not 1900 < moment.year < 2100:
            raise InputError(
                f"The date {moment:%Y-%m-%d} is outside 1900 to 2100. Give --solar-radius."
            )
        return _radius_at(
            moment.replace(minute=0, second=0, microsecond=0)
        ), f"from the Earth on {moment:%Y-%m-%d}"


@functools.lru_cache(8)
def _radius_at(moment: datetime.datetime) -> float:
    from astropy import coordinates, time

    # An hour is of no account, and UTC would send astropy looking for new leap seconds.
    return _apparent(coordinates.get_sun(time.Time(moment, scale="tt")).distance.to_value("km"))


def _number(value: Any, unit: str, factor: float = 1) -> float:
    try:
        if hasattr(value, "to_value"):
            return float(value.to_value(unit))
        return factor * float(str(value).upper().replace("D", "E"))
    except (TypeError, ValueError):
        return math.nan


def _apparent(distance_km: float) -> float:
    return math.degrees(math.asin(SOLAR_RADIUS_KM / distance_km)) * 3600


def _checked(radius: float, what: str, written: Any) -> float:
    if not _POSSIBLE_RADIUS[0] < radius < _POSSIBLE_RADIUS[1]:
        raise InputError(
            f"{what} must be some hundreds or thousands of arcsec, and {written} does not give "
            "that. Check its unit, or give --solar-radius ARCSEC."
        )
    return radius
