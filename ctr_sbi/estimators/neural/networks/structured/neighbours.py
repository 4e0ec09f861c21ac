"""Strided convolutions along a slit of one instrument."""

import torch
from torch import Tensor, nn

from ctr_sbi.estimators.neural.networks import layers
from ctr_sbi.estimators.neural.networks.network import fast_precision
from ctr_sbi.estimators.neural.networks.set_summary import HEAD_WIDTH, WindowBatch, count_features
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.observing.slit import Slit


class NeighbourSummary(nn.Module):
    """For correlated pixels on a lattice: strided convolutions, pooled at every scale."""

    _WINDOW = 5
    _STAGES = 4
    _POOLED = 32

    def __init__(self, width: int, size: int) -> None:
        super().__init__()
        inputs = layers.pixel_feature_count(mirror=False) + 3 * (self._WINDOW - 1) + 3
        first = 3 * width // 4
        self.pixel = layers.hidden_layers(inputs, first, 2)
        widths = [first] + [width] * self._STAGES
        self.stages = nn.ModuleList(nn.Linear(4 * before, width) for before in widths[:-1])
        self.pools = nn.ModuleList(nn.Linear(each, self._POOLED) for each in widths)
        self.head = layers.perceptron(self._POOLED * (len(widths) + 1) + 10, HEAD_WIDTH, 3, size)

    def pooled(
        self,
        mu: Tensor,
        q: Tensor,
        u: Tensor,
        sigma: Tensor,
        present: Tensor,
        *,
        psf_fwhm: float,
        pixel_scale: float,
    ) -> Tensor:
        """The input of `head`, from tensors (S, N). Values where `present` is false are unused."""
        weight = present.float()
        count = weight.sum(1)
        q, u = (x.clamp(-20, 20) * weight for x in (q, u))
        sigma = sigma.where(present, 0.05)
        instrument = q.new_tensor(
            [psf_fwhm / 1.5 - 2, 4 * pixel_scale - 4.6, psf_fwhm / pixel_scale - 2.5]
        )
        features = [
            layers.pixel_features(mu, q, u, sigma, mirror=False),
            self._steps_to_neighbours(q, u, weight),
            instrument.expand(*q.shape, -1),
        ]
        hidden = self.pixel(torch.cat(features, -1))
        hidden = hidden * weight[..., None].to(hidden.dtype)
        means = [hidden.sum(1, dtype=torch.float32) / count[:, None]]
        strongest = hidden[..., : self._POOLED].max(1).values.float()
        for stage in self.stages:
            hidden = nn.functional.silu(stage(layers.overlapping_fours(hidden)))
            weight = layers.overlapping_fours(weight[..., None])[..., 1:3].mean(-1)
            total = (hidden * weight[..., None].to(hidden.dtype)).sum(1, dtype=torch.float32)
            means.append(total / weight.sum(1, keepdim=True))
        levels = [(x * present).sum(1) / count for x in (10 * q, 30 * u, 2 * mu, sigma.log() + 3)]
        kind = q.device.type if torch.amp.is_autocast_available(q.device.type) else "cpu"
        with torch.autocast(kind, enabled=False):
            pooled = [pool(mean) for pool, mean in zip(self.pools, means, strict=True)]
        totals = torch.stack([*levels, 5 * (1 - count / q.shape[1])], -1)
        context = [totals, count_features(count), instrument.expand(len(q), -1)]
        return torch.cat([*pooled, 0.3 * strongest, *context], -1)

    def of_batch(self, batch: WindowBatch) -> Tensor:
        """(S, 1, size). Each slit has one window, which marks its present pixels."""
        mu, q, u, sigma = batch.columns
        with fast_precision(mu.device, batch.bfloat16):
            pooled = self.pooled(mu, q, u, sigma, batch.windows[:, 0], **batch.instrument)
        return self.head(pooled)[:, None]

    def of_slit(self, slit: Slit, device: torch.device) -> Tensor:
        lattice = on_lattice(slit)
        q, u, sigma = (
            lattice.spread(column)[None].to(device) for column in (slit.q, slit.u, slit.sigma)
        )
        instrument = {"psf_fwhm": lattice.psf_fwhm, "pixel_scale": lattice.pixel_scale}
        pooled = self.pooled(lattice.mu[None].to(device), q, u, sigma, sigma > 0, **instrument)
        return self.head(pooled)[0]

    def _steps_to_neighbours(self, q: Tensor, u: Tensor, weight: Tensor) -> Tensor:
        reach, size = self._WINDOW // 2, q.shape[1]
        own = torch.stack([10 * q, 10 * u, torch.ones_like(q)])
        padded = nn.functional.pad(own * weight, (reach, reach))
        steps = []
        for shift in (*range(reach), *range(reach + 1, self._WINDOW)):
            other = padded[..., shift : shift + size]
            steps += [(other[:2] - own[:2]) * other[2], 1 - other[2:]]
        return torch.cat(steps).movedim(0, -1)
