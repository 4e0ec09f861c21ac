"""Interpolation between the nodes of a grid of maps."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from ctr_sbi.support.lagrange import cubic_weights


class GridAxis:
    """The values along one axis. Interpolation runs in the node number, so that an uneven
    spacing, such as a logarithmic one, is followed and does not make a cubic swing."""

    def __init__(self, values: Sequence[float]) -> None:
        self.values = np.array(values)
        self._number = PchipInterpolator(values, range(len(values))) if len(values) > 1 else None

    def __len__(self) -> int:
        return len(self.values)

    def place(self, x: Tensor) -> Tensor:
        if self._number is None:
            return torch.zeros(x.shape, dtype=torch.float64)
        inside = x.detach().double().numpy().clip(self.values[0], self.values[-1])
        return torch.from_numpy(self._number(inside)).clamp(0, len(self) - 1)

    def linear(self, x: Tensor) -> Tensor:
        """(T,) -> (T, nodes)."""
        return (1 - (self.place(x)[:, None] - torch.arange(len(self))).abs()).clamp_min(0)

    def cubic(self, x: Tensor) -> Tensor:
        """The same, of higher order where there are four nodes or more."""
        if len(self) < 4:
            return self.linear(x)
        first, weights = cubic_weights(self.place(x), len(self))
        spread = weights.new_zeros(len(x), len(self))
        return spread.scatter_(1, first[:, None] + torch.arange(4), weights)

    def spacing_at(self, value: float) -> float:
        cell = np.clip(np.searchsorted(self.values, value) - 1, 0, len(self) - 2)
        return float(np.diff(self.values)[cell])


def kept_positive(cubic: Tensor, linear: Tensor) -> Tensor:
    """Interpolating densities keeps them normalized, but a cubic can undershoot in the tails."""
    return cubic.maximum(0.3 * linear)


def joint_weights(weights: Sequence[Tensor]) -> Tensor:
    """(T, n1), (T, n2), ... -> (T, n1 n2 ...)."""
    joint = weights[0]
    for following in weights[1:]:
        joint = (joint[:, :, None] * following[:, None]).flatten(1)
    return joint
