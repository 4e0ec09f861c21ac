"""Fields in gauss with their intervals or limits, along a slit or in time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ctr_sbi.results.plots.contours import FIELD


def draw_fields(
    axis: Axes, x: Sequence[Any], rows: Sequence[Mapping[str, Any]], colour: str, **line: Any
) -> None:
    """Medians with 68 % intervals, and triangles at 95 % limits. `rows` are summaries."""
    places, limits = np.array(x), np.array([row.get("limit", "") for row in rows])
    median, low, high, least, most = (
        np.array([[r["median"], *r["interval_68"], *r["interval_95"]] for r in rows], float)
        .reshape(-1, 5)
        .T
    )
    median = np.where(limits == "", median, np.nan)
    axis.plot(places, median, **{"marker": "o", "ms": 3.5, "color": colour, "ls": "", **line})
    axis.vlines(places[limits == ""], low[limits == ""], high[limits == ""], colour, lw=0.8)
    draw_limits(axis, places, limits, least, most, colour)


def draw_limits(
    axis: Axes, x: np.ndarray, limits: np.ndarray, least: np.ndarray, most: np.ndarray, colour: str
) -> None:
    for kind, end, marker in (("upper", most, "v"), ("lower", least, "^")):
        if (some := limits == kind).any():
            label = f"{kind} limit (95 %)"
            axis.plot(x[some], end[some], marker, color=colour, mfc="white", label=label)


def gauss_upwards(axis: Axes) -> None:
    """Once all is drawn."""
    if not (np.isfinite(axis.dataLim.y1) and axis.dataLim.y1 > 0):
        axis.set_ylim(1, 1000)
    axis.set(yscale="log", ylabel=FIELD)
    axis.use_sticky_edges = False
    axis.autoscale_view()
    axis.set_ylim(max(axis.get_ylim()[0], 0.5), min(axis.get_ylim()[1], 5000))
    plain_numbers(axis.yaxis, np.log10(axis.get_ylim()[1] / axis.get_ylim()[0]))


def plain_numbers(axis: Any, decades: float) -> None:
    steps = (1.0, 2.0, 5.0) if decades < 1.7 else (1.0, 3.0) if decades < 2.7 else (1.0,)
    locator = ticker.LogLocator(subs=steps)
    axis.set(major_locator=locator, major_formatter="{x:g}", minor_formatter="")
