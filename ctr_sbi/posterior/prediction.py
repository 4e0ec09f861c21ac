"""A slit beside replicates: slits simulated from its posterior, and observed as it was."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.injection.setups import Setups
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import LOBES, Slit, channels_of, runs_in_order
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.simulators import Simulator
from ctr_sbi.simulators.physics.optics import REGION_SIZES
from ctr_sbi.simulators.protocol import traits_of

# The budget for the replicates, and the bounds on their number. More find hardly more faults.
_SIMULATED_PIXELS, _BLURRED_PIXELS = 10_000, 6000
_REPLICATES = (48, 400)
_MOST_PIXELS = 50_000
# Correlated slits cost far more to simulate.
_CORRELATED_REPLICATES, _FOR_A_SECOND_LOOK = (16, 80), 150
_SIZES = 3


class Prediction:
    """A slit in spatial order beside its replicates. `values` is (q and u, 1 + R, N).

    `channels` holds (1 + R, N) for each further channel that is wanted and simulated.
    """

    def __init__(
        self,
        density: Density,
        simulator: Simulator,
        slit: Slit,
        channels: Sequence[str] = (),
        count: int | None = None,
    ) -> None:
        self.density, self._arguments = density, (simulator, slit, channels)
        self._largest: Prediction | None = None
        self.slit = slit = _in_order(slit)
        self.blurred = not traits_of(simulator).independent_pixels
        least, most = _CORRELATED_REPLICATES if self.blurred else _REPLICATES
        budget = _BLURRED_PIXELS if self.blurred else _SIMULATED_PIXELS
        count = count or min(max(budget // len(slit), least), most)
        generator = torch.Generator().manual_seed(0)
        with torch.no_grad():
            if parts := density.geometries():
                theta, geometry = parts.sample(count, generator)
            else:
                theta, geometry = density.sample(count, generator), None
            found = replicate(simulator, theta, slit, channels, generator, geometry)
        simulated = torch.stack([found["q"], found["u"]])
        self.channels = {
            name: torch.cat([values.float()[None], found[name]])
            for name, values in channels_of(slit).items()
            if name in channels and name in found
        }
        observed = torch.stack([slit.q, slit.u]).float().clamp(-1e4, 1e4)
        self.values = torch.cat([observed[:, None], simulated], 1)
        noise = slit.sigma.float() ** 2
        self.mean = running_mean(simulated.mean(1), slit.mu)
        spread = (simulated - self.mean[:, None]).square().mean(1) - noise
        self.deviation = (running_mean(spread, slit.mu).clamp_min(0) + noise).sqrt()
        self.residuals = (self.values - self.mean[:, None]) / self.deviation[:, None]

    def enlarged(self, count: int = _FOR_A_SECOND_LOOK) -> "Prediction":
        """With at least so many replicates. They are simulated once."""
        if count >= (self._largest or self).values.shape[1]:
            self._largest = Prediction(self.density, *self._arguments, count)
        return self._largest or self


def replicate(
    simulator: Simulator,
    theta: Tensor,
    slit: Slit,
    channels: Sequence[str],
    generator: torch.Generator,
    geometry: Sequence[str] | None = None,
) -> dict[str, Tensor]:
    """q, u and the channels, each (S, N), of simulated slits observed as this one was."""
    mu, sigma, index = slit.mu, slit.sigma, torch.arange(len(slit))
    instrument: dict[str, Any] = {
        "psf_fwhm": slit.psf_fwhm or 0.0,
        "line": slit.line,
        "position": slit.position,
        "geometry": geometry or "any",
    }
    traits = traits_of(simulator)
    if not (traits.independent_pixels or "position" in traits.instrument):
        lattice = on_lattice(slit)
        mu, sigma, index = lattice.mu, lattice.spread(sigma), lattice.index
        instrument |= {"psf_fwhm": lattice.psf_fwhm, "pixel_scale": lattice.pixel_scale}
    for name in LOBES if set(channels) & set(traits.channels) else ():
        noise, stated = torch.ones_like(mu).float(), getattr(slit, f"{name}_sigma")
        noise[index] = 1 if stated is None else stated.float()
        if name == "b_los" or name in channels:
            instrument[f"{name}_sigma"] = noise.expand(len(theta), -1)
    setups = Setups(
        mu.float().expand(len(theta), -1), sigma.float().expand(len(theta), -1), instrument
    )
    if len(slit) == 1 and "pixel_scale" in instrument:
        found = _of_any_size(setups, simulator, theta, generator)
    else:
        found = setups.channels(simulator, theta, generator)
    return {name: values[:, index].float() for name, values in found.items()}


def _of_any_size(
    setups: Setups, simulator: Simulator, theta: Tensor, generator: torch.Generator
) -> dict[str, Tensor]:
    """Nobody knows the size of a region, so each replicate has one of a few."""
    sizes = np.geomspace(*REGION_SIZES, 2 * _SIZES + 1)[1::2].tolist()
    each = [
        replace(setups, instrument=setups.instrument | {"pixel_scale": size}).channels(
            simulator, theta, generator
        )
        for size in sizes
    ]
    rows = torch.arange(len(theta))
    return {name: torch.stack([x[name] for x in each])[rows % _SIZES, rows] for name in each[0]}


def _in_order(slit: Slit) -> Slit:
    """Neighbours next to each other, in the same direction however the rows were written."""
    place = slit.mu if slit.position is None else slit.position
    # Sorting would interleave two slits that follow each other, and hide their correlation.
    order = torch.arange(len(slit)) if runs_in_order(place.numpy()) else place.argsort(stable=True)
    if slit.mu[order[0]] > slit.mu[order[-1]]:
        order = order.flip(0)
    if len(order) > _MOST_PIXELS:
        # Evenly spread runs of neighbours bound the memory.
        runs = math.ceil(len(order) / _MOST_PIXELS)
        order = order[torch.arange(len(order)) // 100 % runs == 0]
    return slit if order.equal(torch.arange(len(slit))) else slit[order]


def running_mean(values: Tensor, mu: Tensor) -> Tensor:
    """A running mean over mu, which takes the replicates' own noise out of a prediction."""
    order = mu.argsort(stable=True)
    reach = len(mu) // 60
    total = torch.nn.functional.pad(values[:, order].double().cumsum(1), (1, 0))
    place = torch.arange(len(mu))
    start, stop = (place - reach).clamp_min(0), (place + reach + 1).clamp_max(len(mu))
    means = (total[:, stop] - total[:, start]) / (stop - start)
    return torch.empty_like(values).index_copy_(1, order, means.float())
