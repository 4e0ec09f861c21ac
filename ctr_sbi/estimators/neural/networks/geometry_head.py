"""The geometry of the field, and the inclination of an ordered one.

Each component of the posterior's mixture belongs to one geometry. So the weights of its components
sum to a geometry's probability, those components alone are the posterior when it is stated, and
all together are the posterior for any geometry. The three always agree.
"""

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks import layers
from ctr_sbi.estimators.neural.networks.gaussians import (
    GaussianMixture,
    mixture_densities,
    numbers_a_component,
)
from ctr_sbi.posterior.densities.by_geometry import INCLINATION, Geometries, GivenGeometry
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.simulators.protocol import GEOMETRIES

_INCLINATION_COMPONENTS, _INCLINATION_WEIGHT = 3, 0.4


class GeometryHead(nn.Module):
    """The network's own `components` are the patchy field's. This adds as many for the others."""

    owner: Tensor

    def __init__(self, size: int, parameters: int, components: int) -> None:
        super().__init__()
        each = max(components // 2, 1)
        owner = torch.arange(len(GEOMETRIES)).repeat_interleave(
            torch.tensor([components, each, each])
        )
        self.register_buffer("owner", owner, persistent=False)
        self.hidden = layers.residual(size)
        self.output = nn.Linear(size, 2 * each * numbers_a_component(parameters))
        self.inclination = layers.perceptron(
            size, size // 2, 1, _INCLINATION_COMPONENTS * numbers_a_component(1)
        )

    @torch.no_grad()
    def start_as(self, patchy: nn.Linear) -> None:
        """With small weights, and components that are spread as the patchy field's are."""
        self.output.weight.mul_(0.5)
        self.inclination[-1].get_parameter("weight").mul_(0.2)
        self.output.bias.copy_(patchy.bias.repeat(2)[: len(self.output.bias)])

    def forward(self, state: Tensor, patchy: Tensor) -> Tensor:
        return torch.cat([patchy, self.output(state + self.hidden(state))], -1)

    def components_of(self, geometry: Tensor | None) -> Tensor:
        """(G, K), for the numbers (G,) of geometries."""
        assert geometry is not None
        return self.owner == geometry[:, None]

    def inclinations(self, state: Tensor) -> Tensor:
        """The numbers of a `GaussianMixture` over INCLINATION, if the field is ordered."""
        return self.inclination(state).unflatten(-1, (_INCLINATION_COMPONENTS, -1))

    def errors(self, state: Tensor, geometry: Tensor | None, inclination: Tensor | None) -> Tensor:
        """(G,), the inclination's part of the loss."""
        assert geometry is not None and inclination is not None
        logs = GaussianMixture(self.inclinations(state), INCLINATION).log_probs(
            inclination[:, None]
        )
        return -_INCLINATION_WEIGHT * logs[:, 0] * (geometry == GEOMETRIES.index("ordered"))


def split_by_geometry(
    mixture: Tensor, owner: Tensor, inclination: Tensor, box: Box, stated: int | None
) -> Geometries:
    """From the numbers of one observation's two mixtures, and the `owner` of each component."""
    weights, each = mixture[:, 0].double().softmax(0), {}
    for number, name in enumerate(GEOMETRIES):
        (density,) = mixture_densities(mixture[None, owner == number], box)
        each[name] = GivenGeometry(float(weights[owner == number].sum()), density)
    (angle,) = mixture_densities(inclination[None], INCLINATION)
    return Geometries(each, angle, None if stated is None else GEOMETRIES[stated])
