"""Several posteriors over the same parameters, in one picture."""

import functools
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from ctr_sbi.results.plots.contours import (
    PlaneMap,
    draw_field,
    gauss_scale,
    label_plane,
    parameter_label,
)
from ctr_sbi.results.plots.style import add_letters, literal, set_title
from ctr_sbi.results.view import View, in_gauss


def comparison_figure(views: Mapping[str, View], title: str) -> Figure:
    """The 68 % region of each, and its marginals of the first two parameters.

    b means another field in each line, so different lines are compared in gauss.
    """
    figure = Figure((10.5, 5), layout="constrained")
    axes = figure.subplot_mosaic([["plane", "1"], ["plane", "0"]])
    gauss = len({view.critical_field for view in views.values()}) > 1
    for number, (label, view) in enumerate(views.items()):
        colour, plane = f"C{number}", PlaneMap(view.density)
        if gauss and view.critical_field:
            to_gauss = functools.partial(in_gauss, view.critical_field)
            plane.outline(axes["plane"], colour, "-", True, to_gauss)
            draw_field(axes["1"], view, colour)
        else:
            plane.outline(axes["plane"], colour, inner_only=True)
        axes["plane"].plot([], [], color=colour, label=literal(label))
        for column in range(2 - gauss):
            edges, density = view.density.profile(column)
            axes[str(column)].plot((edges[1:] + edges[:-1]) / 2, density, color=colour)
            axes[str(column)].set(
                xlabel=parameter_label(view, column), ylabel="probability density"
            )
    if gauss:
        gauss_scale(axes["plane"])
        axes["plane"].set(ylabel=parameter_label(view, 0), ylim=view.ranges[0])
    else:
        label_plane(axes["plane"], view)
    below: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, -0.12),
        "frameon": False,
    }
    axes["plane"].legend(title="68 % regions", ncols=min(len(views), 3), **below)
    add_letters(axes.values())
    set_title(figure, title)
    return figure
