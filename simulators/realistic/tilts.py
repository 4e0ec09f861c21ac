"""The normals of visible facets, by a smooth map from uniform numbers.

Among the facets that face the observer, the level p of the CTR law of the tilt is not uniform.
p as a function of a uniform u is u + u (1 - u) times a polynomial, fitted for each a and mu. That
costs a tenth of the inverse CDF of `visible_normals`.
"""

import math

import torch
from torch import Tensor

from ctr_sbi.simulators.physics.facets import normal_cosine, visible_half_arc
from ctr_sbi.simulators.physics.hanle import Vector, to_observer_frame, unit_vector

_ANGLES, _LEVELS, _TERMS = 25, 32, 4


def visibility_terms(a: Tensor, mu: Tensor) -> Tensor:
    """(S, terms, N): the polynomial in 2 u - 1 of each pixel, for a (S,) and mu (S, N)."""
    # Dense at the disk centre, where steep facets cross the limit of visibility.
    nodes = (torch.linspace(0, 1, _ANGLES).to(mu) ** 2 * math.pi / 2).cos().clamp_min(0)
    level = (torch.arange(_LEVELS).to(mu) + 0.5) / _LEVELS
    seen = visible_half_arc(normal_cosine(level, a[:, None, None]), nodes[:, None])
    u = (seen.cumsum(-1) - seen / 2) / seen.sum(-1, keepdim=True)
    design = torch.stack([u * (1 - u) * (2 * u - 1) ** power for power in range(_TERMS)], -1)
    terms = torch.linalg.solve(design.mT @ design, design.mT @ (level - u)[..., None])[..., 0].mT
    place = ((mu.acos() * (2 / math.pi)).sqrt() * (_ANGLES - 1)).clamp_max(_ANGLES - 1.001)
    below = place.long()[:, None].expand(-1, _TERMS, -1)
    return terms.gather(2, below).lerp(terms.gather(2, below + 1), place.frac()[:, None])


def normals(level: Tensor, turn: Tensor, a: Tensor, mu: Tensor, terms: Tensor) -> Vector:
    """In the observer's frame, from (S, ROWS, T) numbers that are uniform on (0, 1) and (-1, 1).

    a is (S,), mu (S, 1, T) and terms (S, terms, T).
    """
    x = 2 * level - 1
    constant, *middle, highest = terms[:, :, None].unbind(1)
    polynomial = highest
    for term in (*middle[::-1], constant):
        polynomial = term.addcmul(polynomial, x)
    mu_n = normal_cosine((level + level * (1 - level) * polynomial).clamp_max(1), a[:, None, None])
    return to_observer_frame(unit_vector(mu_n, visible_half_arc(mu_n, mu) * turn), mu)
