"""What a network is told of Q and U: the mean Q/I against mu, and the power on each scale."""

import torch
from torch import Tensor

from ctr_sbi.estimators.neural.networks.scales import (
    excess_and_total,
    power_by_scale,
    running_means,
)
from ctr_sbi.estimators.neural.networks.standardize import Features

_MU_NODES = 9
# In percent of a Lyman-alpha signal: below it, a further fall of sigma gains a mean nothing.
_INTRINSIC_SCATTER = 0.04


def describe_polarization(
    mu: Tensor, q: Tensor, u: Tensor, sigma: Tensor, mask: Tensor
) -> tuple[Features, Features, Tensor]:
    """Of each pixel, and of each slit; and the running means of q and u, (reaches, 2, S, N).

    q, u and sigma are divided by the strength of the line, so that all lines look alike.
    asinh(x / knee) is linear up to its knee, and logarithmic beyond.
    """
    present = mask.float()
    count, sigma = present.sum(1), sigma.where(mask, 1)
    q, u = (x.clamp(-5, 5).where(mask, 0) for x in (q, u))
    means, noise = running_means(torch.stack([q, u]), present / sigma**2)
    weight = present / (sigma**2 + _INTRINSIC_SCATTER**2)
    weight = weight / weight.sum(1, keepdim=True)
    level = (means[0] * weight).sum(-1)
    bands, band_noise, power, floor = power_by_scale(means, noise, level, weight)
    significance, log_power = excess_and_total(power, floor, count)
    curve, share = _against_mu(q, mu, weight)
    # No offset changes the curve's variation: its shape tells a, and its size then tells b.
    variation = (curve - level[0]) * share / (share + 0.01)
    depth = ((share * variation**2).sum(0) + 8 * floor[0, 0] / count + 1e-12).sqrt()
    statistics = {
        "q_against_mu": (curve / 0.04).asinh(),
        "coverage_of_mu": share.sqrt(),
        "level_squeezed": (level / 0.03).asinh(),
        "level": level,
        "power_significance": significance,
        "log_power": log_power,
        "shape_of_q": variation / depth,
        "log_depth_of_q": depth.log(),
        "level_over_depth": (level[0] / depth).asinh(),
        **_shapes(means[1:4:2] - means[5], weight),
    }
    degree, angle = (means[:2].square().sum(1) + noise[:2]).sqrt(), mu.acos()
    pixels = {
        "mu": mu,
        "near_disk_centre": (-4 * angle).exp(),
        "angle_wave": (5 * angle).sin(),
        "present": present,
        "log_sigma": sigma.log(),
        "stokes": means[0:5:4],
        "stokes_squeezed": (means[1] / 0.04).asinh(),
        "detail": ((means[1] - means[4]) / 0.02).asinh(),
        "degree": degree,
        "log_degree": degree.log(),
        "log_band_power": (bands[0:5:2].square().sum(1) + band_noise[0:5:2] + 1e-6).log(),
    }
    return Features(pixels, present), Features(statistics, torch.ones_like(count)), means


def _shapes(detail: Tensor, weight: Tensor) -> dict[str, Tensor]:
    """Tilts skew Q and hold it within bounds, while random light does neither."""
    squares = detail.square()
    variance = (squares * weight).sum(-1) + 1e-6
    skew = (squares * detail[:, :1] * weight).sum(-1) / (variance * variance[:, :1].sqrt())
    flatness = (squares.sum(1).square_() * weight).sum(-1) / variance.sum(1) ** 2
    return {"skew": skew.asinh(), "log_flatness": (flatness + 1).log()}


def _against_mu(q: Tensor, mu: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """(nodes, S): the mean q near each of some values of mu, and the weight that lies there."""
    place, nodes = (mu.sqrt() + mu**2).clamp_min(0.25), torch.linspace(0.25, 2, _MU_NODES).to(mu)
    near = (1 - (place[..., None] - nodes).abs() / nodes.diff()[0]).clamp_min(0)
    share, summed = (torch.stack([weight, weight * q], 1) @ near).permute(1, 2, 0)
    return summed / (share + 0.01), share
