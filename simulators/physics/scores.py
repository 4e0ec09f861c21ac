"""Facets together with their score: the gradient in theta of the log law that drew them.

A facet's tilt and field strength are hidden from an observer, but known to the simulator, and
their laws are closed-form. Averaged over the facets that could lie behind a noisy pixel, their
score is that of the pixel (Brehmer et al. 2020, PNAS 117, 5242), so a network can learn from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctr_sbi.simulators.draws import uniform
from ctr_sbi.simulators.physics.facets import draw_visible_normals, facet_polarization
from ctr_sbi.simulators.physics.hanle import sine
from ctr_sbi.simulators.physics.limb_curve import Curve


class ScoredFacets(NamedTuple):
    """K noise-free facets at each of B places on S slits.

    Attributes:
        signal: (2, S, B, K), q and u.
        score: (S, B, K, D), for a step of `scale` in each parameter. It may be off by any
            constant for each place, so the law's normalizer is not needed.
        scale: (S, D), the steps for which the score has a variance near 1.
    """

    signal: Tensor
    score: Tensor
    scale: Tensor


def scored_facets(
    curve: Curve, theta: Tensor, mu: Tensor, count: int, generator: torch.Generator
) -> ScoredFacets:
    """For the CTR law, with theta (S, 2) and mu (S, B)."""
    shape = (*mu.shape, count)
    a, b = (column[:, None, None].expand(shape).flatten() for column in theta.T)
    mu = mu[..., None].expand(shape).flatten()
    normal, field = draw_visible_normals(a, mu, generator), uniform(generator, 3, len(a))
    signal = torch.stack(facet_polarization(normal, field, b, curve))
    mu_n = mu * normal[2] + sine(mu) * normal[1]
    # mu_n for a >= 0 and 1 - mu_n for a < 0, whose law is (1 + |a|) x^|a|.
    x = (mu_n + a.sign().clamp_max(0)).abs().clamp(1e-7, 1)
    of_a = a.sign() * (1 + (1 + a.abs()) * x.log())
    of_b = -1 - field[2].clamp_min(1e-12).log()
    scale = torch.stack([1 + theta[:, 0].abs(), theta[:, 1] * (1 - theta[:, 1]) / 2], 1)
    return ScoredFacets(signal.view(2, *shape), torch.stack([of_a, of_b], 1).view(*shape, 2), scale)
