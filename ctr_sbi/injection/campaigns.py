"""Random observing campaigns: groups of straight slits, each with its own instrument and line.

`first` (S,) is always the number of the first slit of each slit's group.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.injection.setups import Setups, chords, mu_ends, present_pixels, slit_sigma
from ctr_sbi.injection.variation import Variation, draw_variation
from ctr_sbi.observing.domain import OUTER_NOISE, Domain
from ctr_sbi.observing.slit import LOBES
from ctr_sbi.observing.slit_batch import SlitBatch
from ctr_sbi.simulators import Simulator, Traits
from ctr_sbi.simulators.draws import Draws, Range, log_uniform, normal, shared, uniform
from ctr_sbi.simulators.physics.hanle import sine
from ctr_sbi.simulators.physics.optics import (
    DEFAULT_PIXEL_SCALE,
    DEFAULT_PSF_FWHM,
    REGION_SIZES,
    SOLAR_RADIUS,
)
from ctr_sbi.simulators.protocol import traits_of

# The share of the instruments that are within a tenth of the default one.
_LIKE_DEFAULT = 0.15
# Most slits have more pixels than this. Where a domain has fewer, these shares of its slits are
# shorter, and are averages over regions.
_SHORT, _SHORT_SHARE, _REGION_SHARE = 32, 0.1, 0.05
# Most instruments have pixels below so many arcsec, and a PSF below so many pixels.
_USUAL_PIXEL, _USUAL_BLUR, _UNUSUAL = 2.0, 4.0, 0.3
# The share of slits on which some pixels of B_LOS are far noisier than others.
_UNEVEN_V = 0.2
# The shares of slits at one mu, along the limb, and on an even ramp in mu. The rest are chords.
_ALONG_LIMB, _RAMPS = 0.17, 0.1
# How often the slits of a group have the same instrument, pointing and noise.
_SAME_INSTRUMENT, _SAME_POINTING, _SAME_NOISE = 0.85, 0.5, 0.7
# The share of slits that are shorter than the others of their batch.
_SHORTENED = 0.25
# The shares of groups that repeat one place and that are rasters, and a raster's step in arcsec.
_REPEATS, _RASTERS, _STEPS = 0.17, 0.38, (0.1, 10.0)
# The share of those that pass over a few places several times.
_CYCLES = 0.15
# The shares of groups with neither I nor V, with I alone and with V alone; and of single slits
# that lack what their group has.
_NEITHER, _ONLY_I, _ONLY_V, _LACKING = 0.3, 0.06, 0.1, 0.03
# The share of those with V that have its outer lobes.
_OUTER_LOBES = 0.55
OPTIONAL_CHANNELS = ("intensity", *LOBES)


class Pointings(NamedTuple):
    """mu (S, N), and (S,) in arcsec: the PSF, the pixels, and the offsets of `TwoStage.sun`."""

    mu: Tensor
    psf_fwhm: Tensor
    pixel_scale: Tensor
    offset: Tensor


class Exposures(NamedTuple):
    """sigma, the present pixels, and `noise` (keywords for the simulator), all (S, N); and (S,)
    the number of each slit's line and whether it has each optional channel."""

    sigma: Tensor
    present: Tensor
    noise: dict[str, Tensor]
    line: Tensor
    has: dict[str, Tensor]

    def batch(self, pointings: Pointings, simulated: dict[str, Tensor]) -> SlitBatch:
        values = {name: each.float() for name, each in simulated.items()}
        values = (self.noise if "b_los" in values else {}) | values
        always = torch.ones_like(self.line, dtype=torch.bool)
        has = {name: self.has.get(name, always) for name in values if name not in ("q", "u")}
        values |= {"mu": pointings.mu, "sigma": self.sigma}
        instrument = (pointings.psf_fwhm, pointings.pixel_scale)
        return SlitBatch(values, has, self.present, *instrument, self.line)


def draw_length(domain: Domain, generator: torch.Generator) -> int:
    """A pixel count: even in its logarithm for half of the draws, and even for the rest."""
    low, high = domain.pixels
    if low < _SHORT < high:
        if (kind := float(uniform(generator))) < _REGION_SHARE:
            return int(low)
        low, high = (max(low, 2), _SHORT) if kind < _REGION_SHARE + _SHORT_SHARE else (_SHORT, high)
    draw = log_uniform if float(uniform(generator)) < 0.5 else uniform
    return int(min(float(draw(generator, within=(low, high + 1))), high))


def groups_of(sizes: Sequence[int], device: torch.device) -> Tensor:
    """`first` for groups of these sizes."""
    counts = torch.tensor(sizes, device=device)
    return (counts.cumsum(0) - counts).repeat_interleave(counts)


def draw_steps(count: int, generator: torch.Generator) -> Tensor:
    """Arcsec between the slits of a group: 0 for repeats, and infinite for unrelated places."""
    kind, step = uniform(generator, count), log_uniform(generator, count, within=_STEPS)
    return (step * (kind > _REPEATS)).masked_fill(kind > _REPEATS + _RASTERS, math.inf)


def draw_offsets(first: Tensor, generator: torch.Generator) -> Tensor:
    number = torch.arange(len(first), device=first.device) - first
    step = draw_steps(len(first), generator)[first]
    cycles, period = uniform(generator, 2, len(first))[:, first]
    number = number.where(cycles > _CYCLES, number % (2 + 4 * period).long())
    return (step * number).where(step.isfinite(), math.inf)


def shared_parameters(
    simulator: Simulator, theta: Tensor, first: Tensor, offset: Tensor, generator: torch.Generator
) -> Tensor:
    """theta (S, D) for groups. Slits that overlap on the Sun share all of it."""
    traits, common = traits_of(simulator), theta[first]
    for column, name in enumerate(simulator.parameter_names):
        if (chance := traits.parameter(name).shared) < 1:
            mixed = shared(theta[:, column], first, chance, generator)
            common[:, column] = common[:, column].where(offset.isfinite(), mixed)
    return common


def draw_pointings(
    domain: Domain,
    first: Tensor,
    offset: Tensor,
    pixels: int,
    generator: torch.Generator,
    *,
    one_instrument: bool = False,
) -> Pointings:
    slits, overlapping = len(first), offset.isfinite()[:, None]
    instrument = _instruments(domain, slits, pixels, generator)
    instrument = instrument[first].where(
        overlapping, shared(instrument, first, _SAME_INSTRUMENT, generator)
    )
    psf_fwhm, scale = (instrument[:1].expand(slits, -1) if one_instrument else instrument).T
    along = torch.linspace(0, 1, pixels, device=generator.device)
    kind = uniform(generator, slits, 1)
    mu = chords(along, pixels * scale[:, None], slits, generator)
    mu = torch.lerp(*mu_ends(domain.mu, slits, generator), along).where(kind < _RAMPS, mu)
    mu = uniform(generator, slits, 1, within=domain.mu).where(kind > 1 - _ALONG_LIMB, mu)
    mu = torch.where(mu[:, :1] > mu[:, -1:], mu.flip(1), mu)
    # A raster moves towards the limb or away from it, most of all if its slit lies along it.
    outward = normal(generator, slits, 1) * (0.1 + 0.4 * (kind > 1 - _ALONG_LIMB))
    shift = outward[first].clamp(-1, 1) * offset.nan_to_num(posinf=0)[:, None] / SOLAR_RADIUS
    moved = sine((sine(mu[first]) + shift).clamp(-0.9995, 0.9995)).where(shift != 0, mu[first])
    mu = moved.where(overlapping, shared(mu, first, _SAME_POINTING, generator))
    return Pointings(mu.clamp(*domain.mu), psf_fwhm, scale, offset)


def _instruments(domain: Domain, slits: int, pixels: int, generator: torch.Generator) -> Tensor:
    """(S, 2): the PSF's width and the pixel scale."""
    assert domain.psf_fwhm and domain.pixel_scale and domain.psf_pixels
    each = Draws(generator, torch.arange(slits, device=generator.device))
    if pixels == 1:
        size = each.log_uniform(REGION_SIZES)
        return torch.stack([0 * size, size], 1)
    usual = (domain.pixel_scale[0], _within(_USUAL_PIXEL, domain.pixel_scale))
    scale = each.log_uniform(domain.pixel_scale).where(
        each.chance(_UNUSUAL), each.log_uniform(usual)
    )
    scale = scale.clamp_max(2 * SOLAR_RADIUS / pixels)
    # Most instruments sample their PSF with two pixels or more, but a binned slit has none left.
    blur = (1.05 * uniform(generator, slits).sqrt() - 0.05).clamp_min(0)
    blur = blur.where(uniform(generator, slits) < 0.7, uniform(generator, slits) ** 2)
    sharpest, widest = blur.new_tensor(domain.psf_pixels)
    reach = widest.where(each.chance(_UNUSUAL), _within(_USUAL_BLUR, domain.psf_pixels))
    instrument = torch.stack([scale * (sharpest + (reach - sharpest) * blur), scale])
    default = scale.new_tensor([[DEFAULT_PSF_FWHM], [DEFAULT_PIXEL_SCALE]])
    default = default * uniform(generator, 2, slits, within=(0.9, 1.1))
    psf_fwhm, scale = default.where(uniform(generator, slits) < _LIKE_DEFAULT, instrument)
    scale = scale.clamp(*domain.pixel_scale)
    return torch.stack([psf_fwhm.minimum(widest * scale).clamp(*domain.psf_fwhm), scale], 1)


def _within(value: float, ends: Range) -> float:
    return min(max(value, ends[0]), ends[1])


def draw_field_variation(
    traits: Traits, first: Tensor, pointings: Pointings, weight: Tensor, generator: torch.Generator
) -> Variation | None:
    """For a simulator whose field can vary."""
    if "field_profile" not in traits.instrument:
        return None
    aside, spots = pointings.offset / pointings.pixel_scale, "geometry" in traits.instrument
    return draw_variation(first, aside, weight, generator, spots=spots)


def _uneven_noise(spread: float, slits: int, pixels: int, generator: torch.Generator) -> Tensor:
    """(S, N), 1 or more: on scattered pixels, on a stretch, or rising from pixel to pixel."""
    each = Draws(generator, torch.arange(slits, device=generator.device))
    along = (torch.arange(pixels, device=generator.device) / pixels + each.uniform()[:, None]) % 1
    level = along.where(each.chance(0.35)[:, None], uniform(generator, slits, pixels))
    level = (
        (level < each.uniform((0, 0.7))[:, None]).float().where(each.chance(0.6)[:, None], level)
    )
    most = each.log_uniform((min(2, spread), spread)).where(each.chance(_UNEVEN_V), 1)
    return most[:, None] ** (level - level.amin(1, keepdim=True))


def draw_exposures(
    domain: Domain, traits: Traits, first: Tensor, pixels: int, generator: torch.Generator
) -> Exposures:
    slits = len(first)
    sigma = shared(slit_sigma(domain, slits, pixels, generator), first, _SAME_NOISE, generator)
    along = torch.linspace(0, 1, pixels, device=generator.device)
    shortest = min(domain.pixels[0] / pixels, 1)
    end = shortest ** (uniform(generator, slits, 1) ** 2)
    end = end.where(
        (uniform(generator, slits, 1) < _SHORTENED) & (first.bincount()[first, None] > 1), 1
    )
    present = present_pixels(along / end, slits, generator) & (along <= end)
    line = ((max(len(traits.lines), 1) - 1e-3) * uniform(generator, slits)).long()[first]
    noise = {}
    if domain.b_los_sigma and "b_los_sigma" in traits.instrument:
        level = log_uniform(generator, slits, 1, within=domain.b_los_sigma)
        # The same photons give both, so the two vary together along a slit and within a group.
        noise["b_los_sigma"] = level[first] * sigma / sigma[first].mean(1, keepdim=True)
        noise["b_los_sigma"] = noise["b_los_sigma"].clamp(*domain.b_los_sigma)
        if domain.b_los_spread:
            noise["b_los_sigma"] *= _uneven_noise(domain.b_los_spread[1], slits, pixels, generator)
    kind, kept = uniform(generator, slits)[first], uniform(generator, 2, slits) > _LACKING
    with_v = kept[0] & (kind > _NEITHER + _ONLY_I)
    with_i = kept[1] & (kind > _NEITHER) & (kind < 1 - _ONLY_V)
    has = {"intensity": with_i, "b_los": with_v, "b_los_sigma": with_v}
    if noise and "b_los_outer_sigma" in traits.instrument:
        group = Draws(generator, first)
        noise["b_los_outer_sigma"] = noise["b_los_sigma"] * group.log_uniform(OUTER_NOISE)[:, None]
        with_outer = with_v & group.chance(_OUTER_LOBES)
        has |= {"b_los_outer": with_outer, "b_los_outer_sigma": with_outer}
    return Exposures(sigma, present, noise, line, has)


def simulate_groups(
    simulator: Simulator,
    theta: Tensor,
    size: int,
    domain: Domain,
    pixels: int,
    generator: torch.Generator,
    geometry: str = "any",
) -> tuple[Tensor, SlitBatch]:
    """Groups of `size` slits by one call of `simulate`, so with one instrument, line and step.

    theta (S, D) has a row for each slit. It is returned as the groups share it.
    """
    traits, first = traits_of(simulator), groups_of([size] * (len(theta) // size), theta.device)
    step = float(draw_steps(1, generator)) if "raster_step" in traits.instrument else math.inf
    offset = (step * (torch.arange(len(first), device=first.device) - first)).nan_to_num(
        math.inf, math.inf
    )
    theta = shared_parameters(simulator, theta, first, offset, generator)
    pointings = draw_pointings(domain, first, offset, pixels, generator, one_instrument=True)
    exposures = draw_exposures(domain, traits, first, pixels, generator)
    exposures = exposures._replace(line=exposures.line[:1].expand(len(first)))
    instrument = exposures.noise | {
        "psf_fwhm": float(pointings.psf_fwhm[0]),
        "pixel_scale": float(pointings.pixel_scale[0]),
        "line": traits.lines[int(exposures.line[0])] if traits.lines else None,
        "group": size,
        "geometry": geometry,
        "raster_step": step if step < math.inf else None,
    }
    variation = draw_field_variation(traits, first, pointings, exposures.present.float(), generator)
    instrument |= {"field_profile": variation.profile} if variation else {}
    simulated = Setups(pointings.mu, exposures.sigma, instrument).channels(
        simulator, theta, generator
    )
    batch = exposures.batch(pointings, simulated)
    return theta, variation.lighting(batch) if variation else batch
