"""Mock observations of one design: an instrument, a place on the disk, and a number of slits."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.injection.setups import Setups
from ctr_sbi.observing.slit import LOBES, Slit
from ctr_sbi.simulators import Simulator
from ctr_sbi.simulators.physics.optics import SOLAR_RADIUS

Design = dict[str, Any]
# Simulated slits are held in memory for this many observations at a time.
_A_BATCH = 50
_INSTRUMENT = ("psf_fwhm", "pixel_scale", "raster_step", "line", "geometry")


def mu_of(design: Design, *, on_the_sky: bool) -> np.ndarray:
    (first, last), along = design["mu_range"], np.linspace(0, 1, design["pixels"])
    if not on_the_sky or not 0 <= min(first, last) <= max(first, last) <= 1:
        return first + (last - first) * along
    # A straight line on the disk from the outer end, turned so that it ends at the inner one.
    outer, inner = (math.sqrt(1 - mu**2) for mu in sorted((first, last)))
    length = max(design["pixel_scale"] * (design["pixels"] - 1) / SOLAR_RADIUS, 1e-9)
    inward = min((outer**2 + length**2 - inner**2) / max(2 * outer * length, 1e-12), 1)
    squared = outer**2 + (length * along) ** 2 - 2 * outer * length * along * inward
    return np.sqrt((1 - squared).clip(0, 1))


def observed(
    model: Simulator, truths: Tensor, design: Design, mu: np.ndarray, generator: torch.Generator
) -> Iterator[list[tuple[Tensor, list[Slit]]]]:
    """Batches of observations, each as its truth and its slits."""
    group = design["slits"]
    for part in truths.split(_A_BATCH):
        theta = part.repeat_interleave(group, 0)
        rows = torch.from_numpy(mu).float().expand(len(theta), -1)
        instrument = {key: design[key] for key in _INSTRUMENT if key in design} | {"group": group}
        for noise in (f"{name}_sigma" for name in LOBES):
            if design.get("b_los_sigma") and design.get(noise):
                instrument[noise] = torch.full_like(rows, design[noise])
        setups = Setups(rows, torch.full_like(rows, design["sigma"]), instrument)
        slits = setups.slits(model, theta, generator)
        yield [(truth, slits[n * group : (n + 1) * group]) for n, truth in enumerate(part)]
