"""A slit's log likelihood as a function of the parameters."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ctr_sbi.inference.box import Grid


class Surface(ABC):
    """Subclasses give the value at points, and may give a faster way over a whole grid."""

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
