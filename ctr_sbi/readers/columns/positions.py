"""The places of the pixels along the slit, in arcsec.

From x and y they count from the file's last pixel towards its first, whether or not those two are
selected or usable. So no selection moves them, and the steps of a raster agree.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ctr_sbi.observing.slit import runs_in_order
from ctr_sbi.readers.columns.geometry import PIXEL_UNITS, in_arcsec
from ctr_sbi.readers.columns.observer import Observer
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.errors import InputError

# Between a given pixel scale and the file's own, which may be rounded.
_AGREEMENT = 0.05
# Of the pixels, those that may have a stranger as their neighbour in a single slit.
_MOST_INTERLEAVED = 0.2
# Of a coordinate's range, between two rows.
_JUMP = 0.4
_MOST_BEYOND = 1000


def positions(
    roles: Mapping[str, Column], rows: np.ndarray, pixel_scale: float | None, observer: Observer
) -> np.ndarray | None:
    """For the rows (from 1): from a position, x and y, the scale, or the distance to the limb."""

    def usable(role: str) -> Column | None:
        column = roles.get(role)
        if column is None or column.fault or len(column.values) < rows[-1]:
            return None
        values = column.values[rows - 1]
        moves = np.ptp(values) > 0 or len(rows) == 1 or role in "xy"
        return replace(column, values=values) if np.isfinite(values).all() and moves else None

    found = None
    if position := usable("position"):
        found = _scaled([position], pixel_scale, observer)
    if (
        found is None
        and (x := usable("x"))
        and (y := usable("y"))
        and np.ptp(x.values) + np.ptp(y.values)
    ):
        found = _scaled(_with_origin([x, y], roles), pixel_scale, observer)
    if found is None and pixel_scale:
        found = (rows - 1) * pixel_scale
        for column in filter(None, map(usable, ("mu", "limb_distance", "angle"))):
            _refuse_jump(column, rows)
    if found is None and (distance := usable("limb_distance")):
        found = in_arcsec(distance, observer)
    if found is not None:
        refuse_restart(found, rows, "positions")
    return found


def refuse_restart(values: np.ndarray, rows: np.ndarray, what: str) -> None:
    """Rows may be shuffled. But a second run over the same places is a second slit."""
    steps = np.diff(values)
    backwards = steps * np.sign(np.sign(steps).sum() + 0.5) < 0
    if not backwards.any():
        return
    order = np.argsort(values, kind="stable")
    repeated = np.mean(np.diff(values[order]) == 0) > _MOST_INTERLEAVED
    interleaved = np.mean(np.abs(np.diff(order)) > 1) > _MOST_INTERLEAVED
    if repeated or (interleaved and runs_in_order(values)):
        raise InputError(
            f"The {what} start again at row {rows[1:][backwards][0]}, so the file holds more than "
            "one slit. Give each a file of its own; --joint infers them together."
        )


def _refuse_jump(column: Column, rows: np.ndarray) -> None:
    """A chord across the disk passes each mu twice, but only a second slit jumps back."""
    steps = np.abs(np.diff(column.values)) / np.diff(rows)
    if len(steps) and steps.max() > _JUMP * np.ptp(column.values) > 4 * np.median(steps):
        refuse_restart(column.values, rows, f"values of {column.name!r}")


def _scaled(
    columns: list[Column], pixel_scale: float | None, observer: Observer
) -> np.ndarray | None:
    """Along the line through these coordinates. A given scale is applied or checked."""
    unit, name = (columns[0].unit or "").lower(), " and ".join(repr(c.name) for c in columns)
    if unit in PIXEL_UNITS:
        if not pixel_scale:
            observer.notes.append(f"{name} counts pixels, and needs --pixel-scale to give places.")
            return None
        return _along([column.values for column in columns]) * pixel_scale
    along = _along([in_arcsec(column, observer) for column in columns])
    steps = np.diff(np.unique(along))
    step = float(steps[steps < 1.5 * steps.min()].mean()) if len(steps) else pixel_scale or 1
    may_count = not unit and len(columns) == 1 and np.allclose(steps, np.rint(steps))
    if not pixel_scale:
        if may_count and step == 1:
            observer.notes.append(
                f"{name} was read as arcsec. If it counts pixels, give --pixel-scale."
            )
        return along
    if abs(step / pixel_scale - 1) < _AGREEMENT:
        return along
    if may_count:
        return along * pixel_scale
    raise InputError(
        f"--pixel-scale {pixel_scale:g} contradicts {name}, whose step is {step:.3g} arcsec. Leave "
        "the scale out, or give the unit [pixel] in the header."
    )


def _with_origin(kept: list[Column], roles: Mapping[str, Column]) -> list[Column]:
    """x and y of the kept rows, and after them those of the origin."""
    points = np.stack(np.broadcast_arrays(roles["x"].values, roles["y"].values), 1)
    # A fill value lies far beyond any place of the kept rows.
    reach = _MOST_BEYOND * max(np.abs(x.values).max() for x in kept)
    known = np.flatnonzero((np.abs(points) <= reach).all(1))
    line = np.polynomial.polynomial.polyfit(known, points[known], 1)
    misses = np.linalg.norm(points[known] - line[0] - np.outer(known, line[1]), axis=1)
    if (misses <= np.linalg.norm(line[1])).all():
        origin = points[known[-1]] + line[1] * (len(points) - 1 - known[-1])
    else:
        # Shuffled rows have no last pixel, so the farthest from the first stands for it.
        own = np.stack([x.values for x in kept], 1)
        origin = own[np.linalg.norm(own - own[0], axis=1).argmax()]
    return [
        replace(x, values=np.append(x.values, end)) for x, end in zip(kept, origin, strict=True)
    ]


def _along(coordinates: list[np.ndarray]) -> np.ndarray:
    if len(coordinates) == 1:
        return coordinates[0]
    points = np.stack(coordinates, 1)
    return np.linalg.norm(points[:-1] - points[-1], axis=1)
