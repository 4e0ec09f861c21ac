"""Noise-free histograms of (q, |u|) on nodes of mu, a and the field strength.

A facet's polarization depends on its orientation to the observer, not on where it is on the disk.
So the visible hemisphere of normals is cut into cells and histogrammed once, and mu and a only
weight the cells. All weights are positive, which keeps the tails accurate.
"""

import math

import torch
from torch import Tensor

from ctr_sbi.exact.binning import spline_histogram
from ctr_sbi.exact.nodes import TableResolution
from ctr_sbi.progress import progress
from ctr_sbi.simulators import Curve
from ctr_sbi.simulators.hanle import scatter, sine, unit_vector

# Points on each side of a cell, for its probability, and the rings that share one matrix product.
_SUBCELLS = 4
_RINGS_A_PRODUCT = 4


def build_table(nodes: TableResolution, curve: Curve) -> Tensor:
    """(mu, a and strength, bin), each histogram summing to 1 unless it is zoomed."""
    edges = _ring_edges(nodes.tilt_cells, curve)
    rings = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
    sobol = torch.quasirandom.SobolEngine(4, scramble=True, seed=0)
    table = torch.zeros(nodes.angles * len(nodes.a), len(nodes.strengths), len(nodes.bins))
    visible = torch.zeros(len(table), dtype=torch.float64)
    starts = range(0, len(rings), _RINGS_A_PRODUCT)
    for start in progress(starts, "Building the likelihood table (once)", len(starts)):
        group = rings[start : start + _RINGS_A_PRODUCT]
        weights = torch.cat([_cell_weights(nodes, *ring) for ring in group], 1)
        counts = torch.cat([_histograms(nodes, curve, *ring, sobol) for ring in group], 1)
        reached = int((counts.sum((0, 1)).gt(0) * torch.arange(len(nodes.bins))).max()) + 1
        for strength, histograms in enumerate(counts):
            table[:, strength, :reached].addmm_(weights, histograms[:, :reached])
        visible += weights.sum(1)
    table /= visible.float()[:, None, None] * nodes.points
    torch.threshold_(table, 1e-17, 0.0)
    return table.view(nodes.angles, -1, len(nodes.bins))


def _ring_edges(rings: int, curve: Curve) -> Tensor:
    """Cosines to the line of sight, even in the angle plus the distance along the curve."""
    angle = torch.linspace(0, 1, 8193, dtype=torch.float64)
    cosine = (angle * math.pi / 2).sin()
    travel = curve.anisotropy(cosine).diff().abs().cumsum(0)
    distance = angle[1:] + 0.7 * travel / travel[-1].clamp_min(1e-12)
    inner = torch.searchsorted(distance, torch.linspace(0, 1, rings + 1)[1:-1] * distance[-1])
    return torch.cat([cosine[:1], cosine[inner + 1], cosine[-1:]])


def _cell_weights(nodes: TableResolution, low: float, high: float) -> Tensor:
    """(mu and a, turn): the probability of each cell of one ring, up to a factor for each row."""

    def middles(count: int) -> Tensor:
        return (torch.arange(count) + 0.5) / count

    cosine = low + (high - low) * middles(_SUBCELLS)
    turn = middles(nodes.turn_cells * _SUBCELLS) * math.pi / 2
    # Opposite position angles give the same polarization.
    towards_centre = torch.stack([turn.sin(), -turn.sin()], 1)[:, :, None] * sine(cosine)
    mu = nodes.mu.float()[:, None, None, None]
    mu_n = (mu * cosine + sine(mu) * towards_centre).view(nodes.angles, 1, nodes.turn_cells, -1)
    a = nodes.a.float()[:, None, None]
    base = torch.where(a < 0, 1 - mu_n, mu_n).clamp_min(1e-12)
    density = (a.abs() * base.log()).clamp_min(-45).exp() * (mu_n > 0)
    return (density.mean(-1) * (high - low) * nodes.tilt_cells).flatten(0, 1)


def _histograms(
    nodes: TableResolution,
    curve: Curve,
    low: float,
    high: float,
    sobol: torch.quasirandom.SobolEngine,
) -> Tensor:
    """(strength, turn, bin): the facets in each cell of one ring."""
    uniform = sobol.draw(nodes.turn_cells * nodes.points).T.reshape(4, nodes.turn_cells, -1)
    cell = torch.arange(nodes.turn_cells)[:, None]
    turn = (cell + uniform[3]) * (math.pi / 2 / nodes.turn_cells)
    normal = unit_vector(low + (high - low) * uniform[2], turn)
    direction = unit_vector(2 * uniform[0] - 1, turn + 2 * math.pi * uniform[1])
    anisotropy = curve.anisotropy(normal[2]) * (
        nodes.zoom * nodes.half_bins / curve.largest_polarization
    )

    rows, columns = 2 * nodes.reach + 1, nodes.reach + 2
    kept = (nodes.bins[:, 0] + nodes.reach) * columns + nodes.bins[:, 1] + 1
    histograms = []
    for strength in nodes.strengths.float():
        q, u = scatter(normal, direction, strength, anisotropy)
        if nodes.zoom > 1:
            # Into a corner of the histogram, which is not kept.
            beyond = q.hypot(u) > nodes.half_bins
            q, u = (x.masked_fill(beyond, nodes.half_bins) for x in (q, u))
        counts = spline_histogram(q + nodes.reach, u.abs() + 1, rows, columns)
        # What spilled to u = -1 bin belongs to |u| = 1.
        counts[..., 2] += counts[..., 0]
        histograms.append(counts.flatten(1).index_select(1, kept))
    return torch.stack(histograms)
