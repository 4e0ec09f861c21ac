"""A map of the field, beside the intensity and B_LOS."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ctr_sbi.results.cells import PROFILE, RASTER, SERIES, Layout
from ctr_sbi.results.field_map import FieldMap
from ctr_sbi.results.plots.contours import FIELD
from ctr_sbi.results.plots.intervals import draw_fields, draw_limits, gauss_upwards, plain_numbers
from ctr_sbi.results.plots.raster_panels import edges_around, pixel_image
from ctr_sbi.results.plots.style import (
    ACCENT,
    ALONG,
    BLUE,
    CHANNELS,
    add_letters,
    legend_below,
    literal,
    set_title,
)
from ctr_sbi.support.findings import DO_NOT_QUOTE

_LABELS = {"intensity": "intensity / median", "b_los": CHANNELS["b_los"]}
_FAILED: dict[str, Any] = {"fc": "white", "ec": ACCENT, "hatch": "/////", "lw": 0}
_FAILED["label"] = "failed its check"
_OF_REGIONS = ("#ff7f0e", "#e377c2", "#17becf", "#8c564b", "#bcbd22", "#9467bd")


class _Frame(NamedTuple):
    """Where a map is drawn: on the Sun, or with the slits' columns between the edges `across`."""

    layout: Layout
    width: float
    across: np.ndarray
    labels: tuple[str, str]
    on_the_sun: bool

    def at(self, slits: Any, positions: Any) -> tuple[np.ndarray, np.ndarray]:
        """x and y (positions, slits), for numbers of slits that need not be whole."""
        number, along = np.meshgrid(slits, positions)
        if not self.on_the_sun or self.layout.sky is None:
            return np.interp(number + 0.5, np.arange(len(self.across)), self.across), along
        cell = (along - self.layout.edges[0]) / self.width - 0.5
        x, y = np.tensordot(self.layout.sky.T, [np.ones_like(cell), cell, number], 1)
        return x, y

    def corners(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.at(np.arange(len(self.across)) - 0.5, positions)


def map_figure(found: FieldMap, title: str | None, width: float = 9) -> Figure:
    channels = [x for x in _LABELS if all(getattr(slit, x) is not None for slit in found.slits)]
    draw = _draw_profile if found.layout.kind == PROFILE else _draw_images
    figure = Figure(layout="constrained")
    axes, height = draw(figure, found, channels)
    figure.set_size_inches(width, width * height)
    add_letters(axes)
    legend_below(figure, axes, 6)
    if found.verdict == DO_NOT_QUOTE:
        set_title(figure, "Do not quote: the data failed a check", color=ACCENT)
    elif headings := [*filter(None, [title]), *["Only limits"] * found.has_only_limits]:
        set_title(figure, ". ".join(headings))
    return figure


def _colour(region: int) -> str:
    return _OF_REGIONS[region % len(_OF_REGIONS)]


def _draw_profile(figure: Figure, found: FieldMap, channels: list[str]) -> tuple[list[Axes], float]:
    ratios = [1.0] * len(channels) + [1.8]
    axes = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    (slit,) = found.slits
    for axis, name in zip(axes, channels, strict=False):
        values = getattr(slit, name) / (getattr(slit, name).median() if name == "intensity" else 1)
        axis.plot(slit.position, values, ".", color="black", ms=2)
        axis.set_ylabel(_LABELS[name])
    _draw_cells(axes[-1], found.width, found.layout)
    for number, (name, (mask,)) in enumerate(found.regions.items()):
        place, style = np.asarray(slit.position)[mask], {"color": _colour(number), "mew": 1.5}
        style |= {"label": literal(name), "transform": axes[-1].get_xaxis_transform()}
        axes[-1].plot(place, np.full(len(place), 0.025), "|", **style)
    axes[-1].set_xlabel(ALONG)
    return list(axes), 0.14 * sum(ratios) + 0.08


def _draw_cells(axis: Axes, width: float, layout: Layout) -> None:
    x, ends = _middles(layout.edges), {name: image[0] for name, image in layout.images.items()}
    limits = np.where(layout.failed[0], "failed", layout.limits[0])
    measured = np.where(limits == "", 1, np.nan)
    for level, alpha in ((95, 0.18), (68, 0.3)) if (limits == "").any() else ():
        low, high = (measured * ends[f"{side}_{level}"] for side in ("low", "high"))
        axis.bar(x, high - low, 0.94 * width, low, color=BLUE, alpha=alpha, label=f"{level} %")
    if (limits == "").any():
        sides = x - 0.47 * width, x + 0.47 * width
        axis.hlines(measured * ends["median"], *sides, BLUE, label="median")
    draw_limits(axis, x, limits, ends["low_95"], ends["high_95"], BLUE)
    for left in x[layout.failed[0]] - width / 2:
        axis.axvspan(left, left + width, **_FAILED)
    for left in x[limits == "unconstrained"] - 0.47 * width:
        axis.axvspan(left, left + 0.94 * width, color="0.88", lw=0, label="unconstrained")
    gauss_upwards(axis)


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _draw_images(figure: Figure, found: FieldMap, channels: list[str]) -> tuple[list[Axes], float]:
    frame, series = _frame(found), found.series
    heights = [1.6, 1] if series else [1]
    top, *below = figure.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]
    axes = list(top.subplots(1, len(channels) + 1, sharex=True, sharey=True, squeeze=False)[0])
    places = [np.asarray(slit.position) for slit in found.slits]
    for axis, name in zip(axes, channels, strict=False):
        along, image = pixel_image(places, [getattr(x, name).numpy() for x in found.slits])
        image = image / np.nanmedian(image) if name == "intensity" else image
        low, high = np.nanquantile(np.abs(image), [0.01, 0.995])
        cmap, low = ("gray", low) if name == "intensity" else ("RdBu_r", -high)
        style = {"cmap": cmap, "vmin": low, "vmax": high, "rasterized": True}
        mesh = axis.pcolormesh(*frame.corners(along), image.T, **style)
        top.colorbar(mesh, ax=axis, location="top", label=_LABELS[name], aspect=12)
    _draw_medians(top, axes[-1], frame, found.has_only_limits)
    _outline_regions(axes, frame, found)
    axes[0].set_ylabel(frame.labels[1])
    axes[len(axes) // 2].set_xlabel(frame.labels[0])
    if series:
        curves, times = below[0].subplots(), _middles(frame.across)
        for number, (name, rows) in enumerate(series.curves.items()):
            colour = _colour(number - 1) if number else "black"
            x = times[list(rows)] + 0.08 * number * np.diff(frame.across).min()
            draw_fields(curves, x, list(rows.values()), colour, ls="-", lw=1, label=literal(name))
        curves.set_xlabel(frame.labels[0])
        gauss_upwards(curves)
        return [*axes, curves], 0.8
    if not frame.on_the_sun:
        return axes, 0.55
    wide, high = map(np.ptp, frame.corners(frame.layout.edges))
    for axis in axes:
        axis.set_aspect("equal" if 0.3 < high / wide < 2.5 else "auto")
    return axes, 0.19 + min(0.9 / len(axes) * np.clip(high / wide, 0.3, 2.5), 0.75)


def _frame(found: FieldMap) -> _Frame:
    # The last cell may be shorter or longer than the even grid has it.
    places, edges = (
        np.concatenate([np.asarray(x.position) for x in found.slits]),
        found.layout.edges,
    )
    end = places.max() + places.min() - edges[0]
    layout = found.layout._replace(edges=np.append(edges[:-1], end))
    across, seconds = np.arange(len(layout.limits) + 1) - 0.5, layout.seconds
    labels = ("exposure" if layout.kind == SERIES else "slit", ALONG)
    if layout.kind == SERIES and seconds is not None and (np.diff(seconds) > 0).all():
        across, labels = edges_around(seconds), ("time after the first exposure (s)", ALONG)
    if on_the_sun := layout.kind == RASTER and layout.sky is not None:
        labels = ("solar x (arcsec)", "solar y (arcsec)")
    return _Frame(layout, found.width, across, labels, on_the_sun)


def _draw_medians(figure: SubFigure, axis: Axes, frame: _Frame, only_limits: bool) -> None:
    """The median of an upper limit is the prior's. A map of nothing but limits shows those."""
    layout = frame.layout
    ends = np.where(layout.limits == "lower", layout.images["low_95"], layout.images["high_95"])
    coloured = np.isin(layout.limits, ["", "lower"])
    shown = ends if only_limits else np.where(coloured, layout.images["median"], np.nan)
    shown = np.where(np.isfinite(shown) & ~layout.failed, shown, np.nan)
    values = shown[shown > 0] if (shown > 0).any() else np.array([10.0])
    least, most = max(values.min(), 0.5) / 1.2, 1.2 * max(values.max(), 1)
    style: dict[str, Any] = {"norm": colors.LogNorm(least, most), "rasterized": True}
    style["cmap"] = colormaps["viridis"].with_extremes(bad="0.88")
    mesh = axis.pcolormesh(*frame.corners(layout.edges), shown.T, **style)
    label = "95 % limit on B (G)" if only_limits else FIELD
    bar = figure.colorbar(mesh, ax=axis, location="top", label=label, aspect=12)
    plain_numbers(bar.ax.xaxis, 0.3 + np.log10(most / least))
    x, y = frame.at(np.arange(len(shown)), _middles(layout.edges))
    marks: dict[str, Any] = {"color": "white", "mec": "black", "mew": 0.3}
    for kind, marker in (("upper", "v"), ("lower", "^")):
        if (some := (layout.limits == kind).T).any():
            size = float(np.clip(50 / len(shown), 0.6, 4))
            axis.plot(x[some], y[some], marker, ms=size, label=f"{kind} limit only", **marks)
    for slit in np.flatnonzero(layout.failed.any(1)):
        corners = frame.at([slit - 0.5, slit + 0.5], layout.edges[[0, -1]])
        axis.fill(*(each.ravel()[[0, 1, 3, 2]] for each in corners), **_FAILED)


def _outline_regions(axes: list[Axes], frame: _Frame, found: FieldMap) -> None:
    places = [np.asarray(slit.position) for slit in found.slits]
    regions = list(found.regions.items())
    if regions and np.any([np.concatenate(masks) for _, masks in regions], 0).all():
        # The last is what the others leave, and has their outlines.
        regions.pop()
    for number, (name, masks) in enumerate(regions):
        along, inside = pixel_image(places, [1.0 * mask for mask in masks])
        x, y = frame.at(
            np.arange(-1, len(masks) + 1).clip(-0.51, len(masks) - 0.49), _middles(along)
        )
        inside = np.pad(np.nan_to_num(inside.T), ((0, 0), (1, 1)), mode="edge")
        for axis in axes if np.ptp(inside) else ():
            axis.contour(x, y, inside, [0.5], colors=_colour(number), linewidths=0.8)
        axes[-1].plot([], [], color=_colour(number), lw=1, label=literal(name))
