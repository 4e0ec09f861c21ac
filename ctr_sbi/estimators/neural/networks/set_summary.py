"""A summary of fixed size for any number of independent pixels (Zaheer et al. 2017, Deep Sets)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks import layers
from ctr_sbi.estimators.neural.networks.grid_npe import pixel_passes
from ctr_sbi.estimators.neural.networks.network import fast_precision
from ctr_sbi.observing.slit import Slit

HEAD_WIDTH = 128


class WindowBatch(NamedTuple):
    """theta (S, D); mu, q, u and sigma, each (S, N); and (S, W, N) the pixels of W windows."""

    theta: Tensor
    columns: list[Tensor]
    windows: Tensor
    instrument: dict[str, float]
    bfloat16: bool


def count_features(count: Tensor) -> Tensor:
    return torch.stack([0.6 * count.log() - 2.4, 4 * count.rsqrt() - 1], -1)


class SetSummary(nn.Module):
    """For independent pixels: the mean of a pixel network, and their number."""

    def __init__(self, width: int, size: int, *, mirror: bool) -> None:
        super().__init__()
        self.mirror = mirror
        self.pixel = layers.hidden_layers(layers.pixel_feature_count(mirror=mirror), width, 3)
        self.head = layers.perceptron(width + 2, HEAD_WIDTH, 3, size)

    def hidden(self, mu: Tensor, q: Tensor, u: Tensor, sigma: Tensor) -> Tensor:
        return self.pixel(layers.pixel_features(mu, q, u, sigma, mirror=self.mirror))

    def forward(self, total: Tensor, count: Tensor) -> Tensor:
        """The sum of `hidden` over `count` pixels, (..., width) and (...), to (..., size)."""
        return self.head(torch.cat([total / count[..., None], count_features(count)], -1))

    def of_batch(self, batch: WindowBatch) -> Tensor:
        """(S, W, size)."""
        with fast_precision(batch.theta.device, batch.bfloat16):
            hidden = self.hidden(*batch.columns)
        return self(batch.windows.float() @ hidden.float(), batch.windows.sum(-1).float())

    def of_slit(self, slit: Slit, device: torch.device) -> Tensor:
        total = sum(self.hidden(*part).sum(0) for part in pixel_passes(slit, device))
        return self(total, torch.tensor(float(len(slit)), device=device))
