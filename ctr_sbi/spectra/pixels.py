"""From the sums of each pixel to a slit: find mu, drop what is unusable, and bin."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctr_sbi.errors import InputError
from ctr_sbi.reading import geometry
from ctr_sbi.reading.observer import Observer
from ctr_sbi.spectra.core import Core
from ctr_sbi.tables.table import Column


@dataclass(frozen=True)
class Binned:
    """The columns of a Slit, and how many pixels of the spectra were left out, by reason."""

    columns: dict[str, Any]
    dropped: Counter[str]


def pixel_mu(
    places: Mapping[str, Column], given: Any, count: int, observer: Observer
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
            "The file does not say where the slit is on the disk. Give the cosine of the "
            "heliocentric angle with --mu, or add helioprojective x and y."
        )
    if source == ("mu",):
        return places["mu"].values
    columns = {role: places[role] for role in source}
    return geometry.mu_from_place(columns, observer)


def bin_pixels(core: Core, mu: np.ndarray, position: np.ndarray | None, size: int) -> Binned:
    """Ratios of sums over `size` neighbours: a mean of ratios would favour the faint ones."""
    count = len(mu)
    if not (isinstance(size, int | np.integer) and 1 <= size <= count):
        raise InputError(f"--bin must be a whole number from 1 to {count}, not {size}.")
    whole = count - count % size
    faults = {
        "lying off the limb": np.isnan(mu),
        "a missing value": ~np.isfinite(core.i + core.q + core.u),
        "no intensity": ~(core.i > 0),
        "no noise estimate": ~(np.isfinite(core.variance) & (core.variance > 0)),
        "not filling a bin": np.arange(count) >= whole,
    }
    good, dropped = np.ones(count, bool), Counter[str]()
    for reason, bad in faults.items():
        dropped[reason], good = int((good & bad).sum()), good & ~bad
    if not good.any():
        reasons = ", ".join(f"{number} for {reason}" for reason, number in (+dropped).items())
        remedy = " Spectra without noise need --sigma." if dropped["no noise estimate"] else ""
        raise InputError(f"No usable pixel is left: {reasons}.{remedy}")
    kept = good[:whole].reshape(-1, size).any(1)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.where(good, values, 0)[:whole].reshape(-1, size).sum(1)[kept]

    intensity = summed(core.i)
    columns = {
        "mu": summed(mu) / summed(np.ones(count)),
        "q": summed(core.q) / intensity,
        "u": summed(core.u) / intensity,
        "sigma": np.sqrt(summed(core.variance)) / intensity,
        # The middle of the whole bin, so that the places stay evenly spaced.
        "position": None if position is None else position[:whole].reshape(-1, size).mean(1)[kept],
        "rows": np.flatnonzero(kept) + 1,
    }
    return Binned(columns, +dropped)
