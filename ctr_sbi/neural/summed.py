"""A posterior network with the independence of the pixels built in.

    log q(theta | slit) = log prior(theta) + [ sum_i phi(pixel_i) ] . psi(theta) - log Z.

Z is summed on a grid, so q never leaks outside the prior, and the sum takes any number of pixels.
"""

import weakref

import torch
from torch import Tensor, nn

from ctr_sbi.inference.box import Box, Grid
from ctr_sbi.inference.surface import Surface
from ctr_sbi.neural import layers
from ctr_sbi.slit import Slit

PIXELS_A_PASS = 8192


class SummedNetwork(nn.Module):
    def __init__(
        self, box: Box, *, mirror: bool, width: int, depth: int, rank: int, theta_width: int
    ) -> None:
        super().__init__()
        self.box, self.mirror = box, mirror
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
        self._psi_on: weakref.WeakKeyDictionary[Grid, Tensor] = weakref.WeakKeyDictionary()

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
        """(rank, cells), remembered while the grid lives: the weights must not change after."""
        if grid not in self._psi_on:
            parts = grid.points.split(PIXELS_A_PASS)
            self._psi_on[grid] = torch.cat(
                [self.centred_psi(part) for part in parts]
            ).T.contiguous()
        return self._psi_on[grid]

    def surface(self, slit: Slit) -> Surface:
        total = sum(self.hidden(*part).sum(0) for part in pixel_passes(slit))
        return _SummedSurface(self, len(slit) * self.project(total / len(slit)))

    def __getstate__(self) -> dict[str, object]:
        # Weak references cannot be pickled, which a pool of processes needs.
        return {**self.__dict__, "_psi_on": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({**state, "_psi_on": weakref.WeakKeyDictionary()})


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
