"""The picture of an extraction: the spectra with their window, and the slit that came out."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctr_sbi.plots.style import ACCENT, BAND, BLUE, literal, panels, slit_coordinate
from ctr_sbi.slit import Slit
from ctr_sbi.spectra.spectra import Extraction, Spectra

_MOST_ERROR_BARS = 2000


def extraction_figure(extraction: Extraction, title: str) -> Figure:
    figure = Figure((10.5, 5.6), layout="constrained")
    left, right = figure.subfigures(1, 2, False, width_ratios=(1.2, 1))[0]
    axes, window = left.subplots(3, sharex=True), extraction.window
    inside = window.axis[window.samples]
    half_step = abs(window.axis[-1] - window.axis[0]) / max(len(window.axis) - 1, 1) / 2
    for row, (axis, label) in enumerate(zip(axes, ("I", "Q/I (%)", "U/I (%)"), strict=True)):
        ends = inside.min() - half_step, inside.max() + half_step
        axis.axvspan(*ends, color=BAND, label="window")
        for pixel, profiles in extraction.profiles.items():
            axis.plot(window.axis[extraction.shown], profiles[row], lw=0.9, label=f"pixel {pixel}")
        axis.set_ylabel(label)
        if row:
            _ignore_dark_samples(axis, np.stack([*extraction.profiles.values()]), row)
    axes[0].legend(ncols=5, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    axes[2].set_xlabel(window.label)
    axes[2].ticklabel_format(axis="x", useOffset=False)
    draw_slit(right.subplots(2, sharex=True), extraction.slit)
    figure.suptitle(literal(f"{title}: {extraction.slit.line.name}"))
    return figure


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
    axes[0].legend(ncols=4)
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
    """Q/I and U/I with their noise, against the best coordinate that the slit has."""
    x = slit_coordinate(axes[1], slit).numpy()
    bars = slit.sigma.numpy() if len(slit) <= _MOST_ERROR_BARS else None
    for axis, name, values, colour in zip(
        axes, "QU", (slit.q, slit.u), (BLUE, ACCENT), strict=True
    ):
        axis.axhline(0, color="black", lw=0.6)
        axis.errorbar(x, values.numpy(), bars, fmt=".", ms=4, lw=0.6, color=colour)
        axis.set_ylabel(f"line-centre {name}/I (%)")
