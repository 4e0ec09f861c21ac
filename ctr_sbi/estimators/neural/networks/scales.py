"""A slit split into scales by nested running means, each with a known share of the noise."""

import torch
from torch import Tensor, nn

# Running means reach this many pixels to each side.
REACHES = (0, 1, 2, 4, 8, 16, 40)


def running_means(values: Tensor, weight: Tensor, least: float = 1) -> tuple[Tensor, Tensor]:
    """Weighted means (reaches, C, S, N) of values (C, S, N), and one over their summed weights.

    A sum of weights below `least` marks a gap.
    """
    most, size = REACHES[-1], values.shape[-1]
    summed = torch.cat([values * weight, weight[None]])
    total = nn.functional.pad(summed, (most + 1, most)).cumsum(-1)
    wider = (
        total.narrow(-1, most + 1 + reach, size) - total.narrow(-1, most - reach, size)
        for reach in REACHES[1:]
    )
    sums = torch.stack([summed, *wider])
    variance = 1 / sums[:, -1].clamp_min(least)
    return sums[:, :-1] * variance[:, None], variance


def power_by_scale(
    means: Tensor, noise: Tensor, level: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The bands between the means, and their noise; then (reaches, C, S) the power of each band
    and of what is wider than all, and (reaches, 1, S) the power of the noise alone."""
    bands, band_noise = means[:-1] - means[1:], (noise[:-1] - noise[1:]).clamp_min(0)
    widest = means[-1:] - level[..., None]
    power = (torch.cat([bands, widest]).square_().mul_(weight)).sum(-1)
    floor = (torch.cat([band_noise, noise[-1:]]) * weight).sum(-1)[:, None]
    return bands, band_noise, power, floor


def excess_and_total(power: Tensor, floor: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The significance of the power above the noise, and its logarithm."""
    excess = (power - floor) / (3 * floor / count.sqrt() + 1e-6)
    return excess.asinh(), ((power - floor).clamp_min(0) + 0.1 * floor + 1e-6).log()
