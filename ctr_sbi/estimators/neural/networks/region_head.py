"""The mean field of a part of an observation, and which of two parts has the stronger.

A region is described by the summary's own maps, pooled over its pixels. Beside that stands the
state of the whole observation, from which it takes the atmosphere, the corrugation and the law of
the field. Regions share those, so their errors are not independent: the comparison is learnt, and
not derived from the two posteriors.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctr_sbi.estimators.neural.networks import layers
from ctr_sbi.estimators.neural.networks.gaussians import GaussianMixture, numbers_a_component
from ctr_sbi.estimators.neural.networks.reading import Described
from ctr_sbi.estimators.neural.networks.scales import running_means
from ctr_sbi.posterior.parameters.box import Box
from ctr_sbi.simulators.protocol import GEOMETRIES

FIELD = Box({"b": (0.0, 1.0)})
# One region's field counts as clearly stronger above this ratio.
CLEAR_RATIO = 2.0
_WIDTH, _POWERS, _STAGES, _COMPONENTS, _PAIR_WIDTH = 112, 24, 3, 3, 48
_REACHES = [1, 3, 5]


class RegionMasks(NamedTuple):
    """P sets of slits with M masks each. The first mask is the whole slit.

    Attributes:
        masks: (S, M, N).
        parts: (P, S), 1 for the slits of each set.
        within: (P,), the number of the observation that each set is a part of.
        stated: (P, geometries), 1 for the geometry that is stated, if any is.
    """

    masks: Tensor
    parts: Tensor
    within: Tensor
    stated: Tensor | None = None


class RegionLabels(NamedTuple):
    """The truths of P M regions.

    Attributes:
        fields: (2, P M) in units of B_H: the mean of the law there, and that of the very facets.
            An interval is to hold both, since b is the first and an observer may mean the second.
        weights: (P M,), zero for an empty region.
        pairs: (2, K), regions of one observation that do not overlap.
    """

    fields: Tensor
    weights: Tensor
    pairs: Tensor


class RegionHead(nn.Module):
    def __init__(self, features: int, widths: Sequence[int], size: int, geometries: bool) -> None:
        super().__init__()
        # The mean of exp(linear) can be any power of B_LOS, under any weight of the noise.
        self.powers = nn.Linear(features, _POWERS)
        self.maps = nn.Linear(sum(widths[:_STAGES]) + features, _WIDTH)
        self.slit, self.whole = (nn.Linear(size, _WIDTH, bias=False) for _ in range(2))
        self.pooled = nn.Linear(2 * _POWERS + len(_REACHES) + 4, _WIDTH, bias=False)
        self.hidden = layers.hidden_layers(_WIDTH, _WIDTH, 2)
        self.output = nn.Linear(_WIDTH, _COMPONENTS * numbers_a_component(1))
        self.sides = nn.Linear(_WIDTH, 2 * _PAIR_WIDTH)
        self.comparison = layers.perceptron(_PAIR_WIDTH, _PAIR_WIDTH, 1, 2)
        # A gain and a shift for each geometry that may be stated.
        told = nn.Linear(len(GEOMETRIES), 2 * _WIDTH, bias=False) if geometries else None
        self.geometry = told and layers.silent(told)

    def forward(
        self,
        slits: Described,
        summary: tuple[Tensor, list[Tensor]],
        state: Tensor,
        members: Tensor,
        regions: RegionMasks,
    ) -> Tensor:
        """(P M, width), for observations with this `state` (G, size) and `members` (G, S)."""
        (summaries, maps), (masks, parts, within, stated) = summary, regions
        masks = functional.pad(masks.float(), (0, slits.present.shape[1] - masks.shape[2]))
        counts, pooled, weight = masks.sum(2, keepdim=True), [masks @ slits.features], masks
        for hidden in maps[:_STAGES]:
            weight = weight.unflatten(2, (-1, 2)).sum(3)
            pooled.append(weight @ hidden)
        learnt = functional.linear(torch.cat(pooled, 2), self.maps.weight)
        learnt = learnt + counts * (self.slit(summaries) + self.maps.bias)[:, None]
        powers = masks @ (0.7 * self.powers(slits.features)).clamp(-12, 12).exp()
        sums = torch.cat([learnt, powers, _compactness(masks), counts], 2)
        totals = (parts @ sums.flatten(1)).unflatten(1, sums.shape[1:])
        count = totals[..., -1:].clamp_min(1)
        learnt, powers, compactness = (totals[..., :-1] / count).split(
            [_WIDTH, _POWERS, len(_REACHES)], 2
        )
        whole = (members @ sums[:, 0, _WIDTH:])[within, None]
        logs, whole_count = (powers + 1e-6).log(), whole[..., -1:]
        contrast = logs - (whole[..., :_POWERS] / whole_count + 1e-6).log()
        spanned = (parts @ (counts[..., 0] > 0).float())[..., None].clamp_min(1)
        sizes = [count.log() / 2 - 2, 2 * count.rsqrt(), (count / whole_count).log(), spanned.log()]
        described = self.pooled(torch.cat([logs, 2 * contrast, 3 * compactness - 2, *sizes], 2))
        first = 0.5 * (learnt + described + self.whole(state)[within, None])
        if self.geometry is not None and stated is not None:
            gain, shift = self.geometry(stated)[:, None].chunk(2, -1)
            first = torch.addcmul(shift, first, 1 + gain)
        first = functional.silu(first)
        return (first + self.hidden(first)).flatten(0, 1)

    def mixtures(self, hidden: Tensor) -> Tensor:
        """The numbers of each region's `GaussianMixture` over FIELD."""
        return self.output(hidden).unflatten(-1, (_COMPONENTS, -1))

    def compare(self, hidden: Tensor, pairs: Tensor) -> Tensor:
        """(3, K) logits: the first is the stronger; it is clearly so; the second is clearly so."""
        ahead, behind = self.sides(hidden).chunk(2, 1)
        one, other = self.comparison(functional.silu(ahead[pairs] + behind[pairs.flip(0)]))
        return torch.stack([one[:, 0] - other[:, 0], one[:, 1], other[:, 1]])

    def loss(self, hidden: Tensor, labels: RegionLabels) -> Tensor:
        fields, weights, pairs = labels
        b = (fields / (1 + fields))[..., None]
        log_probs = GaussianMixture(self.mixtures(hidden), FIELD).log_probs(b)[..., 0].mean(0)
        ratio = (fields[:, pairs[0]] + 1e-12).log() - (fields[:, pairs[1]] + 1e-12).log()
        # Equal fields are a toss of a coin.
        stronger, clear = (ratio * 1e3).sigmoid(), math.log(CLEAR_RATIO)
        truths = torch.stack([stronger, ratio > clear, ratio < -clear]).mean(1)
        errors = functional.binary_cross_entropy_with_logits(
            self.compare(hidden, pairs), truths, reduction="none"
        )
        both = weights[pairs].amin(0)
        return (
            errors.mean(0) @ both / both.sum().clamp_min(1e-6) - log_probs @ weights / weights.sum()
        )


def _compactness(masks: Tensor) -> Tensor:
    """(S, M, reaches): how many of a region's neighbours belong to it. The others blur into it."""
    near, _ = running_means(masks.movedim(1, 0), torch.ones_like(masks[:, 0]))
    return (near[_REACHES] * masks.movedim(1, 0)).sum(-1).permute(2, 1, 0)
