"""The picture of one inference: the slit, the model's band, the residuals and the posterior."""

import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ctr_sbi.inference.fit import ALARM
from ctr_sbi.inference.posterior import Posterior
from ctr_sbi.inference.prediction import running_mean
from ctr_sbi.plots.regions import PlaneMap, label_plane, parameter_label
from ctr_sbi.plots.style import ACCENT, BLUE, literal, plot_style, save, slit_coordinate

_BANDS = {"95 %": ((0.025, 0.975), 0.13), "68 %": ((0.16, 0.84), 0.22)}
_MARGINALS_A_ROW = 6


def save_picture(posterior: Posterior, title: str, path: Path) -> None:
    with plot_style():
        save(result_figure(posterior, title), path)


@torch.no_grad()
def result_figure(posterior: Posterior, title: str) -> Figure:
    count = len(posterior.parameter_names)
    chains = posterior.density.chains
    rows = math.ceil(count / _MARGINALS_A_ROW)
    heights = [5.2] + [1.7 * rows] * (count > 2) + [1.7 * rows] * (chains is not None)
    figure = Figure((10.5, sum(heights)), layout="constrained")
    top, *below = figure.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]
    left, right = top.subfigures(1, 2, width_ratios=(1.25, 1))
    _draw_slit(left.subplots(3, sharex=True), posterior)
    if count == 1:
        _draw_marginal(right.subplots(), posterior, 0)
    else:
        _draw_map(right.subplots(), posterior)
    if count > 2:
        for column, axis in enumerate(_small_panels(below[0], count)):
            _draw_marginal(axis, posterior, column)
    if chains is not None:
        for column, axis in enumerate(_small_panels(below[-1], count)):
            axis.plot(chains[:6, :, column].T, lw=0.4)
            axis.set(xlabel="MCMC step", ylabel=literal(posterior.parameter_names[column]))
    p_value = posterior.fit.p_value
    poor = p_value is not None and p_value < ALARM
    fit = "fit not checked" if p_value is None else f"fit p = {p_value:.2g}"
    line = f" ({posterior.line})" if posterior.line else ""
    heading = f"{literal(title + line)}: {posterior.method} posterior, {fit}"
    figure.suptitle(heading + " (poor fit)" * poor, color=ACCENT if poor else "black")
    return figure


def _small_panels(figure: SubFigure, count: int) -> list[Axes]:
    shape = (math.ceil(count / _MARGINALS_A_ROW), min(count, _MARGINALS_A_ROW))
    return [figure.add_subplot(*shape, number + 1) for number in range(count)]


def _draw_slit(axes: np.ndarray, posterior: Posterior) -> None:
    prediction = next(iter(posterior.predictions), None)
    slit = prediction.slit if prediction else posterior.slits[0]
    name = "slit" if len(posterior.slits) == 1 else f"slit 1 of {len(posterior.slits)}"
    x = slit_coordinate(axes[2], slit)
    order = x.argsort()
    for stokes, (axis, values) in enumerate(zip(axes, (slit.q, slit.u), strict=False)):
        axis.plot(x, values, ".", color="black", ms=3, label=name, zorder=3)
        axis.set_ylabel(f"{'QU'[stokes]}/I (%)")
        if prediction is None:
            continue
        for label, (levels, alpha) in _BANDS.items():
            ends = prediction.values[stokes, 1:].quantile(torch.tensor(levels), 0)
            low, high = running_mean(ends, slit.mu)[:, order]
            axis.fill_between(x[order], low, high, color=BLUE, alpha=alpha, lw=0, label=label)
        axis.plot(x[order], prediction.mean[stokes, order], color=BLUE, lw=1, label="model mean")
        residuals = prediction.residuals[stokes, 0]
        axes[2].plot(
            x, residuals, ".x"[stokes], ms=3, color=(BLUE, ACCENT)[stokes], label="QU"[stokes]
        )
    axes[0].legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    axes[2].axhline(0, color="black", lw=0.6)
    axes[2].set_ylabel("residual / scatter")
    if prediction is not None:
        axes[2].legend(ncols=2, loc="upper right")


def _draw_map(axis: Axes, posterior: Posterior) -> None:
    plane = PlaneMap(posterior)
    axis.pcolormesh(plane.across, plane.down, plane.density, cmap="Blues", vmin=0, rasterized=True)
    axis.set_facecolor("#f7fbff")
    plane.outline(axis, "black")
    axis.plot([], [], color="black", label="68 and 95 % regions")
    axis.legend(loc="lower right")
    label_plane(axis, posterior)


def _draw_marginal(axis: Axes, posterior: Posterior, column: int) -> None:
    name = posterior.parameter_names[column]
    edges, density = posterior.density.profile(column)
    axis.stairs(density, edges, fill=True, color=BLUE, alpha=0.6)
    axis.set(
        xlim=posterior.prior.box.ranges[name], xlabel=parameter_label(posterior, name), yticks=[]
    )
