"""A posterior network with the independence of the pixels built in.

    log q(theta | slit) = log prior(theta) + [ sum_i phi(pixel_i) ] . psi(theta) - log Z.

Z is summed on a grid, so q never leaks outside the prior, and the sum takes any number of pixels.
"""

import math

import torch
from torch import Tensor, nn

from ctr_sbi.densities.surface import Surface
from ctr_sbi.networks import layers
from ctr_sbi.networks.network import Network, Step
from ctr_sbi.parameters.box import Box, Grid
from ctr_sbi.simulators.draws import uniform
from ctr_sbi.slit import Slit

PIXELS_A_PASS = 8192
# Nodes of the grid that gives Z in training, by the number of parameters.
_TRAINING_GRID = {1: (128,), 2: (32, 24), 3: (12, 10, 10)}
# 0 draws theta evenly over the grid's nodes, which crowd around a = 0; 1 draws it from the prior.
_TOWARDS_PRIOR = 0.6
# Pixels in a part of a slit, the weight of the parts in the loss, and the rivals of each.
_PART_PIXELS, _PART_WEIGHT, _RIVALS = 4, 6.0, 64
# Slits double in length over this share of the steps, from the shortest to the longest.
_GROWTH_SHARE = 0.5
_SHORTEST_SLIT, _LONGEST_SLIT = 8, 128


class SummedNetwork(Network):
    # It learns about a tenth faster when the optimizer remembers fewer steps.
    betas, precondition_every = (0.9, 0.95), 10

    def __init__(
        self, box: Box, *, mirror: bool, width: int, depth: int, rank: int, theta_width: int
    ) -> None:
        super().__init__(box, mirror=mirror)
        if len(box) not in _TRAINING_GRID:
            raise ValueError("its grid holds at most 3 parameters. Use network=flow or mixture.")
        self.pixel = layers.hidden_layers(layers.pixel_feature_count(mirror=mirror), width, depth)
        for layer in self.pixel:
            if isinstance(layer, nn.Linear):
                # torch's default shrinks the signal in each layer, which slows the start.
                layer.weight.detach().mul_(2)
        self.project = nn.Linear(width, rank)
        self.theta = layers.perceptron(layers.parameter_feature_count(box), theta_width, 3, rank)
        # A constant in psi cancels in Z. Its gradient is only rounding, which SOAP would follow
        # until the constant swamps the signal in single precision.
        self.theta[-1].register_parameter("bias", None)
        self._psi_on: dict[Grid, Tensor] = {}

    def hidden(self, mu: Tensor, q: Tensor, u: Tensor, sigma: Tensor) -> Tensor:
        """phi before its last, linear layer, which is cheaper to apply after the sum."""
        return self.pixel(layers.pixel_features(mu, q, u, sigma, mirror=self.mirror))

    def psi(self, theta: Tensor) -> Tensor:
        return self.theta(layers.parameter_features(self.box, theta.float()))

    def centred_psi(self, theta: Tensor) -> Tensor:
        """psi less its value at one corner, for inference.

        The two can agree to four digits, and a long slit multiplies what is left, so the
        difference is taken in double precision.
        """
        points = torch.cat([self.box.low[None], theta.double()])
        weights = {name: value.double() for name, value in self.theta.named_parameters()}
        features = layers.parameter_features(self.box, points)
        psi = torch.func.functional_call(self.theta, weights, features)
        return (psi[1:] - psi[0]).float()

    def psi_on(self, grid: Grid) -> Tensor:
        """(rank, cells). That of a whole prior is remembered: the weights must not change after."""
        if (psi := self._psi_on.get(grid)) is None:
            parts = [self.centred_psi(part) for part in grid.points.split(PIXELS_A_PASS)]
            psi = torch.cat(parts).T.contiguous()
            self._psi_on = {grid: psi} if grid is grid.box.grid else self._psi_on
        return psi

    def __getstate__(self) -> dict[str, object]:
        # Megabytes that are quick to compute again.
        return {**super().__getstate__(), "_psi_on": {}}

    def surface(self, slit: Slit) -> Surface:
        total = sum(self.hidden(*part).sum(0) for part in pixel_passes(slit))
        return _SummedSurface(self, len(slit) * self.project(total / len(slit)))

    def loss(self, step: Step) -> Tensor:
        """-log q(theta | slit), with theta on a randomly shifted grid that also gives Z.

        Slits are scored whole and in parts. Short ones teach the shape of the likelihood; long
        ones punish the small biases that add up over many pixels. A part's posterior is wide, so
        it need only pick its theta from those of some rival slits, which is cheaper than the grid.
        """
        growth = min(step.progress / _GROWTH_SHARE, 1)
        pixels = _SHORTEST_SLIT * 2 ** round(growth * math.log2(_LONGEST_SLIT / _SHORTEST_SLIT))
        slits = max(step.pixels // pixels, 1)
        rivals = min(slits, _RIVALS)
        groups = slits // rivals
        grid = _shifted_grid(self.box, pixels, step.generator)
        log_prior = (-_TOWARDS_PRIOR * self.box.log_jacobian(grid)).log_softmax(0)
        truth = _spread_draws(log_prior.exp(), groups, rivals, step.generator)
        _, columns = step.observe(grid[truth.flatten()], pixels)
        with step.fast_precision():
            hidden = self.hidden(*columns)
        totals = hidden.view(groups, rivals, -1, _PART_PIXELS, hidden.shape[-1]).sum(3).float()
        parts = _PART_PIXELS * self.project(totals / _PART_PIXELS)
        psi = self.psi(grid)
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


def pixel_passes(slit: Slit, size: int = PIXELS_A_PASS) -> tuple[Tensor, ...]:
    """mu, q, u and sigma as (4, at most size) pieces."""
    return torch.stack([slit.mu, slit.q, slit.u, slit.sigma]).float().split(size, 1)


class _SummedSurface(Surface):
    def __init__(self, network: SummedNetwork, summary: Tensor) -> None:
        self._network, self._summary = network, summary

    def at(self, theta: Tensor) -> Tensor:
        return self._network.centred_psi(theta) @ self._summary

    def on_grid(self, grid: Grid) -> Tensor:
        return (self._summary @ self._network.psi_on(grid)).view(grid.shape)
