"""The representations behind a posterior: a grid, or weighted draws."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.inference.prior import Prior
from ctr_sbi.inference.quadrature import integrate
from ctr_sbi.inference.surface import Surface

SUMMARY_DRAWS = 20_000
_BINS = 200


class Density(ABC):
    """A normalized density over the parameters."""

    warnings: Sequence[str] = ()
    details: Mapping[str, dict[str, float]] = MappingProxyType({})

    @abstractmethod
    def log_prob(self, theta: Tensor) -> Tensor:
        """(..., D) -> (...)."""

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, D)."""

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The edges of some cells along one parameter, and the probability in each."""
        mass, edges = np.histogram(self._summary_draws[:, axis], _BINS)
        return edges, mass / mass.sum()

    def profile(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The same edges, and a density in each cell that is smooth enough to find its peak."""
        edges, mass = self.marginal(axis)
        cells = np.arange(len(mass))
        spread = np.sqrt(max(mass @ cells**2 - (mass @ cells) ** 2, 1.0))
        kernel = np.exp(-0.5 * ((cells[:, None] - cells) / (0.15 * spread)) ** 2)
        return edges, kernel @ mass / kernel.sum(1) / np.diff(edges)

    @functools.cached_property
    def _summary_draws(self) -> np.ndarray:
        return self.sample(SUMMARY_DRAWS, torch.Generator().manual_seed(0)).double().numpy()


class LikelihoodDensity(Density):
    """Likelihood times prior, over the evidence."""

    surface: Surface
    prior: Prior
    log_evidence: float

    def log_prob(self, theta: Tensor) -> Tensor:
        log_likelihood = self.surface(self.prior.box.clamp(theta))
        return log_likelihood - self.log_evidence + self.prior.log_prob(theta)


class GridDensity(LikelihoodDensity):
    """Normalized and sampled on a grid that follows the posterior."""

    def __init__(self, surface: Surface, prior: Prior) -> None:
        self.surface, self.prior = surface, prior
        self._integral = integral = integrate(
            lambda grid: surface.on_grid(grid) + prior.log_cell_mass(grid), prior.box
        )
        self.grid, self.mass, self.log_evidence = integral.grid, integral.mass, integral.log_total
        if not integral.resolved:
            self.warnings = [
                "The posterior has features finer than the finest grid, so its intervals are "
                "rough. Narrow the prior around it, or sample with MCMC."
            ]

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._integral.sample(count, generator)

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        mass = self.mass.double().movedim(axis, 0).reshape(self.grid.shape[axis], -1).sum(1)
        return self.grid.edges[axis].numpy(), (mass / mass.sum()).numpy()

    def profile(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        edges, mass = self.marginal(axis)
        return edges, mass / np.diff(edges)


class DrawnDensity(LikelihoodDensity):
    """Known through weighted draws, from importance sampling or MCMC."""

    chains: Tensor | None = None

    def __init__(
        self, surface: Surface, prior: Prior, log_evidence: float, draws: Tensor, weights: Tensor
    ) -> None:
        self.surface, self.prior, self.log_evidence = surface, prior, log_evidence
        self.draws, self.weights = draws, weights

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.draws[torch.multinomial(self.weights, count, True, generator=generator)]
