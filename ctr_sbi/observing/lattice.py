"""A slit laid on the even pixel lattice that a correlated model needs."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.observing.slit import Slit, signal_of
from ctr_sbi.simulators.physics.optics import DEFAULT_PSF_FWHM, TYPICAL_REGION
from ctr_sbi.support.errors import InputError

_WIDEST_PSF = 20


@dataclass(frozen=True)
class PixelLattice:
    """`index` places each pixel. mu is given at every place, gaps too, and rises overall."""

    index: Tensor
    mu: Tensor
    pixel_scale: float
    psf_fwhm: float

    def spread(self, values: Tensor) -> Tensor:
        """The pixels' values at their places, with zero in the gaps."""
        return torch.zeros_like(self.mu).index_copy_(0, self.index, values.float())


def on_lattice(slit: Slit, *, ignore_psf: bool = False) -> PixelLattice:
    """The last few are remembered, since several steps ask for the lattice of one slit."""
    if len(slit) == 1:
        return PixelLattice(torch.zeros(1, dtype=torch.long), slit.mu.float(), TYPICAL_REGION, 0.0)
    if slit.position is None:
        raise InputError(
            "This estimator needs to know where the pixels are. Add a position column in arcsec, "
            "or give the pixel scale (--pixel-scale ARCSEC) if the rows are in order."
        )
    position = slit.position.numpy()
    # Where both ends have one mu, q decides the direction, so that the order of rows never does.
    falling = bool(signal_of(slit)[position.argmin()] > signal_of(slit)[position.argmax()])
    index, mu, scale = _lattice(position.tobytes(), slit.mu.numpy().tobytes(), falling)
    psf_fwhm = DEFAULT_PSF_FWHM if slit.psf_fwhm is None else slit.psf_fwhm
    if psf_fwhm > _WIDEST_PSF * scale and not ignore_psf:
        raise InputError(
            f"A PSF of {psf_fwhm:g} arcsec spans more than {_WIDEST_PSF} pixels of {scale:.2g} "
            "arcsec. Check that both are in arcsec, or bin the slit."
        )
    return PixelLattice(index, mu, scale, psf_fwhm)


@functools.lru_cache(256)
def _lattice(positions: bytes, cosines: bytes, falling: bool) -> tuple[Tensor, Tensor, float]:
    order = np.frombuffer(positions).argsort()
    position, mu = np.frombuffer(positions)[order], np.frombuffer(cosines)[order]
    gaps = np.diff(position)
    if gaps.min() <= 0:
        raise InputError("A correlated slit needs each pixel at a position of its own.")
    # The typical single step, robust to rounded positions and to many missing pixels.
    single = gaps[gaps < 1.5 * np.sort(gaps)[len(gaps) // 10]].mean()
    place = np.concatenate([[0], np.rint(gaps / single).cumsum()])
    scale = (position[-1] - position[0]) / place[-1]
    uneven = np.abs(position - position[0] - place * scale).max() > 0.3 * scale
    if uneven or np.diff(place).min() < 1 or place[-1] > 10 * len(mu):
        raise InputError(
            "The positions are not evenly spaced pixels with a few gaps. Check the position "
            "column, or resample the slit; give separate slits in separate files."
        )
    if (mu[0], falling) > (mu[-1], False):
        order, place, mu = order[::-1], place[-1] - place[::-1], mu[::-1]
    index = np.empty(len(mu), dtype=np.int64)
    index[order] = place
    filled = torch.from_numpy(np.interp(np.arange(place[-1] + 1), place, mu)).float()
    return torch.from_numpy(index), filled, float(scale)
