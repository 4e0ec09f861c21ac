"""Times of observation, as ISO text in UTC."""

import datetime
from collections.abc import Sequence
from typing import Any

from ctr_sbi.support.errors import InputError


def as_datetime(time: Any) -> datetime.datetime:
    text = time.utc.isot if hasattr(time, "isot") else str(time)
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"The time {text!r:.60} is not like 2015-09-03T17:03:00.") from None
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment


def iso_time(time: Any) -> str:
    return as_datetime(time).isoformat(timespec="milliseconds").removesuffix(".000")


def seconds_after_first(times: Sequence[str]) -> list[float]:
    moments = list(map(as_datetime, times))
    start = min(moments)
    return [(moment - start).total_seconds() for moment in moments]


def mean_time(times: Sequence[str | None]) -> str | None:
    """None unless all are known."""
    known = [time for time in times if time is not None]
    if len(known) < max(len(times), 1):
        return None
    later = datetime.timedelta(seconds=sum(seconds_after_first(known)) / len(known))
    return iso_time(min(map(as_datetime, known)) + later)
