"""A grid of maps as a simulator of whole slits, which it cuts from them at random.

Each map is split into quadrants, so that slits can be cut from a part that a likelihood or a
network has never seen. Between the grid's nodes, a slit is made of stretches from the
neighbouring maps, in proportion to their nearness.
"""

import copy
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.observing.slit import psf_width
from ctr_sbi.simulators import Line, Traits
from ctr_sbi.simulators.arguments import add_noise, flat_prior
from ctr_sbi.simulators.physics.line import as_line
from ctr_sbi.simulators.physics.optics import SOLAR_RADIUS
from ctr_sbi.stokes_maps.blurring import seen_map
from ctr_sbi.stokes_maps.interpolation import GridAxis
from ctr_sbi.stokes_maps.manifest import read_manifest
from ctr_sbi.stokes_maps.stack import MapStack
from ctr_sbi.support.errors import InputError, positive
from ctr_sbi.support.progress import progress

QUADRANTS = (0, 1, 2, 3)
# More stretches would follow theta more closely, but cut through more structures.
_STRETCHES = 6
# In arcsec, between pixels that are known to share nothing.
FAR_APART = 977.0


class MapCuts:
    """Noisy slits from a grid's maps. The last quadrant is kept for `held_out`.

    Args:
        manifest: As for `ModelGrid`.
        psf_fwhm: The blur in arcsec.
        line: The line to reduce cubes of spectra in.
        half_width: Of the window in such cubes, in Å.
    """

    def __init__(
        self,
        manifest: str | Path,
        psf_fwhm: Any,
        line: Line | str | None = None,
        half_width: Any = None,
    ) -> None:
        if manifest is None:
            raise InputError("Name the grid's manifest with manifest=PATH.")
        listed = read_manifest(Path(manifest).expanduser())
        self.files, self.mu, self.views = listed.files, GridAxis(listed.mu), listed.views
        self.nodes = len(self.files) // self.views
        self.axes = [GridAxis(values) for values in listed.parameters.values()]
        self.ranges = {name: (v[0], v[-1]) for name, v in listed.parameters.items()}
        self.parameter_names, self.prior = tuple(self.ranges), flat_prior(*self.ranges.values())
        self.psf_fwhm, self.line = psf_width(psf_fwhm), as_line(line)
        self.half_width = positive("half_width", half_width, "Angstrom")
        self.quadrants: Sequence[int] = QUADRANTS[:-1]
        self.traits = Traits(
            independent_pixels=False,
            instrument=("psf_fwhm", "pixel_scale", "position"),
            mu=(listed.mu[0], listed.mu[-1]),
            revision=1,
        )

    def held_out(self) -> Self:
        """The same grid, cutting only from the quadrant that this one never uses."""
        return self.within(QUADRANTS[-1:])

    def within(self, quadrants: Sequence[int]) -> Self:
        part = copy.copy(self)
        part.stack, part.quadrants = self.stack, quadrants
        return part

    @functools.cached_property
    def stack(self) -> MapStack:
        files = progress(self.files, "Reading the maps", len(self.files))
        return MapStack.of(seen_map(x, self.psf_fwhm, self.line, self.half_width) for x in files)

    @property
    def samples(self) -> np.ndarray:
        """The independent values at each node of the grid."""
        return self.stack.samples.numpy().reshape(self.nodes, -1).sum(1)

    def quadrant(self, node: int, quadrant: int) -> Tensor:
        """(points, 2): q and u in one quadrant of each view at one node of the grid."""
        numbers = range(node * self.views, (node + 1) * self.views)
        return torch.cat([self.stack.quadrant(number, quadrant) for number in numbers])

    def simulate(
        self,
        theta: Tensor,
        mu: Tensor,
        sigma: Tensor,
        generator: torch.Generator | None = None,
        *,
        psf_fwhm: float | None = None,
        pixel_scale: float | None = None,
        position: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """q and u, each (S, N). The pixels lie at `position` (N,), or `pixel_scale` apart."""
        if theta.device.type != "cpu":
            # The maps stay on the CPU, which gets a random stream of its own.
            seed = torch.randint(2**62, (), generator=generator, device=theta.device)
            position = None if position is None else position.cpu()
            own = torch.Generator().manual_seed(int(seed))
            q, u = self.simulate(
                theta.cpu(),
                mu.cpu(),
                sigma.cpu(),
                own,
                psf_fwhm=psf_fwhm,
                pixel_scale=pixel_scale,
                position=position,
            )
            return q.to(theta.device), u.to(theta.device)
        if pixel_scale is not None:
            if psf_fwhm is not None and not math.isclose(psf_fwhm, self.psf_fwhm, abs_tol=1e-5):
                raise InputError("The maps have one blur. Set it with simulator.psf_fwhm=ARCSEC.")
            position = pixel_scale * torch.arange(mu.shape[1])
        position = least_positions(mu[0]) if position is None else position.double()
        number = self._map_numbers(theta, mu, position.argsort().argsort(), generator)
        signal = self.stack.cut_within(self.quadrants, number, position - position.min(), generator)
        return add_noise(signal.float().movedim(-1, 0).contiguous(), sigma, generator, theta)

    def _map_numbers(
        self, theta: Tensor, mu: Tensor, rank: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """(S, N). Rounding each stretch at another level mixes the neighbouring maps linearly."""
        number, stretch = torch.zeros(mu.shape, dtype=torch.long), rank * _STRETCHES // len(rank)
        for axis, values in zip([self.mu, *self.axes], [mu, *theta.T[:, :, None]], strict=True):
            order, within = torch.rand(2, len(theta), _STRETCHES, generator=generator)
            level = (order.argsort(1) + within[:, :1]) / _STRETCHES
            node = (axis.place(values) + level.clamp(1e-4, 1 - 1e-4)[:, stretch]).long()
            number = number * len(axis) + node.clamp_max(len(axis) - 1)
        if self.views == 1:
            return number
        # A slit keeps to one view, so that slits differ as much as the snapshots do.
        return number * self.views + torch.randint(self.views, (len(theta), 1), generator=generator)


def least_positions(mu: Tensor) -> Tensor:
    """For pixels without positions: those of a radial slit, which has the closest possible pixels.

    Where mu does not tell the pixels apart, they are taken as independent.
    """
    if len(mu.unique()) < len(mu):
        return FAR_APART * torch.arange(len(mu), dtype=torch.float64)
    return SOLAR_RADIUS * (1 - mu.double() ** 2).sqrt()
