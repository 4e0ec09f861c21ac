"""Noise-free histograms of (q, |u|) on nodes of mu, a and the field strength.

A facet's polarization depends on its orientation to the observer, not on where it is on the disk.
So the visible hemisphere of normals is cut into cells and histogrammed once, and mu and a only
weight the cells. All weights are positive, which keeps the tails accurate.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ctr_sbi.estimators.exact.binning import MARGIN, spline_histogram
from ctr_sbi.estimators.exact.nodes import TableResolution
from ctr_sbi.simulators import Curve
from ctr_sbi.simulators.physics.hanle import scatter, sine, unit_vector
from ctr_sbi.support.progress import progress

# Points on each side of a cell, for its probability.
_SUBCELLS = 4
# The polarization is a sum of five functions of the strength, so five strengths give it at all.
_KNOWN_STRENGTHS = torch.tensor([0, 0.3, 1, 3, 1e15], dtype=torch.float64)


def build_table(nodes: TableResolution, curve: Curve, angles: Sequence[int]) -> Tensor:
    """(mu, a and strength, bin) at these nodes of mu. Each sums to 1 unless it is zoomed."""
    edges = _ring_edges(nodes.tilt_cells, curve)
    rings = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
    sobol = torch.quasirandom.SobolEngine(4, scramble=True, seed=0)
    table = torch.zeros(len(angles) * len(nodes.a), len(nodes.strengths), len(nodes.bins))
    visible = torch.zeros(len(table), dtype=torch.float64)
    for ring in progress(rings, "Building the likelihood table (once)", len(rings)):
        weights = _cell_weights(nodes, angles, *ring)
        for strength, histograms in enumerate(_histograms(nodes, curve, *ring, sobol)):
            table[:, strength, : histograms.shape[1]].addmm_(weights, histograms)
        visible += weights.sum(1)
    table /= visible.float()[:, None, None] * nodes.points
    torch.threshold_(table, 1e-17, 0.0)
    return table.view(len(angles), -1, len(nodes.bins))


def _ring_edges(rings: int, curve: Curve) -> Tensor:
    """Cosines to the line of sight, even in the angle plus the distance along the curve."""
    angle = torch.linspace(0, 1, 8193, dtype=torch.float64)
    cosine = (angle * math.pi / 2).sin()
    travel = curve.anisotropy(cosine).diff().abs().cumsum(0)
    distance = angle[1:] + 0.7 * travel / travel[-1].clamp_min(1e-12)
    inner = torch.searchsorted(distance, torch.linspace(0, 1, rings + 1)[1:-1] * distance[-1])
    return torch.cat([cosine[:1], cosine[inner + 1], cosine[-1:]])


def _cell_weights(nodes: TableResolution, angles: Sequence[int], low: float, high: float) -> Tensor:
    """(mu and a, turn): the probability of each cell of one ring, up to a factor for each row."""

    def middles(count: int) -> Tensor:
        return (torch.arange(count) + 0.5) / count

    cosine = low + (high - low) * middles(_SUBCELLS)
    turn = middles(nodes.turn_cells * _SUBCELLS) * math.pi / 2
    # Opposite position angles give the same polarization.
    towards_centre = torch.stack([turn.sin(), -turn.sin()], 1)[:, :, None] * sine(cosine)
    mu = nodes.mu.float()[list(angles), None, None, None]
    mu_n = (mu * cosine + sine(mu) * towards_centre).view(len(angles), 1, nodes.turn_cells, -1)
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
) -> Iterator[Tensor]:
    """For each strength (turn, bins): the facets in each cell of one ring, as far as they reach."""
    uniform = sobol.draw(nodes.turn_cells * nodes.points).T.reshape(4, nodes.turn_cells, -1)
    cell = torch.arange(nodes.turn_cells)[:, None]
    turn = (cell + uniform[3]) * (math.pi / 2 / nodes.turn_cells)
    normal = unit_vector(low + (high - low) * uniform[2], turn)
    direction = unit_vector(2 * uniform[0] - 1, turn + 2 * math.pi * uniform[1])
    anisotropy = curve.anisotropy(normal[2]) * (
        nodes.zoom * nodes.half_bins / curve.largest_polarization
    )

    known = [
        torch.stack(scatter(normal, direction, x, anisotropy)) for x in _KNOWN_STRENGTHS.float()
    ]
    mixtures = _hanle_terms(nodes.strengths) @ _hanle_terms(_KNOWN_STRENGTHS).inverse()
    stacked, radii = torch.stack(known).flatten(1), nodes.bins.double().norm(dim=1)
    for mixture in mixtures.float():
        q, u = (mixture @ stacked).view(known[0].shape)
        size = (q * q).addcmul_(u, u)
        if nodes.zoom > 1:
            # Into a corner of the histogram, which is not kept.
            q, u = (x.masked_fill(size > nodes.half_bins**2, nodes.half_bins) for x in (q, u))
        # A strong field or a weak anisotropy fills few of the bins.
        largest = min(float(size.max()) ** 0.5, nodes.half_bins)
        bins = nodes.bins[radii <= largest + 1.5 * math.sqrt(2)]
        reach = min(math.ceil(largest) + MARGIN + 1, nodes.reach)
        counts = spline_histogram(q + reach, u.abs_() + 1, 2 * reach + 1, reach + 2)
        # What spilled to u = -1 bin belongs to |u| = 1.
        counts[..., 2] += counts[..., 0]
        yield counts.flatten(1).index_select(1, (bins[:, 0] + reach) * (reach + 2) + bins[:, 1] + 1)


def _hanle_terms(strength: Tensor) -> Tensor:
    """(strengths, 5): the ways in which B / B_H enters the formula of `scatter`."""
    g = strength.clamp_max(_KNOWN_STRENGTHS[-1])
    slow, fast = 1 / (1 + g**2), 1 / (1 + 4 * g**2)
    return torch.stack([g**0, slow, g * slow, fast, g * fast], 1)
