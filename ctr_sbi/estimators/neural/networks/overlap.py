"""How much the slits of a group repeat each other, as exposures of one place and rasters do.

Nobody says how the slits lie. Each pair is correlated at its best shift and direction, and a
small network turns that into the share of news that the two have in common.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks import layers

_PATTERNS, _WIDTH, _SHARES = 3, 32, 8


class Pairs(NamedTuple):
    """The two slits of P pairs (2, P), and their correlations in q, u and B_LOS (P, 3)."""

    slits: Tensor
    correlations: Tensor


def correlate(patterns: Tensor, slits: Tensor) -> Pairs:
    """For patterns (S, 3, N) and the pairs (2, P). The signs of u and of B_LOS do not count."""
    patterns = patterns[..., ::2]
    patterns = patterns / patterns.norm(dim=-1, keepdim=True).clamp_min(1e-9)
    # Long enough that no shift wraps round.
    length = 64 * (patterns.shape[-1] // 32 + 1)
    one, other = torch.fft.rfft(patterns, length)[slits]
    shifted = torch.fft.irfft(torch.stack([one * other.conj(), one * other], 2), length).flatten(2)
    shifted[:, 1:].abs_()
    best = shifted.sum(1, keepdim=True).max(2, keepdim=True).indices
    return Pairs(slits, shifted.gather(2, best.expand(-1, _PATTERNS, -1))[..., 0])


class Overlap(nn.Module):
    """From pairs to (G, size) for groups. It is zero for a single slit, and before training."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.slit = nn.Linear(size, _WIDTH)
        self.pair = nn.Linear(2 * _PATTERNS, _WIDTH)
        self.shares = layers.perceptron(_WIDTH, _WIDTH, 1, _SHARES)
        self.output = layers.silent(nn.Linear(_SHARES, size, bias=False))

    def forward(self, summaries: Tensor, pairs: Pairs, members: Tensor) -> Tensor:
        distance = (1.02 - pairs.correlations).log()
        hidden = self.pair(torch.cat([6 * pairs.correlations - 2, 2 * distance + 1], 1))
        # The summaries tell how large a correlation chance alone would give.
        hidden = hidden + 0.3 * self.slit(summaries)[pairs.slits].sum(0)
        shares = (self.shares(nn.functional.silu(hidden)) - 1).sigmoid()
        table = shares.new_zeros(len(summaries), len(summaries), _SHARES)
        table = table.index_put(tuple(pairs.slits), shares)
        repeats = (members @ (table + table.transpose(0, 1)).flatten(1)).unflatten(1, (-1, _SHARES))
        # The logarithm of the slits' number over their effective number.
        mean = (members[:, None] @ repeats.log1p())[:, 0] / members.sum(1, keepdim=True)
        return self.output(mean)
