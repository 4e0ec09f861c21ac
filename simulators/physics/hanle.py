"""The Hanle effect at the centre of a resonance line, in closed form.

Let n be the normal of the transition region, f the direction of the field, G = B / B_H, and
e = e1 + i e2, with e1 along the limb and e2 = l x e1 for the line of sight l. With
P = (n.f)(e.f), C = e.n - P and S = e.(f x n),

    q + iu = -(J20/J00) / (2 sqrt 2) * [ P^2 + (C^2 + S^2) / 2 + 2 P (C + G S) / (1 + G^2)
                                         + ((C^2 - S^2) / 2 + 2 G C S) / (1 + 4 G^2) ].

This is steps 4 to 7 of the appendix of Stepan et al. (2018), carried out once.
"""

import math

import torch
from torch import Tensor

from ctr_sbi.support.environment import as_tensor

CRITICAL_FIELD = 53.42
"""B_H of Lyman-alpha in gauss, for A = 6.265e8 /s and a Lande factor of 4/3."""

# Fully saturated, yet its square is finite in single precision.
_SATURATED = 1e15

Vector = tuple[Tensor, Tensor, Tensor]


def field_to_b(field: Tensor, critical_field: float = CRITICAL_FIELD) -> Tensor:
    """The mean field on the paper's scale, b = B / (B + B_H) (equation 15).

    Args:
        field: B in gauss; may be infinite.
        critical_field: B_H in gauss; Lyman-alpha's by default.

    Returns:
        b, from 0 to 1.

    >>> float(field_to_b(torch.tensor(22.17), critical_field=22.17))
    0.5
    """
    return 1 - critical_field / (field + critical_field)


def b_to_field(b: Tensor, critical_field: float = CRITICAL_FIELD) -> Tensor:
    """The inverse of `field_to_b`.

    Args:
        b: From 0 to 1.
        critical_field: B_H in gauss; Lyman-alpha's by default.

    Returns:
        The mean field in gauss; infinite for b = 1.

    >>> round(float(b_to_field(torch.tensor(0.5))), 2)
    53.42
    """
    return critical_field * b / (1 - b)


def sine(cosine: Tensor) -> Tensor:
    return cosine.new_ones(()).addcmul(cosine, cosine, value=-1).clamp_min_(0).sqrt_()


def unit_vector(cosine: Tensor, azimuth: Tensor) -> Vector:
    across = sine(cosine)
    return across * azimuth.cos(), across * azimuth.sin(), cosine


def to_observer_frame(vector: Vector, mu: Tensor) -> Vector:
    """Components along (e1, e2, l) of a vector given about the local vertical."""
    x, y, z = vector
    tilt = sine(mu)
    return y, (tilt * z).addcmul(mu, x, value=-1), (tilt * x).addcmul(mu, z)


def scatter_tensor(light: Tensor, direction: Tensor, strength: Tensor) -> Tensor:
    """q + iu for any light: the plain form of `scatter`, which is a dyad's and far faster.

    `light` is (..., 3, 3), the sum of J20/J00 times n n over the axes n of its parts; its trace
    does not count. `direction` (..., 3) is the field's. Both are in the observer's frame. The
    Hanle effect divides the part of order m about the field by 1 - i m B / B_H.
    """
    cosine, azimuth = direction[..., 2], torch.atan2(direction[..., 1], direction[..., 0])
    across = torch.stack([-azimuth.sin(), azimuth.cos(), 0 * azimuth], -1)
    frame = torch.stack([direction, torch.linalg.cross(across, direction), across], -2)
    (ff, ft, fp), (_, tt, tp), (_, _, pp) = (frame @ light @ frame.mT).movedim((-2, -1), (0, 1))
    order_0 = ff - (tt + pp) / 2
    order_1 = (ft + 1j * fp) / (1 - 1j * strength)
    order_2 = (tt - pp + 2j * tp) / (1 - 2j * strength)
    seen = (1 - cosine**2) * order_0 + 2 * sine(cosine) * (
        cosine * order_1.real + 1j * order_1.imag
    )
    seen = seen + (1 + cosine**2) / 2 * order_2.real + 1j * cosine * order_2.imag
    return -seen * (2j * azimuth).exp() / math.sqrt(8)


def scatter(
    normal: Vector, direction: Vector, strength: Tensor, anisotropy: Tensor
) -> tuple[Tensor, Tensor]:
    """(q, u) for unit vectors in the observer's frame and a field strength in units of B_H."""
    n1, n2, n3, f1, f2, f3 = torch.broadcast_tensors(*normal, *direction)
    # Real arithmetic and fused multiply-adds: 30 times as fast as `scatter_tensor`.
    along = (n1 * f1).addcmul_(n2, f2).addcmul_(n3, f3)
    p1, p2 = along * f1, along * f2
    c1, c2 = n1 - p1, n2 - p2
    s1, s2 = (f2 * n3).addcmul_(f3, n2, value=-1), (f3 * n1).addcmul_(f1, n3, value=-1)

    g = strength.clamp_max(_SATURATED)
    one = g.new_ones(())
    slow, fast = one.addcmul(g, g).reciprocal_(), one.addcmul(g, g, value=4).reciprocal_()
    # The bracket is P X + (C Y + S Z) / 2.
    x1 = p1.addcmul(slow, c1.addcmul(g, s1), value=2)
    x2 = p2.addcmul(slow, c2.addcmul(g, s2), value=2)
    y1 = c1.addcmul(fast, c1.addcmul(g, s1, value=4))
    y2 = c2.addcmul(fast, c2.addcmul(g, s2, value=4))
    z1, z2 = s1.addcmul(fast, s1, value=-1), s2.addcmul(fast, s2, value=-1)
    real, imaginary = p1 * x1, p1 * x2
    real.addcmul_(p2, x2, value=-1)
    imaginary.addcmul_(p2, x1)
    for v1, v2, w1, w2 in ((c1, c2, y1, y2), (s1, s2, z1, z2)):
        real.addcmul_(v1, w1, value=0.5).addcmul_(v2, w2, value=-0.5)
        imaginary.addcmul_(v1, w2, value=0.5).addcmul_(v2, w1, value=0.5)
    scale = anisotropy * (-1 / math.sqrt(8))
    return scale * real, scale * imaginary


def hanle_polarization(
    mu: Tensor | float,
    mu_n: Tensor | float,
    chi_n: Tensor | float,
    mu_b: Tensor | float,
    chi_b: Tensor | float,
    field: Tensor | float,
    anisotropy: Tensor | float,
    critical_field: float = CRITICAL_FIELD,
) -> tuple[Tensor, Tensor]:
    """Line-centre (q, u) in percent, positive Q parallel to the limb. Arguments broadcast.

    Z is the local vertical, the line of sight is (sqrt(1 - mu^2), 0, mu), and azimuths are
    radians from X towards Y.

    Args:
        mu: Cosine of the heliocentric angle.
        mu_n: Cosine of the normal's inclination.
        chi_n: Azimuth of the normal.
        mu_b: Cosine of the field's inclination.
        chi_b: Azimuth of the field.
        field: Field strength in gauss; may be infinite.
        anisotropy: J20/J00 about the normal, in percent.
        critical_field: The line's B_H in gauss; Lyman-alpha's by default.

    Returns:
        q and u, in the shape to which the arguments broadcast.

    >>> q, u = hanle_polarization(0.3, 1, 0, 0.5, 1, field=0, anisotropy=-1.5)
    >>> round(float(q), 3)
    -0.483
    """
    values = (mu, mu_n, chi_n, mu_b, chi_b, field, anisotropy)
    tensors = [value for value in values if torch.is_tensor(value) and value.is_floating_point()]
    like = max(tensors, key=lambda tensor: tensor.element_size(), default=torch.zeros(()))
    mu, mu_n, chi_n, mu_b, chi_b, field, anisotropy = (
        as_tensor(value, dtype=like.dtype, device=like.device) for value in values
    )
    normal = to_observer_frame(unit_vector(mu_n, chi_n), mu)
    direction = to_observer_frame(unit_vector(mu_b, chi_b), mu)
    return scatter(normal, direction, field / critical_field, anisotropy)
