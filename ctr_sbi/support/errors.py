"""The one error that users are meant to catch, and helpers for its messages."""

import math
from collections.abc import Sequence
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


def positive(flag: str, value: Any, unit: str = "arcsec") -> float | None:
    """An optional number or Quantity, as a float in this unit."""
    if value is None:
        return None
    try:
        number = float(value.to_value(unit) if hasattr(value, "to_value") else value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{flag} must be one positive number, in {unit}, not {value}.")
    return number


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' if count != 1 else ''}"


def name_pixels(count: int) -> str:
    return counted(count, "pixel")


def listed(things: Sequence[str]) -> str:
    return f"{', '.join(things[:-1])} and {things[-1]}" if len(things) > 1 else things[0]


def first_and_more(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"


def name_rows(rows: Sequence[int], most: int = 8) -> str:
    """Row numbers for a message: "row 3", or "rows 3, 5 and 9 more"."""
    shown = ", ".join(str(row) for row in rows[:most])
    rest = f" and {len(rows) - most} more" if len(rows) > most else ""
    return f"row{'s' if len(rows) > 1 else ''} {shown}{rest}"
