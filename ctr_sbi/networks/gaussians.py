"""A mixture of Gaussians over the parameters, through the prior's unit cube and a probit.

No draw can leave the prior, and the marginal of the first parameters is known in closed form.
"""

import torch
from torch import Tensor

from ctr_sbi.densities.density import Density
from ctr_sbi.parameters.box import Box

_EDGE = 1e-6


def numbers_a_component(parameters: int) -> int:
    """A weight, a mean, and a triangular factor of the covariance."""
    return 1 + parameters + parameters * (parameters + 1) // 2


class GaussianMixture(Density):
    """The mixtures that a network's output (..., K, numbers_a_component) describes."""

    def __init__(self, output: Tensor, box: Box) -> None:
        self.box, size = box, len(box)
        self.log_weights = output[..., 0].log_softmax(-1)
        self.mean = output[..., 1 : 1 + size]
        self.log_scale = 4 * (output[..., 1 + size : 1 + 2 * size] / 4).tanh() - 0.7
        # Row by row, how each parameter follows the standardized ones before it.
        self.slopes = (0.3 * output[..., 1 + 2 * size :]).split(list(range(size)), -1)

    def log_probs(self, theta: Tensor) -> Tensor:
        """(..., D) -> (..., D): the log density of the first parameter, the first two, and so on.

        It is a density in the unit cube, not in theta.
        """
        normal = torch.special.ndtri(self.box.to_unit(theta).clamp(_EDGE, 1 - _EDGE))
        offset, standard = normal[..., None, :] - self.mean, list[Tensor]()
        for axis, slopes in enumerate(self.slopes):
            rest = offset[..., axis]
            for before, slope in zip(standard, slopes.unbind(-1), strict=True):
                rest = rest - slope * before
            standard.append(rest * (-self.log_scale[..., axis]).exp())
        terms = (-0.5 * torch.stack(standard, -1).square() - self.log_scale).cumsum(-1)
        mixed = (terms + self.log_weights[..., None]).logsumexp(-2)
        return mixed + 0.5 * normal.square().cumsum(-1)

    def log_prob(self, theta: Tensor) -> Tensor:
        inside = self.box.clamp(theta).to(self.mean)
        log_prob = self.log_probs(inside)[..., -1] + self.box.log_jacobian(inside)
        return log_prob.masked_fill(~self.box.contains(theta), -torch.inf)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, D) draws, where it is a single mixture."""
        chosen = torch.multinomial(self.log_weights.exp(), count, True, generator=generator)
        noise = self.mean.new_empty(count, len(self.box)).normal_(generator=generator)
        normal = self.mean[chosen] + self.log_scale.exp()[chosen] * noise
        for axis, slopes in enumerate(self.slopes):
            normal[:, axis] += (slopes[chosen] * noise[:, :axis]).sum(1)
        return self.box.from_unit(torch.special.ndtr(normal))
