"""The estimators of the paper's section 3.2, for one slit."""

import functools
from typing import Any

import torch
from torch import Tensor

from ctr_sbi.posterior.densities.density import GridDensity
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import Grid
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.posterior.posterior import as_parameters
from ctr_sbi.support.environment import single_precision
from ctr_sbi.support.errors import InputError


class Likelihood:
    """L(a, b) of one slit, within the range of the prior. Densities are per squared percent."""

    def __init__(self, surface: Surface, prior: Prior, warnings: list[str]) -> None:
        self.surface, self._prior = surface, prior
        self.warnings = warnings

    @single_precision
    def log(self, theta: Any) -> Tensor:
        """ln L, (..., 2) -> (...)."""
        theta = as_parameters(theta, self._prior.box.names)
        if not self._prior.box.contains(theta).all():
            raise InputError(
                f"theta lies outside the prior's range, {self._prior.box.ranges}. "
                "Give ExactLikelihood a wider prior."
            )
        return self.surface(theta)

    @functools.cached_property
    @single_precision
    def maximum(self) -> Tensor:
        """The (a, b) of the largest likelihood (equation 11), to 1e-7 of the range."""
        grid = GridDensity(self.surface, Prior(self._prior.box)).grid
        for _ in range(9):
            best = grid.points[self.surface.on_grid(grid).argmax()]
            window = []
            for centre, (start, stop), cells in zip(
                grid.box.to_unit(best).tolist(), grid.window, grid.shape, strict=True
            ):
                reach = 4 * (stop - start) / cells
                window.append((max(centre - reach, 0.0), min(centre + reach, 1.0)))
            grid = Grid(grid.box, window, (48, 48))
        return best

    def ratio(self, theta: Any, other: Any = None) -> Tensor:
        """L(theta) / L(other), equation 12. Without `other` it is L / L_max, equation 13."""
        return torch.exp(self.log(theta) - self.log(self.maximum if other is None else other))

    @functools.cached_property
    @single_precision
    def log_evidence(self) -> float:
        """ln of the likelihood averaged over the prior."""
        return GridDensity(self.surface, self._prior).log_evidence
