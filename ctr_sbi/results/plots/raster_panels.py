"""The slits of a raster as images, and the mean of each beside what the model expects."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from ctr_sbi.results.plots.style import ALONG, BLUE, CHANNELS, literal
from ctr_sbi.results.view import SlitView

_FEWEST_SLITS = 4
# In arcsec, between the steps of a raster.
_LEAST_STEP = 0.05


def is_raster(slits: Sequence[SlitView]) -> bool:
    """Or a series. The parts of one long slit lie end to end, and are none."""
    places = [x.columns.get("position", ()) for x in slits]
    if len(slits) < _FEWEST_SLITS or min(map(len, places)) < 2:
        return False
    return len(slits) * np.median([np.ptp(x) for x in places]) > 2 * np.ptp(np.concatenate(places))


def edges_around(places: np.ndarray) -> np.ndarray:
    """Halfway between ascending places, and as far beyond the first and the last."""
    ends = [2 * places[0] - places[1], *places, 2 * places[-1] - places[-2]]
    return np.convolve(ends, [0.5, 0.5], "valid")


def pixel_image(
    places: Sequence[np.ndarray], values: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The edges of one grid of positions, and (slits, pixels) on it, with NaN in the gaps."""
    scale = max(np.median(np.diff(np.unique(x))) for x in places)
    start, stop = min(map(np.min, places)), max(map(np.max, places))
    edges = start + scale * (np.arange(round((stop - start) / scale) + 2) - 0.5)
    with np.errstate(invalid="ignore"):
        rows = [
            np.histogram(x, edges, weights=y)[0] / np.histogram(x, edges)[0]
            for x, y in zip(places, values, strict=True)
        ]
    return edges, np.array(rows)


def draw_raster(figure: SubFigure, slits: Sequence[SlitView], names: Sequence[str]) -> list[Axes]:
    across, label = _across(slits)
    slits, across = [slits[n] for n in across.argsort()], np.sort(across)
    edges, places = edges_around(across), [x.columns["position"] for x in slits]
    axes = figure.subplots(len(names), 2, sharey=True, squeeze=False, width_ratios=(3.3, 1))
    for (image, means), name in zip(axes, names, strict=True):
        values = [x.columns.get(name, np.nan * x.columns["mu"]) for x in slits]
        along, pixels = pixel_image(places, values)
        most, title = np.nanquantile(np.abs(pixels), 0.995), CHANNELS.get(name) or literal(name)
        mesh = image.pcolormesh(
            along, edges, pixels, cmap="RdBu_r", vmin=-most, vmax=most, rasterized=True
        )
        figure.colorbar(mesh, ax=image, label=title, aspect=8, pad=0.02)
        image.tick_params(labelbottom=name == names[-1])
        for row, slit in enumerate(slits):
            if name in slit.bands and (level := slit.bands[name].level):
                style = {"color": BLUE, "alpha": 0.25, "lw": 0, "label": "model (95 %)"}
                means.fill_betweenx(edges[row : row + 2], *level, **style)
        means.plot([x.mean() for x in values], across, "k.", ms=3, label="mean of a slit")
        # There is room for two numbers.
        tick = float(f"{0.7 * np.abs(means.get_xlim()).max():.1g}")
        means.set_xticks([-tick, 0, tick], [f"−{tick:g}", "", f"{tick:g}"])
    axes[-1, 0].set_xlabel(ALONG)
    axes[-1, 1].set_xlabel("mean")
    figure.supylabel(label, fontsize="medium")
    return list(axes.flat)


def _across(slits: Sequence[SlitView]) -> tuple[np.ndarray, str]:
    if all("solar_x" in x.columns for x in slits):
        points = [x.columns["solar_x"] + 1j * x.columns["solar_y"] for x in slits]
        along = points[0][slits[0].columns["position"].argsort()[[0, -1]]] @ [-1, 1]
        across = np.array([(x.mean() * np.exp(-1j * np.angle(along))).imag for x in points])
        if np.diff(np.sort(across)).min() > _LEAST_STEP:
            return across - across.min(), "distance across the slit (arcsec)"
    return np.arange(len(slits)) + 1.0, "slit"
