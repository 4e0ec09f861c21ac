"""From a batch of slits to all that the summary reads. No weight goes into it."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks.channel_features import Scales, describe_channels
from ctr_sbi.estimators.neural.networks.outer_lobes import OUTER_LOBES, describe_outer_lobes
from ctr_sbi.estimators.neural.networks.polarization_features import describe_polarization
from ctr_sbi.estimators.neural.networks.standardize import Features, Moments, Standardize
from ctr_sbi.observing.slit_batch import SlitBatch

# Slits are padded to a multiple of this, which the summary halves four times.
_PADDED_TO = 16
# For V alone, Q and U are zero with this noise, over the line's strength: far above any real one.
_UNMEASURED = 1.0


class Described(NamedTuple):
    """S slits, standardized.

    Attributes:
        features: (S, N, F) for each pixel: those of Q and U, then those of the channels.
        statistics: (S, G) of Q and U.
        channel_statistics: (S, H).
        context: (S, K), the instrument and the line.
        present: (S, N).
        patterns: (S, 3, N), the structure of middle size in q, u and B_LOS.
        outer_lobes: (S, L), B_LOS of V's outer lobes against that of its inner ones.
    """

    features: Tensor
    statistics: Tensor
    channel_statistics: Tensor
    context: Tensor
    present: Tensor
    patterns: Tensor
    outer_lobes: Tensor


class Reading(NamedTuple):
    """How a network reads slits.

    Attributes:
        strengths: (lines,), by which q, u and sigma are divided.
        critical_fields: (lines,), the unit of B_LOS.
        line_codes: (lines, K), what it is told of each line.
        scales: Of each further channel.
        mirror: The model is the same for u and -u.
        weighs_noise: A pixel of a channel counts by its noise. In format 1 all count alike.
    """

    strengths: Tensor
    critical_fields: Tensor
    line_codes: Tensor
    scales: Scales
    mirror: bool
    weighs_noise: bool


def named_features(batch: SlitBatch, reading: Reading) -> tuple[dict[str, Features], Tensor]:
    """Each set of features, and the patterns of `Described`."""
    mu, present = batch.values["mu"], batch.present
    strength, critical_field, code = (each.to(mu)[batch.line] for each in reading[:3])
    q, u, sigma = (batch.values[name] / strength[:, None] for name in ("q", "u", "sigma"))
    if batch.zeeman_alone is not None:
        read = ~batch.zeeman_alone[:, None]
        q, u, sigma = q.where(read, 0), u.where(read, 0), sigma.where(read, _UNMEASURED)
    if reading.mirror:
        # The sign of U is then fixed by its sum.
        u = u * torch.where(u.clamp(-5, 5).where(present, 0).sum(1, keepdim=True) < 0, -1, 1)
    pixels, statistics, means = describe_polarization(mu, q, u, sigma, present)
    channels, field = describe_channels(
        batch, reading.scales, critical_field, means, reading.weighs_noise
    )
    # Of a single pixel, which is an average over a region, neither the size nor the PSF is known.
    placed, count = present.sum(1) > 1, present.sum(1).float()
    blur = placed * batch.psf_fwhm / batch.pixel_scale
    setting = {
        "blur": blur,
        "sharpness": (-blur).exp(),
        "log_pixel_scale": placed * batch.pixel_scale.log(),
        "log_sigma": sigma.log().where(present, 0).sum(1) / count,
        "log_pixels": count.log(),
        "sampling_error": count.rsqrt(),
        "mu": (mu * present).sum(1) / count,
        "line": code.T,
        "placed": placed.float(),
        "log_resolution": placed * (batch.psf_fwhm**2 + batch.pixel_scale**2 / 2).log(),
        "log_elements": (count / (1 + blur)).log(),
    }
    sets = {"pixels": pixels, "statistics": statistics, "setting": Features(setting, count > 0)}
    if "b_los_outer" in reading.scales and "b_los_outer" in batch.has:
        sets[OUTER_LOBES] = describe_outer_lobes(batch, critical_field)
    patterns = torch.cat([(means[1] - means[5]) * present, field[None]]).movedim(0, 1)
    return sets | channels, patterns


class Standardizer(nn.ModuleDict):
    """A `Standardize` for each set of features. A channel that a batch lacks gives zeros."""

    def __init__(self, moments: Mapping[str, Moments], channels: Scales) -> None:
        super().__init__({kind: Standardize(each) for kind, each in moments.items()})
        self.of_channels = {
            x: [f"{name} {x}" for name in channels if name != "b_los_outer"]
            for x in ("pixels", "statistics")
        }
        self.of_outer_lobes = [OUTER_LOBES] * ("b_los_outer" in channels)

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
            joined(self.of_outer_lobes, slits),
        )
