"""One training step's loss for each kind of network. Every step simulates afresh."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ctr_sbi.inference.box import Box
from ctr_sbi.inference.domain import Domain
from ctr_sbi.inference.layouts import Layout, draw_layout, draw_pixel_count, log_uniform, uniform
from ctr_sbi.neural.embeddings import NeighbourEmbedding, SetEmbedding
from ctr_sbi.neural.flow import FlowNetwork
from ctr_sbi.neural.mixture import MixtureNetwork
from ctr_sbi.neural.networks import Network
from ctr_sbi.neural.summed import SummedNetwork
from ctr_sbi.simulators import Simulator

_TRAINING_GRID = {1: (128,), 2: (32, 24), 3: (12, 10, 10)}
# 0 draws theta evenly over the grid's nodes, which crowd around a = 0; 1 draws it from the prior.
_TOWARDS_PRIOR = 0.6
_PART_PIXELS, _PART_WEIGHT, _RIVALS = 4, 6.0, 64
_WINDOWS = 6
_SHARED_LAYOUTS = 64
# Slits double in length over this share of the steps, from the shortest to the longest.
_GROWTH_SHARE = 0.5
_SHORTEST_SLIT, _LONGEST_SLIT = 8, 128


@dataclass(frozen=True)
class Step:
    """What a loss needs. `progress` runs from 0 to 1, and `pixels` is the size of a batch."""

    simulator: Simulator
    domain: Domain
    generator: torch.Generator
    pixels: int
    progress: float
    bfloat16: bool

    def observe(self, theta: Tensor, pixels: int) -> tuple[Layout, list[Tensor]]:
        """A layout, and the mu, q, u and sigma of one slit for each theta."""
        layout = draw_layout(self.domain, len(theta), pixels, self.generator)
        with torch.no_grad():
            q, u = layout.simulate(self.simulator, theta, self.generator)
        return layout, [layout.mu, q.float(), u.float(), layout.sigma]

    def fast_precision(self) -> torch.autocast:
        return torch.autocast(self.generator.device.type, torch.bfloat16, enabled=self.bfloat16)


def loss(network: Network, step: Step) -> Tensor:
    if isinstance(network, SummedNetwork):
        return _summed_loss(network, step)
    if isinstance(network, MixtureNetwork):
        return _mixture_loss(network, step)
    if isinstance(network.embedding, SetEmbedding):
        return _set_flow_loss(network, network.embedding, step)
    return _neighbour_flow_loss(network, network.embedding, step)


def _summed_loss(network: SummedNetwork, step: Step) -> Tensor:
    """-log q(theta | slit), with theta on a randomly shifted grid that also gives Z.

    Slits are scored whole and in parts. Short ones teach the shape of the likelihood; long ones
    punish the small biases that add up over many pixels. A part's posterior is wide, so it need
    only pick its theta from those of a group of rival slits, which is far cheaper than the grid.
    """
    growth = min(step.progress / _GROWTH_SHARE, 1)
    pixels = _SHORTEST_SLIT * 2 ** round(growth * math.log2(_LONGEST_SLIT / _SHORTEST_SLIT))
    slits = max(step.pixels // pixels, 1)
    rivals = min(slits, _RIVALS)
    groups = slits // rivals
    grid = _shifted_grid(network.box, pixels, step.generator)
    log_prior = (-_TOWARDS_PRIOR * network.box.log_jacobian(grid)).log_softmax(0)
    truth = _spread_draws(log_prior.exp(), groups, rivals, step.generator)
    _, columns = step.observe(grid[truth.flatten()], pixels)
    with step.fast_precision():
        hidden = network.hidden(*columns)
    totals = hidden.view(groups, rivals, -1, _PART_PIXELS, hidden.shape[-1]).sum(3).float()
    parts = _PART_PIXELS * network.project(totals / _PART_PIXELS)
    psi = network.psi(grid)
    psi = psi - psi.mean(0)
    whole = (parts.sum(2) @ psi.T + log_prior).log_softmax(-1).gather(-1, truth[..., None])
    among_rivals = (parts.flatten(1, 2) @ psi[truth].mT).log_softmax(-1)
    in_parts = among_rivals.view(groups, rivals, -1, rivals).diagonal(dim1=1, dim2=3)
    return -whole.mean() - _PART_WEIGHT * in_parts.mean()


def _shifted_grid(box: Box, pixels: int, generator: torch.Generator) -> Tensor:
    """(nodes, D). Short slits come in greater number, and resolve less: they get fewer nodes."""
    shape = [n if pixels > _LONGEST_SLIT // 4 else n // 2 for n in _TRAINING_GRID[len(box)]]
    axes = [(torch.arange(n, device=generator.device) + uniform(generator)) / n for n in shape]
    return box.from_unit(torch.cartesian_prod(*axes).view(-1, len(shape)))


def _spread_draws(mass: Tensor, groups: int, size: int, generator: torch.Generator) -> Tensor:
    """(groups, size) indices. Each group is spread evenly, which quiets the gradient."""
    levels = (torch.arange(size, device=mass.device) + uniform(generator, groups, size)) / size
    return torch.searchsorted(mass.cumsum(0), levels).clamp_max(len(mass) - 1)


def _mixture_loss(network: MixtureNetwork, step: Step) -> Tensor:
    """-log p(q, u | theta, mu, sigma). All slits share a layout, so shapes are computed once."""
    slits = max(step.pixels // _SHARED_LAYOUTS, 1)
    theta = network.box.from_unit(uniform(step.generator, slits, len(network.box)))
    shared = draw_layout(step.domain, _SHARED_LAYOUTS, 1, step.generator)
    mu, sigma = shared.mu.T, shared.sigma.T
    with torch.no_grad():
        layout = Layout(mu.expand(slits, -1), sigma.expand(slits, -1))
        q, u = layout.simulate(step.simulator, theta, step.generator)
    return -network.log_prob(theta, mu, q.float(), u.float(), sigma).mean()


def _set_flow_loss(network: FlowNetwork, embedding: SetEmbedding, step: Step) -> Tensor:
    """-log q(theta | slit). Pixels cost more than the flow, so windows of a slit count too."""
    low, high = step.domain.pixels
    pixels = round(float(log_uniform(step.generator, within=(max(low, high / 16), high))))
    theta = network.box.sample(max(step.pixels // pixels, 1), step.generator)
    _, columns = step.observe(theta, pixels)
    with step.fast_precision():
        hidden = embedding.hidden(*columns)
    lengths = log_uniform(step.generator, len(theta), _WINDOWS, within=(low, pixels)).round()
    lengths[:, 0] = pixels
    lengths[:, 1] = (pixels * uniform(step.generator, len(theta), within=(0.3, 1))).ceil()
    start = (uniform(step.generator, *lengths.shape) * (pixels - lengths)).floor()
    place = torch.arange(pixels, device=theta.device) - start[..., None]
    inside = (place >= 0) & (place < lengths[..., None])
    summary = embedding(inside.float() @ hidden.float(), lengths)
    return -network.log_prob(theta[:, None].expand(-1, _WINDOWS, -1), summary).mean()


def _neighbour_flow_loss(network: FlowNetwork, embedding: NeighbourEmbedding, step: Step) -> Tensor:
    """-log q(theta | slit)."""
    pixels = draw_pixel_count(step.domain, step.generator)
    # Fewer pixels in a batch of short slits, so that every length has a similar say.
    slits = max(round(step.pixels / math.sqrt(pixels * step.domain.pixels[1] / 2)), 1)
    theta = network.box.sample(slits, step.generator)
    layout, (mu, q, u, sigma) = step.observe(theta, pixels)
    assert layout.present is not None
    with step.fast_precision():
        pooled = embedding.pooled(mu, q, u, sigma, layout.present, **layout.instrument)
    return -network.log_prob(theta, embedding.head(pooled)).mean()
