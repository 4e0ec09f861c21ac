"""The table convolved with a slit's noise: its log likelihood at any (a, b)."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ctr_sbi.estimators.exact.binning import noise_weights
from ctr_sbi.estimators.exact.cached_table import CachedTable
from ctr_sbi.estimators.exact.nodes import B_NODES, TableResolution, b_place
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.surface import Surface
from ctr_sbi.posterior.parameters.box import Grid
from ctr_sbi.support.lagrange import cubic_weights

_WEIGHTS_A_PASS = 1 << 20
# Relative to a pixel's nearest bin. Keeps every logarithm finite and no product subnormal.
_SMALLEST_WEIGHT = 1e-19
_SMALLEST_DENSITY = 1e-22


class TableSurface(Surface):
    """The summed log likelihood on the (a, b) nodes, interpolated between them."""

    def __init__(
        self,
        table: CachedTable,
        nodes: TableResolution,
        step: float,
        slit: Slit,
        *,
        factorized: bool,
    ) -> None:
        self._nodes = nodes
        self._values = torch.zeros(len(nodes.a), B_NODES, dtype=torch.float64)
        place, order = nodes.mu_place(slit.mu).sort()
        first, last = cubic_weights(place[[0, -1]], nodes.angles)[0].tolist()
        parts = table.at(range(first, last + 4))
        size = max(_WEIGHTS_A_PASS // len(nodes.bins), 512)
        for places, part in zip(place.split(size), order.split(size), strict=True):
            q, u, log_scale = _axis_weights(slit, part, nodes.reach, step)
            self._values += log_scale
            q = q.index_select(1, nodes.bins[:, 0] + nodes.reach)
            u = u.index_select(1, nodes.bins[:, 1])
            joint = [torch.threshold_(q * u, _SMALLEST_WEIGHT, 0.0)]
            for weights in [q, u] if factorized else joint:
                self._values += _summed_logs(parts, nodes, weights, places)

    def at(self, theta: Tensor) -> Tensor:
        along_b = self._nodes.a_weights(theta[:, 0]) @ self._values
        first, weights = cubic_weights(b_place(theta[:, 1]), B_NODES)
        return (along_b.gather(1, first[:, None] + torch.arange(4)) * weights).sum(1)

    def on_grid(self, grid: Grid) -> Tensor:
        first, weights = cubic_weights(b_place(grid.axes[1]), B_NODES)
        along_a = (self._values[:, first[:, None] + torch.arange(4)] * weights).sum(-1)
        return self._nodes.a_weights(grid.axes[0]) @ along_a


def _axis_weights(
    slit: Slit, part: Tensor, reach: int, step: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Noise weights over q and |u|, each scaled to peak at 1, and the log of all the scales."""
    centres = step * torch.arange(-reach, reach + 1).double()
    q, u = (noise_weights(x[part], centres, slit.sigma[part], step) for x in (slit.q, slit.u))
    u = torch.logaddexp(u[:, reach:], u[:, : reach + 1].flip(1)) - math.log(2)
    scaled, log_scale = [], q.new_zeros(())
    for logs in (q, u):
        peak = logs.amax(1, keepdim=True)
        scaled.append((logs - peak).float().clamp_min_(math.log(_SMALLEST_WEIGHT)).exp_())
        log_scale += peak.sum()
    return scaled[0], scaled[1], log_scale


def _summed_logs(
    table: Mapping[int, Tensor], nodes: TableResolution, weights: Tensor, places: Tensor
) -> Tensor:
    """(A, B_NODES), for pixels in order of their place among the mu nodes."""
    first, shares = cubic_weights(places, nodes.angles)
    starts = torch.searchsorted(first, torch.arange(-3, nodes.angles + 1)).tolist()
    pixels = torch.arange(len(places))
    at_nodes = weights.new_empty(len(places), 4, len(table[int(first[0])]))
    for node in range(int(first[0]), int(first[-1]) + 4):
        near = slice(starts[node], starts[node + 4])
        if near.start < near.stop:
            at_nodes[pixels[near], node - first[near]] = weights[near] @ table[node].T
    cubic = (shares.float()[:, None] @ at_nodes)[:, 0]
    # A cubic can undershoot where the support ends.
    density = cubic.maximum(0.5 * at_nodes.amin(1)).clamp_min_(_SMALLEST_DENSITY)
    mixed = density.view(-1, len(nodes.strengths)) @ nodes.field_weights
    return mixed.log_().view(len(places), -1, B_NODES).sum(0)
