"""A posterior network for one or several correlated slits, in any of its lines.

Each slit is reduced to a summary. The mean of the summaries, their number and their overlap give
a mixture of Gaussians over the parameters. Slits of a group share their atmosphere, and mostly
their structure and offsets, so the network learns how much less they tell than a product of
posteriors claims.
"""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks import layers
from ctr_sbi.estimators.neural.networks.channel_features import Scales
from ctr_sbi.estimators.neural.networks.gaussians import (
    GaussianMixture,
    mixture_densities,
    numbers_a_component,
)
from ctr_sbi.estimators.neural.networks.geometry_head import GeometryHead, split_by_geometry
from ctr_sbi.estimators.neural.networks.network import Network
from ctr_sbi.estimators.neural.networks.overlap import Overlap, Pairs, correlate
from ctr_sbi.estimators.neural.networks.reading import (
    Described,
    Reading,
    Standardizer,
    named_features,
)
from ctr_sbi.estimators.neural.networks.region_head import (
    FIELD,
    RegionHead,
    RegionLabels,
    RegionMasks,
)
from ctr_sbi.estimators.neural.networks.released_moments import released_moments
from ctr_sbi.estimators.neural.networks.slit_summary import SlitSummary
from ctr_sbi.estimators.neural.networks.standardize import Moments, measure
from ctr_sbi.injection.campaigns import OPTIONAL_CHANNELS, draw_length, simulate_groups
from ctr_sbi.observing.domain import Domain
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import NOISES, Slit
from ctr_sbi.observing.slit_batch import SlitBatch, as_batch
from ctr_sbi.posterior.densities.density import Density
from ctr_sbi.posterior.parameters.box import Box, prior_box
from ctr_sbi.posterior.parameters.prior import Prior
from ctr_sbi.simulators import CRITICAL_FIELD, Simulator, Traits
from ctr_sbi.simulators.physics.line import line_strength
from ctr_sbi.simulators.protocol import GEOMETRIES, traits_of
from ctr_sbi.support import advice
from ctr_sbi.support.errors import InputError

# Of the nuisances' part of the loss, against that of the parameters before them.
_NUISANCE_WEIGHT = 0.3
# Of the regions' part, and of the part that tells the sign of Q.
_REGION_WEIGHT, _SIGN_WEIGHT = 0.6, 0.5
# The share of a batch's groups whose Q and U are reversed. They teach nothing but that sign.
REVERSED_SHARE = 0.05
# In the polish the regions learn another prior, which takes more than a touch.
_REGION_POLISH_RATE = 1 / 3
_SLITS_A_PASS = 32
# So many calls of so many slits measure the scales of the channels and of the features.
_SCALE_CALLS, _SCALE_SLITS = 40, 8
ANY_LINE = "any line"


class GroupBatch(NamedTuple):
    """S slits, and G observations that are made of them.

    Attributes:
        slits: What the summary reads.
        pairs: Of slits that belong to one group.
        members: (G, S), 1 for the slits of each observation.
        theta: (G, D).
        weights: (G,), of each observation in the loss.
        of_interest: How many parameters come before the nuisances at the end.
        regions: With their truths, for a network that learns them.
        reversed: (G,), 1 for an observation whose Q and U have the wrong sign.
        regions_only: Its Suns have the prior of places, not of the whole. Only regions learn.
        geometry: (G,), the number of each observation's, and the `inclination` (G,) of its field.
    """

    slits: Described
    pairs: Pairs | None
    members: Tensor
    theta: Tensor
    weights: Tensor
    of_interest: int
    regions: tuple[RegionMasks, RegionLabels] | None = None
    reversed: Tensor | None = None
    regions_only: bool = False
    geometry: Tensor | None = None
    inclination: Tensor | None = None


class MixtureNPE(Network):
    """Neural posterior estimation with a mixture (Papamakarios & Murray 2016, arXiv:1605.06376).

    Args:
        lines: Each line's strength, by which its slits are divided.
        critical_fields: Each line's B_H, the unit in which it reads B_LOS.
        channels: The scale of each further channel.
        most_slits: Without it, it takes eight and assumes that they lie apart.
        moments: The features that it reads. Without them, those of checkpoints of format 1.
        line_codes: What it is told of each line. By default a 1 in that line's own place.
        regions: It also gives the field of parts of an observation.
        sign: It also gives the evidence that the sign of Q is reversed.
        blocks: Further residual blocks in its head.
        geometries: It tells patchy, ordered and tangled fields apart, and takes V alone.
    """

    has_likelihood, correlated, batched, takes_lines = False, True, True, True
    precondition_every = 30
    strengths: Tensor
    stated: int | None = None

    def __init__(
        self,
        box: Box,
        *,
        mirror: bool,
        lines: Mapping[str, float],
        width: int,
        summary: int,
        components: int,
        critical_fields: Sequence[float] = (),
        channels: Scales | None = None,
        most_slits: int | None = None,
        moments: Mapping[str, Moments] | None = None,
        line_codes: Sequence[Sequence[float]] | None = None,
        regions: bool = False,
        sign: bool = False,
        blocks: int | None = None,
        geometries: bool = False,
    ) -> None:
        super().__init__(box, mirror=mirror)
        self.lines, self._scales, self.most_slits = list(lines), channels or {}, most_slits or 8
        self.channels = tuple(self._scales)
        moments = moments or released_moments(len(lines), self._scales)
        weighs_noise = "placed" in moments["setting"]
        self._reading = _reading(
            lines, critical_fields, line_codes, self._scales, mirror, weighs_noise
        )
        self.standardize = Standardizer(moments, self._scales)
        self.summary = SlitSummary(self.standardize, width, summary)
        self.group = layers.hidden_layers(summary + 2, summary, 2)
        self.output = nn.Linear(summary, components * numbers_a_component(len(box)))
        self.overlap = Overlap(summary) if (most_slits or 1) > 1 else None
        self.blocks = nn.ModuleList(layers.residual(summary) for _ in range(blocks or 0))
        inputs = self.standardize.size("pixels", *self.standardize.of_channels["pixels"])
        self.regions = (
            RegionHead(inputs, self.summary.widths, summary, geometries) if regions else None
        )
        self.sign = layers.silent(nn.Linear(summary, 1)) if sign else None
        self.geometries = GeometryHead(summary, len(box), components) if geometries else None
        self.gives_regions, self.knows_geometries = regions, geometries
        self.register_buffer("strengths", torch.tensor(list(lines.values())))
        for layer in self.modules():
            if isinstance(layer, nn.Linear) and layer is not self.output:
                # torch's default shrinks the signal in each layer, which slows the start.
                layer.weight.detach().mul_(2)
        if self.regions:
            self.regions.output.weight.detach().mul_(0.2)
            self.polish_rate = _REGION_POLISH_RATE
        self.output.bias.detach().view(components, -1)[:, 1 : 1 + len(box)].normal_(0, 0.7)
        if self.geometries:
            self.geometries.start_as(self.output)

    @classmethod
    def settings_for(cls, simulator: Simulator, domain: Domain) -> dict[str, Any]:
        traits = traits_of(simulator)
        if traits.independent_pixels or not (domain.psf_pixels and domain.correlated):
            raise InputError(
                "network=joint needs domain.psf_pixels, and a simulator whose traits say "
                f"independent_pixels=False. {advice.START_FROM_REAL_SLIT}"
            )
        lines = {line.name: line_strength(line) for line in traits.lines} or {ANY_LINE: 1.0}
        fields = [line.critical_field for line in traits.lines]
        batches = _sample_batches(simulator, domain)
        scales = _channel_scales(traits, domain, batches)
        reading = _reading(lines, fields, None, scales, traits.symmetric_in_u, True)
        two_stages = traits.observed_parameters is not None
        geometries = "geometry" in traits.instrument and two_stages
        return ({"geometries": True} if geometries else {}) | {
            "lines": lines,
            "critical_fields": fields,
            "channels": scales,
            "moments": measure(named_features(batch, reading)[0] for batch in batches),
            "sign": any(each.negative_if_q_reversed for each in traits.parameters.values()),
            "regions": "field_profile" in traits.instrument and two_stages,
        }

    def stating(self, geometry: str) -> "MixtureNPE":
        other = copy.copy(self)
        other.stated = GEOMETRIES.index(geometry) if geometry in GEOMETRIES else None
        return other

    def density(self, slit: Slit) -> Density:
        return self.joint_density([slit])

    def densities(self, slits: Sequence[Slit], prior: Prior) -> list[Density]:
        # Slits of like length share a pass, so that little of it is padding.
        order = torch.tensor([len(slit) for slit in slits]).argsort()
        parts = ([slits[n] for n in part.tolist()] for part in order.split(_SLITS_A_PASS))
        summaries = torch.cat([self.summary(self._read(x))[0] for x in parts])[order.argsort()]
        state = self._state(summaries, torch.eye(len(slits)).to(summaries), None)
        return self._densities(state, [slit.v_alone for slit in slits])

    def joint_density(self, slits: Sequence[Slit]) -> Density:
        return self._densities(self._as_one(slits)[2], [slits[0].v_alone])[0]

    def region_fields(
        self, slits: Sequence[Slit], masks: Sequence[np.ndarray], sets: np.ndarray
    ) -> tuple[list[Density], Callable[[Tensor], Tensor]]:
        assert self.regions is not None
        lattices = [on_lattice(slit) for slit in slits]
        spread = np.zeros((len(slits), 1 + len(masks[0]), max(len(x.mu) for x in lattices)), "f4")
        for rows, lattice, own in zip(spread, lattices, masks, strict=True):
            rows[0, lattice.index.numpy()], rows[1:, lattice.index.numpy()] = 1, own
        within = torch.zeros(len(sets), dtype=torch.long, device=self.device)
        tables = (torch.tensor(x, dtype=torch.float32, device=self.device) for x in (spread, sets))
        regions = RegionMasks(next(tables), next(tables), within)
        if self.stated is not None:
            told = torch.eye(len(GEOMETRIES), device=self.device)[within + self.stated]
            regions = regions._replace(stated=told)
        hidden = self.regions(*self._as_one(slits), torch.ones_like(regions.parts[:1]), regions)
        densities = mixture_densities(self.regions.mixtures(hidden).cpu(), FIELD)
        return list(densities), functools.partial(self.regions.compare, hidden)

    def describe(self, batch: SlitBatch) -> Described:
        return self.standardize(*named_features(batch, self._reading))

    def pairs(self, described: Described, slits: Tensor) -> Pairs | None:
        if self.overlap is None or not slits.numel():
            return None
        return correlate(described.patterns, slits.to(self.device))

    def objective(self, batch: GroupBatch) -> Tensor:
        """-log q(theta | slits), with less weight on the nuisances."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and not batch.regions_only):
            summary = self.summary(batch.slits)
            state = self._state(summary[0], batch.members, batch.pairs)
        loss = state.new_zeros(()) if batch.regions_only else self._loss_of_whole(state, batch)
        if self.regions is None or batch.regions is None:
            return loss
        regions, labels = batch.regions
        hidden = self.regions(batch.slits, summary, state, batch.members, regions)
        return loss + _REGION_WEIGHT * self.regions.loss(hidden, labels)

    def _loss_of_whole(self, state: Tensor, batch: GroupBatch) -> Tensor:
        own = self.geometries.components_of(batch.geometry) if self.geometries else None
        logs = GaussianMixture(self._mixtures(state), self.box).log_probs(batch.theta, among=own)
        errors = -logs[:, batch.of_interest - 1].lerp(logs[:, -1], _NUISANCE_WEIGHT)
        if self.geometries:
            errors = errors + self.geometries.errors(state, batch.geometry, batch.inclination)
        if self.sign is not None and batch.reversed is not None:
            logit = self.sign(state)[:, 0] + math.log(REVERSED_SHARE / (1 - REVERSED_SHARE))
            mistakes = nn.functional.softplus(logit) - logit * batch.reversed
            errors = errors * (1 - batch.reversed) + _SIGN_WEIGHT * mistakes
        return errors @ batch.weights

    def _read(self, slits: Sequence[Slit]) -> Described:
        names = [ANY_LINE if ANY_LINE in self.lines else slit.line.name for slit in slits]
        return self.describe(as_batch(slits, list(map(self.lines.index, names)), self.device))

    def _as_one(
        self, slits: Sequence[Slit]
    ) -> tuple[Described, tuple[Tensor, list[Tensor]], Tensor]:
        described = self._read(slits)
        pairs = self.pairs(described, torch.triu_indices(len(slits), len(slits), 1))
        summary = self.summary(described)
        return (
            described,
            summary,
            self._state(summary[0], summary[0].new_ones(1, len(slits)), pairs),
        )

    def _state(self, summaries: Tensor, members: Tensor, pairs: Pairs | None) -> Tensor:
        """All that it knows of each observation: `members` (G, S) is 1 for its slits."""
        count = members.sum(-1, keepdim=True)
        mean = members @ summaries / count
        hidden = self.group[0](torch.cat([mean, count.log() - 0.5, 3 / count - 2], -1))
        if self.overlap is not None and pairs is not None:
            hidden = hidden + self.overlap(summaries, pairs, members)
        state = mean + self.group[1:](hidden)
        for block in self.blocks:
            state = state + block(state)
        return state

    def _densities(self, state: Tensor, v_alone: Sequence[bool]) -> list[Density]:
        mixtures, head = self._mixtures(state).cpu(), self.geometries
        owner = head.owner.cpu() if head else torch.zeros(0)
        own = slice(None) if self.stated is None else owner == self.stated
        densities = mixture_densities(mixtures[:, own], self.box)
        if head:
            inclinations = head.inclinations(state).cpu()
            for density, mixture, angle in zip(densities, mixtures, inclinations, strict=True):
                numbers = (mixture.clone(), owner, angle.clone(), self.box, self.stated)
                density.parts = functools.partial(split_by_geometry, *numbers)
        if self.sign is not None:
            evidences = self.sign(state)[:, 0].tolist()
            for density, evidence, alone in zip(densities, evidences, v_alone, strict=True):
                density.sign_evidence = None if alone else evidence
        return list(densities)

    def _mixtures(self, state: Tensor) -> Tensor:
        outputs = self.output(state)
        if self.geometries:
            outputs = self.geometries(state, outputs)
        return outputs.unflatten(-1, (-1, numbers_a_component(len(self.box))))


def _reading(
    lines: Mapping[str, float],
    critical_fields: Sequence[float],
    codes: Sequence[Sequence[float]] | None,
    scales: Scales,
    mirror: bool,
    weighs_noise: bool,
) -> Reading:
    fields = torch.tensor(critical_fields or [CRITICAL_FIELD] * len(lines))
    told = torch.tensor(codes) if codes else torch.eye(len(lines))
    return Reading(torch.tensor([*lines.values()]), fields, told, scales, mirror, weighs_noise)


@torch.no_grad()
def _sample_batches(simulator: Simulator, domain: Domain) -> list[SlitBatch]:
    generator = torch.Generator().manual_seed(0)
    theta = prior_box(simulator).sample(_SCALE_CALLS * _SCALE_SLITS, generator)
    return [
        simulate_groups(simulator, x, 1, domain, draw_length(domain, generator), generator)[1]
        for x in theta.split(_SCALE_SLITS)
    ]


def _channel_scales(traits: Traits, domain: Domain, batches: Sequence[SlitBatch]) -> Scales:
    if "b_los_sigma" in traits.instrument and not domain.b_los_sigma:
        return {}
    scales: dict[str, Sequence[float] | None] = {}
    for name in (name for name in traits.channels if name not in NOISES):
        values = torch.cat([batch.values[name].flatten() for batch in batches])
        own = name not in OPTIONAL_CHANNELS
        scales[name] = [float(values.mean()), float(values.std()) or 1.0] if own else None
    return scales
