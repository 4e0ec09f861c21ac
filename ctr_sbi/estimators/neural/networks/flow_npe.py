"""One of sbi's spline flows on a summary of the slit, for any number of parameters.

Parameters go through the prior's unit cube and a probit, so no draw can leave the prior. The
summary then shifts and scales them, which leaves only the shape of the posterior to the splines.
"""

import math

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks.network import Network
from ctr_sbi.estimators.neural.networks.set_summary import SetSummary, WindowBatch
from ctr_sbi.estimators.neural.networks.structured import NeighbourSummary
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.parameters.box import Box

_SUMMARY_SIZE = 64
_EDGE = 1e-6


class FlowNPE(Network):
    """Neural posterior estimation with a spline flow (Durkan et al. 2019, arXiv:1906.04032)."""

    has_likelihood = False

    def __init__(
        self, box: Box, *, mirror: bool, neighbours: bool, width: int, transforms: int
    ) -> None:
        # Imported here: sbi takes seconds to import, and the other networks do without it.
        from sbi.neural_nets.net_builders import build_zuko_nsf

        super().__init__(box, mirror=mirror)
        self.correlated = neighbours
        self.embedding = (
            NeighbourSummary(width, _SUMMARY_SIZE)
            if neighbours
            else SetSummary(width, _SUMMARY_SIZE, mirror=mirror)
        )
        self.placement = nn.Linear(_SUMMARY_SIZE, 2 * len(box))
        self.flow = build_zuko_nsf(
            torch.zeros(2, len(box)),
            torch.zeros(2, _SUMMARY_SIZE),
            z_score_x="none",
            z_score_y="none",
            hidden_features=[96, 96],
            num_transforms=transforms,
            num_bins=8,
            activation=nn.SiLU,
            # Coupling layers: drawing takes two passes however many parameters there are.
            **({"passes": 2} if len(box) > 1 else {}),
        )

    def log_prob(self, theta: Tensor, summary: Tensor) -> Tensor:
        """theta (..., D) inside the box, and a summary that broadcasts against it."""
        normal = torch.special.ndtri(self.box.to_unit(theta).clamp(_EDGE, 1 - _EDGE))
        shift, log_scale = self._placed(summary)
        log_probit = (0.5 * normal**2 + 0.5 * math.log(2 * math.pi) - log_scale).sum(-1)
        shape = self.flow.net(summary).log_prob((normal - shift) / log_scale.exp())
        return shape + log_probit + self.box.log_jacobian(theta)

    def sample(self, count: int, summary: Tensor, generator: torch.Generator | None) -> Tensor:
        noise = torch.randn(count, len(self.box), generator=generator).to(summary)
        shift, log_scale = self._placed(summary)
        normal = shift + log_scale.exp() * self.flow.net(summary).transform.inv(noise)
        return self.box.from_unit(torch.special.ndtr(normal))

    def objective(self, batch: WindowBatch) -> Tensor:
        """-log q(theta | slit)."""
        summary = self.embedding.of_batch(batch)
        return -self.log_prob(batch.theta[:, None].expand(-1, summary.shape[1], -1), summary).mean()

    def density(self, slit: Slit) -> Density:
        return _FlowDensity(self, self.embedding.of_slit(slit, self.device))

    def _placed(self, summary: Tensor) -> tuple[Tensor, Tensor]:
        shift, log_scale = self.placement(summary).chunk(2, -1)
        return shift, 5 * (log_scale / 5).tanh()


class _FlowDensity(Density):
    def __init__(self, network: FlowNPE, summary: Tensor) -> None:
        self._network, self._summary = network, summary

    def log_prob(self, theta: Tensor) -> Tensor:
        box = self._network.box
        inside = self._network.log_prob(box.clamp(theta).to(self._summary), self._summary).cpu()
        return inside.masked_fill(~box.contains(theta), -math.inf)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._network.sample(count, self._summary, generator).cpu()
