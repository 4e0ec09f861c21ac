"""The noise-free Sun behind a real slit: facets below the pixel, weighted by their intensity."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ctr_sbi.simulators.draws import Draws, Range
from ctr_sbi.simulators.physics.hanle import scatter
from ctr_sbi.simulators.physics.optics import FWHM_PER_SIGMA
from ctr_sbi.simulators.realistic import tilts
from ctr_sbi.simulators.realistic.atmospheres import Atmospheres
from ctr_sbi.simulators.realistic.field_laws import FieldLaw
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
    """

    stokes: Tensor
    intensity: Tensor
    field: Tensor
    mu: Tensor


class _Laws(NamedTuple):
    """What turns Gaussian fields into the facets of S Suns. A `whirling` angle has whirls."""

    a: Tensor
    b: Tensor
    mu: Tensor
    visibility: Tensor
    contrast: Tensor
    whirling_tilt: Tensor
    whirling_field: Tensor


def draw_sun(
    theta: Tensor,
    mu: Tensor,
    psf_fwhm: Tensor,
    pixel_scale: Tensor,
    first: Tensor,
    offset: Tensor,
    atmospheres: Atmospheres,
    log_lengths: Range,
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
        atmospheres: Gives the basis curves.
        log_lengths: The range of the field's own log_length, where it has one.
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
    padded, kernel = functional.pad(mu, (reach, reach), "replicate"), psf_kernel(optics.blur, reach)
    # Half of the Suns are not foreshortened, and a quarter fully so.
    lattice = lay_out(padded[place], offset, optics, alike.uniform((-2, 2)).clamp(0, 1))

    corrugation = Style.draw(log_length, alike)
    # In half of the Suns the magnetic field has the corrugation's structure.
    magnetic = corrugation.where(alike.chance(0.5), Style.draw(alike.uniform(log_lengths), alike))
    structures = [
        draw_structure(style, lattice.resolution, lattice.spacing, generator).rows(place)
        for style in (corrugation, magnetic)
    ]
    # Structure finer than the lattice is new at each step of half a pixel. All numbers of a facet
    # start at one place in it, or they would not fill their law evenly.
    even_start = (structures[0].even_start + 0.618034 * (2 * offset / pixel_scale).round()) % 1
    structures = [each._replace(even_start=even_start) for each in structures]

    contrast = _MOST_CONTRAST * alike.uniform((-0.25, 1)).clamp_min(0)
    visibility, field_law = tilts.visibility_terms(a, padded), FieldLaw.draw(alike)
    laws = _Laws(a, b, padded, visibility, contrast, alike.chance(0.5), alike.chance(0.5))
    size, blurred = max(1, _PIXELS_A_PASS // padded.shape[1]), []
    for part in (slice(start, start + size) for start in range(0, len(own), size)):
        fields = [
            gaussian_fields(each.rows(part), lattice.along[part], lattice.across[part], number)
            for number, each in enumerate(structures)
        ]
        sums = _facets(fields, _Laws(*(x[part] for x in laws)), field_law.rows(part), atmospheres)
        blurred.append(into_pixels(sums, kernel[part]))
    values = torch.cat(blurred)
    return Sun(values[..., 2:].unflatten(-1, (2, -1)), values[..., 0], values[..., 1], mu)


@functools.cache
def _keep_freed_memory() -> None:
    """Page faults would take a third of the time, since glibc returns each pass's memory.

    It keeps twice as much as the largest block yet freed, up to 32 MB. This one is never touched.
    """
    torch.empty(30 << 20, dtype=torch.uint8, device="cpu")


def _facets(fields: list[Tensor], laws: _Laws, law: FieldLaw, atmospheres: Atmospheres) -> Tensor:
    """(S, T, 2 + 2 BASIS_CURVES), sums over the rows: I, I B_LOS, and Q and U for each curve."""
    (*tilt, brightness), (*orientation, strength) = (each.unbind(1) for each in fields)
    mu, terms = (
        x.repeat_interleave(STEPS_A_PIXEL, -1) for x in (laws.mu[:, None], laws.visibility)
    )
    normal = tilts.normals(*_uniform_pair(*tilt, laws.whirling_tilt), laws.a, mu, terms)
    direction = law.direction(*_uniform_pair(*orientation, laws.whirling_field), mu)
    brightness, strength = law.linked(brightness, strength)
    strength, intensity = law.strength(strength, laws.b), _log_normal(brightness, laws.contrast)
    # With I in the place of the anisotropy, these are Q and U for an anisotropy of 1.
    stokes = scatter(normal, direction, strength, intensity)
    sums = [intensity.sum(1), (intensity * strength * direction[2]).sum(1)]
    return torch.cat([torch.stack(sums, -1), *atmospheres.summed_on_basis(normal[2], *stokes)], -1)


def _log_normal(gaussian: Tensor, spread: Tensor) -> Tensor:
    """exp(s x - s^2 / 2), whose mean is 1."""
    return (gaussian * spread[:, None, None] - spread[:, None, None] ** 2 / 2).exp()


def _uniform_pair(x: Tensor, y: Tensor, whirling: Tensor) -> tuple[Tensor, Tensor]:
    """A level on (0, 1) and a turn on (-1, 1): from a field each, or from the vector (x, y)."""
    level, turn = torch.special.ndtr(x), (y * math.sqrt(0.5)).erf()
    x, y = x[whirling], y[whirling]
    level[whirling], turn[whirling] = (-0.5 * (x * x + y * y)).exp(), torch.atan2(y, x) / math.pi
    return level, turn
