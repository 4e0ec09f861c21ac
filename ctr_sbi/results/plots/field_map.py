"""A map of the field, beside the intensity and B_LOS."""

from typing import Any

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctr_sbi.results.cells import PROFILE, SERIES, Layout
from ctr_sbi.results.field_map import FieldMap
from ctr_sbi.results.plots.contours import FIELD
from ctr_sbi.results.plots.style import ACCENT, BLUE, CHANNELS, set_title
from ctr_sbi.support.findings import DO_NOT_QUOTE

_ALONG = "position along the slit (arcsec)"
_LABELS = {"intensity": "intensity / median", "b_los": CHANNELS["b_los"]}
_FAILED: dict[str, Any] = {"fc": "white", "ec": ACCENT, "hatch": "/////", "lw": 0}
_FAILED["label"] = "failed its check"
# A series with no more cells than this gets a curve for each.
_MOST_CURVES = 8


def map_figure(found: FieldMap, title: str | None, width: float = 9) -> Figure:
    channels = [x for x in _LABELS if all(getattr(slit, x) is not None for slit in found.slits)]
    draw = _draw_profile if found.layout.kind == PROFILE else _draw_images
    figure = Figure(layout="constrained")
    figure.set_size_inches(width, width * draw(figure, found, channels))
    if found.verdict == DO_NOT_QUOTE:
        set_title(figure, "Do not quote: the data failed a check", color=ACCENT)
    elif title:
        set_title(figure, title)
    return figure


def _draw_profile(figure: Figure, found: FieldMap, channels: list[str]) -> float:
    ratios = [1.0] * len(channels) + [1.8]
    axes = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    (slit,), layout = found.slits, found.layout
    for axis, name in zip(axes, channels, strict=False):
        values = getattr(slit, name) / (getattr(slit, name).median() if name == "intensity" else 1)
        axis.plot(slit.position, values, ".", color="black", ms=2)
        axis.set_ylabel(_LABELS[name])
    middles = (layout.edges[1:] + layout.edges[:-1]) / 2
    _draw_intervals(axes[-1], middles, found.width, layout, np.s_[0])
    axes[-1].set(xlabel=_ALONG, ylabel=FIELD)
    _legend(figure, axes[-1])
    return 0.14 * sum(ratios) + 0.08


def _draw_intervals(axis: Axes, x: np.ndarray, width: float, layout: Layout, row: Any) -> None:
    ends = {name: image[row] for name, image in layout.images.items()}
    limits = np.where(layout.failed[row], "failed", layout.limits[row])
    measured = np.where(limits == "", 1, np.nan)
    for level, alpha in ((95, 0.18), (68, 0.3)):
        low, high = (measured * ends[f"{side}_{level}"] for side in ("low", "high"))
        axis.bar(x, high - low, 0.94 * width, low, color=BLUE, alpha=alpha, label=f"{level} %")
    axis.hlines(measured * ends["median"], x - 0.47 * width, x + 0.47 * width, BLUE, label="median")
    for kind, end, marker in (("upper", "high_95", "v"), ("lower", "low_95", "^")):
        if (some := limits == kind).any():
            axis.plot(
                x[some],
                ends[end][some],
                marker,
                color=BLUE,
                mfc="white",
                label=f"{kind} limit (95 %)",
            )
    for left in x[layout.failed[row]] - width / 2:
        axis.axvspan(left, left + width, **_FAILED)
    if not np.isfinite(ends["median"]).any():
        axis.set_ylim(1, 1000)
    axis.set_yscale("log")
    axis.use_sticky_edges = False
    axis.autoscale_view()
    axis.set_ylim(max(axis.get_ylim()[0], 0.5), min(axis.get_ylim()[1], 5000))
    _plain_numbers(axis.yaxis, np.log10(axis.get_ylim()[1] / axis.get_ylim()[0]))


def _plain_numbers(axis: Any, decades: float) -> None:
    steps = (1.0, 2.0, 5.0) if decades < 1.7 else (1.0, 3.0) if decades < 2.7 else (1.0,)
    axis.set(
        major_locator=ticker.LogLocator(subs=steps), major_formatter="{x:g}", minor_formatter=""
    )


def _legend(figure: Figure, axis: Axes) -> None:
    entries = {label: x for x, label in zip(*axis.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(entries.values(), entries, ncols=6, loc="outside lower center", frameon=False)


def _draw_images(figure: Figure, found: FieldMap, channels: list[str]) -> float:
    layout, count = _ending_with_slits(found), len(channels) + 1
    curves = layout.kind == SERIES and len(layout.edges) - 1 <= _MOST_CURVES
    top, *below = figure.subfigures(1 + curves, 1, False, height_ratios=[1.6, 1][: 1 + curves])[
        :, 0
    ]
    axes = top.subplots(1, count, sharex=True, sharey=True, squeeze=False)[0]
    across, label = _across(layout)
    for axis, name in zip(axes, channels, strict=False):
        along, image = _pixel_image(found, name)
        low, high = np.nanquantile(np.abs(image), [0.01, 0.995])
        style = (
            {"cmap": "gray", "vmin": low}
            if name == "intensity"
            else {"cmap": "RdBu_r", "vmin": -high}
        )
        mesh = axis.pcolormesh(across, along, image.T, vmax=high, rasterized=True, **style)
        top.colorbar(mesh, ax=axis, location="top", label=_LABELS[name], aspect=12)
    shown = np.where(layout.limits == "unconstrained", np.nan, layout.images["median"])
    values = shown[shown > 0] if (shown > 0).any() else np.array([10.0])
    least, most = max(values.min(), 0.5) / 1.2, 1.2 * max(values.max(), 1)
    style = {
        "norm": colors.LogNorm(least, most),
        "cmap": colormaps["viridis"].with_extremes(bad="0.9"),
    }
    mesh = axes[-1].pcolormesh(across, layout.edges, shown.T, rasterized=True, **style)
    bar = top.colorbar(mesh, ax=axes[-1], location="top", label=FIELD, aspect=12)
    _plain_numbers(bar.ax.xaxis, 0.3 + np.log10(most / least))
    _mark_limits(axes[-1], layout, across)
    for slit in np.flatnonzero(layout.failed.any(1)):
        axes[-1].axvspan(*across[slit : slit + 2], **_FAILED)
    axes[0].set_ylabel(_ALONG)
    top.supxlabel(label, fontsize="medium")
    if curves:
        _draw_curves(below[0].subplots(), layout, across, label)
    _legend(figure, below[0].axes[0] if curves else axes[-1])
    return 0.8 if curves else 0.55


def _ending_with_slits(found: FieldMap) -> Layout:
    """The last cell may be shorter or longer than the even grid has it."""
    places = np.concatenate([np.asarray(slit.position) for slit in found.slits])
    edges = found.layout.edges
    half_pixel = places.min() - edges[0]
    return found.layout._replace(edges=np.append(edges[:-1], places.max() + half_pixel))


def _across(layout: Layout) -> tuple[np.ndarray, str]:
    """The edges of the slits' columns, and their label."""
    edges, seconds = np.arange(len(layout.limits) + 1) - 0.5, layout.seconds
    if layout.kind == SERIES and seconds is not None and (np.diff(seconds) > 0).all():
        ends = [2 * seconds[0] - seconds[1], *seconds, 2 * seconds[-1] - seconds[-2]]
        return np.convolve(ends, [0.5, 0.5], "valid"), "time after the first exposure (s)"
    if layout.kind == SERIES or layout.sky is None:
        return edges, "exposure" if layout.kind == SERIES else "slit"
    step = abs(np.linalg.det(layout.sky[1:])) / np.linalg.norm(layout.sky[1])
    return step * edges, "distance across the slit (arcsec)"


def _pixel_image(found: FieldMap, name: str) -> tuple[np.ndarray, np.ndarray]:
    """On one grid of positions, with gaps where a slit has no pixel."""
    places = [np.asarray(slit.position) for slit in found.slits]
    scale = max(np.median(np.diff(np.sort(x))) for x in places)
    start, stop = min(map(np.min, places)), max(map(np.max, places))
    edges = start + scale * (np.arange(round((stop - start) / scale) + 2) - 0.5)
    with np.errstate(invalid="ignore"):
        image = np.array(
            [
                np.histogram(x, edges, weights=getattr(slit, name).numpy())[0]
                / np.histogram(x, edges)[0]
                for x, slit in zip(places, found.slits, strict=True)
            ]
        )
    return edges, image / np.nanmedian(image) if name == "intensity" else image


def _mark_limits(axis: Axes, layout: Layout, across: np.ndarray) -> None:
    x, y = ((edges[1:] + edges[:-1]) / 2 for edges in (across, layout.edges))
    size = float(np.clip(60 / len(x), 0.6, 4))
    for kind, marker in (("upper", "v"), ("lower", "^")):
        rows, columns = np.nonzero((layout.limits == kind) & ~layout.failed)
        if len(rows):
            label = f"{kind} limit only"
            axis.plot(
                x[rows],
                y[columns],
                marker,
                color="white",
                mec="black",
                mew=0.3,
                ms=size,
                label=label,
            )


def _draw_curves(axis: Axes, layout: Layout, across: np.ndarray, label: str) -> None:
    """The cell whose field changes most."""
    spread = np.ptp(np.log(np.nan_to_num(layout.images["median"], nan=1)), axis=0)
    cell, middles = int(spread.argmax()), (across[1:] + across[:-1]) / 2
    _draw_intervals(axis, middles, float(np.diff(across).min()), layout, np.s_[:, cell])
    where = "from {:.0f} to {:.0f} arcsec".format(*layout.edges[cell : cell + 2].clip(min=0))
    axis.set(xlabel=label, ylabel=FIELD, title=f"The cell {where}, whose field changes most")
