"""A mixture of Gaussians over the parameters, through the prior's unit cube and a probit.

No draw can leave the prior, and the marginal of the first parameters is known in closed form.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.posterior.densities.by_geometry import Geometries
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.parameters.box import Box

_EDGE = 1e-6
_CELLS, _RIM = 128, 4


def numbers_a_component(parameters: int) -> int:
    """A weight, a mean, and a triangular factor of the covariance."""
    return 1 + parameters + parameters * (parameters + 1) // 2


class GaussianMixture:
    """The mixtures that a network's output (..., K, numbers_a_component) describes."""

    def __init__(self, output: Tensor, box: Box) -> None:
        self.box, size = box, len(box)
        self.log_weights = output[..., 0].log_softmax(-1)
        self.mean = output[..., 1 : 1 + size]
        self.log_scale = 4 * (output[..., 1 + size : 1 + 2 * size] / 4).tanh() - 0.7
        # Row by row, how each parameter follows the standardized ones before it.
        self.slopes = (0.3 * output[..., 1 + 2 * size :]).split(list(range(size)), -1)

    def log_probs(
        self, theta: Tensor, most: int | None = None, among: Tensor | None = None
    ) -> Tensor:
        """(..., D) -> (..., D): the log density of the first parameter, the first two, and so on.

        It is a density in the unit cube, not in theta. `most` stops after so many parameters.
        With `among` (..., K), it is the joint density of theta and of one of those components.
        """
        normal = torch.special.ndtri(self.box.to_unit(theta).clamp(_EDGE, 1 - _EDGE))
        offset, standard = normal[..., None, :] - self.mean, list[Tensor]()
        for axis, slopes in enumerate(self.slopes[:most]):
            rest = offset[..., axis]
            for before, slope in zip(standard, slopes.unbind(-1), strict=True):
                rest = rest - slope * before
            standard.append(rest * (-self.log_scale[..., axis]).exp())
        terms = (-0.5 * torch.stack(standard, -1).square() - self.log_scale[..., :most]).cumsum(-1)
        weights = self.log_weights if among is None else self.log_weights.where(among, -torch.inf)
        mixed = (terms + weights[..., None]).logsumexp(-2)
        return mixed + 0.5 * normal[..., :most].square().cumsum(-1)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, D) draws, where it is a single mixture."""
        chosen = torch.multinomial(self.log_weights.exp(), count, True, generator=generator)
        noise = self.mean.new_empty(count, len(self.box)).normal_(generator=generator)
        normal = self.mean[chosen] + self.log_scale.exp()[chosen] * noise
        for axis, slopes in enumerate(self.slopes):
            normal[:, axis] += (slopes[chosen] * noise[:, :axis]).sum(1)
        return self.box.from_unit(torch.special.ndtr(normal))

    def marginals(self, unit_edges: Tensor) -> Tensor:
        """(..., D, cells): the probability between edges that run from 0 to 1 in the unit cube."""
        shared = torch.stack([slopes.square().sum(-1) for slopes in self.slopes], -1)
        steepness = (2 * ((2 * self.log_scale).exp() + shared)).rsqrt()
        place = (torch.special.ndtri(unit_edges) - self.mean[..., None]).mul_(steepness[..., None])
        below = self.log_weights.exp()[..., None, :] @ place.erf_().flatten(-2)
        return below.view(*place.shape[:-3], *place.shape[-2:]).diff().clamp_min_(0) / 2


def mixture_densities(outputs: Tensor, box: Box) -> list["MixtureDensity"]:
    """A density for each of S outputs. Their marginals are computed together."""
    unit = torch.linspace(0, 1, _CELLS + 1)
    edges = box.from_unit(unit.double()[:, None].expand(-1, len(box))).T.contiguous().numpy()
    masses = GaussianMixture(outputs, box).marginals(unit).double().numpy()
    return [
        MixtureDensity(output.clone(), box, edges, mass.copy())
        for output, mass in zip(outputs, masses, strict=True)
    ]


class MixtureDensity(Density):
    """`parts` gives its geometries when they are first asked for."""

    parts: Callable[[], Geometries] | None = None

    def __init__(self, output: Tensor, box: Box, edges: np.ndarray, mass: np.ndarray) -> None:
        self._output, self._box, self._edges, self._mass = output, box, edges, mass

    @functools.cached_property
    def _mixture(self) -> GaussianMixture:
        return GaussianMixture(self._output, self._box)

    def geometries(self) -> Geometries | None:
        return self.parts() if self.parts else None

    def log_prob(self, theta: Tensor) -> Tensor:
        inside = self._box.clamp(theta).to(self._output)
        log_prob = self._mixture.log_probs(inside)[..., -1] + self._box.log_jacobian(inside)
        return log_prob.masked_fill(~self._box.contains(theta), -torch.inf)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._mixture.sample(count, generator)

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        return self._edges[axis], self._mass[axis]

    def plane(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In closed form: the density of the first two parameters at the middle of each cell."""
        unit = torch.linspace(0, 1, _CELLS + 1)
        centres = torch.cartesian_prod(*[(unit[1:] + unit[:-1]) / 2] * 2)
        theta = self._box.from_unit(torch.nn.functional.pad(centres, (0, len(self._box) - 2)))
        mass = self._mixture.log_probs(theta, 2)[:, 1].softmax(0).view(_CELLS, _CELLS)
        # The probit makes a spike or a hole of the very edge, which would show as an island.
        cells = mass.double().numpy()
        for rows in (cells, cells.T, cells[::-1], cells.T[::-1]):
            rows[:_RIM] = rows[:_RIM].mean(0).clip(max=rows[_RIM])
        return cells / cells.sum(), self._edges[0], self._edges[1]
