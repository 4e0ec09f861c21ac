"""A summary of fixed size for a correlated slit in any line, seen by any instrument.

Strided convolutions learn the shape of the fluctuations. Beside them stand the statistics that
decide most, and that a network would be slow to learn precisely. Padding a slit changes nothing,
so batches can be ragged.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks import channel_features, layers, polarization_features
from ctr_sbi.estimators.neural.networks.channel_features import Scales, describe_channels
from ctr_sbi.estimators.neural.networks.polarization_features import describe_polarization
from ctr_sbi.observing.slit_batch import SlitBatch

_STAGES, _POOLED = 4, 32


class Described(NamedTuple):
    """All that the summary reads of S slits. No weight goes into it.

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


@torch.no_grad()
def describe(
    batch: SlitBatch, strengths: Tensor, critical_fields: Tensor, scales: Scales, *, mirror: bool
) -> Described:
    """`strengths` and `critical_fields` have a value for each line."""
    mu, present = batch.values["mu"], batch.present
    q, u, sigma = (batch.values[name] / strengths[batch.line, None] for name in ("q", "u", "sigma"))
    if mirror:
        # The model is the same in a mirror, so the sign of U is fixed by its sum.
        u = u * torch.where(u.clamp(-5, 5).where(present, 0).sum(1, keepdim=True) < 0, -1, 1)
    features, statistics, means = describe_polarization(mu, q, u, sigma, present)
    more, numbers, field = describe_channels(batch, scales, critical_fields[batch.line], means)
    patterns = torch.cat([(means[1] - means[5]) * present, field[None]]).movedim(0, 1)
    count, blur = present.sum(1).float(), batch.psf_fwhm / batch.pixel_scale
    noise = sigma.log().where(present, 0).sum(1) / count
    setting = [blur - 2, 2 * (-blur).exp(), 2 * batch.pixel_scale.log(), noise + 3.4]
    setting += [1.3 * count.log() - 6.7, 20 * count.rsqrt() - 1.7]
    setting.append(4 * (mu * present).sum(1) / count - 2)
    line = batch.line[:, None] == torch.arange(len(strengths), device=mu.device)
    context = torch.cat([torch.stack(setting, 1), 2 * line - 0.7], 1)
    padding = -present.shape[1] % 2**_STAGES
    features = nn.functional.pad(torch.cat([features, more], -1), (0, 0, 0, padding))
    weight = nn.functional.pad(present.float(), (0, padding))
    return Described(features, statistics, numbers, context, weight, patterns)


class SlitSummary(nn.Module):
    """Described -> (S, size). Without channels it has none of the weights that read them."""

    def __init__(self, lines: int, width: int, size: int, channels: int) -> None:
        super().__init__()
        first, context = 3 * width // 4, lines + 7
        self.pairs = nn.Linear(4 * polarization_features.PIXEL_FEATURES, first)
        self.setting = layers.perceptron(context, 32, 1, 2 * first)
        self.mixing = nn.Linear(first, first)
        widths = [first] + [width] * (_STAGES - 1)
        self.stages = nn.ModuleList(nn.Linear(4 * before, width) for before in widths[:-1])
        self.pools = nn.ModuleList(nn.Linear(each, _POOLED) for each in widths)
        inputs = _POOLED * _STAGES + polarization_features.STATISTICS + context
        self.head = layers.hidden_layers(inputs, size, 2)
        self.channels = _ChannelWeights(channels, first, size, context) if channels else None

    def forward(self, slits: Described) -> Tensor:
        weights, weight = self.pairs.weight, slits.present[..., None]
        if self.channels:
            parts = (
                each.weight.unflatten(1, (4, -1)) for each in (self.pairs, self.channels.pairs)
            )
            weights = torch.cat(list(parts), 2).flatten(1)
        pixels = layers.overlapping_fours(slits.features)
        hidden = nn.functional.linear(pixels, weights, self.pairs.bias)
        gain, shift = self.setting(slits.context)[:, None].chunk(2, -1)
        hidden = self.mixing(nn.functional.silu(torch.addcmul(shift, hidden, 1 + gain)))
        pooled = []
        for stage, pool in enumerate(self.pools):
            weight = weight.view(len(weight), -1, 2, 1).mean(2)
            hidden = nn.functional.silu(hidden) * (weight > 0)
            pooled.append(pool((weight.mT @ hidden)[:, 0] / weight.sum(1)))
            if stage < len(self.stages):
                hidden = self.stages[stage](layers.overlapping_fours(hidden))
        hidden = self.head[0](torch.cat([*pooled, slits.statistics, slits.context], 1))
        if not self.channels:
            return self.head[1:](hidden)
        own = self.channels.own(torch.cat([slits.channel_statistics, slits.context], 1))
        summary = self.head[1:](hidden + self.channels.into_head(own))
        return summary + self.channels.output(self.channels.both(torch.cat([summary, own], 1)))


class _ChannelWeights(nn.Module):
    def __init__(self, channels: int, first: int, size: int, context: int) -> None:
        super().__init__()
        inputs, width = 4 * channels * channel_features.PIXEL_FEATURES, 4 * size // 5
        self.pairs = layers.silent(nn.Linear(inputs, first, bias=False))
        self.own = layers.hidden_layers(channels * channel_features.STATISTICS + context, width, 2)
        self.into_head = layers.silent(nn.Linear(width, size, bias=False))
        self.both = layers.hidden_layers(size + width, size, 1)
        self.output = layers.silent(nn.Linear(size, size))
