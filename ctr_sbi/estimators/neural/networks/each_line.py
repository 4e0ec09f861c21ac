"""One network for each line of a simulator, where the network itself knows no lines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks.network import Network, Step
from ctr_sbi.injection.setups import distinct_lines
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.densities.surface import Surface

_INHERITED = ("has_likelihood", "correlated", "cheap", "most_slits", "betas", "precondition_every")


class EachLine(Network):
    """Every step trains all of them, and a slit goes to that of its line."""

    takes_lines = True

    def __init__(self, networks: Mapping[str, Network]) -> None:
        first = next(iter(networks.values()))
        super().__init__(first.box, mirror=first.mirror)
        self.parts, self._by_line = nn.ModuleList(networks.values()), dict(networks)
        vars(self).update({name: getattr(first, name) for name in (*_INHERITED, "channels")})

    def loss(self, step: Step) -> Tensor:
        lines = distinct_lines(step.simulator)
        losses = [self._by_line[line.name].loss(replace(step, line=line)) for line in lines]
        return torch.stack(losses).mean()

    def surface(self, slit: Slit) -> Surface:
        return self._by_line[slit.line.name].surface(slit)

    def density(self, slit: Slit) -> Density:
        return self._by_line[slit.line.name].density(slit)

    def joint_density(self, slits: Sequence[Slit]) -> Density:
        return self._by_line[slits[0].line.name].joint_density(slits)
