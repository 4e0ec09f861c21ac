"""The cells of a map, and how they lie on the Sun and in time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ctr_sbi.observing.slit import Slit
from ctr_sbi.support.findings import Finding
from ctr_sbi.support.times import seconds_after_first

ENDS = ("median", "low_68", "high_68", "low_95", "high_95")
PASSED = "passed"
NO_FIELD = {"median": np.nan, "interval_68": [np.nan] * 2, "interval_95": [np.nan] * 2}
PROFILE, RASTER, SERIES = "profile", "raster", "series"
# In arcsec. Slits that lie closer are exposures of one place.
_SAME_PLACE = 0.05
# Of a step: how far a cell may lie from an even grid.
_EVEN = 0.3


class Cell(NamedTuple):
    """A row of the map's table. Places are in arcsec, and fields in gauss."""

    slit: int
    cell: int
    first: int
    last: int
    position: float
    solar_x: float | None
    solar_y: float | None
    mu: float
    time: str | None
    median: float
    low_68: float
    high_68: float
    low_95: float
    high_95: float
    limit: str
    check: str

    @staticmethod
    def of(
        slit: Slit, number: int, cell: int, mask: np.ndarray, field: Mapping[str, Any]
    ) -> "Cell":
        pixels, places = np.flatnonzero(mask), (slit.position, slit.solar_x, slit.solar_y, slit.mu)
        means: list[Any] = [None if x is None else float(x.numpy()[pixels].mean()) for x in places]
        ends = (field["median"], *field["interval_68"], *field["interval_95"])
        where = (number, cell, int(pixels[0]), int(pixels[-1]), *means, slit.time)
        return Cell._make([*where, *ends, field.get("limit", ""), PASSED])

    def failing(self, fault: Finding | None) -> "Cell":
        return self._replace(median=np.nan, limit="", check=fault.code) if fault else self


class Layout(NamedTuple):
    """The grid of a map: a row for each slit, and a column for each cell.

    Attributes:
        kind: PROFILE, RASTER or SERIES.
        edges: Of the cells, as positions along the slit.
        images: (slits, cells) for each of ENDS; NaN where there is no cell.
        limits: (slits, cells), the `limit` of each.
        sky: (3, 2): x and y of the first cell's middle, and their steps for a cell and for a slit.
            None if the slits have no coordinates, or lie on no even grid.
        seconds: Of each slit after the earliest, if all have a time.
        failed: (slits, cells), true for those of a slit that failed its check.
    """

    kind: str
    edges: np.ndarray
    images: dict[str, np.ndarray]
    limits: np.ndarray
    sky: np.ndarray | None
    seconds: np.ndarray | None
    failed: np.ndarray


def layout_of(
    slits: Sequence[Slit], cells: Sequence[Cell], start: float, width: float, count: int
) -> Layout:
    index = tuple(np.array([(cell.slit, cell.cell) for cell in cells]).T)
    images = {name: np.full((len(slits), count), np.nan) for name in ENDS}
    for name, image in images.items():
        image[index] = [getattr(cell, name) for cell in cells]
    limits = np.full((len(slits), count), "", "U13")
    limits[index] = [cell.limit for cell in cells]
    failed = np.zeros((len(slits), count), bool)
    failed[index] = [cell.check != PASSED for cell in cells]
    times = [slit.time for slit in slits if slit.time]
    seconds = np.array(seconds_after_first(times)) if len(times) == len(slits) else None
    lines = _lines(slits, start + width / 2, width)
    if lines is not None:
        still = np.ptp(lines[:, 0], axis=0).max() < _SAME_PLACE
    else:
        still = seconds is not None and np.ptp([float(x.mu.mean()) for x in slits]) < 1e-4 < np.ptp(
            seconds
        )
    kind = PROFILE if len(slits) == 1 else SERIES if still else RASTER
    sky = None if lines is None else _even_grid(lines, count, kind)
    return Layout(kind, start + width * np.arange(count + 1), images, limits, sky, seconds, failed)


def _lines(slits: Sequence[Slit], first: float, width: float) -> np.ndarray | None:
    """(slits, 2, 2): x and y at the `first` position of each slit, and their step for a cell."""
    lines = []
    for slit in slits:
        if slit.position is None or slit.solar_x is None or slit.solar_y is None:
            return None
        points = np.stack([slit.solar_x.numpy(), slit.solar_y.numpy()], 1)
        lines.append(
            np.polynomial.polynomial.polyfit((slit.position.numpy() - first) / width, points, 1)
        )
    return np.array(lines)


def _even_grid(lines: np.ndarray, count: int, kind: str) -> np.ndarray | None:
    along = lines[:, 1].mean(0)
    if kind != RASTER:
        # A lone slit is drawn a tenth of a cell wide.
        return np.array([lines[:, 0].mean(0), along, 0.1 * along[::-1] * (-1, 1)])
    numbers = np.arange(len(lines))
    first, across = np.polynomial.polynomial.polyfit(numbers, lines[:, 0], 1)
    misses = lines[:, 0] - first - np.outer(numbers, across)
    steps = np.array([along, across])
    if abs(np.linalg.det(steps)) < 0.05 * np.prod(np.linalg.norm(steps, axis=1)):
        return None
    ends = np.concatenate([misses, misses + count * (lines[:, 1] - along)])
    return (
        np.array([first, along, across])
        if np.abs(ends @ np.linalg.inv(steps)).max() < _EVEN
        else None
    )
