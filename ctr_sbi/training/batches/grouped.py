"""Correlated slits, alone and in groups: by `simulate`, or by a simulator's two stages."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctr_sbi.estimators.neural.networks.mixture_npe import REVERSED_SHARE, GroupBatch, MixtureNPE
from ctr_sbi.estimators.neural.networks.network import Step
from ctr_sbi.injection import campaigns
from ctr_sbi.injection.campaigns import Pointings
from ctr_sbi.injection.variation import Variation, draw_masks
from ctr_sbi.observing.slit_batch import SlitBatch, concatenated
from ctr_sbi.simulators.draws import Draws, uniform
from ctr_sbi.simulators.protocol import GEOMETRIES, TwoStage, as_channels, traits_of
from ctr_sbi.training.batches.region_labels import labelled_regions

# Each simulated Sun is observed this often, in other lines and atmospheres, some steps apart.
_VIEWS, _SUNS_BETWEEN_VIEWS = 7, 40
# Slits of this length fill a batch exactly. Shorter ones come in greater number, but fewer pixels.
_TYPICAL_PIXELS, _FEWEST_PIXELS = 256, 40
# The share of a batch's slits that come in groups, and the groups' sizes against the largest.
_GROUPED, _SIZES = 0.55, (1, 0.5, 0.25, 0.5, 0.125)
# A slit of a group shares its Sun with the others, so alone it teaches less than a single one.
_GROUPED_SLIT_WEIGHT = 0.4
# So many parts of each group are scored beside the whole.
_PARTS = 5
# Without two stages, single slits come from so many calls, each with its own instrument.
_SINGLE_CALLS = 3
# The share of the groups with V whose Q and U are withheld, and of all regions that are told the
# geometry of their field.
_ZEEMAN_ALONE, _STATED = 0.18, 0.4


class _Campaign(NamedTuple):
    theta: Tensor
    first: Tensor
    pointings: Pointings
    sun: Any
    variation: Variation | None


class GroupBatches:
    """Each batch depends on its step's number alone, so a resumed run continues."""

    def __init__(self) -> None:
        self._campaigns: dict[tuple[int, bool], _Campaign] = {}

    def __call__(self, network: MixtureNPE, step: Step) -> GroupBatch:
        traits, names = traits_of(step.simulator), network.box.names
        two_stages = traits.observed_parameters is not None
        theta, first, slits = (self._observed if two_stages else _simulated)(network, step)
        members, weights = _observations(first, step.generator)
        flipped = Draws(step.generator, first).chance(REVERSED_SHARE if network.sign else 0)
        if network.geometries and "b_los" in slits.has:
            all_have_v = (first[:, None] == first).float() @ (~slits.has["b_los"]).float() == 0
            alone = all_have_v & Draws(step.generator, first).chance(_ZEEMAN_ALONE)
            slits, flipped = replace(slits, zeeman_alone=alone), flipped & ~alone
        turned = {x: slits.values[x].where(~flipped[:, None], -slits.values[x]) for x in "qu"}
        described = network.describe(replace(slits, values=slits.values | turned))
        pairs = network.pairs(described, (first[:, None] == first).triu(1).nonzero().T)
        wanted = [n for n, name in enumerate(names, 1) if not traits.parameter(name).nuisance]
        truth = theta[members.argmax(1)]
        batch = GroupBatch(
            described, pairs, members, truth, weights, max(wanted, default=len(names))
        )
        batch = batch._replace(reversed=flipped[members.argmax(1)].float())
        if network.geometries:
            sun, leader = self._campaign(network, step).sun, members.argmax(1)
            batch = batch._replace(
                geometry=sun.geometry[leader], inclination=sun.inclination[leader]
            )
        if two_stages and self._campaign(network, step).variation:
            return self._with_regions(batch, slits, network, step)
        return batch

    def _with_regions(
        self, batch: GroupBatch, slits: SlitBatch, network: MixtureNPE, step: Step
    ) -> GroupBatch:
        """Where the field varies, b is that of the mean over the pixels that are observed."""
        theta, first, _, sun, variation = self._campaign(network, step)
        assert variation is not None
        column, present = network.box.names.index("b"), slits.present.float()
        b = theta[:, column, None]
        law = variation.profile * b / (1 - b).clamp_min(1e-6)
        mean = batch.members @ (law * present).sum(1) / (batch.members @ present.sum(1))
        batch.theta[:, column] = mean / (1 + mean)
        masks = draw_masks(variation, slits, Draws(step.generator, first))
        fields = torch.stack([law, sun.strength])
        regions, labels = labelled_regions(masks, fields, first, step.generator)
        if batch.geometry is not None:
            told = uniform(step.generator, len(batch.geometry), 1) < _STATED
            stated = told * torch.eye(len(GEOMETRIES), device=told.device)[batch.geometry]
            regions = regions._replace(stated=stated[regions.within])
        assert batch.reversed is not None
        sound = (1 - batch.reversed)[regions.within].repeat_interleave(masks.shape[1])
        labels = labels._replace(weights=labels.weights * sound)
        return batch._replace(regions=(regions, labels), regions_only=step.polishing)

    def _observed(self, network: MixtureNPE, step: Step) -> tuple[Tensor, Tensor, SlitBatch]:
        simulator, traits, generator = step.simulator, traits_of(step.simulator), step.generator
        assert isinstance(simulator, TwoStage)
        theta, first, pointings, sun, variation = self._campaign(network, step)
        exposures = campaigns.draw_exposures(
            step.domain, traits, first, pointings.mu.shape[1], generator
        )
        anew = [name in (traits.observed_parameters or ()) for name in network.box.names]
        fresh = network.box.sample(len(first), generator)[first]
        theta = fresh.where(torch.tensor(anew, device=fresh.device), theta)
        found = simulator.observe(
            sun,
            theta.clone(),
            exposures.sigma.clone(),
            exposures.line,
            first,
            generator,
            **exposures.noise,
        )
        batch = exposures.batch(pointings, as_channels(found))
        return theta, first, variation.lighting(batch) if variation else batch

    def _campaign(self, network: MixtureNPE, step: Step) -> _Campaign:
        oldest, view = divmod(step.number, _VIEWS)
        number = oldest + view * _SUNS_BETWEEN_VIEWS
        self._campaigns = {key: kept for key, kept in self._campaigns.items() if key[0] >= oldest}
        if (key := (number, step.polishing)) not in self._campaigns:
            self._campaigns[key] = _new_campaign(network, step, step.side_generator(number))
        return self._campaigns[key]


def _new_campaign(network: MixtureNPE, step: Step, generator: torch.Generator) -> _Campaign:
    simulator = step.simulator
    assert isinstance(simulator, TwoStage)
    pixels, sizes = _layout(network, step, generator)
    first = campaigns.groups_of(sizes, generator.device)
    offset = campaigns.draw_offsets(first, generator)
    raster = {"offset": offset} if "raster_step" in traits_of(simulator).instrument else {}
    offset = offset if raster else torch.full_like(offset, math.inf)
    theta = network.box.sample(len(first), generator)
    theta = campaigns.shared_parameters(step.simulator, theta, first, offset, generator)
    pointings = campaigns.draw_pointings(step.domain, first, offset, pixels, generator)
    mu, psf_fwhm, pixel_scale, _ = pointings
    variation = campaigns.draw_field_variation(
        traits_of(simulator), first, pointings, 1 + 0 * mu, generator
    )
    if variation and step.polishing:
        b = theta[:, network.box.names.index("b")]
        variation = variation.with_flat_prior(b, Draws(generator, first))
    raster |= {"field_profile": variation.profile} if variation else {}
    sun = simulator.sun(
        theta.clone(), mu.clone(), psf_fwhm, pixel_scale, first, generator, **raster
    )
    return _Campaign(theta, first, pointings, sun, variation)


def _simulated(network: MixtureNPE, step: Step) -> tuple[Tensor, Tensor, SlitBatch]:
    generator = step.generator
    pixels, sizes = _layout(network, step, generator)
    calls = [(size, size) for size in sizes if size > 1]
    calls += [(len(x), 1) for x in torch.arange(sizes.count(1)).chunk(_SINGLE_CALLS)]
    thetas, batches = [], []
    for slits, size in calls:
        theta = network.box.sample(slits, generator)
        theta, batch = campaigns.simulate_groups(
            step.simulator, theta, size, step.domain, pixels, generator
        )
        thetas.append(theta)
        batches.append(batch)
    return torch.cat(thetas), campaigns.groups_of(sizes, generator.device), concatenated(batches)


def _layout(network: MixtureNPE, step: Step, generator: torch.Generator) -> tuple[int, list[int]]:
    """The pixels of each slit, and the size of each group. Single slits come last."""
    pixels = campaigns.draw_length(step.domain, generator)
    slits = max(round(step.pixels / math.sqrt(max(pixels, _FEWEST_PIXELS) * _TYPICAL_PIXELS)), 4)
    sizes, turn = list[int](), int(uniform(generator, within=(0, len(_SIZES))))
    while network.most_slits > 1 and sum(sizes) < _GROUPED * slits - network.most_slits / 4 * bool(
        sizes
    ):
        sizes.append(max(round(network.most_slits * _SIZES[(turn + len(sizes)) % len(_SIZES)]), 2))
    return pixels, sizes + [1] * max(slits - sum(sizes), 1)


def _observations(first: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each slit alone, each group whole, and random parts of it; and the weight of each."""
    sizes = first.bincount(minlength=len(first))
    leaders = (sizes > 1).nonzero()[:, 0]
    whole = first == leaders[:, None]
    # A part is a random choice of slits, or a run of neighbours.
    chosen = uniform(generator, _PARTS, *whole.shape)
    chosen[::2] = (torch.arange(len(first), device=first.device) - first) / sizes[first]
    least = uniform(generator, _PARTS, len(leaders), 1, within=(0.05, 0.75))
    chosen[::4] = 1 - chosen[::4]
    parts = (whole & (chosen > least)).flatten(0, 1)
    parts = parts[(parts.sum(1) > 1) & (parts.sum(1) < whole.sum(1).repeat(_PARTS))]
    members = torch.cat([torch.eye(len(first), device=first.device), whole, parts])
    weights = torch.ones_like(members[:, 0])
    weights[: len(first)] = torch.where(sizes[first] > 1, _GROUPED_SLIT_WEIGHT, 1)
    weights[len(first) : len(first) + len(whole)] = 2
    return members, weights / weights.sum()
