"""Where the table is computed, and the weights that carry it to any (mu, a, b)."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ctr_sbi.estimators.exact.binning import MARGIN
from ctr_sbi.support.lagrange import lagrange_weights

_MU_CLUSTERING = 1.5
B_NODES = 129


@dataclass(frozen=True)
class TableResolution:
    """The resolution of a table.

    Attributes:
        a_range: Covers zero and the prior.
        half_bins: Histogram bins from zero to the largest polarization.
        field_step: Step in ln(B / B_H).
        field_steps: Steps to either side of B = B_H; B = 0 and infinity come on top.
        angles: Nodes in the heliocentric angle.
        tilt_cells: Cells in the angle between a facet's normal and the line of sight.
        turn_cells: Cells in the normal's position angle, over a quarter turn.
        points: Quasi-random facets in each cell.
        zoom: Above 1, the bins are finer by this factor and leave out the largest signals.
    """

    a_range: tuple[float, float]
    half_bins: int
    field_step: float
    field_steps: int
    angles: int
    tilt_cells: int
    turn_cells: int
    points: int
    zoom: int = 1

    @property
    def reach(self) -> int:
        return self.half_bins + MARGIN

    @functools.cached_property
    def bins(self) -> Tensor:
        """(K, 2): the (q, |u|) bins that a facet can reach, in steps, from the centre outwards."""
        reach = self.reach
        square = torch.cartesian_prod(torch.arange(-reach, reach + 1), torch.arange(reach + 1))
        radius = square.double().norm(dim=1)
        order = radius.argsort(stable=True)
        return square[order][radius[order] <= self.half_bins + 1.5 * math.sqrt(2)]

    @property
    def mu(self) -> Tensor:
        """Dense at the disk centre, where steep facets cross the limit of visibility."""
        return (_even(self.angles) ** _MU_CLUSTERING * math.pi / 2).cos().clamp_min(0)

    def mu_place(self, mu: Tensor) -> Tensor:
        return (mu.acos() * (2 / math.pi)) ** (1 / _MU_CLUSTERING) * (self.angles - 1)

    @functools.cached_property
    def a(self) -> Tensor:
        """Chebyshev nodes in log(1 + |a|) on each side of the kink at a = 0."""
        negative, positive = (_side_nodes(end).expm1() for end in self.a_range)
        return torch.cat([-negative.flip(0)[:-1], positive])

    def a_weights(self, a: Tensor) -> Tensor:
        """(T,) -> (T, A), to interpolate a log likelihood."""
        x = a.abs().log1p()
        negative, positive = (lagrange_weights(_side_nodes(end), x) for end in self.a_range)
        pad = torch.nn.functional.pad
        return torch.where(
            a[:, None] < 0,
            pad(negative.flip(1), (0, positive.shape[1] - 1)),
            pad(positive, (negative.shape[1] - 1, 0)),
        )

    @functools.cached_property
    def strengths(self) -> Tensor:
        """B / B_H."""
        logs = self.field_step * torch.arange(-self.field_steps, self.field_steps + 1).double()
        return torch.cat([logs.new_zeros(1), logs.exp(), logs.new_full((1,), math.inf)])

    @functools.cached_property
    def field_weights(self) -> Tensor:
        """(F, B_NODES): the Rayleigh law at each b node, by the trapezoid rule in ln B.

        The rule converges exponentially there. Beyond the outer nodes the density is linear in
        B^2 towards zero and in 1 / B^2 towards saturation.
        """
        b = ((1 - (_even(B_NODES) * math.pi).cos()) / 2).clamp(1e-7, 1 - 1e-7)
        steps = torch.arange(-100, 101).double()
        scaled = math.pi / 4 * ((self.field_step * steps).exp()[:, None] * (1 - b) / b) ** 2
        law = scaled * (-scaled).exp()
        inner = (-2 * self.field_step * (steps.abs() - self.field_steps).clamp_min(0)).exp()
        node = steps.clamp(-self.field_steps, self.field_steps).long() + self.field_steps + 1
        weights = law.new_zeros(len(self.strengths), B_NODES)
        weights.index_add_(0, node, law * inner[:, None])
        weights.index_add_(0, node + steps.sign().long(), law * (1 - inner[:, None]))
        weights /= weights.sum(0)
        return weights.masked_fill(weights < 1e-14, 0).float()


def b_place(b: Tensor) -> Tensor:
    return (1 - 2 * b).clamp(-1 + 1e-15, 1 - 1e-15).acos() * ((B_NODES - 1) / math.pi)


def _even(count: int) -> Tensor:
    return torch.linspace(0, 1, count, dtype=torch.float64)


def _side_nodes(end: float) -> Tensor:
    span = math.log1p(abs(end))
    return span * (1 - (_even(math.ceil(2.6 * span) + 1) * math.pi).cos()) / 2
