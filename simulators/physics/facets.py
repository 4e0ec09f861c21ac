"""The CTR distributions of a facet's normal and field, as maps from uniform numbers.

p(mu_n | a) is (1 + a) mu_n^a for a >= 0 and (1 - a) (1 - mu_n)^-a for a < 0 (equation A3 of
the paper). The field is isotropic, with the Rayleigh law pi B / (2 M^2) exp(-pi B^2 / (4 M^2)) of
mean M (equation A4, whose print lacks a power of M). Only normals that face the observer count.
"""

import math

import torch
from torch import Tensor

from ctr_sbi.simulators.physics.hanle import Vector, scatter, sine, to_observer_frame, unit_vector
from ctr_sbi.simulators.physics.limb_curve import Curve

_TINY = 1e-12
# Of the tilt's distribution, for the share of its normals that face the observer.
_VISIBILITY_STEPS = 48


def normal_cosine(uniform: Tensor, a: Tensor) -> Tensor:
    """mu_n, from 1 at uniform = 1 for a >= 0 and from 0 at uniform = 1 for a < 0."""
    power = (uniform.clamp_min(_TINY).log_() / a.abs().add_(1)).exp_()
    return power.add_(a.sign().clamp_max_(0)).abs_()


def visible_half_arc(mu_n: Tensor, mu: Tensor) -> Tensor:
    """A normal faces the observer when |chi_n| is below this angle."""
    return (-mu * mu_n / (sine(mu) * sine(mu_n)).clamp_min(_TINY)).clamp_min(-1).acos()


def draw_visible_normals(a: Tensor, mu: Tensor, generator: torch.Generator | None) -> Vector:
    """Normals in the observer's frame for flat a and mu; those facing away are drawn again."""

    def draw(a: Tensor, mu: Tensor, tries: int) -> Vector:
        uniform = torch.rand(2, tries, len(a), generator=generator, dtype=a.dtype, device=a.device)
        normal = unit_vector(normal_cosine(uniform[0], a), 2 * math.pi * uniform[1])
        return to_observer_frame(normal, mu)

    n1, n2, n3 = (component[0] for component in draw(a, mu, 1))
    hidden = (n3 < 0).nonzero()[:, 0]
    while len(hidden):
        # Few stragglers get many tries at once, since a round costs more than its numbers.
        tries = 1 if len(hidden) > 512 else 8
        again = draw(a.index_select(0, hidden), mu.index_select(0, hidden), tries)
        if tries > 1:
            first_visible = (again[2] >= 0).byte().argmax(0, keepdim=True)
            n1_new, n2_new, n3_new = (component.gather(0, first_visible) for component in again)
            again = (n1_new, n2_new, n3_new)
        for component, redrawn in zip((n1, n2, n3), again, strict=True):
            component.scatter_(0, hidden, redrawn[0])
        hidden = hidden[again[2][0] < 0]
    return n1, n2, n3


def visible_normals(tilt: Tensor, azimuth: Tensor, a: Tensor, mu: Tensor) -> Vector:
    """Normals of visible facets by the inverse CDF, which keeps neighbouring inputs close.

    Args:
        tilt: (..., K) uniform numbers.
        azimuth: (..., K) uniform numbers.
        a: (..., 1) corrugation.
        mu: (..., 1) cosine of the heliocentric angle.
    """
    middles = (torch.arange(_VISIBILITY_STEPS).to(tilt) + 0.5) / _VISIBILITY_STEPS
    seen = visible_half_arc(normal_cosine(middles, a), mu)
    total = seen.cumsum(-1)
    target = (tilt * total[..., -1:]).contiguous()
    step = torch.searchsorted(total, target).clamp_max(_VISIBILITY_STEPS - 1)
    place = step + 1 - (total.gather(-1, step) - target) / seen.gather(-1, step)
    mu_n = normal_cosine((place / _VISIBILITY_STEPS).clamp_max(1), a)
    chi_n = (2 * azimuth - 1) * visible_half_arc(mu_n, mu)
    return to_observer_frame(unit_vector(mu_n, chi_n), mu)


def field_direction(uniform: Tensor) -> Vector:
    """An isotropic direction from (2, ...) uniform numbers; isotropy makes any frame valid."""
    return unit_vector(2 * uniform[0] - 1, 2 * math.pi * uniform[1])


def field_strength(uniform: Tensor, b: Tensor) -> Tensor:
    """B / B_H by the Rayleigh law."""
    # Never exactly zero, which times an infinite mean field would be undefined.
    rayleigh = uniform.clamp(_TINY, 1 - 1e-7).log_().mul_(-4 / math.pi).sqrt_()
    return rayleigh * b / (1 - b)


def facet_polarization(
    normal: Vector, uniform: Tensor, b: Tensor, curve: Curve
) -> tuple[Tensor, Tensor]:
    """Noise-free (q, u) of facets whose fields come from (3, ...) uniform numbers."""
    strength = field_strength(uniform[2], b)
    return scatter(normal, field_direction(uniform), strength, curve.anisotropy(normal[2]))
