"""From the sums of each pixel to a slit: drop what is unusable, and bin."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctr_sbi.support.errors import InputError

# The noise of outer lobes that could not be fitted, over that of the inner ones.
_UNKNOWN = 1000.0


@dataclass(frozen=True)
class Binned:
    """The columns of a Slit, and which pixels of the spectra were left out, by reason."""

    columns: dict[str, Any]
    dropped: dict[str, np.ndarray]


def bin_pixels(
    sums: Mapping[str, np.ndarray],
    mu: np.ndarray,
    places: Mapping[str, np.ndarray],
    screened: Mapping[str, np.ndarray],
    size: int,
) -> Binned:
    """Ratios of sums over `size` neighbours: a mean of ratios would favour the faint ones."""
    count = len(mu)
    if not (isinstance(size, int | np.integer) and 1 <= size <= count):
        raise InputError(f"--bin must be a whole number from 1 to {count}, not {size}.")
    whole, with_v = count - count % size, "v_variance" in sums
    noiseless = ~(np.isfinite(sums["variance"]) & (sums["variance"] > 0))
    faults = {
        "lying off the limb": np.isnan(mu),
        "a missing value": ~np.isfinite(sums["i"] + sums["q"] + sums["u"]),
        **screened,
        "no intensity": ~((sums["i"] > 0) & (sums["core"] > 0)),
        "no noise estimate": noiseless,
        "no usable V": ~usable_v(sums) if with_v else np.zeros(count, bool),
        "not filling a bin": np.arange(count) >= whole,
    }
    good, reasons = np.ones(count, bool), {}
    for reason, bad in faults.items():
        if (good & bad).any():
            reasons[reason], good = np.flatnonzero(good & bad), good & ~bad
    if not good.any():
        listed = ", ".join(f"{len(pixels)} for {reason}" for reason, pixels in reasons.items())
        lacks_noise = any(faults[reason] is noiseless for reason in reasons)
        remedy = " Spectra without noise need --sigma." if lacks_noise else ""
        raise InputError(f"No usable pixel is left: {listed}.{remedy}")
    kept = good[:whole].reshape(-1, size).any(1)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.where(good, values, 0)[:whole].reshape(-1, size).sum(1)[kept]

    intensity, pixels = summed(sums["i"]), summed(np.ones(count))
    columns = {
        "mu": summed(mu) / pixels,
        "q": summed(sums["q"]) / intensity,
        "u": summed(sums["u"]) / intensity,
        "sigma": np.sqrt(summed(sums["variance"])) / intensity,
        # The middle of the whole bin, so that the places stay evenly spaced.
        **{name: x[:whole].reshape(-1, size).mean(1)[kept] for name, x in places.items()},
        "rows": np.flatnonzero(kept) + 1,
        "intensity": summed(sums["core"]) / pixels,
    }
    if with_v:
        response = summed(sums["v_response"])
        columns["b_los"] = summed(sums["v_signal"]) / response
        columns["b_los_sigma"] = np.sqrt(summed(sums["v_variance"])) / response
    if "outer_variance" in sums:
        known = usable_v(sums, "outer_")
        signal, response, variance = (
            summed(np.where(known, sums[f"outer_{x}"], 0))
            for x in ("signal", "response", "variance")
        )
        # A pixel without them keeps its Q, U and inner lobes, and has no weight here.
        unknown = _UNKNOWN * columns["b_los_sigma"]
        columns["b_los_outer"] = np.where(response > 0, signal / response, 0)
        columns["b_los_outer_sigma"] = np.where(response > 0, np.sqrt(variance) / response, unknown)
    return Binned(columns, reasons)


def usable_v(sums: Mapping[str, np.ndarray], kind: str = "v_") -> np.ndarray:
    signal, response, variance = (sums[kind + x] for x in ("signal", "response", "variance"))
    return np.isfinite(signal + variance) & (response > 0) & (variance > 0)
