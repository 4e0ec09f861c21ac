"""The normals of visible facets, by a smooth map from uniform numbers.

Among the facets that face the observer, the level p of the CTR law of the tilt is not uniform.
p as a function of a uniform u is u + u (1 - u) times a polynomial, fitted for each a and mu. That
costs a tenth of the inverse CDF of `visible_normals`.

The paper counts every facet alike that faces the observer. Rays meet a real surface in proportion
to its projected area, n.l / mu_n. `projection` (S,) runs from 0 for the first to 1 for the second.
"""

import math

import torch
from torch import Tensor

from ctr_sbi.simulators.physics.facets import normal_cosine, visible_half_arc
from ctr_sbi.simulators.physics.hanle import Vector, sine, to_observer_frame, unit_vector

_ANGLES, _LEVELS, _TERMS = 25, 32, 4
# A steeper facet is taken to have no more area than one of this mu_n.
_STEEPEST = 0.4


def visibility_terms(a: Tensor, mu: Tensor, projection: Tensor) -> Tensor:
    """(S, terms, N): the polynomial in 2 u - 1 of each pixel, for a (S,) and mu (S, N)."""
    # Dense at the disk centre, where steep facets cross the limit of visibility.
    nodes = (torch.linspace(0, 1, _ANGLES).to(mu) ** 2 * math.pi / 2).cos().clamp_min(0)
    level = (torch.arange(_LEVELS).to(mu) + 0.5) / _LEVELS
    mu_n = normal_cosine(level, a[:, None, None])
    arc, (even, swing) = (
        visible_half_arc(mu_n, nodes[:, None]),
        _weight(mu_n, nodes[:, None], projection),
    )
    seen = even * arc + swing * arc.sin()
    u = (seen.cumsum(-1) - seen / 2) / seen.sum(-1, keepdim=True)
    design = torch.stack([u * (1 - u) * (2 * u - 1) ** power for power in range(_TERMS)], -1)
    terms = torch.linalg.solve(design.mT @ design, design.mT @ (level - u)[..., None])[..., 0].mT
    place = ((mu.acos() * (2 / math.pi)).sqrt() * (_ANGLES - 1)).clamp_max(_ANGLES - 1.001)
    below = place.long()[:, None].expand(-1, _TERMS, -1)
    return terms.gather(2, below).lerp(terms.gather(2, below + 1), place.frac()[:, None])


def normals(
    level: Tensor, turn: Tensor, a: Tensor, mu: Tensor, terms: Tensor, projection: Tensor
) -> Vector:
    """In the observer's frame, from (S, ROWS, T) numbers that are uniform on (0, 1) and (-1, 1).

    a is (S,), mu (S, 1, T) and terms (S, terms, T).
    """
    x = 2 * level - 1
    constant, *middle, highest = terms[:, :, None].unbind(1)
    polynomial = highest
    for term in (*middle[::-1], constant):
        polynomial = term.addcmul(polynomial, x)
    mu_n = normal_cosine((level + level * (1 - level) * polynomial).clamp_max(1), a[:, None, None])
    arc = visible_half_arc(mu_n, mu)
    azimuth = (
        _azimuth(turn, arc, *_weight(mu_n, mu, projection)) if projection.any() else arc * turn
    )
    return to_observer_frame(unit_vector(mu_n, azimuth), mu)


def _weight(mu_n: Tensor, mu: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
    """A visible facet counts as even + swing cos(chi_n)."""
    share = projection[:, None, None]
    area = share / mu_n.clamp_min(_STEEPEST)
    return (1 - share + 1e-4) * 0.5 + area * mu_n * mu, area * sine(mu_n) * sine(mu)


def _azimuth(turn: Tensor, arc: Tensor, even: Tensor, swing: Tensor) -> Tensor:
    """The inverse CDF of that weight. It is Kepler's equation, and two Newton steps suffice."""
    target = turn * (even * arc + swing * arc.sin())
    chi = target / (even + swing)
    for _ in range(2):
        chi = chi - (even * chi + swing * chi.sin() - target) / (even + swing * chi.cos())
    return chi
