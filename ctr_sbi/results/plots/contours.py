"""A posterior over its first two parameters: the second runs across, as b does in the paper."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter1d

from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.posterior import Posterior
from ctr_sbi.results.plots.style import ACCENT, BLUE, literal
from ctr_sbi.results.view import View, in_gauss

_GAUSS_TICKS = (0, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 35, 50, 100, 200, 500, 1000, 5000)
# In b, between two labels.
_LEAST_TICK_SPACING = 0.075
_GAUSS_RANGE = (0.3, 3000)
FIELD = "mean field B (G)"


class PlaneMap:
    """The marginal density of the first two parameters, and its 95 and 68 % levels."""

    def __init__(self, density: Density) -> None:
        with torch.no_grad():
            mass, self.down, self.across = density.plane()
        # A network's plane has a step at its rim. This hides it, and widens the whole by 2 %.
        rows, share = np.arange(len(mass)), mass.sum(1)
        spread = np.sqrt(share @ (rows - share @ rows) ** 2)
        mass = gaussian_filter1d(mass, max(0.2 * spread, 0.01), axis=0)
        self.density = mass / np.outer(np.diff(self.down), np.diff(self.across))
        order = np.argsort(self.density, axis=None)
        below = np.searchsorted(mass.ravel()[order].cumsum(), [0.05, 0.32])
        self.levels = np.unique(self.density.ravel()[order][below])

    def outline(
        self,
        axis: Axes,
        colour: str,
        style: str = "-",
        inner_only: bool = False,
        convert: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        """`convert` maps the second parameter onto the axis."""
        across, down = ((edges[1:] + edges[:-1]) / 2 for edges in (self.across, self.down))
        levels = self.levels[-1:] if inner_only else self.levels
        axis.contour(convert(across), down, self.density, levels, colors=colour, linestyles=style)

    def extent(self) -> tuple[float, float, float, float]:
        down, across = np.nonzero(self.density >= self.levels[0] / 20)
        left, right = self.across[[across.min(), across.max() + 1]]
        return left, right, self.down[down.min()], self.down[down.max() + 1]


def draw_regions(axis: Axes, posteriors: Mapping[str, Posterior]) -> None:
    """The regions of two posteriors, close up."""
    extents = []
    for (label, posterior), colour, style in zip(
        posteriors.items(), (BLUE, ACCENT), ("-", "--"), strict=True
    ):
        plane = PlaneMap(posterior.density)
        plane.outline(axis, colour, style)
        axis.plot([], [], color=colour, ls=style, label=label)
        extents.append(plane.extent())
    low, high = np.min(extents, 0), np.max(extents, 0)
    down, across = (literal(name) for name in posterior.parameter_names[:2])
    axis.set(xlim=(low[0], high[1]), ylim=(low[2], high[3]), xlabel=across, ylabel=down)


def gauss_ticks(critical_field: float, spacing: float) -> tuple[list[float], list[str]]:
    """Places on an axis of b, and the mean field at each."""
    ticks = {0.0: "0"}
    for field in _GAUSS_TICKS:
        if max(ticks) + spacing < (b := field / (field + critical_field)) < 1 - spacing:
            ticks[b] = f"{field:g}"
    return [*ticks, 1], [*ticks.values(), "∞"]


def add_gauss_axis(axis: Axes, critical_field: float, spacing: float = _LEAST_TICK_SPACING) -> None:
    """Above an axis of b, the mean field."""
    top = axis.secondary_xaxis("top")
    top.set_xticks(*gauss_ticks(critical_field, spacing))
    top.set_xlabel(FIELD)


def label_plane(axis: Axes, view: View, spacing: float = _LEAST_TICK_SPACING) -> None:
    """Axes over the whole prior of the first two parameters."""
    axis.set(xlabel=parameter_label(view, 1), ylabel=parameter_label(view, 0))
    if view.field_column == 1 and view.critical_field:
        add_gauss_axis(axis, view.critical_field, spacing)
    axis.set(xlim=view.ranges[1], ylim=view.ranges[0])


def parameter_label(view: View, column: int) -> str:
    if column == view.field_column:
        return literal(f"{view.names[column]} = B / (B + {view.critical_field:g} G)")
    return literal(view.labels[column])


def draw_field(axis: Axes, view: View, colour: str) -> None:
    """The marginal of the mean field, as a density in log B."""
    assert view.field_column is not None and view.critical_field is not None
    edges, density = view.density.profile(view.field_column)
    b = (edges[1:] + edges[:-1]) / 2
    field, density = in_gauss(view.critical_field, b), density * b * (1 - b) * np.log(10)
    axis.plot(field, density, color=colour, lw=1)
    gauss_scale(axis)
    axis.set_ylabel("probability per dex")


def gauss_scale(axis: Axes) -> None:
    axis.set(xscale="log", xlim=_GAUSS_RANGE, xlabel=FIELD)
    axis.xaxis.set(major_formatter="{x:g}", minor_formatter="")
