"""A slit's log likelihood as a function of the parameters."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ctr_sbi.posterior.parameters.box import Grid


class Surface(ABC):
    """The likelihood surface of one slit: ln L(theta), up to a constant.

    A subclass gives `at`, and may give a faster `on_grid`. `Estimator` has an example.
    """

    points_a_pass = 16384

    @abstractmethod
    def at(self, theta: Tensor) -> Tensor:
        """(T, D) float64 -> (T,)."""

    def __call__(self, theta: Tensor) -> Tensor:
        """(..., D) -> (...) float64, in bounded memory."""
        parts = theta.double().reshape(-1, theta.shape[-1]).split(self.points_a_pass)
        return torch.cat([self.at(part) for part in parts]).double().view(theta.shape[:-1])

    def on_grid(self, grid: Grid) -> Tensor:
        return self(grid.points).view(grid.shape)
