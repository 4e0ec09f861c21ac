"""The noise of each pixel's sums, and whether V and its outer lobes can be believed."""

from typing import Any

import numpy as np

from ctr_sbi.readers.spectra.pixels import usable_v
from ctr_sbi.readers.spectra.sums import Recipe
from ctr_sbi.support.findings import CAUTION, INFO, Finding

# V's noise over that of Q and U, for any real polarimeter.
_POSSIBLE_V_NOISE = (1 / 6, 6)
# V, or its outer lobes, are given up if they fail in more than this share of the pixels.
_MOST_WITHOUT_V = 0.1
Pixels = dict[str, np.ndarray]


def variance_of(found: Pixels, kind: str, warnings: list[str]) -> np.ndarray:
    scatter, stated = found[f"{kind}scatter"], found[f"{kind}stated"]
    if not (stated > 0).any():
        return scatter
    excess = np.sqrt(np.nanmedian(scatter / stated))
    if not kind and not 0.5 < excess < 2 and excess > 1e-3:
        warnings.append(
            Finding(
                "errors-disagree",
                CAUTION,
                f"The spectra scatter {excess:.2g} times as much as the file's errors say.",
            )
        )
    return stated


def settle_v(
    found: Pixels,
    bright: np.ndarray,
    recipe: Recipe,
    v_unit: str | None,
    notes: list[str],
    warnings: list[str],
) -> dict[str, Any]:
    """Gives `found` the variances of the lobes that are used, and returns fields of `Reduced`."""
    assert recipe.lobes is not None
    if not _has_possible_noise(found, bright, v_unit, notes, warnings):
        return {}
    if (lost := _add_variance(found, "v_", bright)) > _MOST_WITHOUT_V:
        text = f"V was left out: it gives no field in {lost:.0%} of the pixels."
        warnings.append(Finding("v-left-out", INFO, text))
        return {}
    both, at_peaks = recipe.window.axis[recipe.lobes.both], found["at_peaks"][bright].mean() > 0.5
    samples, step = round(np.median(found["v_samples"][bright])), np.ptp(both) / (len(both) - 1)
    inner = round(float(step * (samples - 1 + 2 * at_peaks) / 2), 4)
    settings = {"v_samples": samples, "v_half_width": inner, "lande": round(recipe.lande, 4)}
    where = "between each pixel's k2 peaks, typically " if at_peaks else ""
    notes.append(
        f"B_LOS is the weak-field fit to {samples} samples of V {where}within {inner:.2g} Å of the "
        f"centre, with g = {recipe.lande:.3g} and crosstalk from I."
    )
    if recipe.lobes.at_peaks and not at_peaks:
        text = (
            "The line shows no central reversal, so V has one pair of lobes. B_LOS comes from "
            f"within {inner:.2g} Å of the centre, and there are no outer lobes. --lobes sets both."
        )
        warnings.append(Finding("no-reversal", INFO, text))
    elif "outer_signal" in found and _add_variance(found, "outer_", bright) > _MOST_WITHOUT_V:
        notes.append("The outer lobes of V were not used: they give no field in many pixels.")
    elif "outer_signal" in found:
        settings["v_outer_half_width"] = outer = round(float(np.ptp(both) / 2), 4)
        notes.append(f"The outer lobes, from there to {outer:.2g} Å, were fitted apart.")
    return settings | {"v_peaks": int(at_peaks) or None}


def _add_variance(found: Pixels, kind: str, bright: np.ndarray) -> float:
    """The share of the bright pixels that give no field. If it is too large, nothing is added."""
    more = {f"{kind}variance": variance_of(found, kind, [])}
    if (lost := float(np.mean(~usable_v(found | more, kind)[bright]))) <= _MOST_WITHOUT_V:
        found |= more
    return lost if np.isfinite(lost) else 1.0


def _has_possible_noise(
    found: Pixels, bright: np.ndarray, v_unit: str | None, notes: list[str], warnings: list[str]
) -> bool:
    excess = float(np.sqrt(np.nanmedian((found["v_noise"] / found["noise"])[bright])))
    if not excess > 1e-6 and not np.isfinite(found["v_stated"]).any():
        notes.append("V was not used: it is empty, or has no noise to weigh it by.")
        return False
    if not np.isfinite(excess) or _POSSIBLE_V_NOISE[0] < excess < _POSSIBLE_V_NOISE[1]:
        return True
    text = f"The noise of V is {excess:.2g} times that of Q and U, so its unit may be wrong."
    cure = "V was left out. Give --v-unit percent, fraction or stokes."
    warnings.append(f"{text} {'Check --v-unit.' if v_unit else cure}")
    return v_unit is not None
