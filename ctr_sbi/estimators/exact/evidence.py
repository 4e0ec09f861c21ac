"""A slit's evidence from a network's posterior q and the exact likelihood at a single point.

    Z = L(theta) prior(theta) / q(theta | slit)    for any theta (Chib 1995).

A posterior network knows L only up to a factor that depends on the slit. This restores the factor
at a small part of the cost of the whole exact surface.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ctr_sbi.estimators.exact.binning import ADDED_VARIANCE
from ctr_sbi.estimators.exact.nodes import B_NODES, TableResolution, b_place
from ctr_sbi.observing.slit import Slit
from ctr_sbi.posterior.densities.density import GridDensity
from ctr_sbi.support.lagrange import cubic_weights

_TINY, _FAR_FROM_THE_PEAK = 1e-30, -25
# Products of anything smaller could be subnormal numbers, which are slow.
_NEGLIGIBLE = 1e-11


def log_evidence(
    table: Tensor, nodes: TableResolution, step: float, slit: Slit, posterior: GridDensity
) -> float | None:
    """None if no a of the table lies near the posterior's peak."""
    mass, (a_edges, b_edges) = posterior.mass.numpy(), (e.numpy() for e in posterior.grid.edges)
    row, column = divmod(int(mass.argmax()), mass.shape[1])
    centres = (a_edges[1:] + a_edges[:-1]) / 2
    node = int(np.abs(np.arcsinh(nodes.a.numpy()) - np.arcsinh(centres[row])).argmin())
    a, b = float(nodes.a[node]), float(b_edges[column] + b_edges[column + 1]) / 2
    areas = np.diff(a_edges) * (b_edges[column + 1] - b_edges[column])
    near = min(max(int(np.searchsorted(centres, a)) - 1, 0), len(centres) - 2)
    low, high = np.log(mass[near : near + 2, column] / areas[near : near + 2]).tolist()
    log_posterior = low + (high - low) * (a - centres[near]) / (centres[near + 1] - centres[near])
    if not a_edges[0] - 1e-6 <= a <= a_edges[-1] + 1e-6 or min(low, high) < _FAR_FROM_THE_PEAK:
        return None
    prior = posterior.prior
    log_prior = -prior.box.log_volume
    if prior.factors:
        log_prior = float(prior.log_prob(prior.box.clamp(torch.tensor([a, b]))))
    return _log_likelihood(table, nodes, step, slit, node, b) + log_prior - log_posterior


def _log_likelihood(
    table: Tensor, nodes: TableResolution, step: float, slit: Slit, a_node: int, b: float
) -> float:
    place, reach = float(b_place(torch.tensor(b))), nodes.reach
    below = min(int(place), B_NODES - 2)
    law = nodes.field_weights[:, below].lerp(nodes.field_weights[:, below + 1], place - below)
    facets = law @ table.view(nodes.angles, len(nodes.a), len(law), -1)[:, a_node]
    empty = facets.new_zeros(1, nodes.angles)
    histograms = torch.cat([facets.T.clamp_min(_NEGLIGIBLE), empty]).index_select(0, _square(nodes))

    variance = (slit.sigma**2 - ADDED_VARIANCE * step**2).float()[:, None]
    centres = step * torch.arange(-reach, reach + 1)
    distance = torch.stack([slit.q, slit.u]).float()[..., None] - centres
    q, u = distance.square_().div_(-2 * variance).clamp_min_(math.log(_NEGLIGIBLE)).exp_()
    u = (u[:, reach:] + u[:, : reach + 1].flip(1)) / (4 * torch.pi * variance)
    at_nodes = (u[:, None] @ (q @ histograms.view(2 * reach + 1, -1)).view(len(q), reach + 1, -1))[
        :, 0
    ]
    around, shares = _around(nodes, slit.mu.numpy().tobytes())
    near = at_nodes.gather(1, around)
    # A cubic can undershoot where the support ends.
    density = (near * shares).sum(1).maximum(0.5 * near.amin(1))
    return float(density.clamp_min_(_TINY).log_().sum())


@functools.lru_cache(4)
def _square(nodes: TableResolution) -> Tensor:
    """For each (q, |u|) of the whole square its bin, or one past the last where there is none."""
    reach, bins = nodes.reach, nodes.bins
    square = torch.full((2 * reach + 1, reach + 1), len(bins))
    square[bins[:, 0] + reach, bins[:, 1]] = torch.arange(len(bins))
    return square.flatten()


@functools.lru_cache(1)
def _around(nodes: TableResolution, mu: bytes) -> tuple[Tensor, Tensor]:
    """Each pixel's four nodes in mu, and their weights. Both signs of a slit share them."""
    place = nodes.mu_place(torch.tensor(np.frombuffer(mu)))
    first, shares = cubic_weights(place.float(), nodes.angles)
    return first[:, None] + torch.arange(4), shares
