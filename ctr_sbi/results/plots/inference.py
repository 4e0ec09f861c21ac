"""The picture of one inference: the slits with the model's band, and the posterior."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.plots.contours import (
    FIELD,
    PlaneMap,
    gauss_ticks,
    label_plane,
    parameter_label,
)
from ctr_sbi.results.plots.field_panel import draw_field_panel
from ctr_sbi.results.plots.slit_panels import draw_slits
from ctr_sbi.results.plots.style import (
    ACCENT,
    BLUE,
    add_letters,
    legend_below,
    literal,
    plot_style,
    save,
    set_title,
)
from ctr_sbi.results.view import View, view_of
from ctr_sbi.support.findings import DO_NOT_QUOTE

_MARGINALS_A_ROW = 5
# In inches: 180 mm across a page, and 88 mm for one column.
PAGE_WIDTH, COLUMN_WIDTH = 180 / 25.4, 88 / 25.4
_PRINT = {"font.size": 7.5, "legend.fontsize": 7, "axes.titlesize": 7.5, "savefig.dpi": 300}


@contextlib.contextmanager
def print_style() -> Iterator[None]:
    with plot_style(), matplotlib.rc_context(_PRINT):  # type: ignore[arg-type]
        yield


def save_picture(posterior: Posterior, title: str, path: Path) -> None:
    with plot_style():
        save(result_figure(view_of(posterior), title), path)


@torch.no_grad()
def result_figure(view: View, title: str) -> Figure:
    count, chains = len(view.names), view.density.chains
    others = [n for n in range(count) if count > 1 and not (view.field and n == view.field_column)]
    # Beside the field alone, the small plane says enough of one further parameter.
    others = [] if view.field and count == 2 else others
    heights = [5.8, 1.3 * math.ceil(len(others) / _MARGINALS_A_ROW)] if others else [5.8]
    if chains is not None:
        heights.append(1.7 * math.ceil(count / _MARGINALS_A_ROW))
    figure = Figure((10.5, sum(heights)), layout="constrained")
    top, *below = figure.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]
    main, small = _draw_main(top, view, residuals=True), []
    if others:
        small = _small_panels(below[0], len(others))
    for column, axis in zip(others, small, strict=True):
        _draw_marginal(axis, view, column)
    add_letters([*main, *small])
    if chains is not None:
        for column, axis in enumerate(_small_panels(below[-1], count)):
            axis.plot(chains[:6, :, column].T, lw=0.4)
            axis.set(xlabel="MCMC step", ylabel=literal(view.names[column]))
    fit = "fit not checked" if view.p_value is None else f"fit p = {view.p_value:.2g}"
    heading = f"{title}{f' ({view.line})' if view.line else ''}: {view.method} posterior, {fit}"
    colour = ACCENT if view.verdict == DO_NOT_QUOTE else "black"
    set_title(figure, f"{heading}, {view.verdict}" if view.verdict else heading, color=colour)
    return figure


@torch.no_grad()
def save_for_print(view: View, page: Path, column: Path) -> None:
    """Without a title, at a journal's two widths: all of it, and the posterior alone."""
    with print_style():
        wide, narrow = (
            Figure(size, layout="constrained") for size in ((PAGE_WIDTH, 3.9), (COLUMN_WIDTH, 3.9))
        )
        add_letters(_draw_main(wide.subfigures(1, 1, False)[0, 0], view, residuals=False))
        add_letters(_draw_posterior(narrow.subfigures(1, 1, False)[0, 0], view))
        for figure, path in ((wide, page), (narrow, column)):
            if view.verdict == DO_NOT_QUOTE:
                set_title(figure, "Do not quote: see the page's warnings", color=ACCENT)
            save(figure, path)


def _draw_main(figure: SubFigure, view: View, *, residuals: bool) -> list[Axes]:
    axes = []
    if view.slits:
        left, figure = np.asarray(figure.subfigures(1, 2, width_ratios=(1.3, 1)))
        axes = draw_slits(left, view.slits, residuals=residuals)
    return [*axes, *_draw_posterior(figure, view)]


def _draw_posterior(figure: SubFigure, view: View) -> list[Axes]:
    """The field gets the room, and the plane of the first two parameters lies under it."""
    heights = [3.0] * bool(view.field) + [1.0] * (len(view.names) > 1 or not view.field)
    axes = list(figure.subplots(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0])
    if view.field:
        draw_field_panel(axes[0], view)
    if len(view.names) > 1:
        _draw_plane(axes[-1], view)
    elif not view.field:
        _draw_marginal(axes[0], view, 0)
    legend_below(figure, axes, 3)
    return axes


def _draw_plane(axis: Axes, view: View) -> None:
    plane = PlaneMap(view.density)
    axis.pcolormesh(plane.across, plane.down, plane.density, cmap="Blues", vmin=0, rasterized=True)
    axis.set_facecolor("#f7fbff")
    plane.outline(axis, "black")
    axis.plot([], [], color="black", label="68 and 95 %")
    if view.field and view.field_column == 1 and view.critical_field:
        axis.set(xlim=(0, 1), ylim=view.ranges[0], xlabel=FIELD, ylabel=literal(view.names[0]))
        axis.set_xticks(*gauss_ticks(view.critical_field, 0.09))
    else:
        label_plane(axis, view, 0.09)


def _small_panels(figure: SubFigure, count: int) -> list[Axes]:
    shape = (math.ceil(count / _MARGINALS_A_ROW), min(count, _MARGINALS_A_ROW))
    return [figure.add_subplot(*shape, number + 1) for number in range(count)]


def _draw_marginal(axis: Axes, view: View, column: int) -> None:
    edges, density = view.density.profile(column)
    middles = (edges[1:] + edges[:-1]) / 2
    axis.plot(middles, density, color=BLUE, lw=1)
    axis.fill_between(middles, density, color=BLUE, alpha=0.4, lw=0)
    label = parameter_label(view, column).replace(" (log", "\n(log")
    axis.set(xlim=view.ranges[column], ylim=(0, None), xlabel=label, yticks=[])
