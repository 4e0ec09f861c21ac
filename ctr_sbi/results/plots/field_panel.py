"""The posterior of the field from each signal, beside its prior."""

import numpy as np
from matplotlib.axes import Axes

from ctr_sbi.posterior.basis import BOTH, HANLE, ZEEMAN
from ctr_sbi.results.plots.contours import FIELD, gauss_ticks
from ctr_sbi.results.plots.style import ACCENT, BLUE
from ctr_sbi.results.view import OWN, PRIOR, View
from ctr_sbi.results.wording import cells

_CURVES = {
    ZEEMAN: ("V alone", ACCENT),
    HANLE: ("Hanle effect alone", "#2a9d55"),
    BOTH: ("both", BLUE),
    OWN: ("posterior", BLUE),
}


def draw_field_panel(axis: Axes, view: View) -> None:
    """Over b, in which the usual prior is flat. So a limit is a shoulder there, and no bell."""
    assert view.field is not None and view.critical_field
    curves, own = view.field.curves, next(iter(view.field.curves))
    b = (np.arange(len(curves[own])) + 0.5) / len(curves[own])
    for name, (label, colour) in _CURVES.items():
        if name in curves:
            axis.plot(b, curves[name], color=colour, lw=1.8 if name == own else 1, label=label)
    if PRIOR in curves:
        axis.step(b, curves[PRIOR], where="mid", color="0.35", ls="--", lw=1, label="prior")
    axis.set(xlim=(0, 1), ylim=(0, 1.3 * max(map(np.max, curves.values()))))
    _mark_interval(axis, view, b, curves[own], _CURVES[own][1])
    axis.set(xlabel=FIELD, ylabel="probability density in b")
    axis.set_xticks(*gauss_ticks(view.critical_field, 0.09))
    axis.secondary_xaxis("top").set_xlabel(f"b = B / (B + {view.critical_field:g} G)")


def _mark_interval(
    axis: Axes, view: View, b: np.ndarray, density: list[float], colour: str
) -> None:
    assert view.field is not None and view.critical_field
    row, limit = view.field.summary, view.field.summary.get("limit")
    place = axis.get_xaxis_transform()
    if limit == "unconstrained":
        axis.text(0.5, 0.9, "unconstrained", ha="center", transform=place)
        return
    gauss = np.array(row["interval_95" if limit else "interval_68"])
    ends = 1 - view.critical_field / (gauss + view.critical_field)
    inside, label = np.linspace(*ends), "allowed (95 %)" if limit else "68 % interval"
    heights = np.interp(inside, b, density)
    axis.fill_between(inside, heights, color=colour, alpha=0.25, lw=0, label=label)
    if limit:
        end, way = (ends[1], -1) if limit == "upper" else (ends[0], 1)
        axis.axvline(end, color="black", lw=1)
        arrow = {"arrowstyle": "-|>", "color": "black", "shrinkA": 0}
        axis.annotate("", (end + 0.12 * way, 0.82), (end, 0.82), place, arrowprops=arrow)
        side = "right" if end > 0.5 else "left"
        axis.text(end, 0.87, f" {cells(row)[2]} G ", ha=side, transform=place)
