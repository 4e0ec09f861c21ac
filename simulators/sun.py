"""The noise-free Sun behind a real slit: facets below the pixel, weighted by their intensity."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from . import multiscale
from .atmospheres import Atmospheres
from .draws import Range, normal, shared, uniform
from .facets import field_direction, field_strength, visible_normals
from .hanle import scatter, sine
from .multiscale import ROWS, STEPS_A_PIXEL, STYLE_NUMBERS, Points, Size
from .structured import FWHM_PER_SIGMA

SOLAR_RADIUS = 960.0
"""In arcsec, as seen from the Earth on average."""

# A PSF is known to about this share of its width.
_PSF_SCATTER = 0.08
_SLIT_WIDTH_IN_PIXELS = (0.3, 1.5)
# The standard deviation of ln I, for facets.
_MOST_CONTRAST = 0.7
# The height of the structure ends its foreshortening near the limb.
_LEAST_FORESHORTENING = 0.1
_PSF_REACH = 3
# Small enough to stay in the processor's cache.
_PIXELS_A_PASS = 4000


@dataclass(frozen=True)
class Sun:
    """S blurred slits of N pixels, for any curve.

    Attributes:
        stokes: (S, N, 2, BASIS_CURVES), Stokes Q and U for each basis curve.
        intensity: (S, N), close to 1 on average.
    """

    stokes: Tensor
    intensity: Tensor


def resolution_area(psf_fwhm: Size, pixel_scale: Size) -> Size:
    """The area over which a pixel averages, in square arcsec."""
    return 4 * math.pi * ((psf_fwhm / FWHM_PER_SIGMA) ** 2 + pixel_scale**2 / 12)


def draw_sun(
    theta: Tensor,
    mu: Tensor,
    psf_fwhm: Tensor,
    pixel_scale: Tensor,
    first: Tensor,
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
            their kind of structure.
        atmospheres: Gives the basis curves.
        log_lengths: The range of the field's own log_length, where it has one.
        generator: The source of every random number.
    """
    own = torch.arange(len(theta), device=theta.device)
    alike = torch.where(theta[:, 2] == theta[first, 2], first, own)
    # Foreshortening, contrast, four choices that `_fields` makes, and two styles of structure.
    hidden = uniform(generator, len(theta), 2 * STYLE_NUMBERS + 6)[alike]
    errors = [
        psf_fwhm / pixel_scale * (_PSF_SCATTER * normal(generator, len(theta))).exp()[first],
        shared(uniform(generator, len(theta), within=_SLIT_WIDTH_IN_PIXELS), first, 1, generator),
    ]
    slits_a_pass = max(1, _PIXELS_A_PASS // mu.shape[1])
    columns = (theta, mu, hidden, *errors, pixel_scale)
    blur = partial(_blurred, atmospheres=atmospheres, log_lengths=log_lengths, generator=generator)
    blurred = torch.cat(
        [blur(*(each[part] for each in columns)) for part in own.split(slits_a_pass)]
    )
    return Sun(blurred[..., 1:].unflatten(-1, (2, -1)), blurred[..., 0])


def _blurred(
    theta: Tensor,
    mu: Tensor,
    hidden: Tensor,
    psf_pixels: Tensor,
    slit_width: Tensor,
    pixel_scale: Tensor,
    atmospheres: Atmospheres,
    log_lengths: Range,
    generator: torch.Generator,
) -> Tensor:
    """(S, N, 1 + 2 BASIS_CURVES): I, then Q and U for each basis curve."""
    blur = (psf_pixels / FWHM_PER_SIGMA).clamp_min(1e-3)
    reach = math.ceil(_PSF_REACH * float(blur.max()))
    mu = torch.nn.functional.pad(mu, (reach, reach), mode="replicate")
    foreshortening, contrast, *_ = hidden.T
    points = _points(mu, blur, slit_width, pixel_scale, foreshortening)
    fields = _fields(points, theta[:, 2], hidden[:, 2:], log_lengths, generator)
    tilt, azimuth, brightness, *magnetic = fields.unflatten(2, (mu.shape[1], -1)).flatten(3)

    facet = visible_normals(tilt, azimuth, theta[:, 0, None, None], mu[..., None])
    direction = field_direction(torch.stack(magnetic[2:0:-1]))
    strength = field_strength(magnetic[0], theta[:, 1, None, None])
    spread = _MOST_CONTRAST * (1.25 * contrast - 0.25).clamp_min(0)[:, None, None]
    intensity = (spread * brightness - spread**2 / 2).exp_()
    # With I in the place of the anisotropy, these are Q and U for an anisotropy of 1.
    stokes = torch.stack(scatter(facet, direction, strength, intensity)).view(2, -1, ROWS)
    basis = atmospheres.basis(facet[2]).view(len(stokes[0]), ROWS, -1)
    polarized = (stokes.movedim(0, 1) @ basis).flatten(1)
    across = torch.cat([intensity.view(-1, ROWS).sum(1, keepdim=True), polarized], 1) / ROWS

    steps = (2 * reach + 1) * STEPS_A_PIXEL
    place = (torch.arange(steps).to(blur) - (steps - 1) / 2) / STEPS_A_PIXEL
    # The PSF, integrated over the pixel.
    low, high = (torch.special.ndtr((place + edge) / blur[:, None]) for edge in (-0.5, 0.5))
    kernel = (high - low) / (high - low).sum(1, keepdim=True)
    windows = across.view(len(mu), -1, across.shape[1]).unfold(1, steps, STEPS_A_PIXEL)
    return (kernel[:, None, None] @ windows.mT)[:, :, 0]


def _points(
    mu: Tensor, blur: Tensor, slit_width: Tensor, pixel_scale: Tensor, foreshortening: Tensor
) -> Points:
    """The lattice. Its rows lie at quantiles of the profile across the slit, and weigh alike."""
    # Half of the Suns are not foreshortened, and a quarter fully so.
    power = (4 * foreshortening - 2).clamp(0, 1)[:, None]
    stretch = mu.clamp_min(_LEAST_FORESHORTENING) ** (-2 * power) - 1
    outward = SOLAR_RADIUS * sine(mu).diff(prepend=sine(mu[:, :1])) / pixel_scale[:, None]
    radial = outward.square().clamp_max(1)
    step = (1 + stretch * radial).sqrt() * pixel_scale[:, None] / STEPS_A_PIXEL
    sideways = (1 + stretch * (1 - radial)).sqrt().mean(1)
    width = (blur**2 + slit_width**2 / 12).sqrt() * pixel_scale
    rows = torch.special.ndtri((torch.arange(ROWS).to(mu) + 0.5) / ROWS)
    return Points(
        step.repeat_interleave(STEPS_A_PIXEL, 1).cumsum(1),
        (width * sideways)[:, None] * rows / rows.std(correction=0),
        resolution_area(blur * FWHM_PER_SIGMA * pixel_scale, pixel_scale),
        step.mean(1) * math.sqrt(4 * math.pi) * width * sideways / ROWS,
    )


def _fields(
    points: Points,
    log_length: Tensor,
    hidden: Tensor,
    log_lengths: Range,
    generator: torch.Generator,
) -> Tensor:
    """(6, S, T, ROWS): the normal's tilt and azimuth, the intensity, and the magnetic field's
    strength, azimuth and inclination. All are uniform numbers but the intensity, which is normal.

    In half of the Suns the magnetic field has the corrugation's structure, and in the rest its own.
    """
    shortest, longest = hidden.new_tensor(log_lengths)
    tied, own_length = hidden[:, :1] < 0.5, shortest.lerp(longest, hidden[:, 1])
    style, own_style = hidden[:, 4:].chunk(2, 1)
    layout, own_layout = uniform(generator, 2, len(hidden), 3)
    structures = [
        (10**log_length, style, layout),
        (
            10 ** log_length.where(tied[:, 0], own_length),
            style.where(tied, own_style),
            layout.where(tied, own_layout),
        ),
    ]
    pixels = points.along.shape[1] // STEPS_A_PIXEL
    evenly = multiscale.evenly_spread(len(hidden), pixels, generator)
    fields = []
    for structure, even, as_vector in zip(structures, evenly, hidden[:, 2:4].T < 0.5, strict=True):
        gaussian = multiscale.gaussian_fields(points, *structure, even, generator)
        x, y, third = gaussian.movedim(-1, 0).contiguous()
        fields += [*_uniform_pair(x, y, as_vector), third]
    fields[-1] = torch.special.ndtr(fields[-1])
    return torch.stack(fields)


def _uniform_pair(x: Tensor, y: Tensor, as_vector: Tensor) -> tuple[Tensor, Tensor]:
    """A size and an angle: from a field each, or from one vector field, which has whirls."""
    size, angle = torch.special.ndtr(x), torch.special.ndtr(y)
    x, y = x[as_vector], y[as_vector]
    size[as_vector] = (-0.5 * (x * x + y * y)).exp()
    angle[as_vector] = torch.atan2(y, x) / (2 * math.pi) + 0.5
    return size, angle
