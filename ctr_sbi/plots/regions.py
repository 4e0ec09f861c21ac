"""A posterior over its first two parameters: the second runs across, as b does in the paper."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.axes import Axes

from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.plots.style import ACCENT, BLUE, literal
from ctr_sbi.simulators import Line

_GAUSS_TICKS = (0, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 35, 50, 100, 200, 500, 1000, 5000)
# In b, between two labels.
_LEAST_TICK_SPACING = 0.075


class PlaneMap:
    """The marginal density of the first two parameters, and its 95 and 68 % levels."""

    def __init__(self, posterior: Posterior) -> None:
        with torch.no_grad():
            mass, self.down, self.across = posterior.density.plane()
        self.density = mass / np.outer(np.diff(self.down), np.diff(self.across))
        order = np.argsort(self.density, axis=None)
        below = np.searchsorted(mass.ravel()[order].cumsum(), [0.05, 0.32])
        self.levels = np.unique(self.density.ravel()[order][below])

    def outline(self, axis: Axes, colour: str, style: str = "-", inner_only: bool = False) -> None:
        across, down = ((edges[1:] + edges[:-1]) / 2 for edges in (self.across, self.down))
        levels = self.levels[-1:] if inner_only else self.levels
        axis.contour(across, down, self.density, levels, colors=colour, linestyles=style)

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
        plane = PlaneMap(posterior)
        plane.outline(axis, colour, style)
        axis.plot([], [], color=colour, ls=style, label=label)
        extents.append(plane.extent())
    low, high = np.min(extents, 0), np.max(extents, 0)
    down, across = (literal(name) for name in posterior.parameter_names[:2])
    axis.set(xlim=(low[0], high[1]), ylim=(low[2], high[3]), xlabel=across, ylabel=down)


def add_gauss_axis(axis: Axes, line: Line) -> None:
    """Above an axis of b, the mean field."""
    ticks = {0.0: "0"}
    for field in _GAUSS_TICKS:
        if max(ticks) + _LEAST_TICK_SPACING < line.b(field) < 1 - _LEAST_TICK_SPACING:
            ticks[line.b(field)] = f"{field:g}"
    top = axis.secondary_xaxis("top")
    top.set_xticks([*ticks, 1], [*ticks.values(), "∞"])
    top.set_xlabel("mean field (G)")


def label_plane(axis: Axes, posterior: Posterior) -> None:
    """Axes over the whole prior of the first two parameters."""
    down, across = posterior.parameter_names[:2]
    ranges = posterior.prior.box.ranges
    axis.set(xlabel=parameter_label(posterior, across), ylabel=parameter_label(posterior, down))
    if posterior.line and posterior.traits.parameter(across).is_field:
        add_gauss_axis(axis, posterior.line)
    axis.set(xlim=ranges[across], ylim=ranges[down])


def parameter_label(posterior: Posterior, name: str) -> str:
    parameter = posterior.traits.parameter(name)
    if posterior.line and parameter.is_field:
        return literal(f"{name} = B / (B + {posterior.line.critical_field:g} G)")
    return literal((parameter.label or name) + f" ({parameter.unit})" * bool(parameter.unit))
