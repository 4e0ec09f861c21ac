"""From the sums of each pixel to a slit: find mu, drop what is unusable, and bin."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctr_sbi.readers.columns import geometry
from ctr_sbi.readers.columns.observer import Observer
from ctr_sbi.readers.tables.raw_table import Column
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.findings import INFO, Finding

# In arcsec: how far the visible limb may lie from the header's without a correction, how far a
# pointing can be off, and how high above the limb a strong line may still be bright.
_LIMB_AGREES, _WORST_POINTING, _SPICULES = 2.0, 60.0, 10.0
# The noise of outer lobes that could not be fitted, over that of the inner ones.
_UNKNOWN = 1000.0


@dataclass(frozen=True)
class Binned:
    """The columns of a Slit, and which pixels of the spectra were left out, by reason."""

    columns: dict[str, Any]
    dropped: dict[str, np.ndarray]


def pixel_mu(
    places: Mapping[str, Column], given: Any, count: int, observer: Observer, fault: str | None
) -> np.ndarray:
    """NaN beyond the limb."""
    if given is not None:
        try:
            mu = np.broadcast_to(np.asarray(given, dtype=float), count)
        except (TypeError, ValueError):
            raise InputError(
                f"--mu must be one number, or one for each of {count} pixels."
            ) from None
        if ((mu < 0) | (mu > 1)).any() or np.isnan(mu).all():
            raise InputError("--mu must lie in [0, 1]: it is the cosine of the heliocentric angle.")
        return mu
    source = geometry.mu_roles(places)
    if not source:
        raise InputError(
            f"{fault or 'The file does not say where the slit is on the disk.'} "
            "Give the cosine of the "
            "heliocentric angle with --mu, or add helioprojective x and y."
        )
    if source == ("mu",):
        return places["mu"].values
    columns = {role: places[role] for role in source}
    return geometry.mu_from_place(columns, observer)


def mu_from_visible_limb(
    mu: np.ndarray,
    sky: np.ndarray,
    brightness: np.ndarray,
    places: Mapping[str, Column],
    observer: Observer,
    warnings: list[str],
) -> np.ndarray:
    """mu from x and y, moved so that the header's limb lies where the light ends."""
    distance = np.hypot(*(geometry.in_arcsec(places[role], observer) for role in "xy"))
    radius, edges = observer.solar_radius(), np.flatnonzero(np.diff(sky))
    if not len(edges):
        bright = brightness > 0.6 * np.nanmedian(brightness[np.isfinite(mu)])
        if (beyond := np.max(distance[bright] - radius, initial=0)) > _SPICULES:
            warnings.append(
                f"The slit is as bright as the disk up to {beyond:.0f} arcsec beyond the header's "
                "limb, so the pointing and mu may be wrong. Give --mu."
            )
        return mu
    misses = (distance[edges] + distance[edges + 1]) / 2 - radius
    edge, miss = edges[np.abs(misses).argmin()], misses[np.abs(misses).argmin()]
    outward = (distance[edge + 1] - distance[edge]) * (1 if sky[edge + 1] else -1)
    if abs(miss) <= max(_LIMB_AGREES, abs(outward)):
        return mu
    where = f"{abs(miss):.1f} arcsec {'outside' if miss > 0 else 'inside'} the header's limb"
    if abs(miss) > _WORST_POINTING or outward <= 0:
        warnings.append(
            f"The light ends {where}. That was taken as the edge of the field of view, and mu "
            "comes from the header. If it is the limb, give --mu."
        )
        return mu
    warnings.append(
        Finding(
            "pointing-corrected",
            INFO,
            f"The visible limb lies {where}, so mu was corrected for that error of pointing.",
        )
    )
    return np.sqrt(1 - ((distance - miss) / radius) ** 2)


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
    faults = {
        "lying off the limb": np.isnan(mu),
        "a missing value": ~np.isfinite(sums["i"] + sums["q"] + sums["u"]),
        **screened,
        "no intensity": ~((sums["i"] > 0) & (sums["core"] > 0)),
        "no noise estimate": ~(np.isfinite(sums["variance"]) & (sums["variance"] > 0)),
        "no usable V": ~usable_v(sums) if with_v else np.zeros(count, bool),
        "not filling a bin": np.arange(count) >= whole,
    }
    good, reasons = np.ones(count, bool), {}
    for reason, bad in faults.items():
        if (good & bad).any():
            reasons[reason], good = np.flatnonzero(good & bad), good & ~bad
    if not good.any():
        listed = ", ".join(f"{len(pixels)} for {reason}" for reason, pixels in reasons.items())
        remedy = " Spectra without noise need --sigma." if "no noise estimate" in reasons else ""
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
