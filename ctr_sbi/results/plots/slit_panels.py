"""The slits of a result beside what the model expects of them."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from ctr_sbi.results.plots.style import ACCENT, BLUE, CHANNELS, MU, literal
from ctr_sbi.results.view import SlitView
from ctr_sbi.simulators.physics.optics import SOLAR_RADIUS

_BANDS = {"95 %": (0, 3, 0.13), "68 %": (1, 2, 0.22)}
# The limb is marked if it lies within this share of the slit's length beyond its end.
_NEAR_LIMB = 0.15
_MU_TICKS, _END_TO_END = 5, "slits laid end to end"
_MOST_DOTS = 3000


def draw_slits(figure: SubFigure, slits: list[SlitView], *, residuals: bool = True) -> None:
    """Several slits are laid end to end."""
    first = ["q", "u"] if "q" in slits[0].columns else ["b_los"]
    names = list(dict.fromkeys([*first, *(name for slit in slits for name in slit.bands)]))
    residuals = residuals and "q" in slits[0].bands
    axes = figure.subplots(len(names) + residuals, sharex=True, squeeze=False)[:, 0]
    places, label = _places(slits)
    size = 3 if sum(map(len, places)) < 700 else 1.2
    for number, (slit, x) in enumerate(zip(slits, places, strict=True)):
        order, many = x.argsort(), sum(map(len, places)) > _MOST_DOTS
        for axis, name in zip(axes, names, strict=False):
            if name not in slit.columns:
                continue
            values = slit.columns[name]
            axis.plot(
                x, values, ".", color="black", ms=size, label="observed", zorder=3, rasterized=many
            )
            if name in slit.bands:
                mean, scatter, ends = slit.bands[name].at(slit.columns["mu"][order])
                axis.plot(x[order], mean, color=BLUE, lw=1, label="model mean", zorder=4)
                for text, (low, high, alpha) in _BANDS.items():
                    axis.fill_between(
                        x[order], *ends[[low, high]], color=BLUE, alpha=alpha, lw=0, label=text
                    )
                if residuals and name in "qu":
                    style = {
                        "color": BLUE if name == "q" else ACCENT,
                        "ms": size,
                        "label": name.upper(),
                    }
                    axes[-1].plot(x[order], (values[order] - mean) / scatter, ".", **style)
        for axis in axes if number else ():
            axis.axvline((x.min() + places[number - 1].max()) / 2, color="grey", lw=0.5)
    for axis, name in zip(axes, names, strict=False):
        axis.set_ylabel(CHANNELS.get(name) or literal(name))
    if len(slits) == 1:
        _mark_limb(axes, slits[0], places[0])
    if residuals:
        axes[-1].axhline(0, color="black", lw=0.6)
        axes[-1].set_ylabel("residual / scatter")
    axes[-1].set_xlabel(label)
    if label != MU and not label.endswith(_END_TO_END):
        _add_mu_axis(axes[0], slits, places)
    entries = {
        x: handle
        for axis in axes
        for handle, x in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        ncols=7,
        loc="outside lower center",
        frameon=False,
        columnspacing=1,
        handlelength=1.3,
        handletextpad=0.4,
    )


def _places(slits: list[SlitView]) -> tuple[list[np.ndarray], str]:
    columns = [slit.columns for slit in slits]
    if all("position" in each for each in columns):
        own, label = [each["position"] for each in columns], "position along the slit (arcsec)"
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


def _mark_limb(axes: np.ndarray, slit: SlitView, x: np.ndarray) -> None:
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
