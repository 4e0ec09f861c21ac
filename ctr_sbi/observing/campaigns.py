"""Random observing campaigns: groups of straight slits, each with its own instrument and line."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.setups import chords, mu_ends, present_pixels, slit_sigma
from ctr_sbi.parameters.box import Box
from ctr_sbi.simulators.draws import log_uniform, shared, uniform
from ctr_sbi.simulators.structured import CLASP_PIXEL_SCALE, CLASP_PSF_FWHM
from ctr_sbi.slit import Slit

# The share of the instruments that are within a tenth of CLASP's.
_LIKE_CLASP = 0.3
# The shares of slits at one mu, along the limb, and on an even ramp in mu. The rest are chords.
_ALONG_LIMB, _RAMPS = 0.17, 0.1
# How often the slits of a group have the same instrument, pointing and noise.
_SAME_INSTRUMENT, _SAME_POINTING, _SAME_NOISE = 0.85, 0.5, 0.7
# The share of slits that are shorter than the others of their batch.
_SHORTENED = 0.25
MOST_SLITS = 8
# In a report: the share of observations with several slits, and how many have one pixel count.
_SEVERAL, _A_BATCH = 0.3, 6


def draw_length(domain: Domain, generator: torch.Generator) -> int:
    """A pixel count: even in its logarithm for half of the draws, and even for the rest."""
    low, high = domain.pixels
    draw = log_uniform if float(uniform(generator)) < 0.5 else uniform
    return int(min(float(draw(generator, within=(low, high + 1))), high))


def draw_pointings(
    domain: Domain, first: Tensor, pixels: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """mu (S, N), and the PSF width and pixel scale (S,), for slits in the groups `first`."""
    assert domain.psf_fwhm and domain.pixel_scale and domain.psf_pixels
    slits = len(first)
    scale = log_uniform(generator, slits, within=domain.pixel_scale)
    # Most instruments sample their PSF with two pixels or more, but a binned slit has none left.
    blur = (1.05 * uniform(generator, slits).sqrt() - 0.05).clamp_min(0)
    blur = blur.where(uniform(generator, slits) < 0.7, uniform(generator, slits) ** 2)
    sharpest, widest = blur.new_tensor(domain.psf_pixels)
    instrument = torch.stack([scale * sharpest.lerp(widest, blur), scale])
    clasp = scale.new_tensor([[CLASP_PSF_FWHM], [CLASP_PIXEL_SCALE]])
    clasp = clasp * uniform(generator, 2, slits, within=(0.9, 1.1))
    instrument = clasp.where(uniform(generator, slits) < _LIKE_CLASP, instrument)
    psf_fwhm, scale = shared(instrument.T, first, _SAME_INSTRUMENT, generator).T
    scale = scale.clamp(*domain.pixel_scale)
    psf_fwhm = psf_fwhm.minimum(domain.psf_pixels[1] * scale).clamp(*domain.psf_fwhm)

    along = torch.linspace(0, 1, pixels, device=generator.device)
    kind = uniform(generator, slits, 1)
    mu = chords(along, pixels * scale[:, None], slits, generator)
    mu = torch.lerp(*mu_ends(domain.mu, slits, generator), along).where(kind < _RAMPS, mu)
    mu = uniform(generator, slits, 1, within=domain.mu).where(kind > 1 - _ALONG_LIMB, mu)
    mu = torch.where(mu[:, :1] > mu[:, -1:], mu.flip(1), mu).clamp(*domain.mu)
    return shared(mu, first, _SAME_POINTING, generator), psf_fwhm, scale


def draw_exposures(
    domain: Domain, first: Tensor, pixels: int, lines: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """sigma and the mask of present pixels, each (S, N), and the number of each slit's line."""
    slits = len(first)
    sigma = shared(slit_sigma(domain, slits, pixels, generator), first, _SAME_NOISE, generator)
    along = torch.linspace(0, 1, pixels, device=generator.device)
    shortest = min(max(domain.pixels[0] / pixels, 0.2), 1)
    end = uniform(generator, slits, 1, within=(shortest, 1))
    end = end.where(
        (uniform(generator, slits, 1) < _SHORTENED) & (first.bincount()[first, None] > 1), 1
    )
    present = present_pixels(along / end, slits, generator) & (along <= end)
    # The power favours the first line a little: of three, it gets two slits in five.
    line = ((lines - 1e-3) * uniform(generator, slits) ** 1.2).long()[first]
    return sigma, present, line


def simulated_campaigns(
    simulator: Any, box: Box, domain: Domain, count: int, generator: torch.Generator
) -> Iterator[tuple[Tensor, list[Slit]]]:
    """Fresh observations of one to MOST_SLITS slits, each with the true theta of its first."""
    for start in range(0, count, _A_BATCH):
        batch = min(_A_BATCH, count - start)
        sizes = uniform(generator, batch, within=(2, MOST_SLITS + 0.999)).long()
        sizes = sizes.where(uniform(generator, batch) < _SEVERAL, 1)
        starts = sizes.cumsum(0) - sizes
        first, pixels = starts.repeat_interleave(sizes), draw_length(domain, generator)
        theta = simulator.share_parameters(box.sample(len(first), generator), first, generator)
        mu, psf_fwhm, scale = draw_pointings(domain, first, pixels, generator)
        sun = simulator.sun(theta, mu, psf_fwhm, scale, first, generator)
        sigma, present, line = draw_exposures(
            domain, first, pixels, len(simulator.lines), generator
        )
        q, u = simulator.observe(sun, theta, sigma, line, first, generator)
        position = scale.double()[:, None] * torch.arange(pixels)
        columns = zip(mu, q, u, sigma, position, strict=True)
        slits = [
            Slit(*each, psf_fwhm=psf_fwhm[n], line=simulator.lines[line[n]])[present[n]]
            for n, each in enumerate(columns)
        ]
        for leader, size in zip(starts.tolist(), sizes.tolist(), strict=True):
            yield theta[leader], slits[leader : leader + size]
