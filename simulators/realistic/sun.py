"""The noise-free Sun behind a real slit: facets below the pixel, weighted by their intensity."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ctr_sbi.simulators.draws import Range, normal, uniform
from ctr_sbi.simulators.physics.hanle import scatter, sine
from ctr_sbi.simulators.physics.optics import FWHM_PER_SIGMA, SOLAR_RADIUS, resolution_area
from ctr_sbi.simulators.realistic import multiscale, tilts
from ctr_sbi.simulators.realistic.atmospheres import Atmospheres
from ctr_sbi.simulators.realistic.field_laws import LAW_NUMBERS, FieldLaw, field_laws
from ctr_sbi.simulators.realistic.multiscale import ROWS, STEPS_A_PIXEL, STYLE_NUMBERS, Structure

# A PSF is known to about this share of its width.
_PSF_SCATTER = 0.08
_SLIT_WIDTH_IN_PIXELS = (0.3, 1.5)
# The standard deviation of ln I, for facets.
_MOST_CONTRAST = 0.7
# The height of the structure ends its foreshortening near the limb.
_LEAST_FORESHORTENING = 0.1
_PSF_REACH = 3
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


class Lattice(NamedTuple):
    """Where S slits are sampled, in arcsec on the Sun.

    Attributes:
        along: (S, T), STEPS_A_PIXEL places for each pixel.
        across: (S, ROWS), at quantiles of the profile across the slit, so that all weigh alike.
        resolution: (S,), the area of a resolution element.
        spacing: (S,), the area that one point stands for.
    """

    along: Tensor
    across: Tensor
    resolution: Tensor
    spacing: Tensor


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
    slits, own = len(theta), torch.arange(len(theta), device=theta.device)
    alike = first.where(theta[:, 2] == theta[first, 2], own)
    place, offset = first.where(offset.isfinite(), own), offset.nan_to_num(posinf=0)
    hidden = uniform(generator, slits, 6 + 2 * STYLE_NUMBERS + LAW_NUMBERS)[alike]
    choices, styles, law_numbers = hidden.split([6, 2 * STYLE_NUMBERS, LAW_NUMBERS], 1)
    foreshortening, contrast = choices.T[:2]
    blur = psf_fwhm / pixel_scale * (_PSF_SCATTER * normal(generator, slits)).exp()[first]
    blur = (blur / FWHM_PER_SIGMA).clamp_min(1e-3)
    slit_width = uniform(generator, slits, within=_SLIT_WIDTH_IN_PIXELS)[first]
    reach = math.ceil(_PSF_REACH * float(blur.max()))
    padded = functional.pad(mu, (reach, reach), mode="replicate")
    lattice = _lattice(padded[place], offset, blur, slit_width, pixel_scale, foreshortening)
    structures = [
        _seen_from(each.rows(place), offset / pixel_scale)
        for each in _structures(lattice, theta[:, 2], choices, styles, log_lengths, generator)
    ]
    law, terms = field_laws(law_numbers), tilts.visibility_terms(theta[:, 0], padded)
    spread = _MOST_CONTRAST * (1.25 * contrast - 0.25).clamp_min(0)
    kernel, blurred = _kernel(blur, reach), []
    size = max(1, _PIXELS_A_PASS // padded.shape[1])
    for part in (slice(start, start + size) for start in range(0, slits, size)):
        fields = [
            multiscale.gaussian_fields(
                each.rows(part), lattice.along[part], lattice.across[part], n
            )
            for n, each in enumerate(structures)
        ]
        columns = (each[part] for each in (theta, padded, terms, spread, choices[:, 4:] < 0.5))
        blurred.append(_blur(_facets(fields, law.rows(part), atmospheres, *columns), kernel[part]))
    values = torch.cat(blurred)
    return Sun(values[..., 2:].unflatten(-1, (2, -1)), values[..., 0], values[..., 1], mu)


@functools.cache
def _keep_freed_memory() -> None:
    """Page faults would take a third of the time, since glibc returns each pass's memory.

    It keeps twice as much as the largest block yet freed, up to 32 MB. This one is never touched.
    """
    torch.empty(30 << 20, dtype=torch.uint8, device="cpu")


def _facets(
    fields: list[Tensor],
    law: FieldLaw,
    atmospheres: Atmospheres,
    theta: Tensor,
    mu: Tensor,
    terms: Tensor,
    spread: Tensor,
    as_vector: Tensor,
) -> Tensor:
    """(S, T, 2 + 2 BASIS_CURVES), sums over the rows: I, I B_LOS, and Q and U for each curve."""
    (corrugation, magnetic), spread = fields, spread[:, None, None]
    mu, terms = (each.repeat_interleave(STEPS_A_PIXEL, -1) for each in (mu[:, None], terms))
    tilt = _uniform_pair(corrugation, as_vector[:, 0])
    facet = tilts.normals(*tilt, theta[:, 0, None, None], mu, terms)
    direction = law.direction(*_uniform_pair(magnetic, as_vector[:, 1]), mu)
    brightness, strength = law.linked(corrugation[:, 2], magnetic[:, 2])
    strength = law.strength(strength, theta[:, 1])
    intensity = brightness.mul_(spread).sub_(spread**2 / 2).exp_()
    # With I in the place of the anisotropy, these are Q and U for an anisotropy of 1.
    polarized = atmospheres.summed_on_basis(
        facet[2], *scatter(facet, direction, strength, intensity)
    )
    sums = [intensity.sum(1), strength.mul_(direction[2]).mul_(intensity).sum(1)]
    return torch.cat([torch.stack(sums, -1), *polarized], -1)


def _kernel(blur: Tensor, reach: int) -> Tensor:
    """(S, steps): the PSF integrated over the pixel, and the mean over the rows."""
    steps = (2 * reach + 1) * STEPS_A_PIXEL
    place = (torch.arange(steps).to(blur) - (steps - 1) / 2) / STEPS_A_PIXEL
    low, high = (torch.special.ndtr((place + edge) / blur[:, None]) for edge in (-0.5, 0.5))
    return (high - low) / (high - low).sum(1, keepdim=True) / ROWS


def _blur(sums: Tensor, kernel: Tensor) -> Tensor:
    """(S, T, C) -> (S, N, C), without the margins."""
    pixels = (sums.shape[1] - kernel.shape[1]) // STEPS_A_PIXEL + 1
    phases = sums.unflatten(1, (-1, STEPS_A_PIXEL)).transpose(1, 2).flatten(2)
    shifted = (kernel.unflatten(1, (-1, STEPS_A_PIXEL)) @ phases).unflatten(2, (-1, sums.shape[2]))
    return shifted.unfold(2, pixels, 1).diagonal(dim1=1, dim2=2).permute(0, 3, 2, 1).sum(1)


def _lattice(
    mu: Tensor,
    offset: Tensor,
    blur: Tensor,
    slit_width: Tensor,
    pixel_scale: Tensor,
    foreshortening: Tensor,
) -> Lattice:
    # Half of the Suns are not foreshortened, and a quarter fully so.
    power = (4 * foreshortening - 2).clamp(0, 1)[:, None]
    stretch = mu.clamp_min(_LEAST_FORESHORTENING) ** (-2 * power) - 1
    outward = SOLAR_RADIUS * sine(mu).diff(prepend=sine(mu[:, :1])) / pixel_scale[:, None]
    radial = outward.square().clamp_max(1)
    step = (1 + stretch * radial).sqrt() * pixel_scale[:, None] / STEPS_A_PIXEL
    sideways = (1 + stretch * (1 - radial)).sqrt().mean(1)
    width = (blur**2 + slit_width**2 / 12).sqrt() * pixel_scale
    rows = torch.special.ndtri((torch.arange(ROWS).to(mu) + 0.5) / ROWS)
    return Lattice(
        step.repeat_interleave(STEPS_A_PIXEL, 1).cumsum(1),
        sideways[:, None] * (offset[:, None] + width[:, None] * rows / rows.std(correction=0)),
        resolution_area(blur * FWHM_PER_SIGMA * pixel_scale, pixel_scale),
        step.mean(1) * math.sqrt(4 * math.pi) * width * sideways / ROWS,
    )


def _structures(
    lattice: Lattice,
    log_length: Tensor,
    choices: Tensor,
    styles: Tensor,
    log_lengths: Range,
    generator: torch.Generator,
) -> list[Structure]:
    """That of the normal and the intensity, and that of the magnetic field.

    In half of the Suns the magnetic field has the corrugation's structure, and in the rest its own.
    """
    shortest, longest = choices.new_tensor(log_lengths)
    tied, own_length = choices[:, 2:3] < 0.5, shortest.lerp(longest, choices[:, 3])
    style, own_style = styles.chunk(2, 1)
    layout, own_layout = uniform(generator, 2, len(choices), 3)
    own_length = log_length.where(tied[:, 0], own_length)
    kinds = [
        (10**log_length, style, layout),
        (10**own_length, style.where(tied, own_style), layout.where(tied, own_layout)),
    ]
    areas = (lattice.resolution, lattice.spacing)
    corrugation, magnetic = (multiscale.draw_structure(*kind, *areas, generator) for kind in kinds)
    # The six numbers of a facet fill their law evenly only if they come from one place.
    magnetic.starts[:, 2] = corrugation.starts[:, 2]
    return [corrugation, magnetic]


def _seen_from(structure: Structure, pixels_aside: Tensor) -> Structure:
    """Structure finer than the lattice is new at each step of half a pixel."""
    starts = structure.starts.clone()
    starts[:, 2] = (starts[:, 2] + 0.618034 * (2 * pixels_aside).round()) % 1
    return structure._replace(starts=starts)


def _uniform_pair(fields: Tensor, as_vector: Tensor) -> tuple[Tensor, Tensor]:
    """A level on (0, 1) and a turn on (-1, 1): from a field each, or from one with whirls."""
    level, turn = ((fields[:, n] * math.sqrt(0.5)).erf_() for n in (0, 1))
    level.add_(1).mul_(0.5)
    if len(some := as_vector.nonzero()[:, 0]):
        x, y = (fields[:, n].index_select(0, some) for n in (0, 1))
        turn.index_copy_(0, some, torch.atan2(y, x).mul_(1 / math.pi))
        level.index_copy_(0, some, x.square_().addcmul_(y, y).mul_(-0.5).exp_())
    return level, turn
