"""The curves of a plan."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ctr_sbi.results.plots.style import add_letters, literal, panels

_NO_V = "not\nmeasured"
_SETTINGS = {
    "sigma": "noise of Q/I and U/I (%)",
    "mu_range": "range of μ",
    "psf_fwhm": "width of the PSF (arcsec)",
    "pixel_scale": "arcsec a pixel",
    "b_los_sigma": r"noise of $B_\mathrm{LOS}$ (G)",
    "b_los_outer_sigma": "noise in the outer lobes of V (G)",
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
    values = list({str(x[across]): x[across] for x in designs}.values())
    places = _places(across, values)
    quantities = _quantities(outcomes[0])
    figure, axes = panels(1, len(quantities), height=3.4, width=11)
    for number, (label, rows) in enumerate(curves.items()):
        rows = sorted(rows, key=lambda row: places[str(row["design"][across])][0])
        x, ticks = np.array([places[str(row["design"][across])] for row in rows], object).T
        for axis, name in zip(axes, quantities, strict=True):
            y, error = np.array([_quantities(row)[name] for row in rows]).T
            axis.errorbar(x, y, error, fmt="o", ms=4, color=f"C{number}", label=label)
            axis.plot(x[ticks != _NO_V], y[ticks != _NO_V], color=f"C{number}")
            axis.set(xlabel=_SETTINGS.get(across, across), ylabel=name)
            axis.set_xticks(*zip(*places.values(), strict=True))
    add_letters(axes)
    if len(curves) > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), ncols=3, loc="outside lower center")
    return figure


def _places(setting: str, values: list[Any]) -> dict[str, tuple[float, str]]:
    """Each value's place and label. No V is worse than any noise, so it lies beyond the largest."""
    if not isinstance(values[0], int | float):
        return {str(x): (n, literal(str(x))) for n, x in enumerate(values)}
    unmeasured = (1.3 * max(values) or 1, _NO_V)
    return {
        str(x): unmeasured if x == 0 and setting.startswith("b_los") else (x, f"{x:g}")
        for x in values
    }


def _quantities(outcome: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """With their errors, by the label of their axis."""
    found = {"information (bits)": (outcome["information_bits"], outcome["information_bits_error"])}
    for name, width in outcome["width_90"].items():
        found[f"90 % width of {literal(name)}"] = (width, outcome["width_90_error"][name])
    if (chance := outcome["detection_chance"]) is not None:
        found["chance of a detection"] = (chance, outcome["detection_chance_error"])
    return found
