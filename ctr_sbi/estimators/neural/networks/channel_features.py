"""What a network is told of a further channel: its size on each scale, and what it goes with."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ctr_sbi.estimators.neural.networks.scales import (
    excess_and_total,
    power_by_scale,
    running_means,
)
from ctr_sbi.estimators.neural.networks.standardize import Features
from ctr_sbi.observing.slit_batch import SlitBatch

# For each channel its mean and scatter in simulations. The built-in ones need none.
Scales = Mapping[str, Sequence[float] | None]
# Values are squeezed logarithmically beyond this size. B_LOS spans four decades.
_KNEE = 0.1
# A channel that states no noise counts as having this much, against its scatter.
_NOMINAL_NOISE = 0.02
_TYPICAL_CONTRAST = 0.3


def describe_channels(
    batch: SlitBatch,
    scales: Scales,
    critical_field: Tensor,
    polarization: Tensor,
    weighs_noise: bool,
) -> tuple[dict[str, Features], Tensor]:
    """Of each channel that the batch has; and the pattern of B_LOS along the slit, (S, N).

    `polarization` holds the running means of q and u.
    """
    present, found = batch.present.float(), {}
    brightness = _log_intensity(batch) if "intensity" in scales else 0 * present
    pattern = 0 * present
    for name, scale in scales.items():
        if name not in batch.has or name == "b_los_outer":
            continue
        kept, noise = batch.present & batch.has[name][:, None], _NOMINAL_NOISE + 0 * present
        if name == "intensity":
            values = brightness
        elif name == "b_los":
            values = (batch.values[name] / critical_field[:, None]).clamp(-300, 300).where(kept, 0)
            noise = (batch.values["b_los_sigma"] / critical_field[:, None]).where(kept, 1)
            # The signs of U and of V are conventions that files often get wrong, so neither counts.
            together = (values * polarization[0, 1]).sum(1, keepdim=True)
            if batch.zeeman_alone is not None:
                together = values.sum(1, keepdim=True).where(batch.zeeman_alone[:, None], together)
            values = values * torch.where(together < 0, -1, 1)
        else:
            assert scale is not None
            values = ((batch.values[name] - scale[0]) / scale[1]).clamp(-300, 300).where(kept, 0)
        pixels, statistics, detail = _describe(
            values, noise, present, brightness, polarization, weighs_noise
        )
        found[f"{name} pixels"] = Features(pixels, kept)
        found[f"{name} statistics"] = Features(statistics, batch.has[name])
        pattern = detail * kept if name == "b_los" else pattern
    return found, pattern


def _log_intensity(batch: SlitBatch) -> Tensor:
    """ln I about its mean, in units of a typical contrast."""
    if "intensity" not in batch.has:
        return torch.zeros_like(batch.values["q"])
    kept = batch.present & batch.has["intensity"][:, None]
    logs = batch.values["intensity"].where(kept, 1).clamp_min(1e-12).log()
    mean = logs.sum(1, keepdim=True) / kept.sum(1, keepdim=True).clamp_min(1)
    return (logs - mean).clamp(-4, 4) * kept / _TYPICAL_CONTRAST


def _describe(
    values: Tensor,
    sigma: Tensor,
    present: Tensor,
    brightness: Tensor,
    polarization: Tensor,
    weighs_noise: bool,
) -> tuple[dict[str, Tensor], dict[str, Tensor], Tensor]:
    """Of each pixel, and of each slit; and (S, N) the structure of middle size."""
    count, information = present.sum(1), present / sigma**2
    typical = information.sum(1, keepdim=True) / count[:, None]
    means, noise = running_means(values[None], information / typical, least=0.01)
    # As for a power: a pixel far noisier than the typical one counts by its noise to the -4.
    weight = present / (1 + weighs_noise * sigma**2 * typical / 2) ** 2
    noise, weight = noise / typical, weight / weight.sum(1, keepdim=True)
    level = (values * weight).sum(-1)
    _, _, power, floor = power_by_scale(means, noise, level[None], weight)
    significance, log_power = excess_and_total(power, floor, count)
    size = (means[1:6:2, 0].square() + 0.3 * noise[1:6:2] + 1e-4).sqrt()
    single = (means[0, 0].square() + 0.3 * noise[0] + 1e-4).sqrt()
    logs, detail = size.log(), means[1, 0] - means[5, 0]
    sizes = [(size * weight).sum(-1).log(), (logs * weight).sum(-1)]
    sizes.append((size * (weight * (-_TYPICAL_CONTRAST * brightness).exp())).sum(-1).log())
    q, u = polarization[2] - polarization[6]
    pairs = [(detail, q), (detail, u), (logs[0], brightness), (logs[0], q * q + u * u)]
    pairs += [(detail, brightness), (logs[1], torch.hypot(*polarization[3]))]
    statistics = {
        "power_significance": significance,
        "log_power": log_power,
        "log_sizes": torch.cat(sizes),
        "correlations": torch.stack([_correlation(x, y, weight) for x, y in pairs]),
        "level_squeezed": (level / _KNEE).asinh(),
        "log_level": (level.abs() + 0.02).log(),
        "log_information": typical.log(),
        "present": torch.ones_like(level),
        "log_flatness": ((size**2).square_() * weight).sum(-1).log() - 4 * sizes[0],
        "log_single_size": (single * weight).sum(-1).log(),
        "log_significance": ((values * weight).sum(-1).square() * information.sum(1) + 1).log(),
        "log_useful_share": -((weight**2).sum(-1) * count).log(),
    }
    pixels = {
        "value_and_detail": _squeezed(torch.stack([means[1, 0], detail]) / _KNEE),
        "log_size": logs[::2],
        "times_u": _squeezed(means[2, 0] * polarization[2, 1] / (0.05 * size[1])),
        "log_sigma": sigma.log(),
        "present": present,
        "log_single_size": single.log(),
    }
    return pixels, statistics, detail


def _squeezed(x: Tensor) -> Tensor:
    """Like asinh, at a fifth of its cost."""
    return (x.abs() + 1).log_().mul_(x.sign())


def _correlation(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    x, y = (each - (each * weight).sum(1, keepdim=True) for each in (x, y))
    variances = (x * x * weight).sum(1) * (y * y * weight).sum(1)
    return (x * y * weight).sum(1) / (variances + 1e-16).sqrt()
