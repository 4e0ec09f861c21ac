"""The times that a header states, in UTC (the FITS standard 4.0, section 9).

TIMESYS governs every date, unless a date names its own scale or zone. A time in a scale or a zone
that is not known here is left unknown, and is never taken for UTC.
"""

import contextlib
import datetime
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

DATE_KEYS = ("DATE-OBS", "DATE_OBS", "DATE-AVG", "DATE-BEG", "DATE_BEG", "T_OBS", "DATEOBS")
TIME_KEYS = re.compile(
    r"(DATE|TIME|MJD)[-_]?(OBS|AVG|BEG|END)|T_OBS|(DATE|M?JD)REF[IF]?|TIME(SYS|UNIT|OFFS)"
)
# Years come first, or months have names, except in the old FITS form dd/mm/yy.
_DATE_FORMS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%Y%m%d",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%Y-%b-%d",
    "%d %b %Y",
    "%d %B %Y",
    "%d/%m/%y",
)
_CLOCK = re.compile(
    r"[T_ ]+(\d{1,2}):?(\d\d)(?::?(\d\d(?:\.\d*)?))?"
    r"(?:[_ ]?(?P<name>[A-Z][A-Z1]{0,3}))?"
    r" ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
# Each name as a scale of astropy's, and the seconds by which it runs ahead of that.
_SCALES = dict.fromkeys(("UTC", "UT", "UT1", "GMT", "Z"), ("utc", 0))
_SCALES |= {name: (name.lower(), 0) for name in ("TAI", "TT", "TDB", "TCG", "TCB")}
_SCALES |= {"IAT": ("tai", 0), "TDT": ("tt", 0), "ET": ("tt", 0), "GPS": ("tai", -19)}
# The zones of solar observatories whose names mean one thing.
_ZONES = {"HST": -10, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "WET": 0, "WEST": 1}
_SCALES |= {x: ("utc", 3600 * n) for x, n in (_ZONES | {"CET": 1, "CEST": 2, "JST": 9}).items()}
_FIRST_MJD, _JD_OF_MJD = datetime.datetime(1858, 11, 17), 2_400_000.5
Header = Mapping[str, Any]


class Written(NamedTuple):
    """A date as its digits stand, with the scale or zone that it names itself."""

    moment: datetime.datetime
    scale: str | None = None

    def in_utc(self, otherwise: Any = None, later: float = 0) -> datetime.datetime | None:
        """So many seconds `later`. None where the scale is unknown, or the year cannot be right."""
        scale, ahead = _SCALES.get(self.scale or str(otherwise or "UTC").strip().upper(), (None, 0))
        moment = self.moment + datetime.timedelta(seconds=later - ahead)
        if scale is None or not 1900 < moment.year < 2100:
            return None
        if scale == "utc":
            return moment
        from astropy.time import Time
        from astropy.utils import iers

        with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
            return Time(moment, scale=scale).utc.to_datetime(leap_second_strict="silent")


def as_written(date: Any) -> Written | None:
    """A leap second counts as the next minute's first."""
    text = str(date.utc.isot if hasattr(date, "isot") else date).strip(" '").upper()
    clock = _CLOCK.search(text, 8)
    for form in _DATE_FORMS:
        with contextlib.suppress(ValueError):
            day = datetime.datetime.strptime(text[: clock.start()] if clock else text, form)
            if day.year > 1000:
                return _with_clock(day, clock) if clock else Written(day)
    return None


def _with_clock(day: datetime.datetime, clock: re.Match) -> Written:
    hours, minutes, seconds = map(float, clock.groups(0)[:3])
    moment = day + datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    if not clock["sign"]:
        return Written(moment, clock["name"])
    zone = datetime.timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
    return Written(moment - zone * int(f"{clock['sign']}1"), clock["name"] or "UTC")


def _stated(header: Header, *keys: str) -> Iterator[Written]:
    for key in keys:
        if key.endswith(("JDREF", "MJD-AVG", "MJD-OBS", "MJD-BEG")):
            with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError):
                parts = (f"{key}I", f"{key}F") if header.get(f"{key}I") is not None else (key,)
                days = sum(float(header[x]) for x in parts) - _JD_OF_MJD * (key == "JDREF")
                yield Written(_FIRST_MJD + datetime.timedelta(days=days))
        elif date := str(header.get(key) or "").strip():
            names = (key.replace("DATE", "TIME"), "TIME-OBS", "TIME_OBS") if "DATE" in key else ()
            clock = next(filter(None, map(header.get, names)), None) if key != "DATEREF" else None
            whole = as_written(f"{date} {clock}") if clock and not _CLOCK.search(date, 8) else None
            yield from filter(None, [whole or as_written(date)])


def stated_moment(header: Header, *first: str) -> datetime.datetime | None:
    """The header's time. The `first` keywords come before the usual ones."""
    stated = _stated(header, *first, *DATE_KEYS, "MJD-AVG", "MJD-OBS", "MJD-BEG")
    return next(filter(None, (each.in_utc(header.get("TIMESYS")) for each in stated)), None)


def stated_time(header: Header) -> str:
    """Text that sorts as the header's time does, in whatever scale; empty if it states none."""
    moment = stated_moment(header) or next((x.moment for x in _stated(header, *DATE_KEYS)), None)
    return moment.isoformat(timespec="microseconds") if moment else ""


def moment_on_axis(header: Header, axis_type: str, seconds: float) -> datetime.datetime | None:
    """A time axis counts from the reference time, and only without one from the header's date."""
    scale = axis_type if axis_type in _SCALES else header.get("TIMESYS")
    origins = _stated(header, "MJDREF", "JDREF", "DATEREF", *DATE_KEYS)
    return next(filter(None, (each.in_utc(scale, seconds) for each in origins)), None)
