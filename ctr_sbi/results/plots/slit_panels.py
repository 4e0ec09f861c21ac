"""The slits of a result beside what the model expects of them."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from ctr_sbi.results.plots.raster_panels import draw_raster, is_raster
from ctr_sbi.results.plots.style import ACCENT, ALONG, BLUE, CHANNELS, MU, legend_below, literal
from ctr_sbi.results.view import SlitView, mean_level
from ctr_sbi.simulators.physics.optics import SOLAR_RADIUS

_BANDS = {"95 %": (0, 3, 0.13), "68 %": (1, 2, 0.22)}
# The limb is marked if it lies within this share of the slit's length beyond its end.
_NEAR_LIMB = 0.15
_MU_TICKS, _END_TO_END = 5, "slits laid end to end"
_MOST_DOTS, _MOST_ERROR_BARS, _MOST_APART, _APART = 3000, 60, 12, "region or pixel"
_CORNER: dict[str, Any] = {"ha": "right", "va": "top", "fontsize": "small", "zorder": 8}
_CORNER["bbox"] = {"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1}


def draw_slits(figure: SubFigure, slits: list[SlitView], *, residuals: bool = True) -> list[Axes]:
    """A raster is drawn as images, and a few slits are laid end to end."""
    first = ["q", "u"] if "q" in slits[0].columns else ["b_los"]
    names = list(dict.fromkeys([*first, *(name for slit in slits for name in slit.bands)]))
    if is_raster(slits):
        axes = draw_raster(figure, slits, names)
    else:
        axes = _draw_along(figure, slits, names, residuals and "q" in slits[0].bands)
    legend_below(figure, axes, 7)
    return axes


def _draw_along(
    figure: SubFigure, slits: list[SlitView], names: list[str], residuals: bool
) -> list[Axes]:
    axes = list(figure.subplots(len(names) + residuals, sharex=True, squeeze=False)[:, 0])
    places, label = _places(slits)
    count, apart = sum(map(len, places)), label == _APART
    dots = {"ms": 3 if count < 700 else 1.2, "rasterized": count > _MOST_DOTS}
    for number, (slit, x) in enumerate(zip(slits, places, strict=True)):
        for axis, name in zip(axes, names, strict=False):
            if name not in slit.columns:
                continue
            values = slit.columns[name]
            axis.plot(x, values, "k.", label="observed", zorder=3, **dots)
            noise = slit.columns.get("sigma" if name in "qu" else f"{name}_sigma")
            if count <= _MOST_ERROR_BARS and noise is not None:
                axis.errorbar(x, values, noise, fmt="none", color="black", lw=0.8, zorder=3)
            if name in slit.bands:
                mean, scatter, ends = slit.bands[name].at(slit.columns["mu"])
                (_draw_boxes if apart else _draw_bands)(axis, x, mean, ends)
                if residuals and name in "qu":
                    style = {"color": BLUE if name == "q" else ACCENT, "label": name.upper()}
                    axes[-1].plot(x, (values - mean) / scatter, ".", **style, **dots)
        for axis in axes if number and not apart else ():
            axis.axvline((x.min() + places[number - 1].max()) / 2, color="grey", lw=0.5)
    for axis, name in zip(axes, names, strict=False):
        axis.set_ylabel(CHANNELS.get(name) or literal(name))
        if name in "qu" and not apart and (level := mean_level(slits, name)):
            text = "mean {:.2f}; model {:.2f} to {:.2f}".format(*level).replace("-", "−")
            axis.text(0.99, 0.97, text, transform=axis.transAxes, **_CORNER)
    if len(slits) == 1 and not apart:
        _mark_limb(axes, slits[0], places[0])
    if residuals:
        axes[-1].axhline(0, color="black", lw=0.6)
        axes[-1].set_ylabel("residual /\nscatter")
    axes[-1].set_xlabel(label)
    if apart:
        axes[-1].locator_params(axis="x", integer=True, min_n_ticks=1)
    if label != MU and not label.endswith(_END_TO_END):
        _add_mu_axis(axes[0], slits, places)
    return axes


def _draw_bands(axis: Axes, x: np.ndarray, mean: np.ndarray, ends: np.ndarray) -> None:
    order = x.argsort()
    axis.plot(x[order], mean[order], color=BLUE, lw=1, label="model mean", zorder=4)
    for text, (low, high, alpha) in _BANDS.items():
        band = ends[[low, high]][:, order]
        axis.fill_between(x[order], *band, color=BLUE, alpha=alpha, lw=0, label=text)


def _draw_boxes(axis: Axes, x: np.ndarray, mean: np.ndarray, ends: np.ndarray) -> None:
    """For regions, between which there is nothing to draw."""
    axis.use_sticky_edges = False
    axis.hlines(mean, x - 0.3, x + 0.3, BLUE, lw=1, label="model mean")
    for text, (low, high, alpha) in _BANDS.items():
        axis.bar(x, ends[high] - ends[low], 0.6, ends[low], color=BLUE, alpha=alpha, label=text)


def _places(slits: list[SlitView]) -> tuple[list[np.ndarray], str]:
    columns = [slit.columns for slit in slits]
    sizes = [len(each["mu"]) for each in columns]
    if max(sizes) == 1 or (sum(sizes) <= _MOST_APART and "position" not in columns[0]):
        return np.split(np.arange(1.0, sum(sizes) + 1), np.cumsum(sizes)[:-1]), _APART
    if all("position" in each for each in columns):
        own, label = [each["position"] for each in columns], ALONG
    elif len(slits) == 1 and np.ptp(columns[0]["mu"]):
        own, label = [columns[0]["mu"]], MU
    else:
        own, label = [np.arange(1.0, len(each["mu"]) + 1) for each in columns], "pixel"
    if len(slits) == 1:
        return own, label
    if all(one.max() < other.min() for one, other in itertools.pairwise(own)):
        return own, label
    lengths = np.array([np.ptp(x) for x in own])
    starts = np.cumsum([0, *(lengths + 0.03 * lengths.mean() + 1)])
    laid = [x - x.min() + start for x, start in zip(own, starts, strict=False)]
    return laid, f"{label}, {len(slits)} {_END_TO_END}"


def _add_mu_axis(axis: Axes, slits: list[SlitView], places: list[np.ndarray]) -> None:
    x, mu = np.concatenate(places), np.concatenate([slit.columns["mu"] for slit in slits])
    wanted = np.linspace(x.min(), x.max(), _MU_TICKS)
    nearest = np.unique([np.abs(x - place).argmin() for place in wanted])
    top = axis.secondary_xaxis("top")
    top.set_xticks(x[nearest], [f"{value:.2f}" for value in mu[nearest]])
    top.set_xlabel(MU)


def _mark_limb(axes: list[Axes], slit: SlitView, x: np.ndarray) -> None:
    mu = slit.columns["mu"]
    if "position" not in slit.columns or len(mu) < 3:
        return
    # Along a straight slit, mu^2 is a parabola in the position.
    centred = (x - x.mean()) / SOLAR_RADIUS
    slope, level = np.polyfit(centred, mu**2 + centred**2, 1)
    if np.abs(level + slope * centred - centred**2 - mu**2).max() > 0.01:
        return
    for root in np.roots([-1, slope, level]).real * SOLAR_RADIUS + x.mean():
        if np.abs(x - root).min() < _NEAR_LIMB * np.ptp(x):
            for axis in axes:
                axis.axvline(root, color="darkorange", ls="--", lw=1, label="limb")
