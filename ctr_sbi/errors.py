"""The one error that users are meant to catch."""

from collections.abc import Sequence


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


def name_pixels(count: int) -> str:
    return f"{count} pixel{'s' if count != 1 else ''}"


def name_rows(rows: Sequence[int], most: int = 8) -> str:
    """Row numbers for a message: "row 3", or "rows 3, 5 and 9 more"."""
    shown = ", ".join(str(row) for row in rows[:most])
    rest = f" and {len(rows) - most} more" if len(rows) > most else ""
    return f"row{'s' if len(rows) > 1 else ''} {shown}{rest}"
