"""The noise-free Sun behind a real slit: facets below the pixel, weighted by their intensity."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ctr_sbi.simulators.draws import Draws, Range
from ctr_sbi.simulators.physics.hanle import Vector, scatter
from ctr_sbi.simulators.physics.optics import FWHM_PER_SIGMA
from ctr_sbi.simulators.realistic import side_light, tilts
from ctr_sbi.simulators.realistic.atmospheres import BASIS_CURVES, Atmospheres
from ctr_sbi.simulators.realistic.field_laws import FieldLaw, Population
from ctr_sbi.simulators.realistic.lattice import Optics, into_pixels, lay_out, psf_kernel
from ctr_sbi.simulators.realistic.multiscale import (
    STEPS_A_PIXEL,
    Style,
    draw_structure,
    gaussian_fields,
)

# A PSF is known to about this share of its width, and followed to so many standard deviations.
_PSF_SCATTER, _PSF_REACH = 0.08, 3
_SLIT_WIDTH_IN_PIXELS = (0.3, 1.5)
# The standard deviation of ln I, for facets. A fifth of the Suns have none.
_MOST_CONTRAST = 0.7
# Small enough to stay in the processor's cache.
_PIXELS_A_PASS = 5000


@dataclass(frozen=True)
class Sun:
    """S blurred slits of N pixels, for any curve.

    Attributes:
        stokes: (S, N, 2, BASIS_CURVES), Stokes Q and U for each basis curve.
        intensity: (S, N), close to 1 on average.
        field: (S, N), the intensity times the field towards the observer, in units of B_H.
        mu: (S, N).
        strength: (S, N), the mean strength of the field under each pixel, in units of B_H.
        side_stokes: (S, N, 2, 3), Q and U for each dyad of `side_light`; none without it.
        lit: (S,), whether the Sun is three-dimensional.
    """

    stokes: Tensor
    intensity: Tensor
    field: Tensor
    mu: Tensor
    strength: Tensor
    side_stokes: Tensor
    lit: Tensor


class Family(NamedTuple):
    """What all Suns of a simulator share. `log_lengths` is the range of every size."""

    atmospheres: Atmospheres
    log_lengths: Range
    field_laws: Population
    side_light: bool


class _Laws(NamedTuple):
    """What turns Gaussian fields into the facets of S Suns. A `whirling` angle has whirls."""

    a: Tensor
    mean_field: Tensor
    mu: Tensor
    projection: Tensor
    visibility: Tensor
    contrast: Tensor
    whirling_tilt: Tensor
    whirling_field: Tensor
    light_unevenness: Tensor
    light_in_the_dark: Tensor


def draw_sun(
    theta: Tensor,
    mu: Tensor,
    psf_fwhm: Tensor,
    pixel_scale: Tensor,
    first: Tensor,
    offset: Tensor,
    field_profile: Tensor,
    family: Family,
    generator: torch.Generator,
) -> Sun:
    """Simulate the facets under each slit, and blur them.

    Args:
        theta: (S, 3 or more): a, b and log_length.
        mu: (S, N).
        psf_fwhm: (S,) in arcsec.
        pixel_scale: (S,) in arcsec.
        first: (S,), the first slit of each slit's group. Those of one log_length also share
            their kind of structure and the law of their field.
        offset: (S,), arcsec from that slit on the same Sun; infinite for a place far from it.
        field_profile: (S, N), a factor on the mean field.
        family: The simulator's settings.
        generator: The source of every random number.
    """
    _keep_freed_memory()
    (a, b, log_length), own = theta.T[:3], torch.arange(len(theta), device=theta.device)
    group = Draws(generator, first)
    alike = Draws(generator, first.where(log_length == log_length[first], own))
    place, offset = first.where(offset.isfinite(), own), offset.nan_to_num(posinf=0)

    blur = psf_fwhm / pixel_scale / FWHM_PER_SIGMA * group.normal(_PSF_SCATTER).exp()
    optics = Optics(pixel_scale, blur.clamp_min(1e-3), group.uniform(_SLIT_WIDTH_IN_PIXELS))
    reach = math.ceil(_PSF_REACH * float(optics.blur.max()))
    mean_field = field_profile * (b / (1 - b).clamp_min(1e-6))[:, None]
    padded, mean_field = (functional.pad(x, (reach, reach), "replicate") for x in (mu, mean_field))
    # Half of the Suns are not foreshortened, and a quarter fully so.
    lattice = lay_out(padded[place], offset, optics, alike.uniform((-2, 2)).clamp(0, 1))

    corrugation = Style.draw(log_length, alike)
    # The magnetic field, and the light, each have the corrugation's structure in half of the Suns.
    styles = [corrugation] + [
        corrugation.where(alike.chance(0.5), Style.draw(alike.uniform(family.log_lengths), alike))
        for _ in range(1 + family.side_light)
    ]
    structures = [
        draw_structure(style, lattice.resolution, lattice.spacing, generator).rows(place)
        for style in styles
    ]
    # Structure finer than the lattice is new at each step of half a pixel. All numbers of a facet
    # start at one place in it, or they would not fill their law evenly.
    even_start = (structures[0].even_start + 0.618034 * (2 * offset / pixel_scale).round()) % 1
    structures = [each._replace(even_start=even_start) for each in structures]

    lit = group.chance(side_light.THREE_DIMENSIONAL * family.side_light)
    projection, field_law = (
        lit * group.uniform((-0.5, 2.2)).clamp(0, 1),
        FieldLaw.draw(family.field_laws, alike),
    )
    laws = _Laws(
        a,
        mean_field,
        padded,
        projection,
        visibility=tilts.visibility_terms(a, padded, projection),
        contrast=_MOST_CONTRAST * alike.uniform((-0.25, 1)).clamp_min(0),
        whirling_tilt=alike.chance(0.5),
        whirling_field=alike.chance(0.5),
        light_unevenness=alike.uniform((-0.5, 1.5)).clamp(0, 1),
        light_in_the_dark=alike.uniform((-0.5, 1)).clamp_min(0),
    )
    size, blurred = max(1, _PIXELS_A_PASS // padded.shape[1]), []
    kernel = psf_kernel(optics.blur, reach)
    for part in (slice(start, start + size) for start in range(0, len(own), size)):
        fields = [
            gaussian_fields(each.rows(part), lattice.along[part], lattice.across[part], number)
            for number, each in enumerate(structures)
        ]
        sums = _facets(fields, _Laws(*(x[part] for x in laws)), field_law.rows(part), family)
        blurred.append(into_pixels(sums, kernel[part]))
    values = torch.cat(blurred)
    (intensity, field, strength), stokes = (
        values[..., :3].unbind(-1),
        values[..., 3:].unflatten(-1, (2, -1)),
    )
    own_light, side = stokes.tensor_split([BASIS_CURVES], -1)
    return Sun(own_light, intensity, field, mu, strength, side, lit)


@functools.cache
def _keep_freed_memory() -> None:
    """Page faults would take a third of the time, since glibc returns each pass's memory.

    It keeps twice as much as the largest block yet freed, up to 32 MB. This one is never touched.
    """
    torch.empty(30 << 20, dtype=torch.uint8, device="cpu")


def _facets(fields: list[Tensor], laws: _Laws, law: FieldLaw, family: Family) -> Tensor:
    """(S, T, C), sums over the rows: I, I B_LOS, B, then Q and then U for each kind of light."""
    (*tilt, brightness), (*orientation, strength) = (each.unbind(1) for each in fields[:2])
    mu, mean_field, terms = (
        x.repeat_interleave(STEPS_A_PIXEL, -1)
        for x in (laws.mu[:, None], laws.mean_field[:, None], laws.visibility)
    )
    level, turn = _uniform_pair(tilt, laws.whirling_tilt)
    normal = tilts.normals(level, turn, laws.a, mu, terms, laws.projection)
    direction = law.direction(*_uniform_pair(orientation, laws.whirling_field), mu)
    brightness, strength = law.linked(brightness, strength)
    strength = mean_field * law.strength(strength)
    intensity = _log_normal(brightness, laws.contrast)
    # With I in the place of the anisotropy, these are Q and U for an anisotropy of 1.
    own_light = scatter(normal, direction, strength, intensity)
    q, u = ([each] for each in family.atmospheres.summed_on_basis(normal[2], *own_light))
    if family.side_light:
        random = _random_light(fields[2], brightness, laws)
        for stokes in side_light.polarizations(
            normal, mu, random, (direction, strength), intensity
        ):
            q.append(stokes[0].sum(1)[..., None])
            u.append(stokes[1].sum(1)[..., None])
    plain = [
        x.sum(1)[..., None] for x in (intensity, intensity * strength * direction[2], strength)
    ]
    return torch.cat([*plain, *q, *u], -1)


def _random_light(fields: Tensor, brightness: Tensor, laws: _Laws) -> tuple[Vector, Tensor]:
    """An axis, and a weight of either sign. Its neighbours outshine a dark facet the most."""
    x, y, size = fields.unbind(1)
    uneven = laws.light_unevenness[:, None, None]
    weight = (1 - uneven**2).sqrt() + uneven * size
    darkness = _log_normal(brightness, -laws.contrast * laws.light_in_the_dark)
    return side_light.random_dyad(
        torch.special.ndtr(x), (y * math.sqrt(0.5)).erf()
    ), weight * darkness


def _log_normal(gaussian: Tensor, spread: Tensor) -> Tensor:
    """exp(s x - s^2 / 2), whose mean is 1."""
    return (gaussian * spread[:, None, None] - spread[:, None, None] ** 2 / 2).exp()


def _uniform_pair(pair: list[Tensor], whirling: Tensor) -> tuple[Tensor, Tensor]:
    """A level on (0, 1) and a turn on (-1, 1): from a field each, or from the vector (x, y)."""
    x, y = pair
    level, turn = torch.special.ndtr(x), (y * math.sqrt(0.5)).erf()
    x, y = x[whirling], y[whirling]
    level[whirling], turn[whirling] = (-0.5 * (x * x + y * y)).exp(), torch.atan2(y, x) / math.pi
    return level, turn
