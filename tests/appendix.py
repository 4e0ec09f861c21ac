"""Steps 4 to 7 of the paper's appendix, literally: Wigner rotations and the density matrix.

Conventions are those of Landi Degl'Innocenti & Landolfi (2004). Nothing of the package is used.
"""

import cmath
import math

import numpy as np

ORDERS = range(-2, 3)
CRITICAL_FIELD = 53.42


def reduced_rotation(m, n, beta):
    """Wigner's d^2_mn by his sum formula."""
    f = math.factorial
    total = 0.0
    for t in range(max(0, m - n), min(2 + m, 2 - n) + 1):
        total += (
            (-1) ** t
            * math.cos(beta / 2) ** (4 + m - n - 2 * t)
            * math.sin(beta / 2) ** (2 * t - m + n)
            / (f(2 + m - t) * f(2 - n - t) * f(t) * f(t + n - m))
        )
    return math.sqrt(f(2 + m) * f(2 - m) * f(2 + n) * f(2 - n)) * total


def rotation(alpha, beta, gamma):
    return np.array(
        [
            [
                cmath.exp(-1j * (m * alpha + n * gamma)) * reduced_rotation(m, n, beta)
                for n in ORDERS
            ]
            for m in ORDERS
        ]
    )


def polarization(mu, mu_n, chi_n, mu_b, chi_b, field, anisotropy):
    theta_n, theta_b = math.acos(mu_n), math.acos(mu_b)
    radiation_t = np.array([0, 0, anisotropy, 0, 0], dtype=complex)
    # Step 4: from the frame of the normal, through the laboratory, to that of the field.
    radiation_m = radiation_t @ rotation(0, -theta_n, -chi_n) @ rotation(chi_b, theta_b, 0)
    # Step 5: statistical equilibrium, in which the field only damps and turns the coherences.
    rho_m = np.array(
        [(-1) ** q * radiation_m[2 - q] / (1 + 1j * q * field / CRITICAL_FIELD) for q in ORDERS]
    )
    # Step 6: back to the laboratory. The density matrix turns with the conjugate.
    rho_l = rho_m @ rotation(0, -theta_b, -chi_b).conj()
    # Step 7: emission along the line of sight, with positive Q along Y. W2 = 1/3 for the doublet.
    to_ray = rotation(-math.pi / 2, -math.acos(mu), 0)
    half_root_3 = math.sqrt(3) / 2
    tensor_q = -half_root_3 * (to_ray[0] + to_ray[4])
    tensor_u = -1j * half_root_3 * (to_ray[4] - to_ray[0])
    scale = 1 / 3
    return scale * (tensor_q @ rho_l).real, scale * (tensor_u @ rho_l).real
