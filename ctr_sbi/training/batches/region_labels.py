"""The regions of a batch's observations, and their true fields."""

import torch
from torch import Tensor

from ctr_sbi.estimators.neural.networks.region_head import RegionLabels, RegionMasks
from ctr_sbi.simulators.draws import Draws, uniform

# Most Suns of a batch have one field everywhere. The others count so many times as much.
_VARYING_WEIGHT = 2.5
# Of a slit alone, of one that shares its Sun with others, of a whole group, and of half of one.
_ALONE, _GROUPED, _WHOLE, _HALF = 1.0, 0.35, 1.5, 0.7
# Masks that are compared on the same slits; and on other slits of the same observation.
_SAME_SLITS, _OTHER_SLITS = [(1, 2), (3, 4)], [(0, 0), (3, 3), (3, 4)]


def labelled_regions(
    masks: Tensor, fields: Tensor, first: Tensor, generator: torch.Generator
) -> tuple[RegionMasks, RegionLabels]:
    """For masks (S, M, N) and `fields` (2, S, N). The observations are the slits, then groups."""
    own, sizes = torch.arange(len(first), device=first.device), first.bincount(minlength=len(first))
    leaders, grouped = (sizes > 1).nonzero()[:, 0], (sizes[first] > 1).nonzero()[:, 0]
    whole, alone = first == leaders[:, None], own == own[:, None]
    early = own - first < 1 + Draws(generator, first).uniform() * (sizes[first] - 1)
    groups = len(own) + torch.arange(len(leaders), device=first.device)
    kinds = [
        (alone, own, torch.where(sizes[first] > 1, _GROUPED, _ALONE)),
        (
            alone[grouped],
            groups[torch.searchsorted(leaders, first[grouped])],
            _GROUPED + 0 * grouped,
        ),
        (whole, groups, _WHOLE + 0 * groups),
        (whole & early, groups, _HALF + 0 * groups),
        (whole & ~early, groups, _HALF + 0 * groups),
    ]
    parts, within, weights = (torch.cat(each) for each in zip(*kinds, strict=True))
    parts, masks = parts.float(), masks.float()

    counts = parts @ masks.sum(2)
    means = parts @ torch.einsum("smn,ksn->ksm", masks, fields) / counts.clamp_min(1)
    varying = (fields[0] - fields[0][first, :1]).abs().amax(1) > 1e-4 * fields[0][first, 0]
    varying = (first[:, None] == first).float() @ varying.float() > 0
    weights = weights * torch.where(parts @ varying.float() > 0, _VARYING_WEIGHT, 1)
    weights = (weights[:, None] * (counts > 0)).flatten()
    pairs = _pairs(parts, within, masks.shape[1], generator)
    return RegionMasks(masks, parts, within), RegionLabels(means.flatten(1), weights, pairs)


def _pairs(parts: Tensor, within: Tensor, masks: int, generator: torch.Generator) -> Tensor:
    """(2, K): each set of slits against itself, and against a random one that shares no slit."""
    each = torch.arange(len(parts), device=parts.device)
    apart = (within[:, None] == within) & (parts @ parts.T == 0)
    other, has_one = (apart * uniform(generator, *apart.shape)).argmax(1), apart.any(1)
    pairs = [torch.stack([masks * each + i, masks * each + j]) for i, j in _SAME_SLITS]
    pairs += [
        torch.stack([masks * each + i, masks * other + j])[:, has_one] for i, j in _OTHER_SLITS
    ]
    return torch.cat(pairs, 1)
