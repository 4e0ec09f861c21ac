"""One page for many observations: their fields against mu and time, and their table."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from ctr_sbi.results.plots.inference import PAGE_WIDTH, print_style
from ctr_sbi.results.plots.intervals import draw_fields, gauss_upwards
from ctr_sbi.results.plots.style import MU, add_letters, encoded, legend_below, panels, save
from ctr_sbi.results.result_page import filled
from ctr_sbi.results.wording import field_in_brief
from ctr_sbi.support.findings import CAUTION, DO_NOT_QUOTE, GRAVE, USABLE
from ctr_sbi.support.times import as_datetime
from ctr_sbi.support.version import __version__

Row = Mapping[str, Any]


def overview_row(record: Row, result: str) -> dict[str, Any]:
    field = record["parameters"].get("field_gauss") if record["verdict"] != DO_NOT_QUOTE else None
    return {
        **{key: record[key] for key in ("file", "verdict", "line")},
        **record["place"],
        "result": result,
        "field": field,
        "said": field_in_brief(field) if field else "-",
        "worries": [x["text"] for x in record["findings"] if x["severity"] in (CAUTION, GRAVE)],
    }


def overview_page(rows: Sequence[Row], table: str, figure_file: Path) -> str:
    """It also writes the figure, if any row has a field to draw."""
    drawn = [x for x in rows if x.get("field") and x["field"].get("limit") != "unconstrained"]
    picture = None
    if drawn:
        with print_style():
            picture = encoded(figure := overview_figure(drawn), dpi=150)
            save(figure, figure_file)
    verdicts = [row.get("verdict", "could not be analysed") for row in rows]
    values = {
        "rows": rows,
        "counts": {verdict: verdicts.count(verdict) for verdict in dict.fromkeys(verdicts)},
        "untimed": sum(not row["time"] for row in drawn),
        "picture": picture,
        "files": [table, *[figure_file.name] * bool(drawn)],
        "version": __version__,
    }
    return filled("ctr_sbi.results", "overview.html", values)


def overview_figure(rows: Sequence[Row]) -> Figure:
    timed = any(row["time"] for row in rows)
    figure, axes = panels(1, 1 + timed, height=3, width=PAGE_WIDTH)
    for number, line in enumerate(dict.fromkeys(row["line"] for row in rows)):
        for usable in (True, False):
            some = [x for x in rows if x["line"] == line and (x["verdict"] == USABLE) == usable]
            style = {"label": line} if usable else {"label": f"{line}, caution", "marker": "x"}
            for axis, key in zip(axes, ("mu", "time"), strict=False):
                if known := [x for x in some if x[key] is not None]:
                    x = [
                        r["mu"] if key == "mu" else dates.date2num(as_datetime(r[key]))
                        for r in known
                    ]
                    draw_fields(axis, x, [r["field"] for r in known], f"C{number}", **style)
    for axis in axes:
        gauss_upwards(axis)
    limits = np.array([axis.get_ylim() for axis in axes])
    for axis in axes:
        axis.set_ylim(limits.min(), limits.max())
    axes[0].set(xlabel=MU, xlim=(0, 1))
    if timed:
        if len({row["time"] for row in rows} - {None}) == 1:
            axes[1].set_xlim(np.mean(axes[1].get_xlim()) + np.array([-1, 1]) / 24)
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        axes[1].xaxis.set(
            major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator)
        )
        axes[1].set_xlabel("time (UTC)")
    add_letters(axes)
    legend_below(figure, axes, 5)
    return figure
