"""Synthetic Stokes maps, as they lie on the sky."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ctr_sbi.results.plots.style import literal
from ctr_sbi.stokes_maps.stokes_map import StokesMap

MOST_MAPS = 4
_TITLES = {
    "b_los": r"$B_\mathrm{LOS}$, inner lobes (G)",
    "b_los_outer": r"$B_\mathrm{LOS}$, outer lobes (G)",
    "field": "true field in the core (G)",
}


def _images(seen: StokesMap) -> dict[str, tuple[np.ndarray, str]]:
    i, q, u = seen.stokes
    images = {"I over its mean": (i / i.mean(), "gray")}
    images |= {"Q/I (%)": (100 * q / i, "RdBu_r"), "U/I (%)": (100 * u / i, "RdBu_r")}
    return images | {
        _TITLES[name]: (x, "viridis" if name == "field" else "PuOr_r")
        for name, x in seen.planes.items()
    }


def _corners(seen: StokesMap) -> np.ndarray:
    """y and x of the pixels' corners on the sky."""
    assert seen.steps is not None
    return np.tensordot(seen.steps, np.indices([size + 1 for size in seen.stokes.shape[1:]]), 1)


def maps_figure(maps: Mapping[str, StokesMap], line: str) -> Figure:
    """A row for each map under its title. Those of Q and U share one scale."""
    rows = {title: _images(seen) for title, seen in maps.items()}
    polarization = [
        x for row in rows.values() for x, colours in row.values() if colours == "RdBu_r"
    ]
    most = max(np.quantile(np.abs(x), 0.99) for x in polarization)
    corners = [_corners(seen) for seen in maps.values()]
    heights = [1.15 + 2 * np.clip(np.ptp(y) / np.ptp(x), 0.2, 1.5) for y, x in corners]
    figure = Figure((2.2 * max(map(len, rows.values())), 0.3 + sum(heights)), layout="constrained")
    figure.suptitle(
        f"{literal(line)} on the sky, in arcsec. The limb is up, and positive Q along it."
    )
    parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights).flat
    for part, (title, images), (y, x) in zip(parts, rows.items(), corners, strict=True):
        part.suptitle(literal(title), fontsize=9)
        axes = part.subplots(1, len(images), sharex=True, sharey=True)
        for axis, (label, (image, colours)) in zip(axes, images.items(), strict=True):
            low, high = np.quantile(image, [0.01, 0.99])
            if colours.endswith("_r"):
                high = most if colours == "RdBu_r" else max(high, -low, 1)
                low = -high
            elif colours == "viridis":
                low, high = 0, max(high, 1)
            mesh = axis.pcolormesh(
                x - x.min(), y - y.min(), image, cmap=colours, vmin=low, vmax=high
            )
            axis.set_aspect("equal" if min(image.shape) > 1 else "auto")
            part.colorbar(mesh, location="bottom", label=label, shrink=0.9)
    return figure
