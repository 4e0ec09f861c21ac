"""Where a slit samples the Sun, and how the telescope blurs those samples into pixels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.simulators.physics.hanle import sine
from ctr_sbi.simulators.physics.optics import FWHM_PER_SIGMA, SOLAR_RADIUS, resolution_area
from ctr_sbi.simulators.realistic.multiscale import ROWS, STEPS_A_PIXEL

# The height of the structure ends its foreshortening near the limb.
_LEAST_FORESHORTENING = 0.1


class Optics(NamedTuple):
    """Each (S,): the pixels in arcsec, and in pixels the PSF's sigma and the slit's width."""

    pixel_scale: Tensor
    blur: Tensor
    slit_width: Tensor


class FacetLattice(NamedTuple):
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


def lay_out(mu: Tensor, offset: Tensor, optics: Optics, foreshortening: Tensor) -> FacetLattice:
    """A radial arcsec on the sky spans mu^-foreshortening on the Sun. `offset` moves it aside."""
    pixel_scale, blur, slit_width = optics
    stretch = mu.clamp_min(_LEAST_FORESHORTENING) ** (-2 * foreshortening[:, None]) - 1
    outward = SOLAR_RADIUS * sine(mu).diff(prepend=sine(mu[:, :1])) / pixel_scale[:, None]
    radial = outward.square().clamp_max(1)
    step = (1 + stretch * radial).sqrt() * pixel_scale[:, None] / STEPS_A_PIXEL
    sideways = (1 + stretch * (1 - radial)).sqrt().mean(1)
    width = (blur**2 + slit_width**2 / 12).sqrt() * pixel_scale
    rows = torch.special.ndtri((torch.arange(ROWS).to(mu) + 0.5) / ROWS)
    return FacetLattice(
        step.repeat_interleave(STEPS_A_PIXEL, 1).cumsum(1),
        sideways[:, None] * (offset[:, None] + width[:, None] * rows / rows.std(correction=0)),
        resolution_area(blur * FWHM_PER_SIGMA * pixel_scale, pixel_scale),
        step.mean(1) * math.sqrt(4 * math.pi) * width * sideways / ROWS,
    )


def psf_kernel(blur: Tensor, reach: int) -> Tensor:
    """(S, steps): a Gaussian PSF integrated over the pixel, and the mean over the rows."""
    steps = (2 * reach + 1) * STEPS_A_PIXEL
    place = (torch.arange(steps).to(blur) - (steps - 1) / 2) / STEPS_A_PIXEL
    low, high = (torch.special.ndtr((place + edge) / blur[:, None]) for edge in (-0.5, 0.5))
    return (high - low) / (high - low).sum(1, keepdim=True) / ROWS


def into_pixels(sums: Tensor, kernel: Tensor) -> Tensor:
    """(S, T, C) -> (S, N, C): each slit convolved with its kernel, without the margins.

    One matrix product for all shifts. The plain convolution would add a fifth to a simulation.
    """
    pixels = (sums.shape[1] - kernel.shape[1]) // STEPS_A_PIXEL + 1
    phases = sums.unflatten(1, (-1, STEPS_A_PIXEL)).transpose(1, 2).flatten(2)
    shifted = (kernel.unflatten(1, (-1, STEPS_A_PIXEL)) @ phases).unflatten(2, (-1, sums.shape[2]))
    return shifted.unfold(2, pixels, 1).diagonal(dim1=1, dim2=2).permute(0, 3, 2, 1).sum(1)
