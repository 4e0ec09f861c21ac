"""The picture of an extraction: the spectra with their window, and the slit that came out."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ctr_sbi.observing.slit import Slit, columns_of
from ctr_sbi.readers.spectra.reduction import Extraction
from ctr_sbi.readers.spectra.spectra import Spectra
from ctr_sbi.results.plots.style import (
    ACCENT,
    BAND,
    BLUE,
    CHANNELS,
    literal,
    panels,
    set_title,
    slit_coordinate,
)
from ctr_sbi.support.errors import counted

_MOST_ERROR_BARS, _MOST_MARKS = 2000, 300
_SCREENED = ("darkorange", "mediumorchid", "limegreen", "gold")


def extraction_figure(extraction: Extraction, title: str) -> Figure:
    slit = extraction.slit
    figure = Figure((12, 6.4), layout="constrained")
    image, middle, right = figure.subfigures(1, 3, False, width_ratios=(0.85, 1.1, 1))[0]
    _draw_image(image, extraction)
    _draw_profiles(middle, extraction)
    axes = right.subplots(1 + len(drawn_channels(slit)), sharex=True)
    x = slit_coordinate(axes[-1], slit)
    assert slit.intensity is not None
    axes[0].plot(x, slit.intensity / slit.intensity.median(), ".", ms=3, color="black")
    axes[0].set_ylabel("core I / its median")
    draw_slit(axes[1:], slit)
    set_title(figure, f"{title}: {slit.line.name}")
    return figure


def _draw_image(figure: SubFigure, extraction: Extraction) -> None:
    """The intensity, with the window and all that was screened out."""
    axis, window, count = figure.subplots(), extraction.window, len(extraction.shifts)
    x, pixels = window.axis[extraction.shown], np.arange(1, count + 1)
    axis.imshow(
        extraction.image,
        "gray",
        aspect="auto",
        origin="lower",
        extent=(x[0], x[-1], 0.5, count + 0.5),
        interpolation="nearest",
    )
    for end in (window.samples.start - 0.5, window.samples.stop - 0.5):
        edge = np.interp(end + extraction.shifts, np.arange(len(window.axis)), window.axis)
        axis.plot(
            edge,
            pixels,
            color="deepskyblue",
            lw=0.8,
            label="window" if end < window.samples.start else None,
        )
    for colour, (reason, some) in zip(
        itertools.cycle(_SCREENED), extraction.screened.items(), strict=False
    ):
        runs = np.split(some, np.flatnonzero(np.diff(some) > 1) + 1)
        for number, run in enumerate(runs[:_MOST_MARKS]):
            label = None if number else f"{len(some)} for {reason}"
            axis.axhspan(run[0] + 0.5, run[-1] + 1.5, color=colour, alpha=0.6, lw=0.5, label=label)
    if hits := extraction.hits.shape[1]:
        pixel, sample = extraction.hits[:, :_MOST_MARKS]
        place = window.axis[sample.clip(0, len(window.axis) - 1)]
        axis.plot(place, pixel + 1, "o", mfc="none", mec=ACCENT, label=counted(hits, "hit"))
    axis.set(xlabel=window.label, ylabel="pixel")
    axis.locator_params(axis="x", nbins=4)
    axis.locator_params(axis="y", integer=True)
    axis.ticklabel_format(axis="x", useOffset=False)
    figure.legend(
        loc="outside lower center", frameon=False, ncols=1 + (len(extraction.screened) < 2)
    )


def _draw_profiles(figure: SubFigure, extraction: Extraction) -> None:
    window, with_v = extraction.window, bool(extraction.zeeman)
    axes, x = figure.subplots(3 + with_v, sharex=True), window.axis[extraction.shown]
    inside = window.axis[window.samples]
    half_step = abs(window.axis[-1] - window.axis[0]) / max(len(window.axis) - 1, 1) / 2
    rows = {
        n: np.vstack([each, *extraction.zeeman.get(n, ())])
        for n, each in extraction.profiles.items()
    }
    for row, (axis, label) in enumerate(
        zip(axes, ("I", "Q/I (%)", "U/I (%)", "V/I (%)"), strict=False)
    ):
        axis.axvspan(inside.min() - half_step, inside.max() + half_step, color=BAND)
        for number, (pixel, profiles) in enumerate(rows.items()):
            style = {"color": f"C{number}", "lw": 0.8, "label": None if row else f"pixel {pixel}"}
            axis.plot(x, profiles[row], **style)
            if row == 3:
                axis.plot(x, profiles[4], "k--", lw=0.8, label=None if number else "fit to V")
        axis.set_ylabel(label)
        if row and rows:
            _ignore_dark_samples(axis, np.stack([*rows.values()]), row)
    axes[-1].set_xlabel(window.label)
    axes[-1].locator_params(axis="x", nbins=5)
    axes[-1].ticklabel_format(axis="x", useOffset=False)
    figure.legend(loc="outside lower center", frameon=False, ncols=3)


def spectra_figure(spectra: Spectra) -> Figure:
    """The whole spectrum of a few pixels, as the file stores it."""
    figure, axes = panels(3, 1, height=1.9)
    (count, samples), scale = spectra.planes["i"].shape, spectra.scale
    x = np.arange(samples) if scale is None else scale.values
    for pixel in np.unique(np.linspace(0, count - 1, 4).astype(int)).tolist():
        for axis, role in zip(axes, "iqu", strict=True):
            values = spectra.planes[role].read(slice(pixel, pixel + 1), slice(None))[0]
            axis.plot(x, values, lw=0.8, label=f"pixel {pixel + 1}")
            axis.set_ylabel(f"{role.upper()}, as stored")
    figure.legend(*axes[0].get_legend_handles_labels(), ncols=4, loc="outside lower center")
    axes[2].set_xlabel(
        "sample" if scale is None else literal(f"wavelength ({scale.unit or 'as stored'})")
    )
    return figure


def _ignore_dark_samples(axis: Axes, profiles: np.ndarray, row: int) -> None:
    """Beside an emission line a ratio is all noise, and must not set the scale."""
    bright = profiles[:, 0] > 0.05 * np.nanmax(profiles[:, 0], 1, keepdims=True)
    values = profiles[:, row][bright & np.isfinite(profiles[:, row])]
    if len(values) and (span := np.ptp(values)):
        axis.set_ylim(values.min() - 0.1 * span, values.max() + 0.1 * span)


def draw_slit(axes: Sequence[Axes], slit: Slit) -> None:
    """Each of `drawn_channels` in a panel, against the best coordinate that the slit has."""
    x = slit_coordinate(axes[-1], slit).numpy()
    for axis, name in zip(axes, drawn_channels(slit), strict=False):
        noise = getattr(slit, f"{name}_sigma", slit.sigma)
        bars = noise.numpy() if len(slit) <= _MOST_ERROR_BARS else None
        colour = {"q": BLUE, "u": ACCENT}.get(name, "black")
        axis.axhline(0, color="black", lw=0.6)
        axis.errorbar(x, getattr(slit, name).numpy(), bars, fmt=".", ms=3, lw=0.4, color=colour)
        axis.set_ylabel(CHANNELS[name])


def drawn_channels(slit: Slit) -> list[str]:
    return [name for name in CHANNELS if name in columns_of(slit)]
