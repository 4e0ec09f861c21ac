"""Integration on a grid that closes in on the integrand until it is resolved."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.posterior.parameters.box import Box, Grid
from ctr_sbi.support.errors import InputError

# sum(dp^2) / sum(p^2) is 1 / (2 s^2) for a Gaussian s cells wide, also across a thin ridge.
_ROUGHEST = 1 / (2 * 2.0**2)
# A cell with less than this share of the peak lies outside the next, closer grid.
_NEGLIGIBLE = math.exp(-18)
# Bounds on that grid, for each axis and in all, and on how often it closes in.
_FEWEST_CELLS = 48
_MOST_CELLS = 600_000
_MOST_PASSES = 8


@dataclass(frozen=True)
class Integral:
    """Each cell's share of the total, their sums along each axis, and the axes too coarse."""

    grid: Grid
    mass: Tensor
    marginals: Sequence[np.ndarray]
    log_total: float
    rough: Sequence[bool]

    @property
    def resolved(self) -> bool:
        return not any(self.rough)

    def occupied(self) -> list[slice]:
        """On each axis, the cells that hold the integrand, and one more to each side."""
        mass, found = self.mass.numpy(), []
        for axis, cells in enumerate(mass.shape):
            profile = mass.max(tuple(other for other in range(mass.ndim) if other != axis))
            used = (profile > _NEGLIGIBLE * profile.max()).nonzero()[0]
            found.append(slice(max(int(used[0]) - 1, 0), min(int(used[-1]) + 2, cells)))
        return found

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        uniform = torch.rand(count, len(self.grid.shape) + 1, generator=generator)
        total = self.mass.view(-1).cumsum(0)
        # Starting a hair above zero keeps the draw out of empty leading cells.
        cell = torch.searchsorted(total, uniform[:, 0].clamp_min(1e-8) * total[-1])
        centre = self.grid.points.index_select(0, cell).float()
        draws = centre.addcmul_(uniform[:, 1:] - 0.5, self.grid.sizes.index_select(0, cell))
        return self.grid.box.clamp(draws)


def integrate(log_cell_mass: Callable[[Grid], Tensor], box: Box) -> Integral:
    """The total of an integrand, and each cell's share of it."""
    grid = box.grid
    for _ in range(_MOST_PASSES):
        (integral,) = integrate_on(grid, log_cell_mass(grid)[None].clone())
        if not math.isfinite(integral.log_total):
            raise InputError("The density is zero or undefined over the whole prior; check both.")
        if integral.resolved:
            break
        closer = _closer(integral)
        if closer is None:
            break
        grid = closer
    return integral


def integrate_on(grid: Grid, log_cell_mass: Tensor) -> list[Integral]:
    """For each of S integrands on one grid, (S, *grid.shape). It overwrites them."""
    count, axes = len(log_cell_mass), range(1, log_cell_mass.ndim)
    flat = log_cell_mass.reshape(count, -1)
    peak = flat.amax(1, keepdim=True)
    flat = flat.sub_(peak).float().clamp_min_(-40).exp_()
    mass = flat.view(count, *grid.shape)
    sums = [mass.sum(rest) if (rest := [n for n in axes if n != axis]) else mass for axis in axes]
    total = sums[0].sum(1, keepdim=True)
    limit = math.sqrt(_ROUGHEST) * torch.linalg.vector_norm(flat, dim=1)
    steps = (mass.diff(dim=axis).view(count, -1) for axis in axes)
    rough = torch.stack([torch.linalg.vector_norm(step, dim=1) > limit for step in steps], 1)
    marginals = zip(
        *((each.double() / each.double().sum(1, True)).numpy() for each in sums), strict=True
    )
    log_total = (peak.double() + total.double().log())[:, 0].tolist()
    # Each gets memory of its own, so that keeping one does not keep all.
    shares = map(torch.div, mass, total[:, 0].tolist())
    return [
        Integral(grid, *each)
        for each in zip(shares, marginals, log_total, rough.tolist(), strict=True)
    ]


def _closer(integral: Integral) -> Grid | None:
    grid, window, shape = integral.grid, [], []
    for axis, some in enumerate(integral.occupied()):
        window.append(grid.part_window(axis, some))
        cells = (some.stop - some.start) * (2 if integral.rough[axis] else 1)
        shape.append(max(cells, _FEWEST_CELLS))
    return Grid(grid.box, window, shape) if math.prod(shape) <= _MOST_CELLS else None
