"""The page of a validation, and its pictures."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from ctr_sbi.diagnostics.validation import scores
from ctr_sbi.diagnostics.validation.known_slits import KnownSlit, MapObserver, Sun
from ctr_sbi.estimators.interface import Estimator
from ctr_sbi.results.basis_words import SIGNALS
from ctr_sbi.results.field_map import map_field
from ctr_sbi.results.plots.contours import add_gauss_axis
from ctr_sbi.results.plots.style import ACCENT, ALONG, BLUE, encoded, panels, plot_style
from ctr_sbi.results.result_page import filled
from ctr_sbi.simulators import Line
from ctr_sbi.stokes_maps.cubes import read_with_truth
from ctr_sbi.support.errors import InputError

FAILURES = {
    "coverage": "misses the truth too often",
    "far": "misses too many truths by far",
    "false": "detects fields where there are none",
}
_STEPS, _RASTER_PIXELS, _SUNS_TRIED, _MOST_POINTS = 12, 96, 12, 1000


def raster_of(observer: MapObserver, suns: Sequence[Sun]) -> Iterator[KnownSlit]:
    """A short one, over the Sun whose field is the strongest among the first few."""
    own = observer.instrument
    near = own.index < _RASTER_PIXELS
    noise, mu = {k: x[near] for k, x in own.noise.items()}, own.mu
    mu = None if mu is None else mu[: int(own.index[near].max()) + 1]
    small = MapObserver(replace(own, index=own.index[near], noise=noise, mu=mu), torch.Generator())
    tried = suns[:: max(len(suns) // _SUNS_TRIED, 1) | 1]
    sun = max(tried, key=lambda sun: read_with_truth(sun[0].file, own.line).planes["field"].mean())
    yield from small.raster(sun, _STEPS, max(own.pixel_scale, own.psf_fwhm))


def render(
    record: Mapping[str, Any],
    scored: Sequence[scores.Score],
    line: Line,
    raster: Iterable[KnownSlit],
    estimator: Estimator,
) -> str:
    with plot_style():
        recovered, mapped = encoded(_recovered(scored, list(record["by_signals"]), line)), None
        no_map = f"{estimator.label} gives no maps."
        if estimator.gives_regions:
            try:
                mapped = encoded(_beside_truth(list(itertools.islice(raster, _STEPS)), estimator))
            except InputError as error:
                no_map = str(error)
    more = {"recovered": recovered, "mapped": mapped, "no_map": no_map, "words": SIGNALS}
    return filled("ctr_sbi.diagnostics", "validation/page.html", {**record, **more, "x": scores})


def _recovered(scored: Sequence[scores.Score], signals: list[str], line: Line) -> Figure:
    figure, axes = panels(1, len(signals), height=3.4, width=1.2 + 2.7 * len(signals))
    scored = scored[:: 1 + len(scored) // _MOST_POINTS]
    truth = np.array([each.b for each in scored])
    for axis, name in zip(axes, signals, strict=True):
        median, low, high, reached, _ = np.array([each.estimates[name] for each in scored]).T
        for label, some, colour in (
            ("held", reached <= 0.9, BLUE),
            ("missed", reached > 0.9, ACCENT),
        ):
            axis.vlines(truth[some], low[some], high[some], colour, lw=0.5, alpha=0.25)
            axis.plot(truth[some], median[some], ".", color=colour, ms=4, label=label)
        axis.plot([0, 1], [0, 1], color="black", lw=0.6)
        axis.set(xlim=(-0.03, 1), ylim=(0, 1), xlabel="true b", title=f"From {SIGNALS[name]}")
        add_gauss_axis(axis, line.critical_field, 0.11)
    axes[0].set_ylabel("recovered b: median and 90 % interval")
    axes[0].legend(loc="lower right")
    return figure


def _beside_truth(raster: Sequence[KnownSlit], estimator: Estimator) -> Figure:
    slits = [each.slit for each in raster]
    if len({(len(x.slit), len(x.field)) for x in raster}) > 1 or slits[0].position is None:
        raise InputError("These slits form no raster.")
    found, position = map_field(slits, checkpoint=estimator), slits[0].position.numpy()
    order = position.argsort()
    pixels = np.array([np.resize(each.field, len(position)) for each in raster])
    cells = np.full(found.layout.limits.shape, np.nan)
    for cell in found.cells:
        cells[cell.slit, cell.cell] = pixels[cell.slit, cell.first : cell.last + 1].mean()
    median, steps = found.layout.images["median"], np.arange(len(slits) + 1) - 0.5
    half = np.median(np.diff(position[order])) / 2
    images: dict[str, tuple[Any, np.ndarray]] = {
        "The true field": ([*position[order] - half, position.max() + half], pixels[:, order]),
        "Its mean in each cell": (found.layout.edges, cells),
        "The recovered median": (found.layout.edges, median),
    }
    figure, axes = panels(1, 3, height=3.6, width=9.3)
    most = max(np.nanquantile(np.r_[pixels.ravel(), median.ravel()], 0.995), np.nanmax(cells), 1)
    for axis, (title, (along, image)) in zip(axes, images.items(), strict=True):
        mesh = axis.pcolormesh(steps, along, image.T, vmin=0, vmax=most)
        axis.set(title=title, xlabel="step", ylim=(position.min() - half, position.max() + half))
        axis.locator_params(axis="x", integer=True)
    middles = np.convolve(found.layout.edges, [0.5, 0.5], "valid")
    for kind, marker in (("upper", "v"), ("lower", "^"), ("unconstrained", "o")):
        rows, columns = np.nonzero(found.layout.limits == kind)
        if len(rows):
            label = f"{kind} limit" if marker != "o" else kind
            axes[2].plot(rows, middles[columns], marker, color="white", mec="k", ms=4, label=label)
    if found.layout.failed.any():
        axes[2].set_title("The recovered median\n(blank where a slit was refused)")
    if axes[2].lines:
        figure.legend(ncols=3, loc="outside lower right", frameon=False)
    axes[0].set_ylabel(ALONG)
    figure.colorbar(mesh, ax=axes, label="field strength (G)")
    return figure
