"""What a network is told of Q and U: the mean Q/I against mu, and the power on each scale."""

import torch
from torch import Tensor

from ctr_sbi.estimators.neural.networks.scales import (
    REACHES,
    excess_and_total,
    power_by_scale,
    running_means,
)

_MU_NODES = 9
# In percent of a Lyman-alpha signal: below it, a further fall of sigma gains a mean nothing.
_INTRINSIC_SCATTER = 0.04
PIXEL_FEATURES, STATISTICS = 20, 3 * _MU_NODES + 4 * len(REACHES) + 6


def describe_polarization(
    mu: Tensor, q: Tensor, u: Tensor, sigma: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Features of each pixel (S, N, F), and statistics of each slit (S, G), all of order one.

    q, u and sigma are divided by the strength of the line, so that all lines look alike. Last
    come the running means of q and u, (reaches, 2, S, N).
    """
    present = mask.float()
    count, sigma = present.sum(1), sigma.where(mask, 1)
    q, u = (x.clamp(-5, 5).where(mask, 0) for x in (q, u))
    means, noise = running_means(torch.stack([q, u]), present / sigma**2)
    weight = present / (sigma**2 + _INTRINSIC_SCATTER**2)
    weight = weight / weight.sum(1, keepdim=True)
    level = (means[0] * weight).sum(-1)
    bands, band_noise, power, floor = power_by_scale(means, noise, level, weight)
    excess, total = excess_and_total(power, floor, count)
    place = mu.sqrt() + mu**2
    nodes = torch.linspace(0.25, 2, _MU_NODES).to(place)
    near = (1 - (place[..., None].clamp_min(0.25) - nodes).abs() / nodes.diff()[0]).clamp_min(0)
    share, summed = (torch.stack([weight, weight * q], 1) @ near).unbind(1)
    curve = summed / (share + 0.01)
    # No offset changes the curve's variation: its shape tells a, and its size then tells b.
    variation = (curve - level[0, :, None]) * share / (share + 0.01)
    depth = ((share * variation**2).sum(1, keepdim=True) + (floor[0].T / count[:, None]) * 8).sqrt()
    shape = [0.8 * variation / depth, depth.log() + 3.6, 0.7 * (level[0, :, None] / depth).asinh()]
    levels = torch.cat([(level / 0.03).asinh() * 0.6, 8 * level])
    by_scale = torch.cat([0.4 * excess - 0.7, 0.5 * total + 3.8]).flatten(0, 1)
    statistics = [0.7 * (curve / 0.04).asinh(), 3 * share.sqrt() - 0.7, levels.T, by_scale.T]
    statistics += shape

    radius = (means[:2].square().sum(1) + noise[:2]).sqrt()
    size = (bands[[0, 2, 4]].square().sum(1) + band_noise[[0, 2, 4]] + 1e-6).log()
    angle = mu.acos()
    features = [
        torch.stack([3.5 * mu - 1.75, 2 * (-4 * angle).exp(), (5 * angle).sin()]),
        torch.stack([present, sigma.log() + 3.4]),
        6 * means[[0, 4]].flatten(0, 1),
        0.7 * (means[1] / 0.04).asinh(),
        0.7 * ((means[1] - means[4]) / 0.02).asinh(),
        8 * radius - 1.2,
        1.2 * radius.log() + 2.7,
        0.5 * size + 3.3,
    ]
    return (torch.cat(features) * present).movedim(0, -1), torch.cat(statistics, 1), means
