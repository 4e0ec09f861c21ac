"""A summary of fixed size for a correlated slit in any line, seen by any instrument.

Strided convolutions learn the shape of the fluctuations. Beside them stand the statistics that
decide most, and that a network would be slow to learn precisely. Padding a slit changes nothing,
so batches can be ragged.
"""

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks import layers
from ctr_sbi.estimators.neural.networks.reading import Described, Standardizer

_STAGES, _POOLED = 4, 32


class SlitSummary(nn.Module):
    """Described -> (S, size), and the maps (S, N / 2, C), (S, N / 4, C) ... of its stages.

    Without channels it has none of the weights that read them.
    """

    def __init__(self, read: Standardizer, width: int, size: int) -> None:
        super().__init__()
        first, context = 3 * width // 4, read.size("setting")
        self.pairs = nn.Linear(4 * read.size("pixels"), first)
        self.setting = layers.perceptron(context, 32, 1, 2 * first)
        self.mixing = nn.Linear(first, first)
        self.widths = widths = [first] + [width] * (_STAGES - 1)
        self.stages = nn.ModuleList(nn.Linear(4 * before, width) for before in widths[:-1])
        self.pools = nn.ModuleList(nn.Linear(each, _POOLED) for each in widths)
        inputs = _POOLED * _STAGES + read.size("statistics") + context
        self.head = layers.hidden_layers(inputs, size, 2)
        self.channels = _ChannelWeights(read, first, size) if read.of_channels["pixels"] else None
        self.outer_lobes = _outer_lobe_weights(read, size) if read.of_outer_lobes else None

    def forward(self, slits: Described) -> tuple[Tensor, list[Tensor]]:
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
        pooled, maps = [], []
        for stage, pool in enumerate(self.pools):
            weight = weight.view(len(weight), -1, 2, 1).mean(2)
            hidden = nn.functional.silu(hidden) * (weight > 0)
            maps.append(hidden)
            pooled.append(pool((weight.mT @ hidden)[:, 0] / weight.sum(1)))
            if stage < len(self.stages):
                hidden = self.stages[stage](layers.overlapping_fours(hidden))
        hidden = self.head[0](torch.cat([*pooled, slits.statistics, slits.context], 1))
        if not self.channels:
            return self.head[1:](hidden), maps
        own = self.channels.own(torch.cat([slits.channel_statistics, slits.context], 1))
        if self.outer_lobes:
            own = own + self.outer_lobes(torch.cat([slits.outer_lobes, own], 1))
        summary = self.head[1:](hidden + self.channels.into_head(own))
        return summary + self.channels.output(
            self.channels.both(torch.cat([summary, own], 1))
        ), maps


def _channel_width(size: int) -> int:
    return 4 * size // 5


def _outer_lobe_weights(read: Standardizer, size: int) -> nn.Sequential:
    width = _channel_width(size)
    hidden = layers.hidden_layers(read.size(*read.of_outer_lobes) + width, width, 1)
    return nn.Sequential(*hidden, layers.silent(nn.Linear(width, width)))


class _ChannelWeights(nn.Module):
    def __init__(self, read: Standardizer, first: int, size: int) -> None:
        super().__init__()
        inputs, width = 4 * read.size(*read.of_channels["pixels"]), _channel_width(size)
        self.pairs = layers.silent(nn.Linear(inputs, first, bias=False))
        self.own = layers.hidden_layers(
            read.size("setting", *read.of_channels["statistics"]), width, 2
        )
        self.into_head = layers.silent(nn.Linear(width, size, bias=False))
        self.both = layers.hidden_layers(size + width, size, 1)
        self.output = layers.silent(nn.Linear(size, size))
