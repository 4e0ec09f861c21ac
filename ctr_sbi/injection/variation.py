"""Suns whose mean field varies along a slit and between slits, and the regions to ask about.

A pattern is drawn whether or not the field follows it. Else the mere shape of a region, or its
brightness, would tell a network that its field differs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.observing.slit_batch import SlitBatch
from ctr_sbi.simulators.draws import Draws, normal, uniform

# The shares of groups whose field has a network, varies smoothly, and varies in steps.
_NETWORK, _SMOOTH, _STEPS = 0.15, 0.08, 0.14
# In ln B: the scatter of a network's contrast, and the largest of the other two.
_NETWORK_SCATTER, _MOST_SMOOTH, _MOST_STEPS = 1.7, 1.3, 1.9
# The share of groups whose slits differ in their field, and the largest scatter of that in ln B.
_DRIFTING, _MOST_DRIFT = 0.2, 1.4
_WAVELENGTH_IN_PIXELS, _WAVES, _CELLS = (12.0, 300.0), 8, (1.5, 24.0)
# The share of networks that show in the intensity, and the scatter of their contrast in ln I.
_VISIBLE, _BRIGHTNESS_SCATTER = 0.4, 0.5
# For `with_flat_prior`: the shares of groups with no pattern, a network, a smooth one, and steps.
_FLAT_PRIOR_KINDS, _FLAT_PRIOR_DRIFTING = (0.2, 0.35, 0.1, 0.35), 0.3
_B_MARGIN = 1e-4
# The share of groups with a plage or a spot; the share of the slit that it covers; its field over
# that of the quiet Sun; and its ln I, from a dark umbra to a bright plage.
_SPOTTED, _SPOT_LENGTH, _SPOT_FIELD, _SPOT_LIGHT = 0.07, (0.02, 0.4), (4.0, 400.0), (-1.6, 1.2)


class Variation(NamedTuple):
    """Each is (S, N).

    Attributes:
        profile: A factor on the mean field. As drawn, its mean over each group is 1.
        brightness: A factor on the intensity.
        network: Where the network lies.
        cell: The number of each pixel's step.
        smooth: The pattern whose peaks are the network. It is normal, of unit scatter.
        steps: The same in steps.
    """

    profile: Tensor
    brightness: Tensor
    network: Tensor
    cell: Tensor
    smooth: Tensor
    steps: Tensor

    def with_flat_prior(self, b: Tensor, group: Draws) -> "Variation":
        """Another profile, under which the b of every place is uniform, if this b (S,) is.

        Places are joined by a Gaussian copula, from one field for all to independent ones. A
        factor on the mean would instead make most places weaker than the prior says.
        """
        b = b.clamp(_B_MARGIN, 1 - _B_MARGIN)[:, None]
        levels = group.normal()[:, None].where(self.network, group.normal()[:, None])
        kind = torch.bucketize(group.uniform(), b.new_tensor(_FLAT_PRIOR_KINDS).cumsum(0)[:-1])
        patterns = torch.stack([0 * levels, levels, self.smooth, self.steps], 1)
        drift = normal(group.generator, len(b), 1)
        score = torch.special.ndtri(b)
        for present, shape in (
            (group.chance(_FLAT_PRIOR_DRIFTING), drift),
            (kind > 0, patterns[torch.arange(len(b)), kind]),
        ):
            angle = (present * group.uniform((0, math.pi / 2)))[:, None]
            score = angle.cos() * score + angle.sin() * shape
        local = torch.special.ndtr(score).clamp(_B_MARGIN, 1 - _B_MARGIN)
        return self._replace(profile=(local.logit() - b.logit()).exp())

    def lighting(self, batch: SlitBatch) -> SlitBatch:
        if "intensity" not in batch.values:
            return batch
        intensity = batch.values["intensity"] * self.brightness
        return replace(batch, values=batch.values | {"intensity": intensity})


def draw_variation(
    first: Tensor, aside: Tensor, weight: Tensor, generator: torch.Generator, *, spots: bool = False
) -> Variation:
    """`aside` (S,) is in pixels from the group's first slit, and infinite for an unrelated place.

    `weight` (S, N) is 1 for the pixels over which the profile's mean is taken.
    """
    (slits, pixels), own = weight.shape, torch.arange(len(first), device=first.device)
    group, place = Draws(generator, first), first.where(aside.isfinite(), own)
    x = torch.arange(pixels).to(weight)
    k = 2 * math.pi / group.log_uniform(_WAVELENGTH_IN_PIXELS)[:, None]
    along, across = k * normal(generator, 2, slits, _WAVES)[:, place]
    phase = uniform(generator, slits, _WAVES, within=(0, 2 * math.pi))[place]
    phase = phase + across * aside.nan_to_num(posinf=0)[:, None]
    pattern = math.sqrt(2 / _WAVES) * (along[..., None] * x + phase[..., None]).cos_().sum(1)
    above = pattern - group.uniform((-0.3, 1.3))[:, None]
    cell = (x / pixels * group.log_uniform(_CELLS)[:, None] + group.uniform()[:, None]).long()
    steps = normal(generator, slits, int(_CELLS[1]) + 2)[group.together(0.5).leader].gather(1, cell)

    kind = group.uniform()
    sizes_and_shapes = [
        ((kind < _NETWORK) * group.normal(_NETWORK_SCATTER), above > 0),
        (
            (kind > _NETWORK) * (kind < _NETWORK + _SMOOTH) * group.uniform((0, _MOST_SMOOTH)),
            pattern,
        ),
        ((kind > 1 - _STEPS) * group.uniform((0, _MOST_STEPS)), steps),
        (group.chance(_DRIFTING) * group.uniform((0, _MOST_DRIFT)), normal(generator, slits, 1)),
    ]
    profile = (
        torch.stack([size[:, None] * shape + 0 * x for size, shape in sizes_and_shapes])
        .sum(0)
        .exp()
    )
    contrast = group.chance(_VISIBLE) * group.normal(_BRIGHTNESS_SCATTER)
    brightness = (contrast[:, None] * (above * group.log_uniform((2, 30))[:, None]).sigmoid()).exp()
    network = above > 0
    if spots:
        spotted, shape = group.chance(_SPOTTED)[:, None], _spot(x, aside, group)
        profile = profile * (1 + spotted * shape * group.log_uniform(_SPOT_FIELD)[:, None])
        light = group.chance(0.8) * group.uniform(_SPOT_LIGHT)
        brightness = brightness * (spotted * shape * light[:, None]).exp()
        network = (shape > 0.2).where(spotted, network)
    members = (first[:, None] == first).to(weight)
    mean = members @ (profile * weight).sum(1) / (members @ weight.sum(1))
    return Variation(profile / mean[:, None], brightness, network, cell, pattern, steps)


def _spot(x: Tensor, aside: Tensor, group: Draws) -> Tensor:
    """(S, N): 1 in the middle of a round spot, from a soft to a sharp edge, and 0 far from it."""
    radius = len(x) * group.log_uniform(_SPOT_LENGTH)[:, None] / 2
    distance = torch.hypot(
        x - len(x) * group.uniform()[:, None], aside.nan_to_num(posinf=0)[:, None]
    )
    return (-((distance / radius).clamp_max(9) ** group.log_uniform((2, 20))[:, None])).exp()


def draw_masks(variation: Variation, batch: SlitBatch, group: Draws) -> Tensor:
    """(S, 5, N): the whole slit; the network or a cut in intensity, and the rest; two stretches."""
    network, along = (
        variation.network,
        torch.linspace(0, 1, batch.present.shape[1]).to(variation.profile),
    )
    if "intensity" in batch.values:
        logs = batch.values["intensity"].log()
        scatter, mean = torch.std_mean(logs, 1, keepdim=True, correction=0)
        bright = logs > mean + scatter * group.uniform((-0.8, 1.3))[:, None]
        network = bright.where(group.chance(0.35)[:, None], network)

    def stretch() -> Tensor:
        middle, length = group.uniform()[:, None], group.log_uniform((0.02, 0.8))[:, None]
        anywhere = (along - middle).abs() < length / 2
        chosen = variation.cell.gather(1, (middle * (len(along) - 1e-3)).long())
        return (variation.cell == chosen).where(group.chance(0.6)[:, None], anywhere)

    one = stretch()
    other = (stretch() | group.chance(0.2)[:, None]) & ~one
    return torch.stack([batch.present, network, ~network, one, other], 1) & batch.present[:, None]
