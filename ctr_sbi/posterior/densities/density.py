"""The representations behind a posterior: a grid, or weighted draws."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.posterior.parameters.quadrature import Integral, integrate
from ctr_sbi.support.findings import CAUTION, Finding

if TYPE_CHECKING:
    from ctr_sbi.posterior.densities.by_geometry import Geometries

SUMMARY_DRAWS = 20_000
_BINS = 200
# Of a marginal, in its standard deviations.
_SMOOTHING = 0.15
_PLANE_BINS = 90
_NEGLIGIBLE_MASS = 1e-8


class Density(ABC):
    """A normalized density over the parameters. A subclass gives `log_prob` and `sample`.

    Attributes:
        warnings: Its own reasons for caution.
        details: The figures of its sampler, by the sampler's name.
        chains: (chains, steps, D), if it comes from MCMC.
        sign_evidence: ln of the evidence for the opposite sign of Q, if its network learnt that.
    """

    chains: Tensor | None = None
    sign_evidence: float | None = None
    warnings: Sequence[str] = ()
    details: Mapping[str, dict[str, float]] = MappingProxyType({})

    @abstractmethod
    def log_prob(self, theta: Tensor) -> Tensor:
        """(..., D) -> (...)."""

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, D)."""

    def geometries(self) -> "Geometries | None":
        """Its parts, if its network tells the geometries of the field apart."""
        return None

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The edges of some cells along one parameter, and the probability in each."""
        mass, edges = np.histogram(self._summary_draws[:, axis], _BINS)
        return edges, mass / mass.sum()

    def profile(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The same edges, and a density in each cell that is smooth enough to find its peak."""
        edges, mass = self.marginal(axis)
        first, second = (_powers(len(mass)) @ mass).tolist()
        width = _SMOOTHING * math.sqrt(max(second - first**2, 1.0))
        # Rounded, so that the slits of a batch share their kernels.
        kernel, weight = _smoothing(len(mass), round(width, 2))
        return edges, np.correlate(mass, kernel, "same") / (weight * (edges[1:] - edges[:-1]))

    def plane(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The probability in cells over the first two parameters, and their edges on each."""
        return smoothed_plane(self._summary_draws[:, :2], None, len(self._summary_draws))

    def quadrature(self) -> tuple[Tensor, Tensor, Tensor]:
        """Points (T, D) for taking expectations, their weights, and the log density at them."""
        points = torch.from_numpy(self._summary_draws)
        return points, points.new_full((len(points),), 1 / len(points)), self.log_prob(points)

    @functools.cached_property
    def _summary_draws(self) -> np.ndarray:
        return self.sample(SUMMARY_DRAWS, torch.Generator().manual_seed(0)).double().numpy()


def smoothed_plane(
    draws: np.ndarray, weights: np.ndarray | None, effective: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Density.plane` from draws (T, 2), smoothed by Scott's rule so that contours close."""
    from scipy.ndimage import gaussian_filter

    counts, edges = np.histogramdd(draws, _PLANE_BINS, weights=weights)
    spread = np.sqrt(np.cov(draws.T, aweights=weights).diagonal())
    widths = spread * effective ** (-1 / 6) / [each[1] - each[0] for each in edges]
    return gaussian_filter(counts / counts.sum(), widths), edges[0], edges[1]


@functools.lru_cache(8)
def _powers(cells: int) -> np.ndarray:
    return np.arange(float(cells)) ** np.array([[1], [2]])


@functools.lru_cache(1024)
def _smoothing(cells: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel, and how much of it lies within the cells when it is centred on each."""
    reach = min(math.ceil(5 * width), (cells - 1) // 2)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return kernel, np.correlate(np.ones(cells), kernel, "same")


class StoredDensity(Density):
    """Known only by the draws of a saved result."""

    def __init__(self, draws: Tensor) -> None:
        self._draws = draws
        vars(self)["_summary_draws"] = draws.double().numpy()

    def log_prob(self, theta: Tensor) -> Tensor:
        raise NotImplementedError

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._draws[torch.randint(len(self._draws), (count,), generator=generator)]


class LikelihoodDensity(Density):
    """Likelihood times prior, over the evidence (equation 10 of the paper)."""

    surface: Surface
    prior: Prior
    log_evidence: float

    def log_prob(self, theta: Tensor) -> Tensor:
        log_likelihood = self.surface(self.prior.box.clamp(theta))
        return log_likelihood - self.log_evidence + self.prior.log_prob(theta)


class GridDensity(LikelihoodDensity):
    """Normalized and sampled on a grid that follows the posterior."""

    def __init__(self, surface: Surface, prior: Prior, integral: Integral | None = None) -> None:
        self.surface, self.prior = surface, prior
        self._integral = integral = integral or integrate(
            lambda grid: surface.on_grid(grid) + prior.log_cell_mass(grid), prior.box
        )
        self.grid, self.mass, self.log_evidence = integral.grid, integral.mass, integral.log_total
        if not integral.resolved:
            self.warnings = [
                Finding(
                    "grid-too-coarse",
                    CAUTION,
                    "The posterior has features finer than the finest grid, so its intervals are "
                    "rough. Narrow the prior around it, or sample with MCMC.",
                )
            ]

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._integral.sample(count, generator)

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        return self.grid.edges[axis].numpy(), self._integral.marginals[axis]

    def profile(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        edges, mass = self.marginal(axis)
        return edges, mass / (edges[1:] - edges[:-1])

    def plane(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mass = self.mass.view(*self.grid.shape[:2], -1).sum(-1)
        return mass.numpy(), self.grid.edges[0].numpy(), self.grid.edges[1].numpy()

    def quadrature(self) -> tuple[Tensor, Tensor, Tensor]:
        used = self.mass.view(-1) > _NEGLIGIBLE_MASS
        mass = self.mass.view(-1)[used].double()
        return self.grid.points[used], mass, mass.log() - self.grid.log_volume.view(-1)[used]


class DrawnDensity(LikelihoodDensity):
    """Known through weighted draws, from importance sampling or MCMC."""

    def __init__(
        self, surface: Surface, prior: Prior, log_evidence: float, draws: Tensor, weights: Tensor
    ) -> None:
        self.surface, self.prior, self.log_evidence = surface, prior, log_evidence
        self.draws, self.weights = draws, weights

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.draws[torch.multinomial(self.weights, count, True, generator=generator)]
