"""A summary of fixed size for a correlated slit in any line, seen by any instrument.

Strided convolutions learn the shape of the fluctuations. Beside them stand the statistics that
decide most, and that a network would be slow to learn precisely: the mean of Q/I against mu, and
the power above the noise on each scale. Padding a slit changes nothing, so batches can be ragged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ctr_sbi.networks import layers
from ctr_sbi.observing.lattice import on_lattice
from ctr_sbi.slit import Slit

# Running means reach this many pixels to each side.
_REACHES = (0, 1, 2, 4, 8, 16, 40)
_MU_NODES = 9
_STAGES, _POOLED = 4, 32
# In percent of a Lyman-alpha signal: below it, a further fall of sigma gains a mean nothing.
_INTRINSIC_SCATTER = 0.04
_PIXEL_FEATURES, _STATISTICS = 20, 3 * _MU_NODES + 4 * len(_REACHES) + 6


@dataclass(frozen=True)
class SlitBatch:
    """S slits on their lattices. The first five are (S, N), and the rest (S,).

    q, u and sigma are divided by the strength of the line, so that all lines look alike.
    """

    mu: Tensor
    q: Tensor
    u: Tensor
    sigma: Tensor
    present: Tensor
    psf_fwhm: Tensor
    pixel_scale: Tensor
    line: Tensor


def as_batch(slits: Sequence[Slit], lines: Sequence[str], strengths: Tensor) -> SlitBatch:
    """Slits of any lengths, padded to the longest, on the device of `strengths`."""
    lattices = [on_lattice(slit) for slit in slits]
    rows = np.zeros((4, len(slits), max(len(lattice.mu) for lattice in lattices)), np.float32)
    for number, (slit, lattice) in enumerate(zip(slits, lattices, strict=True)):
        rows[0, number, : len(lattice.mu)] = lattice.mu.numpy()
        for row, column in zip(rows[1:, number], (slit.q, slit.u, slit.sigma), strict=True):
            row[lattice.index.numpy()] = column.numpy()
    mu, *signal = torch.from_numpy(rows).to(strengths)
    line = torch.tensor([lines.index(slit.line.name) for slit in slits], device=mu.device)
    q, u, sigma = (x / strengths[line, None] for x in signal)
    psf_fwhm, pixel_scale = mu.new_tensor(
        [[each.psf_fwhm, each.pixel_scale] for each in lattices]
    ).T
    return SlitBatch(mu, q, u, sigma, sigma > 0, psf_fwhm, pixel_scale, line)


class SlitSummary(nn.Module):
    """SlitBatch -> (S, size)."""

    def __init__(self, lines: int, width: int, size: int) -> None:
        super().__init__()
        self.lines, first, context = lines, 3 * width // 4, lines + 7
        self.pairs = nn.Linear(4 * _PIXEL_FEATURES, first)
        self.setting = layers.perceptron(context, 32, 1, 2 * first)
        self.mixing = nn.Linear(first, first)
        widths = [first] + [width] * (_STAGES - 1)
        self.stages = nn.ModuleList(nn.Linear(4 * before, width) for before in widths[:-1])
        self.pools = nn.ModuleList(nn.Linear(each, _POOLED) for each in widths)
        self.head = layers.hidden_layers(_POOLED * _STAGES + _STATISTICS + context, size, 2)

    def forward(self, batch: SlitBatch) -> Tensor:
        with torch.no_grad():
            features, statistics = _describe(batch)
            context = self._context(batch)
        padding = (0, 0, 0, -features.shape[1] % 2**_STAGES)
        weight = nn.functional.pad(batch.present[..., None].float(), padding)
        hidden = self.pairs(layers.overlapping_fours(nn.functional.pad(features, padding)))
        gain, shift = self.setting(context)[:, None].chunk(2, -1)
        hidden = self.mixing(nn.functional.silu(torch.addcmul(shift, hidden, 1 + gain)))
        pooled = []
        for stage, pool in enumerate(self.pools):
            weight = weight.view(len(weight), -1, 2, 1).mean(2)
            hidden = nn.functional.silu(hidden) * (weight > 0)
            pooled.append(pool((weight.mT @ hidden)[:, 0] / weight.sum(1)))
            if stage < len(self.stages):
                hidden = self.stages[stage](layers.overlapping_fours(hidden))
        return self.head(torch.cat([*pooled, statistics, context], 1))

    def _context(self, batch: SlitBatch) -> Tensor:
        count, blur = batch.present.sum(1).float(), batch.psf_fwhm / batch.pixel_scale
        noise = (batch.sigma.log().where(batch.present, 0)).sum(1) / count
        mu = (batch.mu * batch.present).sum(1) / count
        setting = [blur - 2, 2 * (-blur).exp(), 2 * batch.pixel_scale.log(), noise + 3.4]
        setting += [1.3 * count.log() - 6.7, 20 * count.rsqrt() - 1.7, 4 * mu - 2]
        line = nn.functional.one_hot(batch.line, self.lines)
        return torch.cat([torch.stack(setting, 1), 2 * line - 0.7], 1)


def _describe(batch: SlitBatch) -> tuple[Tensor, Tensor]:
    """Features of each pixel (S, N, F), and statistics of each slit (S, G), all of order one."""
    present = batch.present.float()
    count, sigma = present.sum(1), batch.sigma.where(batch.present, 1)
    q, u = (x.clamp(-5, 5).where(batch.present, 0) for x in (batch.q, batch.u))
    # The model is the same in a mirror, so the sign of U is fixed by its sum.
    u = u * torch.where(u.sum(1, keepdim=True) < 0, -1, 1)
    means, noise = _running_means(torch.stack([q, u]), present / sigma**2)

    # Differences of nested means split the slit into scales, each with a known share of noise.
    bands, band_noise = means[:-1] - means[1:], (noise[:-1] - noise[1:]).clamp_min(0)
    weight = present / (sigma**2 + _INTRINSIC_SCATTER**2)
    weight = weight / weight.sum(1, keepdim=True)
    level = (means[0] * weight).sum(-1)
    widest = means[-1:] - level[..., None]
    power = (torch.cat([bands, widest]).square() * weight).sum(-1)
    floor = (torch.cat([band_noise, noise[-1:]]) * weight).sum(-1)[:, None]
    excess = (power - floor) / (3 * floor / count.sqrt() + 1e-6)
    total = ((power - floor).clamp_min(0) + 0.1 * floor + 1e-6).log()

    place = batch.mu.sqrt() + batch.mu**2
    nodes = torch.linspace(0.25, 2, _MU_NODES).to(place)
    near = (1 - (place[..., None].clamp_min(0.25) - nodes).abs() / nodes.diff()[0]).clamp_min(0)
    share, summed = (torch.stack([weight, weight * q], 1) @ near).unbind(1)
    curve = summed / (share + 0.01)
    # No offset changes the curve's variation: its shape tells a, and its size then tells b.
    variation = (curve - level[0, :, None]) * share / (share + 0.01)
    depth = ((share * variation**2).sum(1, keepdim=True) + (floor[0].T / count[:, None]) * 8).sqrt()
    shape = [0.8 * variation / depth, depth.log() + 3.6, 0.7 * (level[0, :, None] / depth).asinh()]
    levels = torch.cat([(level / 0.03).asinh() * 0.6, 8 * level])
    by_scale = torch.cat([0.4 * excess.asinh() - 0.7, 0.5 * total + 3.8]).flatten(0, 1)
    statistics = [0.7 * (curve / 0.04).asinh(), 3 * share.sqrt() - 0.7, levels.T, by_scale.T]
    statistics += shape

    radius = (means[:2].square().sum(1) + noise[:2]).sqrt()
    size = (bands[[0, 2, 4]].square().sum(1) + band_noise[[0, 2, 4]] + 1e-6).log()
    angle = batch.mu.acos()
    features = [
        torch.stack([3.5 * batch.mu - 1.75, 2 * (-4 * angle).exp(), (5 * angle).sin()]),
        torch.stack([present, sigma.log() + 3.4]),
        6 * means[[0, 4]].flatten(0, 1),
        0.7 * (means[1] / 0.04).asinh(),
        0.7 * ((means[1] - means[4]) / 0.02).asinh(),
        8 * radius - 1.2,
        1.2 * radius.log() + 2.7,
        0.5 * size + 3.3,
    ]
    return (torch.cat(features) * present).movedim(0, -1), torch.cat(statistics, 1)


def _running_means(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Weighted means (reaches, 2, S, N) of values (2, S, N), and their noise variance."""
    most, size = _REACHES[-1], values.shape[-1]
    summed = torch.cat([values * weight, weight[None]]).double()
    total = nn.functional.pad(summed, (most + 1, most)).cumsum(-1)
    sums = torch.stack(
        [
            total.narrow(-1, most + 1 + reach, size) - total.narrow(-1, most - reach, size)
            for reach in _REACHES
        ]
    ).float()
    variance = 1 / sums[:, 2].clamp_min(1)
    return sums[:, :2] * variance[:, None], variance
