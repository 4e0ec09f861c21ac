"""Random observing set-ups within a domain, for training and for the diagnostics.

A set-up is all that is known of a slit before it is observed: its pixels' mu and sigma, its gaps
and its instrument.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ctr_sbi.observing.domain import MOST_MISSING, Domain, Range
from ctr_sbi.observing.slit import LOBES, Slit, from_columns
from ctr_sbi.simulators import Line, Simulator
from ctr_sbi.simulators.draws import log_uniform, uniform
from ctr_sbi.simulators.physics.optics import DEFAULT_PIXEL_SCALE, DEFAULT_PSF_FWHM, SOLAR_RADIUS
from ctr_sbi.simulators.protocol import as_channels, traits_of

# As a share of the domain's range of mu.
_WIDEST_NARROW = 0.6
# The share of slits that cover more than that. Narrow ones are rarer in practice, but harder.
_WIDE = 0.6
# Most slits have one sigma, since that is when an error of the network adds up.
_ONE_SIGMA = 0.85
# The share of crowded slits that lie at the disk centre and not at the limb, and how far from the
# centre they reach, in radians.
_AT_THE_CENTRE, _CROWDED_ANGLE = 0.68, (0.05, 0.4)
# The shares of correlated slits with the default instrument, and with mu along a straight line.
_LIKE_DEFAULT, _STRAIGHT = 0.4, 0.85


@dataclass(frozen=True)
class Setups:
    """mu and sigma of S slits, each (S, N). Correlated slits add an instrument and gaps."""

    mu: Tensor
    sigma: Tensor
    instrument: dict[str, Any] = field(default_factory=dict)
    present: Tensor | None = None

    def in_line(self, line: Line | None) -> "Setups":
        return self if line is None else replace(self, instrument=self.instrument | {"line": line})

    def channels(
        self, simulator: Simulator, theta: Tensor, generator: torch.Generator
    ) -> dict[str, Tensor]:
        """q, u and all else that the simulator returns, each (S, N)."""
        wanted = traits_of(simulator).instrument
        given = {name: value for name, value in self.instrument.items() if name in wanted}
        # Copies, since a user's code may work in place on what are also the labels and the slits.
        theta, mu, sigma = (each.clone() for each in (theta, self.mu, self.sigma))
        copies = {name: x.clone() if torch.is_tensor(x) else x for name, x in given.items()}
        found = as_channels(simulator.simulate(theta, mu, sigma, generator, **copies))
        for name in LOBES:
            if name in found and f"{name}_sigma" in given:
                found.setdefault(f"{name}_sigma", given[f"{name}_sigma"])
        return found

    def simulate(
        self, simulator: Simulator, theta: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        found = self.channels(simulator, theta, generator)
        return found["q"], found["u"]

    def slits(self, simulator: Simulator, theta: Tensor, generator: torch.Generator) -> list[Slit]:
        found = self.channels(simulator, theta, generator) | {"mu": self.mu, "sigma": self.sigma}
        if (scale := self.instrument.get("pixel_scale")) is not None:
            found["position"] = scale * torch.arange(self.mu.shape[1]).double().expand_as(self.mu)
        width = self.instrument.get("psf_fwhm")
        line = self.instrument.get("line") or next(iter(traits_of(simulator).lines), None)
        slits = [
            from_columns(dict(zip(found, columns, strict=True)), psf_fwhm=width, line=line)
            for columns in zip(*found.values(), strict=True)
        ]
        if self.present is None:
            return slits
        return [slit[present] for slit, present in zip(slits, self.present, strict=True)]


def distinct_lines(simulator: Simulator | None) -> Sequence[Line]:
    """Its lines, if it has several and can be asked for each; else none."""
    traits = traits_of(simulator)
    return traits.lines if len(traits.lines) > 1 and "line" in traits.instrument else ()


def draw_line(simulator: Simulator, generator: torch.Generator) -> Line | None:
    lines = distinct_lines(simulator)
    return lines[int(uniform(generator, within=(0, len(lines) - 1e-3)))] if lines else None


def draw_pixel_count(domain: Domain, generator: torch.Generator) -> int:
    low, high = domain.pixels
    return int(min(float(log_uniform(generator, within=(low, high + 1))), high))


def draw_setups(domain: Domain, slits: int, pixels: int, generator: torch.Generator) -> Setups:
    if domain.correlated:
        return _correlated_setups(domain, slits, pixels, generator)
    mu = _scattered_mu(domain.mu, slits, pixels, generator)
    common = log_uniform(generator, slits, 1, within=domain.sigma)
    own = log_uniform(generator, slits, pixels, within=domain.sigma)
    return Setups(mu, torch.where(uniform(generator, slits, 1) < _ONE_SIGMA, common, own))


def with_crowded_slits(
    setups: Setups, share: float, domain: Domain, generator: torch.Generator
) -> Setups:
    """A share of them moved to an end of the range of mu, with little noise: the hardest slits."""
    (slits, pixels), (low, high), least = setups.mu.shape, domain.mu, domain.sigma[0]
    kind, place = uniform(generator, slits, 1) / share, uniform(generator, slits, pixels)
    reach = log_uniform(generator, slits, 1, within=_CROWDED_ANGLE)
    central = (math.acos(high) + reach * place.sqrt()).cos()
    mu = central.where(kind < _AT_THE_CENTRE, low + 0.15 * reach * place).clamp(low, high)
    power = 0.4 * (uniform(generator, slits, 1) < 0.7)
    sigma = least * (setups.sigma / least) ** power
    return Setups(mu.where(kind < 1, setups.mu), sigma.where(kind < 1, setups.sigma))


def _scattered_mu(within: Range, slits: int, pixels: int, generator: torch.Generator) -> Tensor:
    """Half of the narrow slits are even in the heliocentric angle instead of mu.

    Else hardly a pixel would lie near the disk centre, where a whole real slit has mu above 0.97.
    """
    start, stop = mu_ends((0, 1), slits, generator)
    along = torch.lerp(start, stop, uniform(generator, slits, pixels))
    by_angle = (stop - start < _WIDEST_NARROW) & (uniform(generator, slits, 1) < 0.5)
    low, high = within
    angle = math.acos(low) + (math.acos(high) - math.acos(low)) * along
    return torch.where(by_angle, angle.cos(), low + (high - low) * along).clamp(low, high)


def mu_ends(within: Range, slits: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Wide ranges of mu, and narrow ones, in which errors at different mu cannot cancel."""
    wide = uniform(generator, slits, 1) < _WIDE
    width = torch.where(
        wide,
        uniform(generator, slits, 1, within=(_WIDEST_NARROW, 1)),
        log_uniform(generator, slits, 1, within=(0.02, _WIDEST_NARROW)),
    )
    start = uniform(generator, slits, 1, within=(-0.15, 1.15)).clamp(0, 1) * (1 - width)
    low, high = within
    return low + (high - low) * start, (low + (high - low) * (start + width)).clamp_max(high)


def _correlated_setups(
    domain: Domain, slits: int, pixels: int, generator: torch.Generator
) -> Setups:
    assert domain.psf_fwhm and domain.pixel_scale
    like_default = float(uniform(generator)) < _LIKE_DEFAULT

    def draw(within: Range, default: float) -> float:
        value = uniform(
            generator, within=(0.9 * default, 1.1 * default) if like_default else within
        )
        return min(max(float(value), within[0]), within[1])

    instrument = {
        "psf_fwhm": draw(domain.psf_fwhm, DEFAULT_PSF_FWHM),
        "pixel_scale": draw(domain.pixel_scale, DEFAULT_PIXEL_SCALE),
    }
    along = torch.linspace(0, 1, pixels, device=generator.device)
    straight = chords(along, instrument["pixel_scale"] * pixels, slits, generator)
    ramps = torch.lerp(*mu_ends(domain.mu, slits, generator), along)
    mu = torch.where(uniform(generator, slits, 1) < _STRAIGHT, straight, ramps).clamp(*domain.mu)
    mu = torch.where(mu[:, :1] > mu[:, -1:], mu.flip(1), mu)
    sigma = slit_sigma(domain, slits, pixels, generator)
    return Setups(mu, sigma, instrument, present_pixels(along, slits, generator))


def slit_sigma(domain: Domain, slits: int, pixels: int, generator: torch.Generator) -> Tensor:
    """(S, N). On three slits in ten it varies from pixel to pixel, by up to a factor of two."""
    varying = (uniform(generator, slits, 1) < 0.3) * uniform(generator, slits, 1)
    scatter = (varying * uniform(generator, slits, pixels, within=(-0.7, 0.7))).exp()
    return (log_uniform(generator, slits, 1, within=domain.sigma) * scatter).clamp(*domain.sigma)


def chords(along: Tensor, length: float | Tensor, slits: int, generator: torch.Generator) -> Tensor:
    """mu along straight slits on the disk. Many are radial, and many start at the limb."""
    span = (torch.as_tensor(length, dtype=torch.float64) / SOLAR_RADIUS).clamp_max(1.99).to(along)
    miss = uniform(generator, slits, 1, within=(-1.5, 1)).clamp_min(0) * (1 - span**2 / 4).sqrt()
    half_chord = (1 - miss**2).sqrt()
    inset = uniform(generator, slits, 1) ** 4 * (half_chord - span / 2)
    return (half_chord**2 - (half_chord - inset - span * along) ** 2).clamp_min(0).sqrt()


def present_pixels(along: Tensor, slits: int, generator: torch.Generator) -> Tensor:
    """Half of the slits lose pixels: single ones, and one block."""
    share = uniform(generator, slits, 1, within=(-MOST_MISSING, MOST_MISSING)).clamp_min(0)
    block = share * uniform(generator, slits, 1, within=(-0.3, 1.3)).clamp(0, 1)
    start = uniform(generator, slits, 1) * (1 - block)
    present = uniform(generator, slits, along.shape[-1]) >= share - block
    present &= (along < start) | (along >= start + block)
    present[:, [0, -1]] = True
    return present
