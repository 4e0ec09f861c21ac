"""Posteriors of many slits at once, where ln L is a slit's summary times a function of theta.

That function is the same for every slit. It is computed once on the prior's grid, and once on
each of two finer ones, from which a narrow posterior takes only the window that it needs.
"""

import math
from collections.abc import Callable

from torch import Tensor

from ctr_sbi.posterior.parameters.box import Grid
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.posterior.parameters.quadrature import Integral, integrate_on

_MOST_CELLS = 200_000
# So that a batch of grids stays in the processor's cache.
_CELLS_A_PASS = 400_000


class LinearQuadrature:
    """`basis` gives that function on a grid, as (cells, rank), on the summaries' device."""

    def __init__(self, basis: Callable[[Grid], Tensor], prior: Prior) -> None:
        self._basis, self.prior = basis, prior
        self._levels: dict[int, tuple[Grid, Tensor, Tensor]] = {}

    def integrals(self, summaries: Tensor) -> list[Integral | None]:
        """For (S, rank). None where a posterior is too narrow for these grids."""
        grid, basis, log_prior = self._level(1)
        found: list[Integral | None] = []
        for part in summaries.split(max(_CELLS_A_PASS // log_prior.numel(), 1)):
            logs = log_prior.view(-1).addmm(part, basis.flatten(0, -2).T).cpu()
            first = integrate_on(grid, logs.view(-1, *grid.shape))
            found += map(self._refined, first, part)
        return found

    def _refined(self, integral: Integral, summary: Tensor) -> Integral | None:
        if not math.isfinite(integral.log_total):
            return None
        whole, factor = integral.grid.shape, 1
        corner = [0] * len(whole)
        while not integral.resolved:
            factor *= 2
            if math.prod(whole) * factor ** len(whole) > _MOST_CELLS:
                return None
            cells = tuple(
                slice(2 * (start + some.start), 2 * (start + some.stop))
                for start, some in zip(corner, integral.occupied(), strict=True)
            )
            corner = [some.start for some in cells]
            grid, basis, log_prior = self._level(factor)
            logs = (basis[cells] @ summary).add_(log_prior[cells]).cpu()
            (integral,) = integrate_on(grid.part(cells), logs[None])
        return integral

    def _level(self, factor: int) -> tuple[Grid, Tensor, Tensor]:
        if factor not in self._levels:
            grid = self.prior.box.grid
            if factor > 1:
                grid = Grid(grid.box, grid.window, [factor * cells for cells in grid.shape])
            basis = self._basis(grid).reshape(*grid.shape, -1)
            self._levels[factor] = grid, basis, self.prior.log_cell_mass(grid).to(basis)
        return self._levels[factor]
