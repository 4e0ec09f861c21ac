"""From a batch of slits to all that the summary reads. No weight goes into it."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks.channel_features import Scales, describe_channels
from ctr_sbi.estimators.neural.networks.polarization_features import describe_polarization
from ctr_sbi.estimators.neural.networks.standardize import Features, Moments, Standardize
from ctr_sbi.observing.slit_batch import SlitBatch

# Slits are padded to a multiple of this, which the summary halves four times.
_PADDED_TO = 16


class Described(NamedTuple):
    """S slits, standardized.

    Attributes:
        features: (S, N, F) for each pixel: those of Q and U, then those of the channels.
        statistics: (S, G) of Q and U.
        channel_statistics: (S, H).
        context: (S, K), the instrument and the line.
        present: (S, N).
        patterns: (S, 3, N), the structure of middle size in q, u and B_LOS.
    """

    features: Tensor
    statistics: Tensor
    channel_statistics: Tensor
    context: Tensor
    present: Tensor
    patterns: Tensor


def named_features(
    batch: SlitBatch, strengths: Tensor, critical_fields: Tensor, scales: Scales, *, mirror: bool
) -> tuple[dict[str, Features], Tensor]:
    """Each set of features, and the patterns. `strengths` and `critical_fields` are by line."""
    mu, present = batch.values["mu"], batch.present
    q, u, sigma = (batch.values[name] / strengths[batch.line, None] for name in ("q", "u", "sigma"))
    if mirror:
        # The model is the same in a mirror, so the sign of U is fixed by its sum.
        u = u * torch.where(u.clamp(-5, 5).where(present, 0).sum(1, keepdim=True) < 0, -1, 1)
    pixels, statistics, means = describe_polarization(mu, q, u, sigma, present)
    channels, field = describe_channels(batch, scales, critical_fields[batch.line], means)
    count, blur = present.sum(1).float(), batch.psf_fwhm / batch.pixel_scale
    setting = {
        "blur": blur,
        "sharpness": (-blur).exp(),
        "log_pixel_scale": batch.pixel_scale.log(),
        "log_sigma": sigma.log().where(present, 0).sum(1) / count,
        "log_pixels": count.log(),
        "sampling_error": count.rsqrt(),
        "mu": (mu * present).sum(1) / count,
        "line": (batch.line == torch.arange(len(strengths), device=mu.device)[:, None]).float(),
    }
    sets = {"pixels": pixels, "statistics": statistics, "setting": Features(setting, count > 0)}
    patterns = torch.cat([(means[1] - means[5]) * present, field[None]]).movedim(0, 1)
    return sets | channels, patterns


class Standardizer(nn.ModuleDict):
    """A `Standardize` for each set of features. A channel that a batch lacks gives zeros."""

    def __init__(self, moments: Mapping[str, Moments], channels: Scales) -> None:
        super().__init__({kind: Standardize(each) for kind, each in moments.items()})
        self.of_channels = {
            x: [f"{name} {x}" for name in channels] for x in ("pixels", "statistics")
        }

    def size(self, *kinds: str) -> int:
        return sum(len(self[kind].get_buffer("mean")) for kind in kinds)

    def forward(self, sets: Mapping[str, Features], patterns: Tensor) -> Described:
        present = sets["pixels"].known

        def joined(kinds: list[str], like: Tensor) -> Tensor:
            parts = [
                self[x](sets[x]) if x in sets else present.new_zeros(*like.shape, self.size(x))
                for x in kinds
            ]
            return torch.cat([present.new_zeros(*like.shape, 0), *parts], -1)

        padding, slits = -present.shape[1] % _PADDED_TO, present[:, 0]
        pixels = joined(["pixels", *self.of_channels["pixels"]], present)
        return Described(
            nn.functional.pad(pixels, (0, 0, 0, padding)),
            joined(["statistics"], slits),
            joined(self.of_channels["statistics"], slits),
            joined(["setting"], slits),
            nn.functional.pad(present, (0, padding)),
            patterns,
        )
