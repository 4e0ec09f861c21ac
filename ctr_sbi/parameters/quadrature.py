"""Integration on a grid that closes in on the integrand until it is resolved."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ctr_sbi.errors import InputError
from ctr_sbi.parameters.box import Box, Grid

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
    grid: Grid
    mass: Tensor
    log_total: float
    resolved: bool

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
        values = log_cell_mass(grid)
        peak = float(values.max())
        if not math.isfinite(peak):
            raise InputError("The density is zero or undefined over the whole prior; check both.")
        relative = (values - peak).float().clamp_min_(-40).exp_()
        flat = relative.view(-1)
        limit = _ROUGHEST * float(flat @ flat)
        steps = (relative.diff(dim=axis).view(-1) for axis in range(len(box)))
        rough = [float(step @ step) > limit for step in steps]
        total = float(flat.sum())
        integral = Integral(grid, relative / total, peak + math.log(total), not any(rough))
        if integral.resolved:
            break
        closer = _closer(grid, relative, rough)
        if closer is None:
            break
        grid = closer
    return integral


def _closer(grid: Grid, relative: Tensor, rough: list[bool]) -> Grid | None:
    window, shape = [], []
    for axis, ((start, stop), cells) in enumerate(zip(grid.window, grid.shape, strict=True)):
        profile = relative.movedim(axis, 0).reshape(cells, -1).amax(1)
        used = (profile > _NEGLIGIBLE).nonzero()
        first, last = max(int(used[0]) - 1, 0), min(int(used[-1]) + 2, cells)
        step = (stop - start) / cells
        window.append((start + first * step, start + last * step))
        shape.append(max((last - first) * (2 if rough[axis] else 1), _FEWEST_CELLS))
    return Grid(grid.box, window, shape) if math.prod(shape) <= _MOST_CELLS else None
