"""A posterior network for one to eight correlated slits, in any of its lines.

Each slit is reduced to a summary. The mean of the summaries and their number give a mixture of
Gaussians over the parameters. Slits of a group share their atmosphere, and mostly their structure
and offsets, so the network learns how much less they tell than a product of posteriors claims.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ctr_sbi.densities.density import Density
from ctr_sbi.errors import InputError
from ctr_sbi.networks import layers
from ctr_sbi.networks.gaussians import GaussianMixture, mixture_densities, numbers_a_component
from ctr_sbi.networks.network import Network, Step
from ctr_sbi.networks.slit_summary import SlitBatch, SlitSummary, as_batch
from ctr_sbi.observing import campaigns
from ctr_sbi.observing.campaigns import MOST_SLITS
from ctr_sbi.observing.domain import Domain
from ctr_sbi.parameters.box import Box
from ctr_sbi.parameters.prior import Prior
from ctr_sbi.simulators.draws import uniform
from ctr_sbi.simulators.sun import Sun
from ctr_sbi.slit import Slit

# Each simulated Sun is observed this often, in other lines and atmospheres, some steps apart.
_VIEWS, _SUNS_BETWEEN_VIEWS = 7, 40
# Of the nuisances' part of the loss, against that of the first two parameters.
_NUISANCE_WEIGHT = 0.3
# A slit of a group shares its Sun with seven others, so alone it teaches less than a single one.
_GROUPED_SLIT_WEIGHT = 0.5
# Slits of this length fill a batch exactly. Shorter ones come in greater number, but fewer pixels.
_TYPICAL_PIXELS = 256
_SLITS_A_PASS = 32


@dataclass(frozen=True)
class _Campaign:
    theta: Tensor
    first: Tensor
    mu: Tensor
    psf_fwhm: Tensor
    pixel_scale: Tensor
    sun: Sun


class JointNetwork(Network):
    """`lines` maps each line's name to its strength, by which its slits are divided."""

    has_likelihood, correlated, most_slits = False, True, MOST_SLITS
    batched = True
    strengths: Tensor

    def __init__(
        self,
        box: Box,
        *,
        mirror: bool,
        lines: Mapping[str, float],
        width: int,
        summary: int,
        components: int,
    ) -> None:
        super().__init__(box, mirror=mirror)
        self.lines = list(lines)
        self.summary = SlitSummary(len(lines), width, summary)
        self.group = layers.hidden_layers(summary + 2, summary, 2)
        self.output = nn.Linear(summary, components * numbers_a_component(len(box)))
        self.register_buffer("strengths", torch.tensor(list(lines.values())))
        for layer in self.modules():
            if isinstance(layer, nn.Linear) and layer is not self.output:
                # torch's default shrinks the signal in each layer, which slows the start.
                layer.weight.detach().mul_(2)
        self.output.bias.detach().view(components, -1)[:, 1 : 1 + len(box)].normal_(0, 0.7)
        self._campaigns: dict[int, _Campaign] = {}

    @classmethod
    def settings_for(cls, simulator: Any, domain: Domain) -> dict[str, Any]:
        if not (hasattr(simulator, "sun") and domain.psf_pixels):
            raise InputError(
                "network=joint needs RealisticCTR and domain.psf_pixels. Start from "
                "+experiment=real_slit."
            )
        names = (line.name for line in simulator.lines)
        return {"lines": dict(zip(names, simulator.atmospheres.strengths.tolist(), strict=True))}

    def density(self, slit: Slit) -> Density:
        return self.joint_density([slit])

    def densities(self, slits: Sequence[Slit], prior: Prior) -> list[Density]:
        # Slits of like length share a pass, so that little of it is padding.
        order = torch.tensor([len(slit) for slit in slits]).argsort()
        parts = ([slits[n] for n in part.tolist()] for part in order.split(_SLITS_A_PASS))
        summaries = torch.cat([self._summaries(part) for part in parts])[order.argsort()]
        return self._posteriors(summaries, torch.eye(len(slits)).to(summaries))

    def joint_density(self, slits: Sequence[Slit]) -> Density:
        summaries = self._summaries(slits)
        return self._posteriors(summaries, summaries.new_ones(1, len(slits)))[0]

    def _summaries(self, slits: Sequence[Slit]) -> Tensor:
        return self.summary(as_batch(slits, self.lines, self.strengths))

    def _posteriors(self, summaries: Tensor, members: Tensor) -> list[Density]:
        return mixture_densities(self._output(summaries, members).cpu(), self.box)

    def _output(self, summaries: Tensor, members: Tensor) -> Tensor:
        """The mixture of each group: `members` (G, S) is 1 for its slits, and else 0."""
        count = members.sum(-1, keepdim=True)
        mean = members @ summaries / count
        hidden = mean + self.group(torch.cat([mean, count.log() - 0.5, 3 / count - 2], -1))
        return self.output(hidden).unflatten(-1, (-1, numbers_a_component(len(self.box))))

    def loss(self, step: Step) -> Tensor:
        """-log q(theta | slits) of single slits, whole groups and parts of groups."""
        simulator: Any = step.simulator
        campaign, generator = self._campaign(step), step.generator
        first, (slits, pixels) = campaign.first, campaign.mu.shape
        sigma, present, line = campaigns.draw_exposures(
            step.domain, first, pixels, len(self.strengths), generator
        )
        theta = torch.cat([campaign.theta[:, :3], self.box.sample(slits, generator)[first, 3:]], 1)
        q, u = simulator.observe(campaign.sun, theta, sigma, line, first, generator)
        q, u, sigma = (x / self.strengths[line, None] for x in (q, u, sigma))
        batch = SlitBatch(
            campaign.mu, q, u, sigma, present, campaign.psf_fwhm, campaign.pixel_scale, line
        )
        members, weights = _subsets(first, generator)
        mixtures = GaussianMixture(self._output(self.summary(batch), members), self.box)
        log_probs = mixtures.log_probs(theta[members.argmax(1)])
        return -torch.lerp(log_probs[:, 1], log_probs[:, -1], _NUISANCE_WEIGHT) @ weights

    def _campaign(self, step: Step) -> _Campaign:
        """This step's Suns. They depend on the step's number alone, so a resumed run continues."""
        oldest, view = divmod(step.number, _VIEWS)
        number = oldest + view * _SUNS_BETWEEN_VIEWS
        self._campaigns = {n: kept for n, kept in self._campaigns.items() if n >= oldest}
        if number not in self._campaigns:
            simulator: Any = step.simulator
            generator = step.side_generator(number)
            pixels = campaigns.draw_length(step.domain, generator)
            groups = max(
                round(step.pixels / math.sqrt(pixels * _TYPICAL_PIXELS) / 2 / MOST_SLITS), 1
            )
            # Half of the slits come in full groups, and half alone.
            own = torch.arange(2 * groups * MOST_SLITS, device=generator.device)
            first = own.where(own >= groups * MOST_SLITS, own - own % MOST_SLITS)
            theta = self.box.sample(len(own), generator)
            theta = simulator.share_parameters(theta, first, generator)
            pointings = campaigns.draw_pointings(step.domain, first, pixels, generator)
            sun = simulator.sun(theta, *pointings, first, generator)
            self._campaigns[number] = _Campaign(theta, first, *pointings, sun)
        return self._campaigns[number]


def _subsets(first: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each slit alone, each group whole, and random parts of it; and the weight of each."""
    slits, device = len(first), first.device
    groups = slits // 2 // MOST_SLITS
    order = uniform(generator, groups, 3, MOST_SLITS).argsort(-1)
    sizes = uniform(generator, groups, 3, 1, within=(2, MOST_SLITS - 1 - 1e-3)).floor()
    parts = torch.cat(
        [order < sizes, order[:, :1] >= sizes[:, :1], order[:, :1] > 0, order[:, :1] >= 0], 1
    )
    members = torch.block_diag(*parts.float(), torch.zeros(0, slits // 2, device=device))
    weights = torch.ones(slits + len(members), device=device)
    weights[: slits // 2] = _GROUPED_SLIT_WEIGHT
    return torch.cat([torch.eye(slits, device=device), members]), weights / weights.sum()
