"""The curves of a plan."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from ctr_sbi.results.plots.style import literal, panels

_SETTINGS = {
    "sigma": "noise of Q/I and U/I (%)",
    "mu_range": "range of μ",
    "psf_fwhm": "width of the PSF (arcsec)",
    "pixel_scale": "arcsec a pixel",
    "b_los_sigma": r"noise of $B_\mathrm{LOS}$ (G); 0 is no V",
    "raster_step": "raster step (arcsec)",
}


def plan_figure(outcomes: Sequence[Mapping[str, Any]]) -> Figure:
    """Against the setting with the most values, a curve for each combination of the others."""
    designs = [outcome["design"] for outcome in outcomes]
    counts = {key: len({str(design[key]) for design in designs}) for key in designs[0]}
    across, curves = max(counts, key=counts.__getitem__), defaultdict(list)
    for outcome, design in zip(outcomes, designs, strict=True):
        others = (f"{key} {design[key]}" for key in design if key != across and counts[key] > 1)
        curves[literal(", ".join(others))].append(outcome)
    figure, axes = panels(1, 3, height=3.4, width=11)
    for label, rows in curves.items():
        x = [row["design"][across] for row in rows]
        x = x if isinstance(x[0], int | float) else [literal(str(each)) for each in x]
        for axis, name in zip(axes, (None, *rows[0]["width_90"]), strict=True):
            key = "width_90" if name else "information_bits"
            y, error = (
                [row[k][name] if name else row[k] for row in rows] for k in (key, f"{key}_error")
            )
            axis.errorbar(x, y, error, fmt="o-", ms=4, label=label)
            axis.set(
                xlabel=_SETTINGS.get(across, across),
                ylabel=f"90 % width of {literal(name)}" if name else "information (bits)",
            )
    if len(curves) > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), ncols=3, loc="outside lower center")
    return figure
