"""What a network is told of V's outer lobes: how their B_LOS compares with that of the inner ones.

Where the two agree, V sees the field of the core. Where the outer is stronger and unlike the
inner, low loops add to both. No feature changes when both change their sign.
"""

import torch
from torch import Tensor

from ctr_sbi.estimators.neural.networks.scales import (
    excess_and_total,
    power_by_scale,
    running_means,
)
from ctr_sbi.estimators.neural.networks.standardize import Features
from ctr_sbi.observing.slit import LOBES
from ctr_sbi.observing.slit_batch import SlitBatch

OUTER_LOBES = "outer lobes"


def describe_outer_lobes(batch: SlitBatch, critical_field: Tensor) -> Features:
    has, present = batch.has["b_los_outer"], batch.present
    kept, unit, count = present & has[:, None], critical_field[:, None], present.sum(1)
    inner, outer = ((batch.values[x] / unit).clamp(-300, 300).where(kept, 0) for x in LOBES)
    variances = [(batch.values[f"{x}_sigma"] / unit).where(kept, 1).square() for x in LOBES]
    # One weight for both, so that their means cover the same pixels.
    information = present / (variances[0] + variances[1])
    typical = information.sum(1, keepdim=True) / count[:, None]
    values = torch.stack([inner, outer, outer - inner])
    means, noise = running_means(values, information / typical, least=0.01)
    weight = present / (1 + typical * (variances[0] + variances[1]) / 2) ** 2
    weight = weight / weight.sum(1, keepdim=True)
    level = (values * weight).sum(-1)
    _, _, power, floor = power_by_scale(means, noise / typical, level, weight)
    inner_share = (variances[0] * information * weight).sum(1)
    floor = floor * torch.stack([inner_share, 1 - inner_share, torch.ones_like(inner_share)])
    # The last band is all but the finest, which holds little beside noise.
    power, floor = (torch.cat([x, x[1:].sum(0, keepdim=True)]) for x in (power, floor))
    significance, log_power = excess_and_total(power, floor, count)
    shared = (power[:, 0] + power[:, 1] - power[:, 2]) / 2
    signal = (power - floor).clamp_min(0) + floor / count.sqrt() + 1e-6
    sizes = ((means[1:6:2, :2].abs() * weight).sum(-1) + 1e-3).log()
    statistics = {
        "power_significance": significance[:, 1:],
        "log_power": log_power[:, 1],
        "log_power_ratio": log_power[:, 1] - log_power[:, 0],
        "log_difference_ratio": log_power[:, 2] - log_power[:, 0],
        "correlation": (shared / (signal[:, 0] * signal[:, 1]).sqrt()).clamp(-2, 2),
        "log_size_ratio": sizes[:, 1] - sizes[:, 0],
        "levels": (level[1:] * level[0].sign() / 0.1).asinh(),
        "log_noise": ((1 - inner_share).clamp_min(1e-6) / typical[:, 0]).log(),
        "inner_share_of_noise": inner_share,
        "present": torch.ones_like(inner_share),
    }
    return Features(statistics, has)
